"""Undoing the transformation on the left of a marker's formula."""

import copy

import numpy as np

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
    ends, tries = transformed(response, inside), []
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
