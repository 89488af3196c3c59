"""The times at which a marker's formula has a value, which under ``C(time)`` are only a few."""

import copy
from contextlib import suppress

import numpy as np

from skjoint._design.known import LIMITS
from skjoint._design.markers import Marker
from skjoint._formula.factors import Factor, UnseenLevel
from skjoint._typing import Array

_BETWEEN_VISITS = np.arange(1, 40) * np.pi % 1  # shares of a span, which no schedule has
_FURTHEST = 2.0**50  # time at which a level is sought


def _has_value(factor: Factor, times: Array) -> Array:
    try:
        return np.asarray(
            np.isfinite(factor.evaluate({factor.expression.columns[0]: times})).all(1)
        )
    except UnseenLevel as error:
        return ~np.isin(np.arange(len(times)), error.rows)
    except ValueError:  # it does not say which times are at fault
        if len(times) < 2:
            return np.zeros(len(times), bool)
        return np.concatenate([_has_value(factor, half) for half in np.array_split(times, 2)])


def _numeric_levels(factor: Factor) -> Array:
    """Return the levels of a factor, or of one inside it, if they are numbers."""
    inner = [level for state in factor.state.values() for level in state.get("levels") or []]
    try:
        return np.array(factor.levels or inner, dtype=float)
    except ValueError:
        return np.zeros(0)


def _times_of_levels(factor: Factor, levels: Array) -> Array:
    """Find by bisection where a rising function of time, as in ``C(day / 7)``, has each level."""
    low = np.full(len(levels), -_FURTHEST)
    high = np.full(len(levels), _FURTHEST)
    for _ in range(130):
        middle = (low + high) / 2
        data = {factor.expression.columns[0]: middle}
        values = factor.expression.evaluate(data, copy.deepcopy(factor.state)).values
        is_reached = np.asarray(values, dtype=float) >= levels
        low = np.where(is_reached, low, middle)
        high = np.where(is_reached, middle, high)
    rounded = high.round(9) + 0.0
    return np.where(_has_value(factor, rounded), rounded, high)


def _few_times(factor: Factor) -> Array | None:
    """Return the only times at which a factor has a value, or None if it has one between them."""
    times = _numeric_levels(factor)
    if not len(times):
        return None
    if not _has_value(factor, times).all():
        with suppress(ValueError):
            times = _times_of_levels(factor, times)
    if _has_value(factor, times.min() + np.ptp(times) * _BETWEEN_VISITS).any():
        return None
    return times if _has_value(factor, times).all() else None


class MarkerTimes:
    """The terms of a marker's formulas that are functions of time alone."""

    def __init__(self, marker: Marker, time_col: str, with_dispersion: bool = False) -> None:
        parts = [marker.mean]
        if with_dispersion or marker.response.distribution.mean_needs_dispersion:
            parts.append(marker.dispersion)
        factors = [one for part in parts for one in (*part.fixed.factors, *part.random.factors)]
        for name, source in marker.response.known.sources if marker.response.known else []:
            if isinstance(source, Factor) and name not in LIMITS:
                factors.append(source)
        self._factors = [one for one in factors if one.expression.columns == [time_col]]
        found = [times for times in map(_few_times, self._factors) if times is not None]
        # The times that fit saw, if the marker has a value at no others.
        self.seen = np.unique(np.concatenate(found)) if found else None

    def has_value(self, times: Array) -> Array:
        flags = np.ones(len(times), bool)
        for factor in self._factors if len(times) else []:
            flags &= _has_value(factor, times)
        return flags

    def within(self, grid: Array) -> Array:
        """Return the times of a grid that have a value, or the seen times in its span."""
        if self.seen is not None:
            grid = self.seen[(self.seen >= grid.min()) & (self.seen <= grid.max())]
        return grid[self.has_value(grid)]

    def by_default(self, grid: Array) -> Array:
        """Return the times of a grid that have a value, or all the seen times."""
        return self.within(grid if self.seen is None else self.seen)
