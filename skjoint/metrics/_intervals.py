"""Sharing each interval-censored event out over its interval, without the model that is scored."""

import numpy as np

from skjoint._data.targets import Outcomes
from skjoint._data.ties import snap
from skjoint._model.cohort import ranges
from skjoint._typing import Array

_CELLS = 20
_STEEPEST = 10  # the ratio of a hazard that is carried back to the one that it comes from
_ITERATIONS = 200
_TOLERANCE = 1e-7  # in a share


def _cell_of(edges: Array, times: Array) -> Array:
    return np.maximum(np.searchsorted(edges, times) - 1, 0)


def _time_at_risk(edges: Array, times: Array, weights: Array) -> Array:
    """Return the weighted time that each cell has of follow-up from 0 to ``times``."""
    cell, n = _cell_of(edges, times), len(edges) - 1
    ending = np.bincount(cell, weights, n)
    passing = ending[::-1].cumsum()[::-1] - ending
    return passing * np.diff(edges) + np.bincount(cell, weights * (times - edges[cell]), n)


def _carried_back(
    edges: Array, events: Array, exposure: Array, landmark: float, reach: float
) -> Array:
    """Return the (causes, cells) hazards before the landmark, as a power of time.

    It passes through the mean hazards of two periods: the ``reach`` after the landmark, and twice
    as long after that.
    """
    middles, periods = (edges[:-1] + edges[1:]) / 2, (edges[:-1] - landmark) / reach
    is_before = edges[1:] <= landmark
    near, far = (
        exposure * ~is_before * own for own in (periods < 1, (periods >= 1) & (periods < 3))
    )
    with np.errstate(all="ignore"):
        hazards = [events[:, own > 0].sum(axis=1, keepdims=True) / own.sum() for own in (near, far)]
        times = [own @ middles / own.sum() for own in (near, far)]
        power = np.log(hazards[1] / hazards[0]) / np.log(times[1] / times[0])
        ratios = (middles[is_before] / times[0]) ** np.where(np.isfinite(power), power, 0)
    return np.nan_to_num(hazards[0] * ratios.clip(1 / _STEEPEST, _STEEPEST))


def share_out(outcomes: Outcomes, landmark: float, horizon: float) -> tuple[Array, Array, Array]:
    """Cut the intervals into pieces, and return each piece's subject, time and probability.

    No piece straddles the landmark or the horizon. Its probability is in proportion to its length
    times the density of its cause, under piecewise-constant hazards that EM fits to these outcomes
    alone. An exact or censored time is one piece. Every subject must be at risk at the landmark,
    with a positive weight. Such subjects cannot show the hazard before the landmark, which is
    needed for the intervals that straddle it, so it continues the trend of the time just after.
    """
    ends = np.unique(np.concatenate([[0], outcomes.earliest, outcomes.time]))
    window = snap(np.array([landmark, horizon]).clip(0, ends[-1]), ends, outcomes.scale)
    edges = np.union1d(np.quantile(ends, np.linspace(0, 1, _CELLS + 1), method="lower"), window)
    n_cells, last = len(edges) - 1, _cell_of(edges, outcomes.time)
    first = np.minimum(np.searchsorted(edges, outcomes.earliest, "right") - 1, last)
    subject = np.repeat(np.arange(len(last)), last - first + 1)
    cell = ranges(first, last - first + 1)
    own = outcomes.take(subject)
    start, stop = np.maximum(own.earliest, edges[cell]), np.minimum(own.time, edges[cell + 1])
    time, length = (start + stop) / 2, np.where(own.earliest < own.time, stop - start, 1)

    straddles = outcomes.earliest < window[0]
    reach = np.inf
    if straddles.any():
        widths, sizes = (outcomes.time - outcomes.earliest)[straddles], outcomes.weights[straddles]
        reach = np.quantile(widths, 0.5, method="inverted_cdf", weights=sizes)
    slot, n_slots = own.event * n_cells + cell, (own.event.max() + 1) * n_cells
    share = length / np.bincount(subject, length)[subject]
    for _ in range(_ITERATIONS):
        weights = own.weights * share
        exposure = _time_at_risk(edges, time, weights)
        events = np.bincount(slot, weights * (own.event > 0), n_slots).reshape(-1, n_cells)
        hazards = np.divide(events, exposure, out=np.zeros(events.shape), where=exposure > 0)
        hazards[:, edges[1:] <= window[0]] = _carried_back(
            edges, events, exposure, window[0], reach
        )
        cumulative = np.append(0, np.cumsum(hazards.sum(axis=0) * np.diff(edges)))
        spent = np.interp(time, edges, cumulative) - np.interp(own.earliest, edges, cumulative)
        mass = length * (hazards.ravel()[slot] * np.exp(-spent) + 1e-100)
        previous = share
        share = mass / np.bincount(subject, mass)[subject]
        if np.abs(share - previous).max() < _TOLERANCE:
            break
    kept = share > _TOLERANCE
    return subject[kept], time[kept], share[kept]
