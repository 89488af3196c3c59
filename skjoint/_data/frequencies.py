"""Reading weights as numbers of subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skjoint._typing import Array


def are_counts(weights: Array) -> bool:
    """Say whether all the weights are whole numbers."""
    return bool(np.allclose(weights, np.rint(weights), rtol=1e-9, atol=0))


def are_frequencies(weights: Array, se: str | None) -> bool:
    """Say whether a fit reads its weights as copies of subjects, and not as sampling weights."""
    return se != "robust" and are_counts(weights)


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


def copies_of(weights: Array) -> Array | None:
    """Return how many subjects each stands for, or None if that is one for all."""
    copies = weights / one_subject(weights)
    return None if np.allclose(copies, 1, rtol=1e-9, atol=0) else copies


def quantiles(values: Array, shares: Any, copies: Array | None) -> Array:
    """Return what ``np.quantile`` gives for the values, each repeated as often as its copies."""
    if copies is None:
        return np.asarray(np.quantile(values, shares))
    shares = np.asarray(shares, dtype=float)
    lower, upper = (quantiles_of_copies(values, copies, shares, way) for way in (np.floor, np.ceil))
    return np.asarray(lower + (upper - lower) * (shares * (copies.sum() - 1) % 1))


def deviation(values: Array, copies: Array | None, ddof: float = 1) -> float:
    """Return the standard deviation of the values, each repeated as often as its copies."""
    size = len(values) if copies is None else copies.sum()
    squares = (values - np.average(values, 0, copies)) ** 2
    return float(np.sqrt(np.average(squares, 0, copies) * size / (size - ddof)))
