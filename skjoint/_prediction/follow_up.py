"""New events and censoring from a fitted model, for the subjects of a real cohort."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.targets import Outcomes
from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit
from skjoint._messages import subjects
from skjoint._model.cohort import Cohort
from skjoint._prediction.simulation import draw_failures
from skjoint._prediction.steps import EXACT_UP_TO
from skjoint._typing import Array

_SMOOTH_STEPS = 300  # of equal length, and as many again with equal numbers of events
_ROUNDS, _DRAWS_PER_ROUND = 25, 2**14  # in search of subjects who reach their entry


def _later_censored(censored: Array, entry: Array, time: Array, rng: np.random.Generator) -> Array:
    """Give each subject with an event a later one's censoring, by its Kaplan-Meier curve."""
    order, n = np.lexsort((censored, time)), len(time)
    censored, everyone = censored[order], np.arange(n)
    at_risk = np.searchsorted(np.sort(entry), time[order]) - everyone
    hazard = -np.cumsum(np.log(np.maximum(1 - censored / at_risk, 1e-30)))
    drawn = np.minimum(np.searchsorted(hazard, hazard - np.log(rng.random(n))), n - 1)
    return order[np.where(censored, everyone, np.maximum(drawn, everyone))][np.argsort(order)]


def draw_donors(outcomes: Outcomes, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return whose censoring and later visits each subject takes, and how far they are shifted.

    A study with late entry ends either at some time on its clock or some time after entry. It is
    taken to be the one on which the censoring times vary less.
    """
    censored, time, entry = outcomes.event == 0, outcomes.time, outcomes.entry
    never = np.full(len(time), -np.inf)
    if (
        entry is not None
        and censored.any()
        and (time - entry)[censored].std() < time[censored].std()
    ):
        donors = _later_censored(censored, never, time - entry, rng)
        return donors, entry - entry[donors]
    donors = _later_censored(censored, never if entry is None else entry, time, rng)
    return donors, np.zeros(len(time))


@dataclass(frozen=True)
class _Clock:
    """The baseline over steps. Their edges are times if it is smooth, and else ranks of jumps."""

    fit: Fit
    edges: Array
    middles: Array  # (1, steps) times
    masses: Array  # (strata, steps, causes)

    @classmethod
    def of_jumps(cls, fit: Fit) -> "_Clock":
        slots = fit.baseline.slots
        # In a large study neighbouring event times share a step, which keeps the cost linear.
        cuts = np.unique(np.linspace(0, len(slots.times), EXACT_UP_TO + 1).astype(int))
        masses = np.zeros((slots.n_strata, len(cuts) - 1, slots.n_processes))
        step = np.searchsorted(cuts, slots.time_index, "right") - 1
        np.add.at(masses, (slots.stratum, step, slots.process), fit.form.masses)
        return cls(fit, cuts, slots.times[None, (cuts[:-1] + cuts[1:] - 1) // 2], masses)

    @classmethod
    def of_smooth(cls, fit: Fit, cuts: Array, start: float, end: float) -> "_Clock":
        shares = np.linspace(0, 1, _SMOOTH_STEPS + 1)
        edges = [start + shares * (end - start), np.quantile(fit.unique_times, shares), cuts]
        times = np.unique(np.concatenate(edges).clip(start, end))
        form = fit.form_covering(times)
        masses = np.diff(form.baseline.slots.cumulate(form.masses, times)).transpose(1, 2, 0)
        return cls(fit, times, (times[None, :-1] + times[None, 1:]) / 2, np.maximum(masses, 0))

    def draw(self, cohort: Cohort, effects: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return each subject's cause, or 0 if it outlives the steps, and its time."""
        fit, edges, intervals = self.fit, self.edges, cohort.intervals
        slots, start = fit.baseline.slots, intervals.start[intervals.offsets[:-1]]
        start = start if fit.specification.smooth else slots.rank(start)
        opening = np.interp(start, edges, np.arange(len(edges)))
        step, cause, share = draw_failures(
            fit.specification,
            fit.parameters,
            cohort,
            effects,
            self.middles,
            self.masses,
            rng,
            opening,
        )
        within = share * np.diff(edges)[step]
        if fit.specification.smooth:
            return cause, np.maximum(edges[step] + within, np.nextafter(start, np.inf))
        rank = np.maximum(edges[step] + within.astype(int), start)
        return cause, slots.times[np.minimum(rank, edges[step + 1] - 1)]


def draw_outcomes(
    fit: Fit, training: TrainingSet, effects: Array, ends: Array, rng: np.random.Generator
) -> tuple[Outcomes, Array]:
    """Return exact outcomes and their effects, both drawn again for whoever fails before entry."""
    specification, entry = fit.specification, training.outcomes.entry
    cohort = specification.cohort(
        training.visits, training.limits, training.outcomes, carries_on=True
    )
    effects = effects.copy()
    if specification.smooth:
        cuts = np.concatenate([curve.basis.cuts for curve in specification.smooth.curves])
        clock = _Clock.of_smooth(fit, cuts, max(cohort.intervals.start.min(), 0), ends.max())
    else:
        clock = _Clock.of_jumps(fit)
    cause, time = clock.draw(cohort, effects, rng)
    entry = np.full(len(ends), -np.inf) if entry is None else entry
    for attempt in range(_ROUNDS + 1):
        pending = np.flatnonzero((cause > 0) & (time <= entry))
        if not len(pending):
            break
        if attempt == _ROUNDS:
            raise ValueError(
                f"Under this fit, {subjects(training.visits.ids[pending])} would almost never be "
                "event-free at entry, so they cannot be simulated. Check their covariates and "
                "entry times, or fit with truncation='entrants'."
            )
        rows = np.repeat(pending, np.clip(_DRAWS_PER_ROUND // len(pending), 1, 2**attempt))
        tried = rng.standard_normal((len(rows), effects.shape[1])) @ fit.parameters.root
        new_cause, new_time = clock.draw(cohort.take(rows), tried, rng)
        entered = np.flatnonzero((new_cause == 0) | (new_time > entry[rows]))
        done, first = np.unique(rows[entered], return_index=True)
        kept = entered[first]
        cause[done], time[done], effects[done] = new_cause[kept], new_time[kept], tried[kept]
    cause[time > ends] = 0
    return Outcomes(cause, np.where(cause > 0, time, ends)), effects
