"""The log gamma function's derivatives, and differences of it that do not cancel."""

from collections.abc import Callable

import numpy as np
from scipy import special

from skjoint._typing import Array

_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING_FROM = 1e3


def trigamma(values: Array) -> Array:
    """Return the derivative of the digamma function at positive values, to 13 digits.

    The recurrence f(x) = f(x + 1) + 1 / x^2 leads to where the asymptotic series holds.
    """
    inverse = 1 / (values + _SHIFT)
    square, series = inverse**2, np.zeros_like(inverse)
    for number in reversed(_BERNOULLI):
        series += number
        series *= square
    total = inverse * (1 + series) + square / 2
    for step in range(_SHIFT):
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

    return _difference(special.gammaln, stirling, start, step)


def digamma_difference(start: Array, step: Array) -> Array:
    """Return the derivative of ``gammaln_difference`` in ``start``."""

    def stirling() -> Array:
        u, v = 1 / start, 1 / (start + step)
        return np.asarray(np.log1p(step * u) + step * u * v * (0.5 + (u + v) / 12))

    return _difference(special.digamma, stirling, start, step)


def trigamma_difference(start: Array, step: Array) -> Array:
    """Return the derivative of ``digamma_difference`` in ``start``."""

    def stirling() -> Array:
        u, v = 1 / start, 1 / (start + step)
        return np.asarray(-step * u * v * (1 + (u + v) / 2 + (u * u + u * v + v * v) / 6))

    return _difference(trigamma, stirling, start, step)
