"""Integrals over time, with a rule for each kind of integrand.

Gauss-Legendre nodes serve a smooth one, and a weighted Gauss rule one whose shape is known. Lobatto
points adapt to a function with hidden kinks or steps. Boole's rule adapts with the fewest points,
for one that is costly.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from skjoint._model.cohort import owners
from skjoint._typing import Array

# Takes times of any shape and adds a last axis of columns.
TimeFunction = Callable[[Array], Array]
# Lobatto points come close to both ends, where Gauss points would overlook a step.
_POINTS = np.concatenate([[-1], np.polynomial.Legendre.basis(6).deriv().roots(), [1]])
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(_POINTS) ** 2)
_SHARES = np.clip((_POINTS + 1) / 2, 1e-12, 1 - 1e-12)
_FORGOTTEN = 36  # a weight below exp(-36) is lost in rounding
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSON_ERROR = np.array([1, -4, 6, -4, 1]) / 180  # Simpson's rule is cruder than Boole's
_BOOLE_TOLERANCE = 1e-7  # of one piece's error, as a share of the whole area


def gauss_legendre(low: Array, width: Array, order: int, power: int = 1) -> tuple[Array, Array]:
    """Return (pieces, order) nodes and weights. A ``power`` above one crowds them to the left."""
    x, w = np.polynomial.legendre.leggauss(order)
    x, w = (x + 1) / 2, w / 2
    return low[:, None] + np.outer(width, x**power), np.outer(width, w * power * x ** (power - 1))


def gauss_rules(points: Array, masses: Array, first: Array, order: int) -> tuple[Array, Array]:
    """Return the Gauss rule of each run of weighted points, as (runs, order) points and masses.

    This is Stieltjes's recurrence for the orthogonal polynomials, then Golub and Welsch's method.
    """
    run = owners(np.append(first, len(points)))
    jacobi = np.zeros((len(first), order + 1, order + 1))
    earlier, current = np.zeros_like(points), np.ones_like(points)
    for k in range(order):
        jacobi[:, k, k] = np.add.reduceat(masses * points * current**2, first)
        later = (points - jacobi[run, k, k]) * current - jacobi[run, k, k - 1] * earlier
        jacobi[:, k + 1, k] = np.sqrt(np.add.reduceat(masses * later**2, first))
        earlier = current
        current = later / jacobi[run, k + 1, k]
    nodes, vectors = np.linalg.eigh(jacobi[:, :order, :order])
    return nodes, vectors[:, 0] ** 2


def _over(function: TimeFunction, low: Array, high: Array) -> Array:
    width = (high - low)[..., None]
    values = function(low[..., None] + width * _SHARES)
    return np.where(width == 0, 0, np.einsum("...pk,p->...k", values, _WEIGHTS) * width)


def _faded_over(function: TimeFunction, low: Array, high: Array, rate: float) -> Array:
    """Integrate with weights exp(-rate (high - s)), in steps over which they change little."""
    if not rate:
        return _over(function, low, high)
    width = np.minimum(high - low, _FORGOTTEN / rate)
    count = max(int(np.ceil(rate * width.max(initial=0) / 2)), 1)

    def faded(times: Array) -> Array:
        return function(times) * np.exp(rate * (times - high[..., None]))[..., None]

    ends = [high - width * step / count for step in range(count + 1)]
    return np.asarray(sum(_over(faded, start, stop) for stop, start in pairwise(ends)))


def adaptive_mesh(function: TimeFunction, end: float, start: float = 0) -> Array:
    """Return cuts of [start, end] between which one quadrature rule is exact to about 1e-9."""
    mesh = np.linspace(start, end, 9)
    allowed = 1e-9 * np.abs(_over(function, mesh[:-1], mesh[1:])).sum(axis=0)
    for _ in range(32):
        low, high = mesh[:-1], mesh[1:]
        middle = (low + high) / 2
        halves = _over(function, low, middle) + _over(function, middle, high)
        rough = (np.abs(halves - _over(function, low, high)) > allowed).any(axis=1)
        if not rough.any() or len(mesh) > 10_000:
            break
        mesh = np.union1d(mesh, middle[rough])
    return mesh


def integral(function: TimeFunction, mesh: Array, times: Array, rate: float = 0) -> Array:
    """Integrate over s from 0 to each time t, with weights exp(-rate (t - s))."""
    # The mesh grows by doubling, so that the integral to one time does not depend on the others.
    while mesh[-1] < times.max(initial=0):
        mesh = np.append(mesh, adaptive_mesh(function, 2 * mesh[-1], mesh[-1])[1:])
    pieces = _faded_over(function, mesh[:-1], mesh[1:], rate)
    up_to_cut = np.zeros((len(mesh), pieces.shape[1]))
    for at, fading in enumerate(np.exp(-rate * np.diff(mesh))):
        up_to_cut[at + 1] = up_to_cut[at] * fading + pieces[at]
    cut = np.maximum(np.searchsorted(mesh, times, side="right") - 1, 0)
    earlier = up_to_cut[cut] * np.exp(-rate * (times - mesh[cut]))[..., None]
    return np.asarray(earlier + _faded_over(function, mesh[cut], times, rate))


def areas_from(curves: Callable[[Array], Array], starts: Array, edges: Array) -> Array:
    """Integrate (curves, times) values from each one's start, which is among the pieces' edges."""
    low, width = edges[:-1], np.diff(edges)
    area = np.zeros(len(starts))
    while len(low):
        points = low[:, None] + np.outer(width, np.linspace(0, 1, len(_BOOLE)))
        times, place = np.unique(points.ravel(), return_inverse=True)
        values = curves(times)[:, place.reshape(points.shape)]
        counted = width * (low >= starts[:, None])
        parts = values @ _BOOLE * counted
        allowed = _BOOLE_TOLERANCE * (area + parts.sum(axis=1))[:, None]
        is_rough = (np.abs(values @ _SIMPSON_ERROR) * counted > allowed).any(axis=0)
        area += parts[:, ~is_rough].sum(axis=1)
        low, width = points[is_rough, :-1].ravel(), np.repeat(width[is_rough] / 4, 4)
    return area
