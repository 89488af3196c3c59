"""New events and censoring from a fitted model, for the subjects of a real cohort."""

import numpy as np

from skjoint._data.interim import Interim, state_codes
from skjoint._data.targets import Outcomes
from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit
from skjoint._messages import subjects
from skjoint._simulation.clock import Clock
from skjoint._typing import Array

_ROUNDS, _DRAWS_PER_ROUND = 25, 2**14  # in search of subjects who reach their entry


def _later_censored(censored: Array, entry: Array, time: Array, rng: np.random.Generator) -> Array:
    """Give each subject with an event a later one's censoring, by its Kaplan-Meier curve."""
    order, n = np.lexsort((censored, time)), len(time)
    censored = censored[order]
    everyone = np.arange(n)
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


def starts(fit: Fit, training: TrainingSet) -> tuple[Array, Array]:
    """Return the time from which each subject's events are recorded, and its state then."""
    specification, visits, entry = fit.specification, training.visits, training.outcomes.entry
    start = np.zeros(len(visits.ids)) if entry is None else entry
    known = visits.up_to(start)
    codes = state_codes(known, specification.schema.state_col, specification.processes.states)
    return start, codes[known.last]


def draw_outcomes(
    fit: Fit, training: TrainingSet, effects: Array, ends: Array, rng: np.random.Generator
) -> tuple[Outcomes, Interim, Array]:
    """Return exact outcomes, the events before them, and the effects.

    Whoever fails before entry is drawn again, effects and all.
    """
    specification, entry = fit.specification, training.outcomes.entry
    cohort = specification.cohort(
        training.visits, training.limits, training.outcomes, carries_on=True
    )
    effects = effects.copy()
    clock = Clock.of(fit, max(cohort.intervals.start.min(), 0), ends.max())
    processes = specification.processes
    recorded, state = starts(fit, training)
    start, others = cohort.intervals.start[cohort.intervals.offsets[:-1]], ~processes.is_recurrent
    outcomes, interim = clock.run(cohort, effects, (start, ends), state, others, rng)
    cause, time = outcomes.event, outcomes.time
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
        spans = start[rows], ends[rows]
        again, _ = clock.run(cohort.take(rows), tried, spans, state[rows], others, rng)
        new_cause, new_time = again.event, again.time
        entered = np.flatnonzero((new_cause == 0) | (new_time > entry[rows]))
        done, first = np.unique(rows[entered], return_index=True)
        kept = entered[first]
        cause[done], time[done], effects[done] = new_cause[kept], new_time[kept], tried[kept]
    if processes.has_frailty:  # given the effects, recurrences change nothing else
        _, repeats = clock.run(cohort, effects, (recorded, time), state, ~others, rng)
        interim = Interim(*map(np.append, interim, repeats))
    return Outcomes(cause, time), interim, effects
