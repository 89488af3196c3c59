"""From (start, stop] rows to visits and outcomes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import read_numbers
from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.targets import make_target
from skjoint._data.ties import same_time, time_scale
from skjoint._data.visits import Rows
from skjoint._messages import DataWarning, few, warn
from skjoint._typing import Array

Who = Callable[[Array], str]


def _check_spans(start: Array, stop: Array, is_first: Array, names: str, who: Who) -> None:
    """Refuse rows, sorted by subject and start, that do not join up."""
    scale = time_scale(np.unique(stop))
    if (bad := (stop <= start) | same_time(start, stop, scale)).any():
        raise ValueError(
            f"Columns {names} give a row of no length, or one that ends before it starts, for "
            f"{who(bad)}. Remove it or, if it holds an event, end it a little later."
        )
    before = np.roll(stop, 1)
    is_apart = ~is_first & ~same_time(start, before, scale)
    if (bad := is_apart & (start < before)).any():
        raise ValueError(
            f"Columns {names} give rows that overlap for {who(bad)}. Each row must start where the "
            "one before it stops, on one clock and not from the last event. Remove repeated rows, "
            "and keep one row for each stay of data that have one for each possible move."
        )
    if is_apart.any():
        raise ValueError(
            f"Columns {names} leave a gap between the rows of {who(is_apart)}. A subject is at "
            "risk throughout, so start each row where the one before it stops, or end follow-up "
            "at the first gap."
        )


def _terminal_events(event: Array, is_last: Array, name: str, who: Who) -> Array:
    if (bad := ~((event >= 0) & (event == np.floor(event)))).any():
        raise ValueError(
            f"Column {name!r} is {few(event[bad])} for {who(bad)}. Code it as 0, or as 1, 2, ... "
            "for the cause that ends follow-up at a row's stop."
        )
    if (bad := (event > 0) & ~is_last).any():
        raise ValueError(
            f"Column {name!r} has an event before the last row of {who(bad)}, but event= is the "
            "one that ends follow-up. Give events that can repeat as recurrent=. If the final "
            "status is copied to every row, set it to 0 on all but the last."
        )
    return np.asarray(event[is_last])


def _first_states(table: pd.DataFrame, state: str, initial: Any, who: Who) -> pd.Series:
    """Return the state at the start of each row of a table of the subjects' first rows."""
    if initial is not None:
        is_column = isinstance(initial, str) and initial in table
        states = table[initial] if is_column else pd.Series(initial, table.index)
    else:
        states = table[state]
        if states.nunique() > 1:
            warn(
                f"Column {state!r} gives the state at a row's stop, and the first rows differ in "
                f"it ({few(states.dropna())}). Each subject is taken to start in that state, so a "
                "move at its first stop is not counted. Give initial_state= to count those.",
                DataWarning,
            )
    if states.isna().any():
        raise ValueError(
            f"The first state of {who(states.isna().to_numpy())} is unknown. Give initial_state=."
        )
    return states.astype(object)


def _making_room(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Rename any column that has a name which the result needs."""
    other = f"{name}_original"
    if name in table and other in table:
        raise ValueError(f"The result needs the name {name!r}. Rename that column.")
    return table.rename(columns={name: other})


def from_start_stop(
    frame: Any,
    *,
    id_col: str,
    start: str,
    stop: str,
    event: str | None,
    recurrent: str | None = None,
    state: str | None = None,
    markers: str | Sequence[str] | None = None,
    initial_state: Any = None,
) -> tuple[pd.DataFrame, Array]:
    """Turn (start, stop] rows, as R's ``Surv(start, stop, event)`` takes them, into `X` and `y`.

    A row's covariates hold from its start, while its events and measurements belong at its stop.

    Parameters
    ----------
    frame : data frame
        In any order. A subject's rows must join up, with no gap and no overlap.
    id_col, start, stop : str
        The columns of the subject and of each row's ends.
    event : str or None
        The column of the event that ends follow-up: 0, or its cause on a subject's last row. With
        None, everyone is censored.
    recurrent : str, optional
        A column that is 1 if a recurrent event happened at the row's stop.
    state : str, optional
        A column with the state from the row's stop on, or a gap if there is no move.
    markers : str or list of str, optional
        Columns that were measured at the row's stop. Leave out any that were measured at its start.
        A marker's formula reads the covariates that hold from that stop on, which are the *next*
        row's. List here too any that it should take from its own row, such as that row's exposure.
    initial_state : label or str, optional
        Everyone's state at the first start, or a column that has it on the first row. By default
        it is the first row's `state`, so that nobody moves at its first stop.

    Returns
    -------
    X : DataFrame
        A row at each start, with a column ``time``, and one at the last stop if any column belongs
        there. If some subjects start after 0, it has a column ``entry`` for ``entry_col=``. The
        columns `start`, `stop` and `event` are gone, and one that was called ``time`` or ``entry``
        ends in ``_original``. Pass `recurrent` and `state` on as ``recurrent=`` and ``state_col=``.
    y : structured ndarray
        One record for each row of `X`.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame(
    ...     {"id": 1, "a": [0, 3], "b": [3, 8], "dose": [5, 9], "fall": [1, 0], "died": [0, 1]}
    ... )
    >>> names = {"id_col": "id", "start": "a", "stop": "b", "event": "died"}
    >>> X, y = from_start_stop(rows, **names, recurrent="fall")
    >>> X[["time", "dose", "fall"]].to_numpy().tolist()
    [[0.0, 5.0, 0.0], [3.0, 9.0, 1.0], [8.0, 9.0, 0.0]]
    """
    table = as_pandas(frame)
    table = (
        table.reset_index(id_col) if id_col not in table and id_col in table.index.names else table
    )
    measured = [markers] if isinstance(markers, str) else list(markers or [])
    at_stop = [name for name in (recurrent, state, *measured) if name is not None]
    used = [name for name in (start, stop, event) if name is not None]
    if len({id_col, *used, *at_stop}) < 1 + len(used) + len(at_stop) or "time" in at_stop:
        raise ValueError("Each argument needs a column of its own, and none at a stop is 'time'.")
    columns, rows = select_columns(table, used + at_stop), Rows.of(table, id_col, nested=False)
    numbers = {}
    for name in used:
        numbers[name] = read_numbers(name, columns[name], lambda bad: rows.name(rows.subject[bad]))
        if (bad := ~np.isfinite(numbers[name]) & (rows.subject >= 0)).any():
            raise ValueError(
                f"Column {name!r} is missing or infinite for {rows.name(rows.subject[bad])}."
            )
    order = np.lexsort((numbers[start], rows.subject))[(rows.subject < 0).sum() :]
    subject, begin, end = rows.subject[order], numbers[start][order], numbers[stop][order]
    is_first, is_last = np.diff(subject, prepend=-1) > 0, np.diff(subject, append=-1) != 0

    def who(flags: Array) -> str:
        return rows.name(subject[flags])

    _check_spans(begin, end, is_first, f"{start!r} and {stop!r}", who)
    codes = numbers[event][order] if event else np.zeros(len(order))
    codes = _terminal_events(codes, is_last, event or "", who)
    table = table.iloc[order].reset_index(drop=True)

    # Each new row takes its covariates from one old row, and what belongs at a stop from another.
    every = np.arange(len(order))
    source = np.repeat(every, 1 + (is_last & bool(at_stop)))
    is_extra = np.diff(source, prepend=-1) == 0
    ended = np.where(is_extra, source, np.where(is_first[source], -1, source - 1))
    X = _making_room(table.drop(columns=used), "time").iloc[source].reset_index(drop=True)
    X.insert(list(X).index(id_col) + 1, "time", np.where(is_extra, end[source], begin[source]))
    for name in at_stop:
        X[name] = table[name].reindex(ended).reset_index(drop=True)
    if recurrent:
        X[recurrent] = X[recurrent].mask(ended < 0, 0).infer_objects()
    if state:
        firsts = _first_states(
            table[is_first], state, initial_state, lambda bad: rows.name(np.flatnonzero(bad))
        )
        states = X[state].astype(object)
        states[ended < 0] = firsts.to_numpy()
        X[state] = _like(table[state], states.infer_objects().ffill())
    if (is_late := begin[is_first] > 0).any():
        X = _making_room(X, "entry").assign(entry=begin[is_first].clip(0)[subject[source]])
        warn(
            f"Column {start!r} begins after 0 for {rows.name(np.flatnonzero(is_late))}, who were "
            "not at risk before that. Fit with entry_col='entry'.",
            DataWarning,
        )
    return X, make_target(codes, end[is_last])[subject[source]]


def _like(original: pd.Series, states: pd.Series) -> pd.Series:
    """Keep the order of a categorical's states, with any new first state before them."""
    if not isinstance(original.dtype, pd.CategoricalDtype):
        return states
    known = list(original.cat.categories)
    new = [one for one in states.unique() if one not in known]
    return states.astype(pd.CategoricalDtype(new + known, original.cat.ordered))
