"""Placing a cohort's events in its intervals, and saying what each interval is at risk of."""

from dataclasses import replace

import numpy as np

from skjoint._data.interim import read_interim, state_codes
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema, Visits
from skjoint._design.intervals import Strata, build_intervals
from skjoint._messages import DataWarning, subjects, warn
from skjoint._model.cohort import Events, Intervals, offsets_of, rows_before
from skjoint._model.processes import NO_STATE, Processes
from skjoint._typing import Array


def with_events(
    intervals: Intervals,
    rows: Array,
    visits: Visits,
    outcomes: Outcomes,
    schema: Schema,
    processes: Processes,
) -> tuple[Intervals, Events]:
    """Return intervals that the visits ``rows`` open, with what they risk, and the events."""
    failed, n = np.flatnonzero(outcomes.event), len(outcomes.event)
    interval, time, cause = intervals.last[failed], outcomes.time[failed], outcomes.event[failed]
    if processes.is_plain:
        return intervals, Events(offsets_of(failed, n), interval, time, cause - 1)
    state = state_codes(visits, schema.state_col, processes.states)[rows]
    at_risk = processes.possible_in(state)
    if outcomes.entry is not None:  # a truncated population is not watched for recurrences
        at_risk[intervals.stop <= outcomes.entry[intervals.subject]] &= ~processes.is_recurrent

    interim = read_interim(visits, schema, processes.states, outcomes.entry, outcomes.time)
    subject, time = np.append(interim.subject, failed), np.append(interim.time, time)
    begun = rows_before(
        intervals.subject, intervals.start, interim.subject, interim.time, ties=False
    )
    interval = np.append(begun - 1, interval)
    process = processes.find(
        state[interval],
        np.append(np.zeros_like(interim.target), cause),
        np.append(interim.target, np.full(len(failed), NO_STATE)),
    )
    if (unseen := (process < 0) & (outcomes.weights[subject] > 0)).any():
        warn(
            f"In column {schema.state_col!r}, {subjects(visits.ids[np.unique(subject[unseen])])} "
            "left a state in a way that fit never saw. That event has no hazard in the model, so "
            "it says nothing of their random effects. To use it, fit to data that have it.",
            DataWarning,
        )
    kept = np.flatnonzero(process >= 0)
    kept = kept[np.lexsort((time[kept], subject[kept]))]  # stable, so the terminal event is last
    events = Events(offsets_of(subject[kept], n), interval[kept], time[kept], process[kept])
    return replace(intervals, at_risk=at_risk), events


def events_by_state(
    visits: Visits,
    outcomes: Outcomes,
    schema: Schema,
    processes: Processes,
    strata: Strata | None = None,
) -> tuple[Intervals, Events]:
    """Return each stay in a state and stratum since entry, and the events, whatever the terms."""
    columns = (strata.columns if strata else []) + schema.state_columns
    stays, rows = build_intervals(visits, columns, outcomes.time, strata)
    return with_events(stays.clipped(outcomes.entry), rows, visits, outcomes, schema, processes)


def last_known_alive(events: Events, outcomes: Outcomes, processes: Processes) -> Array:
    """Return the left end of each event's interval, which any later move or recurrence raises."""
    left = outcomes.earliest.copy()
    is_interim = processes.cause[events.process] == 0
    np.maximum.at(left, events.subject[is_interim], events.time[is_interim])
    return left
