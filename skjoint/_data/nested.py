"""The nested form of a cohort: one row per subject, with arrays in the cells that vary."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from skjoint._messages import subjects
from skjoint._model.cohort import offsets_of
from skjoint._typing import Array

_SEQUENCES = (np.ndarray, list, tuple, pd.Series, pd.api.extensions.ExtensionArray)


class Cell(np.ndarray):
    """One subject's values of one column, which remembers the subject's other arrays.

    ``permutation_importance`` moves a cell to another subject's row. Through ``siblings`` it can
    still find its own visit times. Any array derived from a cell is a plain one.
    """

    name: Any = None
    siblings: Mapping[Any, Array] | None = None
    categories: pd.CategoricalDtype | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return make_cell, (np.asarray(self), self.name, self.siblings, self.categories)

    def __deepcopy__(self, memo: Any) -> "Cell":
        return make_cell(np.array(self), self.name, self.siblings, self.categories)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return array[()] if scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def make_cell(
    values: Array, name: Any, siblings: Mapping[Any, Array] | None, categories: Any
) -> Cell:
    cell = values.view(Cell)
    cell.name, cell.siblings, cell.categories = name, siblings, categories
    return cell


def holds_arrays(column: pd.Series) -> bool:
    if column.dtype != object or not len(column):
        return False
    if isinstance(column.iloc[0], _SEQUENCES):
        return True
    kind = pd.api.types.infer_dtype(column)
    return kind.startswith("mixed") and any(isinstance(cell, _SEQUENCES) for cell in column)


def object_column(cells: list[Any]) -> Array:
    return np.fromiter(cells, dtype=object, count=len(cells))


def _codes(column: pd.Series) -> Array | None:
    """Number a column's distinct values, unless they are lists or records."""
    try:
        return np.asarray(pd.factorize(column)[0])
    except (TypeError, NotImplementedError):
        return None


def nest(frame: pd.DataFrame, subject: Array) -> pd.DataFrame:
    """Gather the rows of each subject, numbered from zero, into one."""
    order = np.argsort(subject, kind="stable")
    offsets = offsets_of(subject, subject.max() + 1)
    frame = frame.iloc[order]
    nested = frame.iloc[offsets[:-1]].reset_index(drop=True)
    same_subject = np.diff(subject[order]) == 0
    siblings: list[dict[Any, Array]] = [{} for _ in range(len(nested))]
    for name, column in frame.items():
        codes = _codes(column)
        if codes is not None and not (np.diff(codes) != 0)[same_subject].any():
            continue
        categories = column.dtype if isinstance(column.dtype, pd.CategoricalDtype) else None
        if column.dtype.kind in "fiub" and not isinstance(column.dtype, np.dtype):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = column.to_numpy(copy=True)
        cells = []
        for own, (start, stop) in zip(siblings, pairwise(offsets), strict=True):
            own[name] = values[start:stop]
            cells.append(make_cell(own[name], name, own, categories))
        nested[name] = object_column(cells)
    return nested


def own_times(cell: Any, time_cell: Any) -> Array | None:
    """Return a cell's visit times if it came from a subject seen at other times than its row's."""
    siblings, name = getattr(cell, "siblings", None), getattr(time_cell, "name", None)
    if siblings is None or siblings is getattr(time_cell, "siblings", None) or name not in siblings:
        return None
    return None if np.array_equal(siblings[name], time_cell) else siblings[name]


def _own_companion(marker: Any, companion: Any, name: str) -> Any:
    """Return a marker cell's own trials, limits or offset, if its row has another subject's."""
    own, other = (getattr(cell, "siblings", None) for cell in (marker, companion))
    if own is None or other is None or own is other or name not in own or marker.name not in other:
        return companion
    # A column from another nesting of the same measurements was put there on purpose.
    if pd.Series(own[marker.name]).equals(pd.Series(other[marker.name])):
        return companion
    return make_cell(own[name], name, own, companion.categories)


def with_own_companions(
    columns: dict[str, pd.Series], companions: Mapping[str, list[str]]
) -> dict[str, pd.Series]:
    """Keep a marker's measurements with their trials, limits and offset when cells are permuted.

    A column that serves several markers stays where it is.
    """
    columns = dict(columns)
    for name, markers in companions.items():
        if len(markers) == 1 and {name, *markers} <= set(columns) and holds_arrays(columns[name]):
            pairs = zip(columns[markers[0]], columns[name], strict=True)
            cells = object_column([_own_companion(*pair, name) for pair in pairs])
            columns[name] = pd.Series(cells, index=columns[name].index)
    return columns


def _merge_schedules(
    row: dict[str, Any], time_col: str, momentary: Collection[str]
) -> dict[str, Any]:
    """Put cells with different visit times on one schedule.

    A ``momentary`` column has gaps at the others' times. The rest carry their values forward.
    """
    base = np.asarray(row[time_col])
    for name in momentary:
        if name in row and not isinstance(row[name], _SEQUENCES):  # the same at all its own visits
            row = {**row, name: np.full(len(base), row[name])}
    arrays = {name: cell for name, cell in row.items() if isinstance(cell, _SEQUENCES)}
    foreign = {name: own_times(cell, row[time_col]) for name, cell in arrays.items()}
    schedules = {name: base if times is None else times for name, times in foreign.items()}
    del schedules[time_col]
    # A time that is repeated within a schedule gets a row for each repeat.
    keys = {}
    for name, times in schedules.items():
        order = np.argsort(times, kind="stable")
        repeat = np.arange(len(times)) - np.searchsorted(times[order], times[order])
        keys[name] = order, times[order].astype(float) + 1j * repeat
    merged = np.unique(np.concatenate([key for _, key in keys.values()]))
    result = {**row, time_col: merged.real}
    for name, (order, key) in keys.items():
        source = np.maximum(np.searchsorted(key, merged, side="right") - 1, 0)
        values = np.asarray(row[name])[order][source]
        result[name] = (
            np.where(key[source] == merged, values, np.nan) if name in momentary else values
        )
    return result


def unnest(
    columns: dict[str, pd.Series], ids: Array, time_col: str, momentary: Collection[str]
) -> tuple[dict[str, pd.Series], Array, bool]:
    """Return the long columns, the nested row of each of their rows, and if any cell had moved.

    The ``momentary`` columns, markers and recurrences, say nothing of any time but their own.
    """
    has_moved = False
    cells = {name: list(column) for name, column in columns.items() if holds_arrays(column)}
    categories = {name: getattr(values[0], "categories", None) for name, values in cells.items()}
    for row, time_cell in enumerate(cells.get(time_col, [])):
        if any(own_times(values[row], time_cell) is not None for values in cells.values()):
            if not has_moved:  # even a constant must now be kept to its own subject's times
                cells |= {name: list(columns[name]) for name in momentary if name not in cells}
            has_moved = True
            own = {name: values[row] for name, values in cells.items()}
            for name, cell in _merge_schedules(own, time_col, momentary).items():
                cells[name][row] = cell
    sizes = np.array(
        [[len(c) if isinstance(c, _SEQUENCES) else -1 for c in values] for values in cells.values()]
    )
    lengths = np.where(sizes.max(axis=0) < 0, 1, sizes.max(axis=0))
    uneven = (sizes >= 0) & (sizes != lengths)
    if uneven.any() or not lengths.all():
        name = list(cells)[uneven.any(axis=1).argmax()]
        raise ValueError(
            f"The arrays of {subjects(ids[uneven.any(axis=0) | (lengths == 0)])} are empty or "
            f"differ in length, as in column {name!r}. Each needs one entry per visit, with NaN "
            "where a marker was not measured."
        )
    source = np.repeat(np.arange(len(lengths)), lengths)
    long = {name: column.iloc[source] for name, column in columns.items() if name not in cells}
    for (name, values), own in zip(cells.items(), sizes, strict=True):
        parts = [
            np.asarray(cell) if size >= 0 else np.full(length, cell)
            for cell, size, length in zip(values, own, lengths, strict=True)
        ]
        if any(part.dtype.kind == "U" for part in parts):
            parts = [part.astype(object) for part in parts]
        joined = np.concatenate(parts)
        labels = categories.get(name)
        if isinstance(labels, list):  # as in a frame pickled by the first release
            labels = pd.CategoricalDtype(labels)
        long[name] = pd.Series(joined, dtype=labels)
    return long, source, has_moved


def is_nested(frame: pd.DataFrame, id_col: str) -> bool:
    """Say whether a row is a subject, for callers that do not know which columns a model reads.

    A long frame may carry lists too. There, rows that share an id differ in a plain column.
    """
    arrays = {name: column for name, column in frame.items() if holds_arrays(column)}
    if not arrays:
        return False
    if "time" in arrays or any(isinstance(column.iloc[0], Cell) for column in arrays.values()):
        return True
    if id_col not in frame.columns and id_col not in frame.index.names:
        return True
    ids = frame[id_col] if id_col in frame.columns else frame.index.get_level_values(id_col)
    subject = pd.factorize(ids, use_na_sentinel=False)[0]
    first = np.unique(subject, return_index=True)[1][subject]
    plain = (_codes(column) for name, column in frame.items() if name not in arrays)
    return all(codes is None or (codes == codes[first]).all() for codes in plain)


def _known(times: Any, landmark: float) -> Array:
    """Flag the visits up to the landmark, or else the first, which carries the covariates."""
    times = np.asarray(times, dtype=float)
    return np.asarray(times <= max(landmark, times.min()))


def cut_cells(frame: pd.DataFrame, times: pd.Series, landmark: float) -> pd.DataFrame:
    """Return a nested frame without the visits after a landmark."""
    cut = frame.copy()
    shortened = {}
    for name, column in frame.items():
        if not holds_arrays(column):
            continue
        cells = list(column)
        for row, (cell, time_cell) in enumerate(zip(column, times, strict=True)):
            if not isinstance(cell, _SEQUENCES) or not isinstance(time_cell, _SEQUENCES):
                continue
            foreign = own_times(cell, time_cell)
            keep = _known(time_cell if foreign is None else foreign, landmark)
            if len(cell) != len(keep):  # a list that is not a series of visits
                continue
            cells[row] = (cell if isinstance(cell, np.ndarray) else pd.Series(cell).to_numpy())[
                keep
            ]
            if isinstance(cell, Cell) and cell.siblings is not None:
                if id(cell.siblings) not in shortened:
                    shortened[id(cell.siblings)] = {
                        key: values[keep] for key, values in cell.siblings.items()
                    }
                cells[row] = make_cell(
                    cells[row], cell.name, shortened[id(cell.siblings)], cell.categories
                )
        cut[name] = object_column(cells)
    return cut
