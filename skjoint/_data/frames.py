"""Taking any data frame as pandas, and finding its columns and subjects."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import check_spellings, is_text
from skjoint._data.nested import object_column
from skjoint._messages import few, suggest
from skjoint._typing import Array

_ROLES = {"id_col": "names the subject", "time_col": "holds the times of the visits"}


def _is_ordered(arrow_type: Any) -> bool:
    return bool(getattr(arrow_type, "ordered", False))


def _with_order(column: pd.Series) -> pd.Series:
    """Turn an ordered Arrow dictionary inside a pandas frame into a categorical."""
    if not _is_ordered(getattr(column.dtype, "pyarrow_dtype", None)):
        return column
    arrow: Any = column.array
    return pd.Series(arrow.__arrow_array__().to_pandas().array, column.index, name=column.name)


def as_pandas(table: Any, argument: str = "X") -> pd.DataFrame:
    """Return a pandas view of a pandas, polars or Arrow table."""
    if isinstance(table, pd.DataFrame):
        return table
    import narwhals as nw

    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise TypeError(
            f"{argument} must be a data frame with named columns, not {type(table).__name__}. "
            "In a Pipeline, call set_output(transform='pandas') so that the names are kept."
        )
    columns: dict[str, Any] = {}
    for name, dtype in frame.schema.items():
        # Column by column, since polars' own conversion needs pyarrow.
        series = frame[name]
        if isinstance(dtype, nw.Enum):
            columns[name] = pd.Categorical(series.to_list(), list(dtype.categories), ordered=True)
        elif dtype == nw.Categorical and _is_ordered(getattr(series.to_native(), "type", None)):
            columns[name] = series.to_native().to_pandas().array
        elif dtype == nw.Categorical:
            columns[name] = pd.Categorical(series.to_list())
        elif dtype.is_nested() and not (isinstance(dtype, nw.List) and dtype.inner.is_numeric()):
            columns[name] = object_column(series.to_list())
        elif dtype.is_integer() and series.null_count():
            columns[name] = pd.array(series.to_list())
        else:
            columns[name] = series.to_numpy()
    return pd.DataFrame(columns)


def select_columns(
    frame: pd.DataFrame, names: Iterable[str], arguments: Mapping[str, str] | None = None
) -> dict[str, pd.Series]:
    """Return the named columns, which may also be levels of the index.

    ``arguments`` gives, for the id and time columns, the argument that names them.
    """
    found = {}
    for name in names:
        if name in frame.columns:
            column = frame[name]
            if isinstance(column, pd.DataFrame):
                raise ValueError(f"X has more than one column called {name!r}. Rename or drop one.")
            found[name] = _with_order(column)
        elif name in frame.index.names:
            found[name] = pd.Series(frame.index.get_level_values(name))
        else:
            argument = (arguments or {}).get(name)
            remedy = f"Give {argument}= the column that {_ROLES[argument]}. " if argument else ""
            raise ValueError(
                f"X has no column {name!r}. {_hint(name, frame.columns)} {remedy}".strip()
            )
    return found


def _hint(name: str, columns: pd.Index) -> str:
    texts = [str(column) for column in columns]
    if len(texts) <= 2 and any(mark in texts[0] for mark in ";\t|," if texts):
        return f"Its first column is {texts[0][:60]!r}: read the file with the right sep=."
    if sum(text.startswith("Unnamed: ") for text in texts) > len(texts) / 2:
        return "Most columns have no name: if a title stands above the header, use skiprows=."
    if any(text.endswith(f"__{name}") for text in texts):
        return "Give the ColumnTransformer verbose_feature_names_out=False to keep the names."
    return suggest(name, columns)


def is_blank(column: pd.Series) -> Array:
    """Flag the cells that are missing or hold only spaces."""
    blank = column.isna().to_numpy(dtype=bool)
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        try:
            spaces = [
                cell for cell in column.unique() if isinstance(cell, str) and not cell.strip()
            ]
        except (TypeError, NotImplementedError):  # cells that are arrays
            return blank
        if spaces:
            blank = blank | column.isin(spaces).to_numpy(dtype=bool)
    return blank


def empty_rows(frame: pd.DataFrame, ids: pd.Series, name: str) -> Array:
    """Flag the wholly empty rows; any other row must have an id."""
    empty = is_blank(ids)
    if empty.any():
        rows = frame.iloc[np.flatnonzero(empty)]
        filled = ~np.all([is_blank(column) for _, column in rows.items()], axis=0)
        if filled.any():
            raise ValueError(
                f"Column {name!r} has no id in the rows labelled {few(rows.index[filled])}. Fill "
                "it in (with .ffill() if only each subject's first row has it) or drop them."
            )
    return empty


def number_subjects(ids: pd.Series, name: str) -> tuple[Array, Array]:
    """Return each row's subject, numbered by first appearance, and the subjects' ids."""
    subject, found = pd.factorize(ids)
    labels = np.asarray(found)
    if labels.dtype.kind == "f" and np.abs(labels).max(initial=0) >= 2 ** (
        np.finfo(labels.dtype).nmant + 1
    ):
        raise ValueError(
            f"Column {name!r} holds floats too large to tell neighbouring ids apart. Read it as "
            f"text or integers, as with read_csv(dtype={{{name!r}: str}})."
        )
    if labels.dtype.kind == "O":
        # Case can tell ids apart, but padding or a change of type is an accident.
        check_spellings(name, list(labels), ignore_case=False)
    return subject, labels
