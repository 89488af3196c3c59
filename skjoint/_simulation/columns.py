"""Putting simulated values back in a marker's own column, by undoing its formula."""

import copy

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key
from skjoint._data.visits import Visits
from skjoint._design.markers import Response
from skjoint._typing import Array

_TRIAL_VALUES = np.array([0.25, 0.5, 1.5, 20.0, 300.0])  # for want of observed ones


def transformed(response: Response, raw: Array) -> Array:
    """Apply a marker's function of one column, giving NaN where it is not defined."""
    data = {response.expression.columns[0]: raw}
    with np.errstate(all="ignore"):
        return np.asarray(response.expression.evaluate(data, copy.deepcopy(response.state)), float)


def invert(response: Response, observed: Array, values: Array) -> tuple[Array, Array]:
    """Undo a monotone function of one column by bisection, and flag the values that it reaches.

    The others get the end of the column's range that comes nearest.
    """
    for known in (observed, _TRIAL_VALUES):
        known = known[np.isfinite(transformed(response, known))]  # no gaps, nor the log of a zero
        if len(known) and np.ptp(known):
            break
    inside = np.array([known.min(), known.max()]) if len(known) else _TRIAL_VALUES[:2]
    ends = transformed(response, inside)
    tries = []
    for lowest in (0.0, -700.0):  # positive values first, as for an even power
        low, high = np.full(len(values), lowest), np.full(len(values), 700.0)
        for _ in range(100):
            middle = (low + high) / 2
            gap = (transformed(response, np.sinh(middle)) - values) * np.sign(ends[1] - ends[0])
            too_high = np.where(np.isnan(gap), np.sinh(middle) > inside[0], gap > 0)
            low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
        raw = np.where(np.isnan(values), np.nan, np.sinh(high))
        found = np.isclose(transformed(response, raw), values, 1e-9, 1e-9 * np.ptp(ends), True)
        tries.append((raw, found))
        if found.all():
            break
    return max(tries, key=lambda one: one[1].sum())


def _as_grades(response: Response, real: Visits, values: Array) -> tuple[str, object]:
    """Turn positions into the user's levels, in their own column unless the formula alters them."""
    expression, levels = response.expression, response.levels or []
    name = expression.columns[0]
    codes = np.nan_to_num(values, nan=-1).astype(int)
    observed, rows = real.columns[name], np.flatnonzero(real.measured(expression.columns))
    if not expression.is_name:
        result = expression.evaluate(
            real.data(expression.columns, rows), copy.deepcopy(response.state)
        )
        if list(map(label_key, getattr(result, "values", result))) != list(
            map(label_key, observed[rows])
        ):
            return expression.text, pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True)
    if not isinstance(observed, pd.Categorical):
        return name, np.array([*levels, np.nan], dtype=float)[codes]
    own = {label_key(level): level for level in observed.categories}
    categories = pd.Index([own.get(level, level) for level in levels])
    drawn = pd.Categorical.from_codes(codes, categories, ordered=True)
    return name, drawn.set_categories(observed.categories) if observed.ordered else drawn


def as_column(response: Response, real: Visits, values: Array) -> tuple[str, object]:
    """Put simulated values back in the marker's own column, where its formula can be undone."""
    expression = response.expression
    if response.distribution.has_thresholds:
        return _as_grades(response, real, values)
    if response.levels:
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return expression.text, pd.Categorical.from_codes(codes, response.levels)
    observed = real.columns[expression.columns[0]]
    is_plain = expression.is_name or not response.distribution.is_continuous
    if not is_plain and len(expression.columns) == 1 and isinstance(observed, np.ndarray):
        raw, found = invert(response, observed, values)
        if found.all():
            return expression.columns[0], raw
    return expression.text, values
