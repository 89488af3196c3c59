"""Placing a cohort's events in its intervals, and saying what each interval is at risk of."""

from dataclasses import replace

import numpy as np

from skjoint._data.interim import read_interim, state_codes
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema, Visits
from skjoint._design.intervals import after_entry, interval_rows, make_intervals
from skjoint._messages import DataWarning, subjects, warn
from skjoint._model.cohort import Events, Intervals, offsets_of
from skjoint._model.processes import NO_STATE, Processes
from skjoint._typing import Array


def _containing(intervals: Intervals, subject: Array, time: Array) -> Array:
    """Return the interval (start, stop] that holds each of these times."""
    owner, start = np.append(subject, intervals.subject), np.append(time, intervals.start)
    order = np.lexsort((start, owner))  # stable, so a time comes before an interval that it opens
    begun = np.empty(len(order), dtype=int)
    begun[order] = np.cumsum(order >= len(time))
    return begun[: len(time)] - 1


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
    interval = np.append(_containing(intervals, interim.subject, interim.time), interval)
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
    visits: Visits, outcomes: Outcomes, schema: Schema, processes: Processes
) -> tuple[Intervals, Events]:
    """Return each stay in a state since entry, and the events, whatever the hazard's terms."""
    rows = interval_rows(visits, schema.state_columns, outcomes.time, through_end=False)
    stays = make_intervals(visits, rows, outcomes.time, np.zeros(len(rows), dtype=int))
    return with_events(
        after_entry(stays, outcomes.entry), rows, visits, outcomes, schema, processes
    )


def last_known_alive(events: Events, outcomes: Outcomes, processes: Processes) -> Array:
    """Return the left end of each event's interval, which any later move or recurrence raises."""
    left, is_interim = outcomes.earliest.copy(), processes.cause[events.process] == 0
    np.maximum.at(left, events.subject[is_interim], events.time[is_interim])
    return left
