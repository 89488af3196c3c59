"""Preparing a training set, and freezing a specification on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.alarms.clocks import warn_of_different_units
from skjoint._data.alarms.ranges import plausible_ranges
from skjoint._data.alarms.rows import warn_of_outcomes_without_visits
from skjoint._data.columns import category_orders, comparable
from skjoint._data.targets import Outcomes, match_outcomes
from skjoint._data.ties import merge_times
from skjoint._data.visits import Rows, Schema, Visits, read_visits
from skjoint._design.arguments import Request
from skjoint._design.associations import fit_associations
from skjoint._design.curves import Curves, Probe
from skjoint._design.markers import Marker, check_effect_count, fit_designs, measured_rows
from skjoint._design.scaling import root_mean_squares, whitening
from skjoint._design.segments import Strata, make_segments, segment_rows
from skjoint._design.specification import Specification, place_markers
from skjoint._formula.parser import MixedFormula
from skjoint._formula.transforms import MAX_COLUMNS
from skjoint._messages import few
from skjoint._model.cohort import Cohort
from skjoint._typing import Array

# A visit on the day of the event may be a hair later once both times have been rounded.
_SAME_TIME = 1 + 1e-6


@dataclass(frozen=True)
class TrainingSet:
    """Subjects with outcomes, in an order that depends on their data alone."""

    visits: Visits
    outcomes: Outcomes
    limits: Array  # the last time at which each subject's measurements count
    order: Array  # each subject's position by first appearance in X

    def cohort(self, specification: Specification) -> Cohort:
        return specification.cohort(
            self.visits, self.limits, self.outcomes.time, self.outcomes.event
        )

    def restore(self, values: Array) -> Array:
        """Put values by subject back in order of first appearance."""
        return values[np.argsort(self.order)]

    def take(self, chosen: Array) -> "TrainingSet":
        visits = self.visits.of_subjects(chosen)
        return TrainingSet(
            visits, self.outcomes.take(chosen), self.limits[chosen], self.order[chosen]
        )


def _canonical_order(visits: Visits, outcomes: Outcomes) -> Array:
    """Sort subjects by size, so that blocks need little padding, and break ties by their data."""
    counts = np.diff(visits.offsets)
    fingerprint = np.zeros(len(visits.time))
    for position, name in enumerate(sorted(visits.columns)):
        values = np.nan_to_num(comparable(visits.columns[name]), posinf=0, neginf=0).astype(float)
        fingerprint += values * (np.sqrt(2 + position) / (np.abs(values).max() or 1))
    fingerprint *= 2 + visits.time / (np.abs(visits.time).max() or 1)
    totals = np.add.reduceat(fingerprint, visits.first)
    return np.lexsort((totals, outcomes.event, outcomes.time.clip(max=outcomes.last_event), counts))


def _check_not_after_event(visits: Visits, limits: Array, schema: Schema) -> None:
    late = visits.time > limits[visits.subject]
    if late.any() and schema.markers:
        late &= np.any([visits.measured([name]) for name in schema.markers], axis=0)
    if late.any():
        raise ValueError(
            f"Column {schema.time_col!r} has measurements after the event or censoring time for "
            f"{visits.who(late)}. The usual causes are different time units in X and y, or y in "
            "another order than X. If they are real, pass after_event='drop' or after_event='keep'."
        )


def _on_one_clock(visits: Visits, outcomes: Outcomes, time_col: str) -> Visits:
    """Merge the visits' times with each other and with the outcomes'."""
    time = merge_times(visits.time, outcomes.scale, np.unique(outcomes.time))
    return visits.at_times(time, time_col)


def read_test_set(X: Any, y: Any, specification: Specification) -> tuple[Visits, Rows, Outcomes]:
    """Read visits and outcomes to score, in order of first appearance."""
    visits, rows = read_visits(X, specification.schema)
    outcomes = match_outcomes(y, rows)
    visits = _on_one_clock(visits, outcomes, specification.schema.time_col)
    if specification.after_event == "raise" and not rows.has_moved_cells:
        _check_not_after_event(visits, outcomes.time * _SAME_TIME, specification.schema)
    warn_of_outcomes_without_visits(y, rows.index, rows.ids, rows.id_col)
    time_col = specification.schema.time_col
    warn_of_different_units(rows.ids, visits.time[visits.last], outcomes.time, time_col)
    return visits, rows, outcomes


def read_training_set(
    X: Any, y: Any, schema: Schema, after_event: str
) -> tuple[TrainingSet, Schema]:
    """Read visits and outcomes, settling what the schema has left open."""
    visits, rows = read_visits(X, schema)
    outcomes = match_outcomes(y, rows)
    visits = _on_one_clock(visits, outcomes, schema.time_col)
    limits = np.full(len(rows.ids), np.inf) if after_event == "keep" else outcomes.time * _SAME_TIME
    if after_event == "raise":
        _check_not_after_event(visits, limits, schema)
    if not set(schema.kinds.values()) <= {"numbers", "labels"}:
        kinds = {
            name: "labels" if isinstance(column, pd.Categorical) else "numbers"
            for name, column in visits.columns.items()
        }
        varying = [name for name in schema.covariates if visits.varies(name).any()]
        schema = replace(
            schema, kinds=kinds, varying=varying, orders=category_orders(visits.columns)
        )
    visits = visits.filled(schema.baseline).up_to(limits)
    everyone = TrainingSet(visits, outcomes, limits, np.arange(len(limits)))
    return everyone.take(_canonical_order(visits, outcomes)), schema


def count_causes(outcomes: Outcomes) -> int:
    """Return the number of causes, each of which must have an event."""
    counts = np.bincount(outcomes.event, minlength=2)[1:]
    if not counts.any():
        raise ValueError("y has no events: everyone is censored. Check that an event is True or 1.")
    if not counts.all():
        raise ValueError(
            f"y has no event of cause {few(np.flatnonzero(counts == 0) + 1)}. Code censoring as 0 "
            "and number the causes 1, 2, ... without gaps."
        )
    if outcomes.time.max() == 0:
        raise ValueError("Every time in y is 0. Give the times of the events and of censoring.")
    return len(counts)


def _survival_curves(formula: MixedFormula, training: TrainingSet, time_col: str) -> Curves:
    """Freeze a survival formula on one row per segment, so that visits carry no weight."""
    visits, last_event = training.visits, training.outcomes.last_event
    ends = np.minimum(training.outcomes.time, last_event)
    names = {name for factor in formula.expressions for name in factor.columns} - {time_col}
    rows = segment_rows(visits, sorted(names), ends, through_end=False)
    opening = visits.keep(rows)
    stops = make_segments(visits, rows, ends, rows).stop
    # Those who outlast the events are spread over them, or default knots would pile up at the end.
    outlasts, event_times = stops == last_event, ends[training.outcomes.event > 0]
    spread = np.linspace(len(event_times) - 1, 0, outlasts.sum()).astype(int)
    stops[outlasts] = np.sort(event_times)[spread]
    opening.columns[time_col] = stops
    design, _ = fit_designs([formula], opening, np.arange(len(rows)))[0]
    return Curves.raw(design.without_intercept(), "value", time_col, last_event)


def _scale_covariates(curves: Curves, probe: Probe) -> Curves:
    sizes = root_mean_squares(probe.sample(curves))
    curves = probe.centre(curves)
    values = probe.sample(curves)
    where = "survival"
    if probe.stratum.any() and not curves.varies_in_time:
        values = values - pd.DataFrame(values).groupby(probe.stratum).transform("mean").to_numpy()
        where = "survival, within strata"
    return replace(curves, transform=whitening(values, curves.design.names, where, sizes))


def fit_specification(
    request: Request, training: TrainingSet, schema: Schema, after_event: str
) -> Specification:
    """Freeze every design on a training set."""
    visits, (event, ends) = training.visits, training.outcomes
    cause_names = request.name_causes(count_causes(training.outcomes))
    markers = [
        Marker.fit(one, visits, measured_rows(one.mean.response, visits, training.limits))
        for one in request.markers
    ]
    places = place_markers(markers)
    check_effect_count(places[-1].effects.stop)
    by_cause = request.formulas_by_cause(cause_names)
    formulas = {formula.text: formula for formula in by_cause}
    raw = [_survival_curves(formula, training, schema.time_col) for formula in formulas.values()]
    formula_of_cause = [list(formulas).index(formula.text) for formula in by_cause]
    n_columns = places[-1].fixed.stop + sum(len(raw[index].centre) for index in formula_of_cause)
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The model has {n_columns:,} design columns, and at most {MAX_COLUMNS:,} are "
            "supported. Merge levels or drop terms."
        )

    kinds = [one.associations for one in request.markers]
    names = [name for curves in raw for name in curves.covariates] + request.strata
    for marker, own in zip(markers, kinds, strict=True):
        names += marker.columns_in_hazard(own)
    names = [name for name in dict.fromkeys(names) if name != schema.time_col]
    strata = Strata.fit(request.strata, visits, ends)
    ends = np.minimum(ends, training.outcomes.last_event)
    rows = segment_rows(visits, names, ends, through_end=False)
    times = np.unique(ends[event > 0])
    times = times[np.linspace(0, len(times) - 1, min(len(times), 1000)).astype(int)]
    probe = Probe(
        visits, rows, make_segments(visits, rows, ends, strata.codes(visits, rows)), times
    )
    covariates = [_scale_covariates(curves, probe) for curves in raw]
    associations = fit_associations(markers, places, kinds, covariates, probe)
    return Specification(
        schema,
        markers,
        covariates,
        formula_of_cause,
        associations,
        strata,
        cause_names,
        request.is_block,
        after_event,
        ranges=plausible_ranges(visits, ends, schema),
    )
