"""Placing a baseline's knots so that the events determine the hazard between any two."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import linalg, optimize

from skjoint._messages import DataWarning, check_number, warn
from skjoint._model.baselines.smooth import Basis, CurveEvents
from skjoint._model.cohort import ranges
from skjoint._typing import Array

_MOST_COUNTED, _MOST_LISTED = 200, 1000  # knots; the standard errors cost the cube of their number
_MOST_IN_AN_INTERVAL = 20  # on average, since each makes more copies of the subject
_SAMPLE, _POINTS = 4000, 32  # events, and times in the interval of each, to judge a basis by
_CELLS = 256  # of time, to compare bases by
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


def _ever_coarser(events: CurveEvents, count: int, basis_of: BasisOf) -> Iterator[Basis]:
    """Put knots where examinations are, and then drop them one by one, the least resolved first."""
    times = np.append(events.bounds[:, 0], events.spells[:, 1])
    is_inside = (times > events.start) & (times < events.end)
    knots = np.zeros(0)
    shares = np.arange(1, count + 1) / (count + 1)
    if is_inside.any():
        copies = np.append(events.weights, events.spell_weights)[is_inside]
        knots = np.unique(
            np.quantile(times[is_inside], shares, method="inverted_cdf", weights=copies)
        )
    yield basis_of(knots)
    while len(knots):
        fewer = [np.delete(knots, at) for at in range(len(knots))]
        knots = max(fewer, key=lambda kept: _resolution(basis_of(kept), events))
        yield basis_of(knots)


def _bic(basis: Basis, events: CurveEvents) -> float:
    """Return the BIC of the events alone, without covariates, and with times rounded to a grid."""
    edges = np.linspace(events.start, events.end, _CELLS + 1)
    columns = basis.columns((edges[:-1] + edges[1:]) / 2)
    scale = events.weights.sum()

    def on_grid(times: Array) -> Array:
        return np.rint(np.interp(times, edges, np.arange(_CELLS + 1))).astype(int)

    def covered(spans: Array, weights: Array) -> Array:
        begun, ended = (np.bincount(ends, weights, _CELLS + 1) for ends in spans.T)
        return np.cumsum(begun - ended)[:-1]

    spans, position = np.unique(on_grid(events.bounds), axis=0, return_inverse=True)
    shares = np.bincount(position, events.weights) / scale
    event_free = covered(on_grid(events.spells), events.spell_weights / scale)
    event_free = np.maximum(event_free - covered(spans, shares), 0)
    right = np.maximum(spans[:, 1], 1)
    left = np.minimum(spans[:, 0], right - 1)  # an exact time fills one cell

    def loss(values: Array) -> float:
        masses = np.exp(np.clip(columns @ values, -30, 5))
        cumulative = np.append(0, np.cumsum(masses))
        chances = -np.expm1(cumulative[left] - cumulative[right])
        return float(event_free @ masses - shares @ np.log(chances + 1e-300))

    least = optimize.minimize(loss, -np.log(_CELLS) * basis.constant, method="L-BFGS-B").fun
    return float(2 * events.n_events * least + len(basis.constant) * np.log(events.n_events))


def _as_fine_as_needed(choices: Iterable[Basis], events: CurveEvents) -> Basis:
    """Take the finest that is well resolved, unless the events clearly call for a finer one."""
    tried = []
    for basis in choices:
        tried.append(basis)
        if _is_resolved(basis, events, *_WELL_RESOLVED):
            break
    return min(reversed(tried), key=lambda basis: _bic(basis, events))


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
        return _as_fine_as_needed(chain(_ever_coarser(events, default, basis_of), simpler), events)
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
        edges = [0, *given, np.inf]
        empty = counts.argmin()
        raise ValueError(
            f"{events.name} has no event between the knots {edges[empty]:g} and "
            f"{edges[empty + 1]:g}, so its hazard there cannot be estimated. Remove one of them, "
            "or give a count of knots, which then follow the event times."
        )
    return given
