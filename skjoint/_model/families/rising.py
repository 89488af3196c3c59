"""Derivatives in log a of the log of a rising factorial, log Gamma(a + k) - log Gamma(a)."""

import numpy as np

from skjoint._model.families.gammas import digamma_difference, trigamma_difference
from skjoint._typing import Array


def rising_slope(a: Array, k: Array | float) -> Array:
    """Return the first derivative."""
    return np.asarray(a * digamma_difference(a, np.asarray(k)))


def rising_second(a: Array, k: Array | float) -> Array:
    """Return the second derivative."""
    return np.asarray(rising_slope(a, k) + a**2 * trigamma_difference(a, np.asarray(k)))
