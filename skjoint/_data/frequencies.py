"""Reading weights as numbers of subjects."""

from collections.abc import Callable

import numpy as np

from skjoint._typing import Array


def are_counts(weights: Array) -> bool:
    """Say whether all the weights are whole numbers."""
    return bool(np.allclose(weights, np.rint(weights), rtol=1e-9, atol=0))


def one_subject(weights: Array) -> float:
    """Return the weight of a single subject: 1 among counts, and otherwise the least."""
    return 1.0 if are_counts(weights) else float(weights[weights > 0].min())


def quantiles_of_copies(
    values: Array, copies: Array, shares: Array, rounding: Callable[[Array], Array]
) -> Array:
    """Return quantiles of repeated values: the lower by ``floor``, the higher by ``ceil``."""
    order = np.argsort(values)
    reached = np.cumsum(copies[order]).round(6)
    found = np.searchsorted(reached, rounding(shares * (reached[-1] - 1)), "right")
    return values[order[np.minimum(found, len(order) - 1)]]
