"""Following subjects and their visits through steps that may reorder a table's rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key, read_numbers
from skjoint._data.nested import holds_arrays, object_column
from skjoint._data.visits import Rows
from skjoint._typing import Array


def _columns(frame: pd.DataFrame, first: str) -> Iterator[pd.Series]:
    """Yield the columns and the named levels of the index, starting with any of this name."""
    levels = [name for name in frame.index.names if name is not None]
    found = [*frame.items(), *((one, frame.index.get_level_values(one)) for one in levels)]
    for _, column in sorted(found, key=lambda pair: pair[0] != first):
        yield pd.Series(column)


def _by_id(column: pd.Series, after: Rows) -> Array | None:
    """Return each row's subject in ``after``, if this column holds just those subjects' ids."""
    ids = pd.Index([label_key(label) for label in after.ids])
    if not ids.is_unique or holds_arrays(column):
        return None
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that are records
        return None
    if len(found) > len(ids) + 1:  # one more may be the blank of empty rows
        return None
    keys = [label_key(label) for label in found]
    if sorted(key for key in keys if key.strip()) != sorted(ids):
        return None
    return np.asarray(np.append(ids.get_indexer(keys), -1)[codes])


def _by_index(index: pd.Index, after: Rows) -> Array | None:
    """Return where each row went, if the index went with it."""
    is_reset = after.index.equals(pd.RangeIndex(len(after.index)))
    if is_reset or len(index) != len(after.index) or not after.index.is_unique:
        return None
    places = after.index.get_indexer(index)
    return np.asarray(places) if index.is_unique and (places >= 0).all() else None


def _subjects_after(frame: pd.DataFrame, after: Rows) -> Array | None:
    """Find each raw row's subject: by its id, or else by the index, a renamed id or position."""
    has_ids = after.id_col in frame.columns or after.id_col in frame.index.names
    columns = _columns(frame, after.id_col)
    if has_ids and (subject := _by_id(next(columns), after)) is not None:
        return subject
    if len(frame) != len(after.subject):
        return None
    if (places := _by_index(frame.index, after)) is not None:
        return np.asarray(after.subject[places])
    # With a row for each subject, any column of ranks could pass for ids.
    if not has_ids and len(after.ids) < len(frame):
        for column in columns:
            subject = _by_id(column, after)
            if subject is not None and np.array_equal(np.sort(subject), np.sort(after.subject)):
                return subject
    return after.subject


@dataclass(frozen=True)
class Reordering:
    """The same subjects in a raw table and in the table that some steps made of it."""

    before: Rows
    after: Rows
    positions: Array  # of each subject of ``before``, among those of ``after``

    @classmethod
    def of(cls, frame: pd.DataFrame, after: Rows) -> "Reordering | None":
        """Match the raw frame with the transformed rows; None if it has other subjects."""
        later = _subjects_after(frame, after)
        if later is None:
            return None
        subject = np.full(len(frame), -1)
        subject[later >= 0], positions = pd.factorize(later[later >= 0])
        before = replace(after, ids=after.ids[positions], subject=subject, index=frame.index)
        return cls(before, after, positions)

    @property
    def origins(self) -> Array:
        """The position in ``before`` of each subject of ``after``."""
        return np.argsort(self.positions)

    @property
    def matters(self) -> bool:
        """Whether values that go with the raw rows could be misread beside the new ones."""
        return not (
            np.array_equal(self.before.subject, self.after.subject)
            and np.array_equal(self.positions, np.arange(len(self.positions)))
            and self.before.index.equals(self.after.index)
        )


def row_times(
    frame: pd.DataFrame, moved: Reordering, times: pd.Series, time_col: str
) -> Iterator[Array]:
    """Yield guesses, the likeliest first, at the transformed time of each row of a long frame."""
    after, subject = moved.after, np.append(moved.positions, -1)[moved.before.subject]
    used = after.subject >= 0
    time = np.full(len(times), np.nan)
    time[used] = read_numbers(
        time_col, times[used], lambda bad: after.name(after.subject[used][bad])
    )

    def by_clock(column: pd.Series) -> Iterator[Array]:
        """Give each subject's times to its rows in the order of a raw column."""
        try:
            ranks = pd.factorize(column, sort=True)[0]
        except (TypeError, NotImplementedError):  # cells that have no order
            return
        guess = np.empty(len(time))
        guess[np.lexsort((ranks, subject))] = time[np.lexsort((time, after.subject))]
        yield guess

    columns = _columns(frame, time_col)
    if time_col in frame.columns or time_col in frame.index.names:
        yield from by_clock(next(columns))
    if (places := _by_index(frame.index, after)) is not None:
        yield time[places]
    if np.array_equal(subject, after.subject):
        yield time
    for column in columns:  # such as the dates from which a step computes the times
        yield from by_clock(column)


def cell_times(
    frame: pd.DataFrame, moved: Reordering, times: pd.Series, time_col: str
) -> Iterator[pd.Series]:
    """Yield the same guesses for a nested frame, whose steps may also sort within the cells."""
    row_of = np.flatnonzero(moved.after.subject >= 0)[moved.positions]
    times = times.iloc[row_of[moved.before.subject]]
    yield times
    for column in filter(holds_arrays, _columns(frame, time_col)):
        cells = [
            np.sort(time)[np.argsort(np.argsort(clock))]
            if np.ndim(time) == 1 and np.shape(clock) == np.shape(time)
            else time
            for clock, time in zip(column, times, strict=True)
        ]
        yield pd.Series(object_column(cells))
