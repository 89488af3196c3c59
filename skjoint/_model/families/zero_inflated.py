"""Counts with extra zeros."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from skjoint._model.families.base import Boundary, Count, Curvature, Predictors
from skjoint._model.families.negbin import NegativeBinomial
from skjoint._model.families.poisson import Poisson
from skjoint._model.families.special import log_sum, logistic
from skjoint._typing import Array


def _extra_zero(y: Array, at: Predictors) -> Array:
    """Return the log odds of an extra zero, or minus infinity where none was seen."""
    return at.zeta + np.where(y == 0, 0, -np.inf).astype(at.zeta.dtype)


class ZeroInflated(Count):
    """An extra zero with probability expit(``zeta``), and otherwise a draw from ``counts``.

    A dispersion of ``counts`` is this family's shape, so its predictors 0 and 1 are 0 and 2 here.
    """

    counts: ClassVar[Count]
    mean_needs_dispersion = True
    is_log_concave = False

    @abstractmethod
    def _of_counts(self, at: Predictors) -> Predictors:
        """Return the predictors of ``counts``."""

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        density, slopes = self.counts.evaluate(y, self._of_counts(at))
        extra = _extra_zero(y, at)
        either = log_sum(density, extra)
        counted = np.exp(density - either)  # the probability that this is no extra zero
        d_zeta = np.exp(extra - either) - logistic(at.zeta)
        d_eta, *d_shape = (counted * slope for slope in slopes)
        return either - log_sum(at.zeta, 0), [d_eta, d_zeta, *d_shape]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        inner = self._of_counts(at)
        density, slopes = self.counts.evaluate(y, inner)
        log_odds = _extra_zero(y, at) - density  # that this is an extra zero
        counted = logistic(-log_odds)
        doubt = counted * logistic(log_odds)
        curvature = {
            (2 * i, 2 * j): counted * values - doubt * slopes[i] * slopes[j]
            for (i, j), values in self.counts.curvature(y, inner).items()
        }
        for pair, slope in zip([(0, 1), (1, 2)], slopes, strict=False):
            curvature[pair] = doubt * slope
        curvature[1, 1] = logistic(at.zeta) * logistic(-at.zeta) - doubt
        return curvature

    def mean(self, at: Predictors) -> Array:
        return np.asarray(special.expit(-at.zeta) * super().mean(at))

    def variance(self, at: Predictors) -> Array:
        between = special.expit(at.zeta) * super().mean(at) ** 2
        within = self.counts.variance(self._of_counts(at))
        return np.asarray(special.expit(-at.zeta) * (within + between))

    def cdf(self, y: Array, at: Predictors) -> Array:
        extra = special.expit(at.zeta)
        return np.asarray(extra + (1 - extra) * self.counts.cdf(y, self._of_counts(at)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        counts = self.counts.sample(rng, self._of_counts(at))
        return np.where(rng.random(counts.shape) < special.expit(at.zeta), 0.0, counts)

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        # Among large counts a zero is an extra one, and says nothing of the mean.
        logs = super().working_response(y, given)
        typical = np.median(y[y > 0]) if (y > 0).any() else 0
        return np.where(y > 0, logs, np.log(typical)) if typical >= 5 else logs

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        return float(special.logit(np.clip(np.mean(y == 0) / 2, 0.01, 0.5))), 0.3


class ZeroInflatedPoisson(ZeroInflated):
    """Counts, with the probability p [y = 0] + (1 - p) Poisson(y; exp(eta)), p = expit(zeta)."""

    counts = Poisson()
    boundaries = (Boundary("dispersion", -1, "no extra zeros", "poisson"),)

    def _of_counts(self, at: Predictors) -> Predictors:
        return at


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """The same with negative binomial counts, whose log size is the shape."""

    counts = NegativeBinomial()
    boundaries = (
        Boundary("dispersion", -1, "no extra zeros", "negbin"),
        Boundary("shape", 1, "no overdispersion", "zip"),
    )
    simplest = "poisson"

    def _of_counts(self, at: Predictors) -> Predictors:
        return at._replace(zeta=at.shape[0])

    def shape_names(self, levels: list[str] | None) -> list[str]:
        return ["log(size)"]

    def starting_shape(self, y: Array, size: int) -> Array:
        return np.ones(size)
