"""Sums and draws over counts too large to step through one by one."""

from collections.abc import Callable

import numpy as np
from scipy import special

from skjoint._typing import Array

# From (rows, points) counts, which need not be whole, to their log probabilities.
LogMass = Callable[[Array], Array]

_ROWS_AT_ONCE = 2000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Euler and Maclaurin's correction of the midpoint rule, from the two values on each side of an end.
_END_CORRECTION = np.array([0, 1, -1, 0]) / 24 + np.array([-1, 3, -3, 1]) * 17 / 5760
_STEPS_OF_ENVELOPE = 40  # on each side of the mode
_NEGLIGIBLE = -60  # a log density below its peak


def in_pieces(function: Callable[..., Array], *columns: Array) -> Array:
    """Apply a function to a few rows at a time, since it spreads each over many points."""
    result = np.empty(len(columns[0]))
    for start in range(0, len(result), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        result[rows] = function(*(column[rows, None] for column in columns))
    return result


def smooth_sum(log_mass: LogMass, first: Array, last: Array, cuts: Array) -> Array:
    """Add up the probabilities from ``first`` to ``last``, as an integral with corrected ends.

    They must change little from one count to the next, and be smooth between the ``cuts``.
    """
    low = first - 0.5
    high = last + 0.5
    geometric = low * (high / low) ** np.linspace(0, 1, 33)
    edges = np.sort(np.hstack([geometric, np.clip(cuts, low, high)]))
    half = np.diff(edges)[:, :, None] / 2
    points = edges[:, :-1, None] + half * (1 + _NODES)
    masses = np.exp(log_mass(points.reshape(len(edges), -1))).reshape(points.shape)
    around = np.arange(-1.5, 2)
    ends = np.exp(log_mass(high + around)) - np.exp(log_mass(low + around))
    return np.asarray((masses * half * _WEIGHTS).sum(axis=(1, 2)) + ends @ _END_CORRECTION)


def _mode(log_mass: LogMass, most: Array) -> Array:
    """Find the likeliest count up to ``most``, by narrowing a grid around its best point."""
    low = np.zeros_like(most)
    high = np.ceil(most)
    while True:
        grid = np.round(low + (high - low) * np.linspace(0, 1, 9))
        best = np.take_along_axis(grid, log_mass(grid).argmax(axis=1)[:, None], axis=1)
        step = np.ceil((high - low) / 8)
        if not (step > 1).any():
            return best
        low = np.maximum(best - step, 0)
        high = best + step


def draw_unimodal(log_mass: LogMass, most: Array, reach: Array, rng: np.random.Generator) -> Array:
    """Draw exactly, by rejection under a staircase that falls away from the mode on both sides.

    The mode is at most ``most``, and no probability lies further than ``reach`` from it.
    """
    mode = _mode(log_mass, most)
    distances = np.floor(reach ** np.linspace(0, 1, _STEPS_OF_ENVELOPE))
    edges = np.maximum(np.hstack([mode - distances[:, ::-1], mode, mode + distances]), 0)
    widths = np.diff(edges)
    heights = log_mass(edges)
    heights = np.maximum(heights[:, :-1], heights[:, 1:])
    areas = np.cumsum(widths * np.exp(heights - heights.max(axis=1, keepdims=True)), axis=1)
    rows = np.arange(len(mode))
    counts = np.zeros(len(mode))
    pending = np.ones(len(mode), bool)
    while pending.any():
        which, where, height = rng.random((3, len(mode)))
        step = rows, (areas < which[:, None] * areas[:, -1:]).sum(axis=1)
        counts = np.where(pending, edges[step] + np.floor(where * widths[step]), counts)
        pending &= height > np.exp(log_mass(counts[:, None])[:, 0] - heights[step])
    return counts


def beta_below_beta(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Return P(U < V) for independent U ~ Beta(a, b) and V ~ Beta(c, d), with c and d from 1 up.

    The wider one's distribution function is averaged over the logit of the narrower one. Both are
    smooth on that scale, so the trapezoid rule is exact but for rounding.
    """
    # U < V just when 1 - V < 1 - U, so the two can change places.
    swap = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = np.where(swap, [d, c, b, a], [a, b, c, d])
    spread = np.sqrt(1 / c + 1 / d)
    shift = spread * np.linspace(-45, 45, 451)
    logit = np.log(c / d) + shift
    # Counting from the smaller shape keeps the two terms from cancelling.
    least = np.minimum(c, d)
    shift = np.where(c < d, shift, -shift)
    log_weights = least * shift - (c + d) * np.log1p(least / (c + d) * np.expm1(shift))
    weights = np.where(log_weights > _NEGLIGIBLE, np.exp(log_weights), 0)
    a, b = np.broadcast_arrays(a, b, logit)[:2]
    below = np.zeros_like(logit)
    left = (weights > 0) & (logit < 0)
    right = (weights > 0) & (logit >= 0)
    below[left] = special.betainc(a[left], b[left], special.expit(logit[left]))
    below[right] = special.betaincc(b[right], a[right], special.expit(-logit[right]))
    return np.asarray((weights * below).sum(axis=1) / weights.sum(axis=1))
