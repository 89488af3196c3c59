"""Reading one column, whatever its dtype, as floats or as labels."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from skjoint._messages import DataWarning, few, suggest, warn
from skjoint._typing import Array

Column: TypeAlias = Array | pd.Categorical
# Names the subjects that own some rows, given a mask over the rows.
Culprits = Callable[[Array], str]

_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_MOST_BANDS = 8  # among more values, a range is more likely a measurement that was not exact
_MANY_LEVELS = 50
_MOST_CODES = 12  # more whole numbers than this are more likely amounts than groups
_NUMBER_LIKE = re.compile(r"[<>≤≥~=]*\s*[-+−(]?[$€£]?[\d.,'’\s]*\d(e[-+]?\d+)?\s*[%*)]?", re.I)
_DATE_LIKE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_INVISIBLE = dict.fromkeys([0x200B, 0x200C, 0x200D, 0x2060, 0xFEFF])
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_PANDAS_DATES = (pd.Period, pd.offsets.BaseOffset)
_TRUTH = {"true": 1.0, "false": 0.0}
_GAP_WORDS = {"n/a", "na", "n.a.", "nan", "null", "#n/a", "<na>", ".", "-", "--", "?"}


def label_key(value: Any) -> str:
    """Return one spelling for a label, whether it came as 1, 1.0, True or "1"."""
    if isinstance(value, _NUMBERS) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _as_number(value: Any) -> float | None:
    """Return a cell's number, NaN for a blank, or None for anything else."""
    if isinstance(value, str):
        text = value.strip().replace("−", "-")
        if text.casefold() in _TRUTH:
            return _TRUTH[text.casefold()]
        if "_" in text:  # Python reads 1_2 as twelve
            return None
        value = text or "nan"
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _refuse_dates(name: str, kind: str = "Column") -> ValueError:
    return ValueError(
        f"{kind} {name!r} holds dates or durations. Convert it to a number, such as the years "
        "since each subject's entry: (date - entry_date) / pd.Timedelta(days=365.25)."
    )


def _is_date(cell: Any) -> bool:
    return isinstance(cell, _DATES + _PANDAS_DATES)


def check_not_dates(argument: str, value: Any) -> None:
    """Refuse dates and durations, which NumPy would read as counts of their unit."""
    try:
        values = np.asarray(value)
    except (TypeError, ValueError):
        return  # not numbers either, as the caller will say
    cells = values.ravel().tolist() if values.dtype.kind in "OU" else []
    if values.dtype.kind in "mM" or any(
        _is_date(cell) or (isinstance(cell, str) and _DATE_LIKE.fullmatch(cell)) for cell in cells
    ):
        raise _refuse_dates(argument, "Argument")


def _distinct(name: str, values: pd.Series) -> tuple[Array, list[Any]]:
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise ValueError(f"Column {name!r} has cells that are neither numbers nor text.") from None
    cells = list(found)
    if any(map(_is_date, cells)):
        raise _refuse_dates(name)
    return codes, cells


def _plain_numbers(name: str, values: pd.Series) -> Array | None:
    dtype = values.dtype
    if dtype.kind in "mM":
        raise _refuse_dates(name)
    if dtype.kind == "c":
        raise ValueError(f"Column {name!r} holds complex numbers.")
    if dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    return None


def _not_numbers(name: str, codes: Array, cells: list[Any], bad: list[int], who: Culprits) -> str:
    examples = [cells[index] for index in bad]
    if all(_DATE_LIKE.fullmatch(str(cell).strip()) for cell in examples):
        raise _refuse_dates(name)
    comma = any(re.search(r"\d,\d", str(cell)) for cell in examples)
    remedy = (
        "If commas mark decimals or thousands, read the file with decimal=',' or thousands=','."
        if comma
        else "Replace it by numbers, or by NaN where nothing was measured (na_values= in read_csv)."
    )
    return (
        f"Column {name!r} has text that is not a number ({few(examples)}) for "
        f"{who(np.isin(codes, bad))}. {remedy}"
    )


def read_numbers(name: str, values: pd.Series, who: Culprits) -> Array:
    """Read a column that must be numeric, with NaN for gaps."""
    plain = _plain_numbers(name, values)
    if plain is not None:
        return plain
    codes, cells = _distinct(name, values)
    parsed = [_as_number(cell) for cell in cells]
    bad = [index for index, number in enumerate(parsed) if number is None]
    if bad:
        raise ValueError(_not_numbers(name, codes, cells, bad, who))
    return np.array([*parsed, np.nan], dtype=float)[codes]


def check_spellings(name: str, labels: list[Any], ignore_case: bool = True) -> None:
    """Refuse labels that differ only by case or spaces."""
    seen: dict[str, Any] = {}
    for label in labels:
        key = " ".join(
            unicodedata.normalize("NFKC", label_key(label)).translate(_INVISIBLE).split()
        )
        key = key.casefold() if ignore_case else key
        if seen.setdefault(key, label) is not label:
            raise ValueError(
                f"Column {name!r} has values that differ only by case, spaces or type: "
                f"{seen[key]!a} and {label!a}. Unify them, as with "
                ".astype(str).str.strip().str.lower(), or make them plainly distinct."
            )


def category_orders(columns: dict[str, Column]) -> dict[str, list[Any]]:
    """Return the categories of each ordered column."""
    return {
        name: list(column.categories)
        for name, column in columns.items()
        if isinstance(column, pd.Categorical) and column.ordered
    }


def _in_order(name: str, labels: pd.Categorical, order: list[Any]) -> pd.Categorical:
    position = {label_key(level): index for index, level in enumerate(order)}
    labels = labels.remove_unused_categories()
    keys = [label_key(level) for level in labels.categories]
    unseen = [key for key in keys if key not in position]
    if unseen:
        raise ValueError(
            f"Column {name!r} has the level {few(unseen)}, which fit did not see among its "
            f"ordered categories. {suggest(unseen[0], position)}"
        )
    codes = np.array([*(position[key] for key in keys), -1])[labels.codes]
    return pd.Categorical.from_codes(codes, pd.Index(order), ordered=True)


def read_labels(name: str, values: pd.Series, order: list[Any] | None = None) -> pd.Categorical:
    """Read a column as labels: in the order that ``fit`` saw, a categorical's own, or sorted.

    A blank is a gap.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(values)
        if not labels.ordered:  # a comparison may name an ordered level that no one has
            labels = labels.remove_unused_categories()
    else:
        codes, cells = _distinct(name, values)
        all_numbers = all(isinstance(cell, _NUMBERS) for cell in cells)
        ranked = sorted(cells, key=None if all_numbers else str)
        labels = pd.Categorical.from_codes(codes, pd.Index(cells, dtype=object))
        labels = labels.reorder_categories(pd.Index(ranked, dtype=object))
    blanks = [level for level in labels.categories if isinstance(level, str) and not level.strip()]
    if blanks:
        labels = labels.set_categories(labels.categories.drop(blanks))
    return labels if order is None else _in_order(name, labels, order)


def _are_bands(labels: list[str]) -> bool:
    """Say whether labels are ranges of scores, such as "1-2", and any open ends, such as ">50"."""
    ranges = [re.fullmatch(r"(\d{1,3}) ?- ?(\d{1,3})", text.strip()) for text in labels]
    is_range = [ends is not None and int(ends[1]) < int(ends[2]) for ends in ranges]
    is_open = [bool(re.fullmatch(r"[<>]=? ?\d+|\d+\+", text.strip())) for text in labels]
    return any(is_range) and all(np.logical_or(is_range, is_open))


def read_unknown(name: str, values: pd.Series, who: Culprits, declared_labels: bool) -> Column:
    """Read a column for ``fit``, deciding whether it holds numbers or labels."""
    plain = _plain_numbers(name, values)
    if plain is not None:
        return plain
    if not declared_labels and not isinstance(values.dtype, pd.CategoricalDtype):
        codes, cells = _distinct(name, values)
        bad = [index for index, cell in enumerate(cells) if _as_number(cell) is None]
        if not bad:
            return read_numbers(name, values, who)
        texts = [str(cell).strip() for cell in cells]
        texts = [text for text in texts if text and text.casefold() not in _GAP_WORDS]
        alike = sum(
            bool(_NUMBER_LIKE.fullmatch(text) or _DATE_LIKE.fullmatch(text))
            or _as_number(text) is not None
            for text in texts
        )
        are_bands = len(cells) <= _MOST_BANDS and _are_bands([str(cells[at]) for at in bad])
        if (2 * alike > len(texts) and not are_bands) or len(texts) > _MANY_LEVELS:
            raise ValueError(
                _not_numbers(name, codes, cells, bad, who)
                + f" If its {len(cells)} values really are labels, write C({name}) in the formula."
            )
    labels = read_labels(name, values)
    present = list(labels.remove_unused_categories().categories)
    check_spellings(name, present)
    gaps = [level for level in present if str(level).strip().casefold() in _GAP_WORDS]
    if gaps:
        warn(
            f"Column {name!r} has the label {few(gaps)}, which is taken as a level of its own. "
            "If it marks a gap, replace it by NaN.",
            DataWarning,
        )
    return labels


def warn_if_codes(name: str, values: pd.Series, column: Column) -> None:
    """Warn that a few whole numbers in text were read as numbers, since R would make a factor."""
    if isinstance(column, pd.Categorical) or not is_text(values):
        return
    codes = np.unique(column[~np.isnan(column)])
    is_in_text = any(isinstance(cell, str) for cell in values.dropna().iloc[:1])
    if is_in_text and 2 < len(codes) <= _MOST_CODES and (codes % 1 == 0).all():
        warn(
            f"Column {name!r} holds the text {few([label_key(code) for code in codes])}, which is "
            f"read as numbers, not as labels. If these are groups, write C({name}) in the "
            "formula. If they are amounts, convert the column to numbers.",
            DataWarning,
        )


def is_missing(column: Column) -> Array:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def comparable(column: Column) -> Array:
    """Return numbers that are equal where the column's values are."""
    return column.codes if isinstance(column, pd.Categorical) else column


def is_text(values: pd.Series) -> bool:
    return bool(types.is_object_dtype(values) or types.is_string_dtype(values))
