"""Finding a training set's processes, and the arguments that are keyed by their names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skjoint._data.interim import Interim, read_interim, recurrence_rows, state_codes, states_seen
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, few, subjects, suggest, warn
from skjoint._model.processes import NO_STATE, Processes
from skjoint._typing import Array

ARROW = " -> "
MAX_PROCESSES = 150  # the memory of a fit grows with their square
_EVENTS_PER_COEFFICIENT = 5


def _last_states(visits: Visits, schema: Schema, states: list[str], ends: Array) -> Array:
    """Return the state that each subject was in just before its end."""
    n_before = np.add.reduceat(visits.time < ends[visits.subject], visits.first, dtype=int)
    return state_codes(visits, schema.state_col, states)[visits.first + (n_before - 1).clip(0)]


def _warn_of_odd_times(
    visits: Visits, schema: Schema, outcomes: Outcomes, interim: Interim
) -> None:
    moved = interim.take(interim.target != NO_STATE)
    is_last = (moved.time == outcomes.time[moved.subject]) & (outcomes.event[moved.subject] > 0)
    if is_last.any():
        warn(
            f"Column {schema.state_col!r} changes at the very time of the terminal event for "
            f"{subjects(visits.ids[moved.subject[is_last]])}. Both events are counted from the "
            "earlier state. If the move came first, date it earlier; if the new state only "
            "stands for the terminal event, which y already gives, remove that row.",
            DataWarning,
        )
    rows = recurrence_rows(visits, schema.recurrent)
    entry = np.zeros(len(visits.ids)) if outcomes.entry is None else outcomes.entry
    if len(early := rows[visits.time[rows] <= entry[visits.subject[rows]]]):
        warn(
            f"Column {schema.recurrent!r} marks events at or before the start of follow-up for "
            f"{visits.who(early)}. They are not counted. To use them, put their number in a column "
            "of its own, and that in survival=.",
            DataWarning,
        )


def _check_names(causes: list[str], states: list[str], schema: Schema) -> None:
    """Refuse a name that would stand for two things in the results and in dicts by process."""
    rename = "give the causes in y other names, as with cause_names=['death']"
    if schema.recurrent in causes:
        raise ValueError(
            f"{schema.recurrent!r} is the name of a cause, and also of the recurrent event. Rename "
            f"the column, or {rename}."
        )
    if taken := [name for name in causes if name in states]:
        raise ValueError(
            f"{few(taken)} is the name of a cause, and also of a state in column "
            f"{schema.state_col!r}. Terminal events belong in y alone, so remove that state's rows "
            f"from X if it is one. Otherwise {rename}."
        )


def fit_processes(
    visits: Visits, outcomes: Outcomes, schema: Schema, causes: list[str]
) -> tuple[Processes, Interim]:
    """Return a process for each kind of event that was seen, and the events before the ends."""
    states = states_seen(visits, schema.state_col)
    _check_names(causes, states, schema)
    interim = read_interim(visits, schema, states, outcomes.entry, outcomes.time)
    _warn_of_odd_times(visits, schema, outcomes, interim)
    interim = interim.take(outcomes.weights[interim.subject] > 0)
    kinds = [(name, code, NO_STATE, NO_STATE) for code, name in enumerate(causes, 1)]
    if states:
        last = _last_states(visits, schema, states, outcomes.time)
        ends = np.column_stack([outcomes.event, last])[outcomes.event * outcomes.weights > 0]
        moves = np.column_stack([interim.origin, interim.target])[interim.target != NO_STATE]
        kinds = [
            (states[origin] + ARROW + causes[code - 1], code, origin, NO_STATE)
            for code, origin in np.unique(ends, axis=0)
        ] + [(states[a] + ARROW + states[b], 0, a, b) for a, b in np.unique(moves, axis=0)]
    if len(kinds) > MAX_PROCESSES:
        raise ValueError(
            f"The {len(states)} states of column {schema.state_col!r} are left in {len(kinds):,} "
            f"different ways, each with a hazard of its own, and at most {MAX_PROCESSES} are "
            "supported. Merge states."
        )
    if schema.recurrent:
        if not (interim.target == NO_STATE).any():
            raise ValueError(
                f"Column {schema.recurrent!r} marks no event during follow-up. Put a 1 on a row at "
                "each event's time, or leave recurrent= out."
            )
        kinds.append((schema.recurrent, 0, NO_STATE, NO_STATE))
    if not kinds:
        raise ValueError(
            f"y has no events, and column {schema.state_col!r} has no move during follow-up. Check "
            "that an event is True or 1."
        )
    names, cause, origin, target = zip(*kinds, strict=True)
    return Processes(list(names), states, *map(np.array, (cause, origin, target))), interim


def _plain_key(key: Any, causes: list[str]) -> Any:
    """Spell a cause's code as its name, and a move with spaces around its arrow."""
    if isinstance(key, str):
        return key if key in causes else ARROW.join(part.strip() for part in key.split("->"))
    return causes[int(key) - 1] if key in range(1, len(causes) + 1) else key


def by_process(argument: str, value: Any, processes: Processes, causes: list[str]) -> list[Any]:
    """Return each process's entry of a dict. A cause's key stands for it from every state."""
    if not isinstance(value, Mapping):
        return [value] * len(processes)
    entries = {_plain_key(key, causes): one for key, one in value.items()}
    states = processes.states
    # A move that these data happen to lack is no mistake: it may be rare, and this a fold.
    unseen = [origin + ARROW + target for origin in states for target in (*states, *causes)]
    known = list(dict.fromkeys([*causes, *processes.names]))
    keys = [
        name if name in entries or not cause else causes[cause - 1]
        for name, cause in zip(processes.names, processes.cause, strict=True)
    ]
    absent = [name for name, key in zip(processes.names, keys, strict=True) if key not in entries]
    for key in [key for key in entries if key not in known + unseen]:
        what = "no marker and no process" if argument == "association" else "no process"
        message = f"Unknown key of {argument} {key!r}, which is {what}. {suggest(key, known)}"
        if absent or not states or ARROW not in str(key):
            raise ValueError(f"{message} Causes take their names from cause_names=.")
        # So may a whole state be. But a misspelling looks the same.
        warn(f"{message} It is ignored, as is right if these data lack a rare state.", DataWarning)
    if absent or len(entries) < len(value):
        kind = "causes" if processes.is_plain else "processes"
        raise ValueError(
            f"{argument} has the keys {few(value)}, but needs one for each of the "
            f"{len(processes)} {kind}: {few(absent or processes.names, 12)}. Give None to one that "
            "is to have no terms."
        )
    return [entries[key] for key in keys]


def check_event_counts(processes: Processes, counts: Array, n_coefficients: Array) -> None:
    """Refuse a process with fewer events than coefficients, and warn of one with few."""
    sizes = n_coefficients.tolist()
    for name, count, size in zip(processes.names, counts.tolist(), sizes, strict=True):
        if count >= _EVENTS_PER_COEFFICIENT * size:
            continue
        message = (
            f"{name!r} has only {count} event{'s' * (count != 1)} for its {size} "
            f"coefficient{'s' * (size != 1)}, which is too few to estimate them well. Give it "
            f"fewer terms through dicts by process, as in survival={{{name!r}: None, ...}} and "
            "the same for association=, or merge states or causes."
        )
        if count <= size:
            raise ValueError(message)
        warn(message, DataWarning)
