"""New subjects as known at their landmarks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.alarms.ranges import warn_of_implausible_values
from skjoint._data.columns import check_not_dates, label_key
from skjoint._data.interim import state_codes
from skjoint._data.ties import merge_runs, same_time, snap, time_scale
from skjoint._data.visits import Visits
from skjoint._engine.likelihood.blocks import Block, Partition
from skjoint._engine.likelihood.placement import Placement, place_nodes
from skjoint._engine.likelihood.posterior import Posterior, WeightedNodes
from skjoint._engine.likelihood.rules import Rule
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._fitting.result import Fit
from skjoint._messages import subjects, warn
from skjoint._model.cohort import Cohort
from skjoint._prediction.rescue import is_rough, needs_rescue, rescue
from skjoint._prediction.rules import prediction_rules
from skjoint._prediction.steps import on_finer_grid
from skjoint._typing import Array

_GRID_TOLERANCE = 0.01  # in the last term kept of a cumulative hazard; the error is far smaller


def read_landmarks(landmark: Any, visits: Visits, id_col: str) -> Array:
    """Return each subject's landmark: its last visit, one number, or values by position or id."""
    if landmark is None:
        return visits.time[visits.last]
    if isinstance(landmark, (Mapping, pd.Series)):
        series = pd.Series(landmark)
        ids = [label_key(label) for label in visits.ids]
        lookup = dict(zip(map(label_key, series.index), series, strict=True))
        # Only a default index that is not the ids themselves says nothing about the subjects.
        is_default = series.index.equals(pd.RangeIndex(len(ids))) and set(lookup) != set(ids)
        if isinstance(landmark, Mapping) or series.index.name == id_col or not is_default:
            if len(lookup) < len(series) or not lookup.keys() >= set(ids):
                absent = [label for label in visits.ids if label_key(label) not in lookup]
                fault = f"lacks {subjects(absent)}" if absent else "repeats one"
                raise ValueError(
                    f"landmark is matched by id, and {fault}. Give one for each id, or an array to "
                    "match by position."
                )
            landmark = [lookup[key] for key in ids]
    check_not_dates("landmark", landmark)
    try:
        values = np.asarray(landmark, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"landmark must be a number, or one per subject; got {landmark!r}."
        ) from None
    if values.shape not in ((), (len(visits.ids),)):
        raise ValueError(
            f"landmark has shape {values.shape}, but X has {len(visits.ids)} subjects. Give one "
            "number, or one per subject in order of first appearance."
        )
    values = np.broadcast_to(values, len(visits.ids))
    if not np.isfinite(values).all():
        raise ValueError(
            f"landmark is missing or infinite for {subjects(visits.ids[~np.isfinite(values)])}."
        )
    return values


def _on_the_fits_clock(fit: Fit, visits: Visits, landmarks: Array) -> tuple[Visits, Array]:
    """Merge each subject's times with each other and with the fit's, never with another's."""
    scale = time_scale(fit.events.slots.times)
    landmarks = snap(landmarks, fit.unique_times, scale)
    if entry_col := fit.specification.schema.entry_col:
        entry = np.asarray(visits.columns[entry_col])
        entry = np.where(
            np.isfinite(entry), snap(np.nan_to_num(entry), fit.unique_times, scale), entry
        )
        visits = replace(visits, columns=visits.columns | {entry_col: entry})
    time = snap(merge_runs(visits.time, scale, visits.subject), fit.unique_times, scale)
    own = landmarks[visits.subject]
    time = np.where(same_time(time, own, scale), own, time)
    return visits.at_times(time, fit.specification.schema.time_col), landmarks


def _with_plans(fit: Fit, visits: Visits, landmarks: Array) -> Visits | None:
    """Keep the past and the later visits without any measurement, if a marker could use those."""
    responses = [marker.response for marker in fit.specification.markers]
    if not any(response.known for response in responses):
        return None
    measured = np.any([visits.measured(one.expression.columns) for one in responses], axis=0)
    # A visit may have a row for each of its tests, and none of them is then a plan.
    visit = np.cumsum(
        (np.diff(visits.time, prepend=0) != 0) | (np.diff(visits.subject, prepend=-1) != 0)
    )
    kept = np.bincount(visit, measured)[visit] == 0
    kept |= visits.time <= landmarks[visits.subject]
    kept[visits.first] = True
    return visits.keep(kept)


def _is_too_steep(posterior: Posterior) -> Array:
    """Say whose hazard up to the landmark the time grid cannot follow."""
    placed = posterior.placed
    grid, panel = placed.form.grid, placed.block.hazard.panel
    if grid.is_exact.all():
        return np.zeros(len(panel), bool)
    errors = grid.cell_errors(posterior.hazard.relative[:, :, 0], placed.hazard.term.weights, panel)
    return ~(errors.sum(axis=1) < _GRID_TOLERANCE)


@dataclass(frozen=True)
class Histories:
    """Subjects in an order that suits the blocks; ``order`` gives their original positions."""

    fit: Fit
    visits: Visits
    cohort: Cohort
    order: Array
    times: Array = field(default_factory=lambda: np.zeros(0))  # at which curves are wanted
    limits: Array | None = None  # the landmarks, where the cohort may end later, at entry
    plans: Visits | None = None  # the visits, and later rows that give only trials or the like

    @classmethod
    def at(cls, fit: Fit, visits: Visits, landmarks: Array) -> "Histories":
        """Keep what was known at the landmarks, with every subject still event-free."""
        visits, landmarks = _on_the_fits_clock(fit, visits, landmarks)
        baseline = fit.specification.schema.baseline
        # Filled twice, so that a later visit can neither be needed nor get in the way.
        plans = _with_plans(fit, visits.filled(baseline), landmarks)
        visits = visits.filled(baseline).up_to(landmarks).filled(baseline)
        order = np.lexsort((landmarks, np.diff(visits.offsets)))
        visits, landmarks = visits.of_subjects(order), landmarks[order]
        specification = fit.specification
        cohort = specification.cohort(visits, landmarks)
        warn_of_implausible_values(visits, landmarks, specification.ranges, specification.schema)
        plans = plans and plans.of_subjects(order)
        return cls(fit, visits, cohort, order, limits=landmarks, plans=plans)

    @property
    def landmarks(self) -> Array:
        return self.cohort.end if self.limits is None else self.limits

    @cached_property
    def states(self) -> Array:
        """The state of each subject at its landmark; 0 in a model without states."""
        specification, visits = self.fit.specification, self.visits
        codes = state_codes(visits, specification.schema.state_col, specification.processes.states)
        return codes[visits.last]

    def reaching(self, times: Array) -> "Histories":
        """Return the same subjects, with a baseline that is exact at these times too."""
        return self if times is self.times else replace(self, times=times)

    @cached_property
    def form(self) -> StandardForm:
        intervals = self.cohort.intervals
        if self.cohort.copies:  # weighing them needs the baseline at their events too
            fitted, baseline = self.fit.form, self.fit.baseline.for_cohort(self.cohort)
            grid = fitted.grid.moved_to(baseline.slots)
            return StandardForm(fitted.structure, fitted.parameters, baseline, grid)
        _, jumps = self.fit.specification.delayed_jumps(
            self.visits, np.nextafter(self.landmarks, np.inf)
        )
        cuts = [intervals.start, intervals.stop, self.times, jumps]
        return self.fit.form_covering(np.concatenate(cuts))

    @property
    def ids(self) -> Array:
        return self.visits.ids[np.argsort(self.order)]

    @property
    def follow_up(self) -> Array:
        """For each subject, in the original order, how far its stratum's baseline is known."""
        intervals = self.cohort.intervals
        stratum = intervals.stratum[intervals.last][np.argsort(self.order)]
        specification = self.fit.specification
        return specification.baseline.known_until(specification.strata.follow_up[stratum])

    def blocks(self, n_nodes: int, extra_rows: int = 0) -> Iterator[Block]:
        form = self.form
        partition = Partition(self.cohort, form.structure, form.grid)
        return map(partition.block, partition.spans(n_nodes, extra_rows))

    def take(self, chosen: Array) -> "Histories":
        """Return the subjects at some positions of the cohort, as a batch of their own."""
        visits, cohort = self.visits.of_subjects(chosen), self.cohort.take(chosen)
        order, plans = np.arange(len(chosen)), self.plans and self.plans.of_subjects(chosen)
        return Histories(
            self.fit, visits, cohort, order, limits=self.landmarks[chosen], plans=plans
        )

    def _weighed(
        self,
        form: StandardForm,
        weigh: Callable[[Placement], WeightedNodes],
        span: slice,
        partitions: dict[StandardForm, Partition],
        may_miss: bool = True,
    ) -> Iterator[tuple[Block, WeightedNodes]]:
        """Yield a run of subjects, with a finer grid or a rescue for those who need one."""
        if form not in partitions:
            partitions[form] = Partition(self.cohort, form.structure, form.grid)
        block = partitions[form].block(span)
        with np.errstate(all="ignore"):
            nodes = weigh(place_nodes(block, form))
            steep = _is_too_steep(nodes.posterior)
            missed = needs_rescue(nodes) & ~steep if may_miss else np.zeros_like(steep)
        if not (steep | missed).any():
            yield block, nodes
            return
        cuts = np.flatnonzero(np.diff(steep) | missed[:-1] | missed[1:]) + 1
        for start, stop in pairwise([0, *cuts, len(steep)]):
            run = slice(span.start + int(start), span.start + int(stop))
            if steep[start]:
                yield from self._weighed(on_finer_grid(form), weigh, run, partitions, may_miss)
            elif missed[start]:
                yield from self._weighed(form, rescue, run, partitions, may_miss=False)
            else:  # a steep neighbour without a mode may have cut the probe short
                yield from self._weighed(form, weigh, run, partitions, may_miss and any(steep))

    def posteriors(
        self, extra_rows: int = 0, rule: Rule | None = None
    ) -> Iterator[tuple[Block, WeightedNodes]]:
        """Yield each block with its posterior under the estimates, by default by a fine rule."""
        form = self.form
        rule = rule or prediction_rules(quadrature_dimensions(form.structure))[-1]
        partitions = {form: Partition(self.cohort, form.structure, form.grid)}
        spans = partitions[form].spans(rule.n_nodes, extra_rows)
        weigh = partial(WeightedNodes.of, rule=rule)
        runs = (self._weighed(form, weigh, span, partitions) for span in spans)
        for block, nodes in chain.from_iterable(runs):
            posterior = nodes.posterior
            failed = ~posterior.placed.mode.found | ~np.isfinite(posterior.mean.sum(axis=1))
            if failed.any():
                who = subjects(self.visits.ids[block.subjects][failed])
                raise ValueError(
                    f"The values of {who} are too far from those that the model was fitted on to "
                    "compute a posterior. Check their units."
                    if self.fit.converged
                    else f"The fit did not converge, and its estimates give no posterior for "
                    f"{who}. Simplify the model as its warning says, and fit it again."
                )
            if (rough := is_rough(nodes)).any():
                warn(
                    f"The posterior of {subjects(self.visits.ids[block.subjects][rough])} is too "
                    "irregular to sample well, so its predictions are rough. Check its values for "
                    "gross errors."
                )
            yield block, nodes

    def assemble(self, parts: list[Array]) -> Array:
        """Join the blocks' results, in the subjects' original order."""
        result = np.empty((len(self.order), *parts[0].shape[1:]))
        start = 0
        for part in parts:
            result[self.order[start : start + len(part)]] = part
            start += len(part)
        return result
