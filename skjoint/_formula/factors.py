"""A factor with its encoding frozen."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import CustomContrasts, TreatmentContrasts

from skjoint._data.columns import comparable, label_key
from skjoint._formula.expressions import Expression, depends_on_other_rows
from skjoint._formula.r_functions import Labelled
from skjoint._formula.transforms import MAX_COLUMNS, FrozenColumns
from skjoint._messages import few, suggest
from skjoint._typing import Array

Data = Mapping[str, Any]

_ROWS_TRIED_ALONE = 6


def as_labels(result: Any) -> Labelled | None:
    """Return an expression's result as labels, or None if it is numbers."""
    if isinstance(result, Labelled):
        return result
    if isinstance(result, FrozenColumns):
        return None
    dtype = getattr(result, "dtype", np.dtype(float))
    return None if pd.api.types.is_numeric_dtype(dtype) else Labelled(result)


def _as_columns(result: Any) -> Array:
    values = np.asarray(result.values if isinstance(result, FrozenColumns) else result, dtype=float)
    return values[:, None] if values.ndim == 1 else values


class UnseenLevel(ValueError):
    """A label that ``fit`` did not see. The caller knows whose ``rows`` they are."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class Factor:
    """Evaluates to columns: first those of its full coding, then any of a reduced one."""

    expression: Expression
    state: dict[str, Any]
    names: list[str]
    full: list[int]
    reduced: list[int] | None  # the columns to use beside an intercept, if the full ones span it
    levels: list[str] | None
    coding: Array | None  # (levels, columns)

    @classmethod
    def fit(cls, expression: Expression, data: Data, copies: Array | None = None) -> "Factor":
        """Freeze an expression on rows that count as often as their ``copies``."""
        state: dict[str, Any] = {}
        result = expression.evaluate(data, state, check=True, copies=copies)
        labels = as_labels(result)
        if labels is None:
            factor = cls._numeric(expression, state, result)
        else:
            factor = cls._labelled(expression, state, labels)
        if not expression.compile().is_row_by_row:
            factor._check_row_by_row(data, None if labels else _as_columns(result))
        return factor

    @classmethod
    def _numeric(cls, expression: Expression, state: dict[str, Any], result: Any) -> "Factor":
        values = _as_columns(result)
        if values.ndim != 2:
            raise ValueError(f"{expression.text} must give a value for each row.")
        columns = list(range(values.shape[1]))
        if np.ndim(getattr(result, "values", result)) == 1:
            return cls(expression, state, [expression.text], columns, None, None, None)
        spans = isinstance(result, FrozenColumns) and result.spans_intercept
        first = result.first_number if isinstance(result, FrozenColumns) else 1
        names = [f"{expression.text}[{first + column}]" for column in columns]
        return cls(expression, state, names, columns, columns[1:] if spans else None, None, None)

    @classmethod
    def _labelled(cls, expression: Expression, state: dict[str, Any], labels: Labelled) -> "Factor":
        text = expression.text
        if not expression.is_name and pd.isna(labels.values).any():
            raise ValueError(f"{text} is missing for some rows. Give every row a label.")
        levels = labels.ordered_levels
        levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
        if len(levels) < 2:
            raise ValueError(f"{text} is constant ({few(levels)}). Remove it from the formula.")
        if len(levels) > MAX_COLUMNS:
            raise ValueError(
                f"{text} has {len(levels)} levels, and a design may have {MAX_COLUMNS:,} columns "
                "at most. Merge levels."
            )
        contrasts = TreatmentContrasts() if labels.contrasts is None else labels.contrasts
        try:
            contrasts = contrasts() if isinstance(contrasts, type) else contrasts
            if not hasattr(contrasts, "get_coding_matrix"):
                contrasts = CustomContrasts(contrasts)
            codings = [contrasts.get_coding_matrix(levels, reduced) for reduced in (False, True)]
        except Exception as error:
            raise ValueError(f"Cannot apply the contrasts of {text}: {error}") from error
        names = [
            contrasts.get_factor_format(levels, reduced).format(name=text, field=field)
            for reduced, coding in zip((False, True), codings, strict=True)
            for field in coding.columns
        ]
        columns = list(range(len(names)))
        n_full = codings[0].shape[1]
        spans = contrasts.get_spans_intercept(levels, reduced_rank=False)
        return cls(
            expression,
            state,
            names,
            columns[:n_full],
            columns[n_full:] if spans else None,
            [label_key(level) for level in levels],
            np.hstack(codings).astype(float),
        )

    def _check_row_by_row(self, data: Data, whole: Array | None) -> None:
        """Refuse a factor such as ``x.rank()``, whose value would depend on the batch."""
        whole = self.evaluate(data) if whole is None else whole
        names = self.expression.columns
        every = np.arange(len(whole))
        # A cap or a rank shows at the extremes; a lag or a running sum, in another order.
        ends = [comparable(data[name]) for name in names] + [whole[:, 0]]
        alone = {int(find(values)) for values in ends for find in (np.argmin, np.argmax)}
        alone |= set(np.linspace(0, every[-1], _ROWS_TRIED_ALONE).astype(int).tolist())
        noise = 1e-13 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
        for rows in (*(every[[row]] for row in alone), every[::-2], np.argsort(ends[0])[::3]):
            try:
                part = self.evaluate({name: data[name][rows] for name in names})
            except ValueError:
                part = np.zeros(0)
            expected = whole[rows]
            if part.shape != expected.shape or not np.allclose(part, expected, 1e-9, noise, True):
                raise depends_on_other_rows(self.expression.text)

    def evaluate(self, data: Data) -> Array:
        """Return (rows, columns) values."""
        state = copy.deepcopy(self.state) if self.state else {}
        result = self.expression.evaluate(data, state)
        if self.levels is None or self.coding is None:
            return _as_columns(result)
        labels = result.values if isinstance(result, Labelled) else result
        return self.coding[match_levels(labels, self.levels, self.expression.text)]


def match_levels(values: Any, levels: list[str], name: str) -> Array:
    """Return the position of each value among the levels seen by ``fit``."""
    codes, found = pd.factorize(values, use_na_sentinel=False)
    position = {level: index for index, level in enumerate(levels)}
    lookup = np.array([position.get(label_key(value), -1) for value in found], dtype=int)
    if (lookup < 0).any():
        unseen = [label_key(value) for value in found[lookup < 0]]
        raise UnseenLevel(
            f"{name} has the level {few(unseen)}, which fit did not see. "
            + suggest(unseen[0], levels),
            np.flatnonzero(lookup[codes] < 0),
        )
    return lookup[codes]
