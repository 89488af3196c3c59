"""Kaplan and Meier's survival, and Aalen and Johansen's incidence of one cause."""

from typing import NamedTuple

import numpy as np

from skjoint._typing import Array


def risk_table(time: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Return each subject's rank among the distinct times, and the number at risk at each."""
    rank = np.unique(time, return_inverse=True)[1]
    return rank, np.bincount(rank, size)[::-1].cumsum()[::-1]


def product_before(factors: Array) -> Array:
    """Return the product of the factors before each position, and of them all at the end."""
    return np.cumprod(np.concatenate([[1.0], factors]))


class ProductLimit(NamedTuple):
    """The weights at risk, failing and having the cause, at each distinct time."""

    times: Array
    at_risk: Array
    failing: Array
    own: Array

    @classmethod
    def of(
        cls, time: Array, failed: Array, cases: Array, size: Array, entry: Array | None = None
    ) -> "ProductLimit":
        times = np.unique(time)
        rank, at_risk = risk_table(time, size)
        if entry is not None:  # less those who have yet to enter
            late = np.bincount(np.searchsorted(times, entry, "right"), size, len(times) + 1)
            at_risk = at_risk - late[::-1].cumsum()[::-1][1:]
            at_risk[at_risk < 1e-9 * size.mean()] = np.inf
        return cls(
            times, at_risk, np.bincount(rank, size * failed), np.bincount(rank, size * cases)
        )

    @property
    def survival(self) -> Array:
        """Before the first time, and then after each; so is the incidence."""
        return product_before(1 - self.failing / self.at_risk)

    @property
    def incidence(self) -> Array:
        return np.append(0, np.cumsum(self.survival[:-1] * self.own / self.at_risk))

    @property
    def variance(self) -> float:
        """That of the last incidence, by the delta method."""
        _, at_risk, failing, own = self
        alive = self.survival[:-1]
        remaining = self.incidence[-1] - self.incidence[1:]
        surviving = np.where(at_risk - failing > 1e-12 * at_risk, at_risk - failing, 1)
        terms = remaining**2 * failing / (at_risk * surviving)
        terms += alive * own * (alive * (1 - own / at_risk) - 2 * remaining) / at_risk**2
        return max(float(terms.sum()), 0)
