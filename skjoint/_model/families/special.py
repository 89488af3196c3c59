"""Special functions that are fast at many nodes, and keep the precision of their arguments.

SciPy's take twenty times as long as a logarithm in either precision. So the logistic function is
made of exponentials, single precision has short series for the log gamma function and its
derivatives, and anything costlier is tabulated.
"""

from collections.abc import Callable
from math import log, pi

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from skjoint._typing import Array


def logistic(values: Array) -> Array:
    """Return 1 / (1 + exp(-x))."""
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-values)))


def log_sum(first: Array, second: Array | float) -> Array:
    """Return log(exp(first) + exp(second))."""
    return np.asarray(np.maximum(first, second) + np.log1p(np.exp(-np.abs(first - second))))


_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING_FROM = 1e3


def _is_single(values: Array) -> bool:
    return bool(np.result_type(values) == np.float32)


def gammaln(values: Array) -> Array:
    """Return log Gamma. Gamma(x + 1) = x Gamma(x) leads to where Stirling's series holds."""
    if not _is_single(values):
        return np.asarray(special.gammaln(values))
    far = values + 3
    square = 1 / far**2
    series = (1 / 12 - square * (1 / 360 - square / 1260)) / far + log(2 * pi) / 2
    steps = values * (values + 1) * (values + 2)
    return np.asarray((far - 0.5) * np.log(far) - far + series - np.log(steps))


def digamma(values: Array) -> Array:
    """Return its derivative."""
    if not _is_single(values):
        return np.asarray(special.digamma(values))
    inverse = 1 / (values + 3)
    square = inverse**2
    series = inverse / 2 + square * (1 / 12 - square * (1 / 120 - square / 252))
    steps = 1 / values + 1 / (values + 1) + 1 / (values + 2)
    return np.asarray(-np.log(inverse) - series - steps)


def trigamma(values: Array) -> Array:
    """Return its second derivative, to 13 digits or to 6. SciPy's is slow in either precision."""
    shift, n_terms = (3, 3) if _is_single(values) else (8, len(_BERNOULLI))
    inverse = 1 / (values + shift)
    square, series = inverse**2, np.zeros_like(inverse)
    for number in reversed(_BERNOULLI[:n_terms]):
        series += number
        series *= square
    total = inverse * (1 + series) + square / 2
    for step in range(shift):
        total += (1 / (values + step)) ** 2
    return total


def _difference(
    function: Callable[[Array], Array], stirling: Callable[[], Array], start: Array, step: Array
) -> Array:
    """Return f(start + step) - f(start), by Stirling's series where subtracting leaves noise."""
    is_large = np.asarray(start > _STIRLING_FROM)
    if is_large.all():
        return stirling()
    direct = function(start + step) - function(start)
    return np.where(is_large, stirling(), direct) if is_large.any() else direct


def gammaln_difference(start: Array, step: Array) -> Array:
    """Return log Gamma(start + step) - log Gamma(start)."""

    def stirling() -> Array:
        end = start + step
        leading = step * (np.log(start) - 1) + (end - 0.5) * np.log1p(step / start)
        return np.asarray(leading - step / start / end / 12)

    return _difference(gammaln, stirling, start, step)


def digamma_difference(start: Array, step: Array) -> Array:
    """Return the derivative of ``gammaln_difference`` in ``start``."""

    def stirling() -> Array:
        u, v = 1 / start, 1 / (start + step)
        return np.asarray(np.log1p(step * u) + step * u * v * (0.5 + (u + v) / 12))

    return _difference(digamma, stirling, start, step)


def trigamma_difference(start: Array, step: Array) -> Array:
    """Return the derivative of ``digamma_difference`` in ``start``."""

    def stirling() -> Array:
        u, v = 1 / start, 1 / (start + step)
        return np.asarray(-step * u * v * (1 + (u + v) / 2 + (u * u + u * v + v * v) / 6))

    return _difference(trigamma, stirling, start, step)


def rising_slope(a: Array, k: Array) -> Array:
    """Return the derivative in log a of ``gammaln_difference``, a log rising factorial."""
    return np.asarray(a * digamma_difference(a, k))


def _stirling_parts(x: Array) -> tuple[Array, Array, Array]:
    """Return P, S and T, where log Gamma(x) = (X - 1/2) log X - X + S - log P, with X = x + 3.

    That is up to a constant, and its derivative is log X - T.
    """
    middle, inverse = x + 1, 1 / (x + 3)
    steps, square = x * middle * (x + 2), inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    slope = inverse * (0.5 + inverse * (1 / 12 - square * (1 / 120 - square * (1 / 252))))
    slope += (3 * middle * middle - 1) / steps
    return steps, series, slope


def log_rising(a: Array, k: Array) -> tuple[Array, Array]:
    """Return ``gammaln_difference`` and ``rising_slope``, which share most of their work."""
    if not _is_single(a):
        return gammaln_difference(a, k), rising_slope(a, k)
    (low_steps, low_series, low), (steps, series, high) = map(_stirling_parts, (a, a + k))
    far = a + 3
    log_ratio = np.log1p(k / far)
    value = (far + (k - 0.5)) * log_ratio + k * (np.log(far) - 1)
    value += series - low_series - np.log(steps / low_steps)
    return value, a * (log_ratio + (low - high))


def rising_derivatives(a: Array, k: Array) -> tuple[Array, Array]:
    """Return that derivative, and the second."""
    slope = rising_slope(a, k)
    return slope, slope + a**2 * trigamma_difference(a, k)


# In arcsinh(u). The range reaches 80,000, and the density leaves a tail's log good to six digits.
_RANGE, _DENSITY = 12, 32


class SplineTable:
    """Cubic splines through some functions of u, with knots that spread out as u grows."""

    def __init__(self, functions: Callable[[Array], list[Array]]) -> None:
        knots = np.arange(-_RANGE * _DENSITY, _RANGE * _DENSITY + 2.0)
        values = np.nan_to_num(np.column_stack(functions(np.sinh(knots / _DENSITY))))
        powers = CubicSpline(knots, values).c  # (4, pieces, functions), the highest first
        self._powers = np.ascontiguousarray(powers.swapaxes(1, 2), np.float32)

    def __call__(self, u: Array) -> list[Array]:
        position = np.arcsinh(u).clip(-_RANGE, _RANGE) * _DENSITY
        knot = np.floor(position)
        piece, within = knot.astype(np.intp) + _RANGE * _DENSITY, position - knot
        values, *lower = self._powers.take(piece, axis=2, mode="clip")
        for coefficients in lower:
            values *= within
            values += coefficients
        return list(values)
