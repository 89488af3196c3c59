"""Reading the events that X records during follow-up: recurrences, and moves between states."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.columns import comparable, is_missing, label_key
from skjoint._data.visits import Schema, Visits
from skjoint._messages import few, suggest
from skjoint._model.processes import NO_STATE
from skjoint._typing import Array

MAX_STATES = 100


class Interim(NamedTuple):
    """Events that do not end follow-up. A recurrence has no target."""

    subject: Array
    time: Array
    origin: Array
    target: Array

    def take(self, chosen: Array) -> "Interim":
        return Interim(*(values[chosen] for values in self))


def _spelled(visits: Visits, state_col: str) -> tuple[list[str], Array]:
    """Return the states of these visits, sorted or in a categorical's order, and each one's."""
    column = visits.columns[state_col]
    if (missing := is_missing(column)).any():
        raise ValueError(
            f"Column {state_col!r} has a missing state for {visits.who(missing)}. Every row needs "
            f"one; carry the last forward, as with X.groupby(id)[{state_col!r}].ffill()."
        )
    values = column.codes if isinstance(column, pd.Categorical) else column
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    return [label_key(value) for value in column[first]], codes


def states_seen(visits: Visits, state_col: str | None) -> list[str]:
    """Return the states of a training set, refusing more than a model can have."""
    states = _spelled(visits, state_col)[0] if state_col else []
    if len(states) > MAX_STATES:
        raise ValueError(
            f"Column {state_col!r} has {len(states):,} states ({few(states)}), and at most "
            f"{MAX_STATES} are supported. Group its values into a few states, or model it as a "
            "marker if it is a measurement."
        )
    return states


def state_codes(visits: Visits, state_col: str | None, states: list[str]) -> Array:
    """Return the state that holds from each visit on, as a position among ``states``."""
    if state_col is None:
        return np.zeros(len(visits.time), dtype=int)
    labels, codes = _spelled(visits, state_col)
    codes = np.array([states.index(one) if one in states else NO_STATE for one in labels])[codes]
    if unknown := [one for one in labels if one not in states]:
        raise ValueError(
            f"Column {state_col!r} has the unknown state {few(unknown)} for "
            f"{visits.who(codes == NO_STATE)}. {suggest(unknown[0], states)} Recode it, or fit to "
            "data that have it."
        )
    clash = _at_one_time(visits.subject, visits.time) & (codes[1:] != codes[:-1])
    if clash.any():
        raise ValueError(
            f"Column {state_col!r} has two states at one time for "
            f"{visits.who(np.flatnonzero(clash))}. Give all the rows at a move's time the new "
            "state, and two moves two times."
        )
    return codes


def _at_one_time(subject: Array, time: Array) -> Array:
    return np.asarray((subject[1:] == subject[:-1]) & (time[1:] == time[:-1]))


def _move_rows(visits: Visits, values: Array) -> Array:
    return 1 + np.flatnonzero((values[1:] != values[:-1]) & (np.diff(visits.subject) == 0))


def recurrence_rows(visits: Visits, recurrent: str | None) -> Array:
    """Return the visits that mark a recurrent event. A gap marks none."""
    if recurrent is None:
        return np.zeros(0, dtype=int)
    values = np.asarray(visits.columns[recurrent])
    if (bad := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise ValueError(
            f"Column {recurrent!r} is {few(np.unique(values[bad]))} for {visits.who(bad)}, but "
            "recurrent= takes 1 on a row at whose time an event happened, and 0 or NaN elsewhere. "
            "Give each event a row of its own, and not a running count."
        )
    rows = np.flatnonzero(values == 1)
    if (twice := _at_one_time(visits.subject[rows], visits.time[rows])).any():
        raise ValueError(
            f"Column {recurrent!r} marks two events at one time for "
            f"{visits.who(rows[1:][twice])}. Mark one row if they are the same event, and "
            "otherwise give them different times."
        )
    return rows


def read_interim(
    visits: Visits, schema: Schema, states: list[str], entry: Array | None, ends: Array
) -> Interim:
    """Return the events in each subject's (entry, end]."""
    codes = state_codes(visits, schema.state_col, states)
    moves, repeats = _move_rows(visits, codes), recurrence_rows(visits, schema.recurrent)
    rows, nowhere = np.append(moves, repeats), np.full(len(repeats), NO_STATE)
    subject, time = visits.subject[rows], visits.time[rows]
    origin, target = np.append(codes[moves - 1], codes[repeats]), np.append(codes[moves], nowhere)
    is_followed = (time > (0 if entry is None else entry[subject])) & (time <= ends[subject])
    return Interim(subject, time, origin, target).take(is_followed)


def check_none_after_end(visits: Visits, schema: Schema, limits: Array) -> None:
    """Refuse a move or a recurrence after the terminal time."""
    found = {schema.recurrent: recurrence_rows(visits, schema.recurrent)}
    if schema.state_col:
        known = visits.keep(np.flatnonzero(~is_missing(visits.columns[schema.state_col])))
        moves = _move_rows(known, comparable(known.columns[schema.state_col]))
        found[schema.state_col] = np.flatnonzero(visits.measured([schema.state_col]))[moves]
    for name, rows in found.items():
        if len(late := rows[visits.time[rows] > limits[visits.subject[rows]]]):
            what = "a move" if name == schema.state_col else "an event"
            raise ValueError(
                f"Column {name!r} has {what} after the terminal event or censoring time for "
                f"{visits.who(late)}. Check that X and y are on one clock, or pass "
                "after_event='drop' to leave out what follows that time."
            )
