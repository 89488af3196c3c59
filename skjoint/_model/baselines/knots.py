"""Placing a baseline's knots so that the events determine the hazard between any two."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from skjoint._messages import DataWarning, check_number, warn
from skjoint._model.baselines.smooth import Basis, CurveEvents
from skjoint._model.cohort import ranges
from skjoint._typing import Array

_MOST_COUNTED, _MOST_LISTED = 200, 1000  # knots; the standard errors cost the cube of their number
_MOST_IN_AN_INTERVAL = 20  # on average, since each makes more copies of the subject
_SAMPLE, _POINTS = 4000, 32  # events, and times in the interval of each, to judge a basis by
# A share of the information of exact times, or else a number of exact events for each parameter.
_WELL_RESOLVED = 0.25, 30
_BARELY_RESOLVED = 0.03, 1

BasisOf = Callable[[Array], Basis]  # from interior knots


def _at_quantiles(events: CurveEvents, count: int) -> Array:
    """Return distinct knots, each midway between two event times."""
    times, position = np.unique(events.times, return_inverse=True)
    shares = np.cumsum(np.bincount(position, events.weights)) / events.weights.sum()
    below = np.unique(np.searchsorted(shares, np.arange(1, count + 1) / (count + 1) - 1e-9))
    below = below[below < len(times) - 1]
    return (times[below] + times[below + 1]) / 2


def _resolution(basis: Basis, events: CurveEvents) -> float:
    """Return the least share of its information that any change in the log hazard keeps.

    An event in an interval shows only the mean of the change over that interval. So this is the
    least ratio of that mean's square to the mean square, over all the events: 1 for exact times.
    """
    some = slice(None, None, 1 + len(events.times) // _SAMPLE)
    (left, right), weights = events.bounds[some].T, events.weights[some]
    times = left[:, None] + np.outer(right - left, (np.arange(_POINTS) + 0.5) / _POINTS)
    columns = basis.columns(times.ravel())
    means = columns.reshape(*times.shape, -1).mean(axis=1)
    whole = (columns.T * np.repeat(weights, _POINTS)) @ columns / _POINTS
    whole += 1e-12 * weights.sum() * np.eye(len(whole))
    return float(linalg.eigh((means.T * weights) @ means, whole, eigvals_only=True)[0])


def _is_resolved(basis: Basis, events: CurveEvents, share: float, n_events: float) -> bool:
    """Say whether the worst change keeps this share, or the information of so many exact events."""
    return _resolution(basis, events) >= min(
        share, n_events * len(basis.constant) / events.n_events
    )


def _no_finer_than_examinations(events: CurveEvents, count: int, basis_of: BasisOf) -> Array:
    """Put knots where examinations are, and drop the worst until the intervals can tell them."""
    ends = events._replace(times=events.bounds.ravel(), weights=np.repeat(events.weights, 2))
    is_inside = (ends.times > events.start) & (ends.times < events.end)
    if not is_inside.any():
        return np.zeros(0)
    shares = np.arange(1, count + 1) / (count + 1)
    copies = ends.weights[is_inside]
    knots = np.unique(
        np.quantile(ends.times[is_inside], shares, method="inverted_cdf", weights=copies)
    )
    while len(knots) and not _is_resolved(basis_of(knots), events, *_WELL_RESOLVED):
        fewer = [np.delete(knots, at) for at in range(len(knots))]
        knots = max(fewer, key=lambda kept: _resolution(basis_of(kept), events))
    return knots


def choose_basis(
    knots: Any, events: CurveEvents, default: int, basis_of: BasisOf, simpler: Sequence[Basis] = ()
) -> Basis:
    """Return one curve's basis, with interior knots from a list, a count or None.

    By default the ``simpler`` ones are tried in turn, if the intervals cannot even tell no knots.
    """
    inner = _at_quantiles(events, default) if knots is None else _as_asked(knots, events)
    if (crossed := np.diff(np.searchsorted(inner, events.bounds)).mean()) > _MOST_IN_AN_INTERVAL:
        raise ValueError(
            f"{events.name} has {crossed:.0f} knots within the average event's interval, which the "
            "data cannot tell apart. Use fewer knots, at times when subjects were examined."
        )
    basis = basis_of(inner)
    if (events.bounds[:, 0] == events.bounds[:, 1]).all():
        return basis
    if knots is None and not _is_resolved(basis, events, *_WELL_RESOLVED):
        choices = [basis_of(_no_finer_than_examinations(events, default, basis_of)), *simpler]
        resolved = (one for one in choices if _is_resolved(one, events, *_WELL_RESOLVED))
        basis = next(resolved, choices[-1])
    if not _is_resolved(basis, events, *_BARELY_RESOLVED):
        warn(
            f"{events.name} is finer than the examinations: the events' intervals say next to "
            "nothing of how the hazard is shared within them, so short-term risks are arbitrary. "
            "Use baseline='weibull', or a PiecewiseBaseline with knots at the examinations.",
            DataWarning,
        )
    return basis


def _as_asked(knots: Any, events: CurveEvents) -> Array:
    if isinstance(knots, numbers.Number):
        check_number("A count of knots", knots, 0, _MOST_COUNTED, whole=True)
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
        raise ValueError(f"knots must be a count, or increasing times after 0; got {knots!r:.200}.")
    if len(given) > _MOST_LISTED:
        raise ValueError(
            f"knots has {len(given):,} times, and at most {_MOST_LISTED:,} are supported. "
            "Use fewer, or baseline='cox', which has a jump at every event."
        )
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
