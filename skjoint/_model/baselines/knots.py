"""Placing a baseline's knots so that every interval has events."""

import numbers
from typing import Any

import numpy as np

from skjoint._messages import check_number
from skjoint._model.baselines.smooth import CurveEvents
from skjoint._model.cohort import ranges
from skjoint._typing import Array


def _at_quantiles(events: CurveEvents, count: int) -> Array:
    """Return distinct knots, each midway between two event times."""
    times, position = np.unique(events.times, return_inverse=True)
    shares = np.cumsum(np.bincount(position, events.weights)) / events.weights.sum()
    below = np.unique(np.searchsorted(shares, np.arange(1, count + 1) / (count + 1) - 1e-9))
    below = below[below < len(times) - 1]
    return (times[below] + times[below + 1]) / 2


def place_knots(knots: Any, events: CurveEvents, default: int) -> Array:
    """Return the interior knots of one curve, from a list, a count or None."""
    if knots is None:
        return _at_quantiles(events, default)
    if isinstance(knots, numbers.Number):
        check_number("A count of knots", knots, 0, 200, whole=True)
        found = _at_quantiles(events, int(knots))  # type: ignore[call-overload]
        if len(found) < knots:  # type: ignore[operator]
            raise ValueError(
                f"{events.name} has too few distinct event times for knots={knots}. Use "
                f"{len(found)} or fewer, or leave the choice to knots=None."
            )
        return found
    try:
        given = np.array(knots, dtype=float)
    except (TypeError, ValueError):
        given = np.full(1, np.nan)
    if given.ndim != 1 or not (np.diff(given, prepend=0) > 0).all() or np.isinf(given).any():
        raise ValueError(f"knots must be a count, or increasing times after 0; got {knots!r}.")
    left, right = events.bounds.T  # an interval-censored event may be in any piece that it meets
    first = np.where(
        left < right, np.searchsorted(given, left, side="right"), np.searchsorted(given, left)
    )
    met = ranges(first, np.searchsorted(given, right) - first + 1)
    counts = np.bincount(met, minlength=len(given) + 1)
    if not counts.all():
        edges, empty = [0, *given, np.inf], counts.argmin()
        raise ValueError(
            f"{events.name} has no event between the knots {edges[empty]:g} and "
            f"{edges[empty + 1]:g}, so its hazard there cannot be estimated. Remove one of them, "
            "or give a count of knots, which then follow the event times."
        )
    return given
