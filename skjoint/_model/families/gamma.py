"""Positive, skewed measurements."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.special import digamma, gammaln, trigamma
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array


class Gamma(Family):
    """Above 0, with the density (k y / m)^k exp(-k y / m) / (y Gamma(k)).

    The link is the log, m = exp(eta), and the shape is k = exp(zeta).
    """

    support = "positive numbers"
    examples = (1, 2)
    is_continuous = True
    precision_power = 1

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        return -np.log(y)

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        shape = safe_exp(at.zeta)
        log_ratio = np.log(y) - at.eta
        ratio = safe_exp(log_ratio)
        kernel = shape * (at.zeta + log_ratio - ratio)
        d_zeta = kernel + shape * (1 - digamma(shape))
        return kernel - gammaln(shape), [shape * (ratio - 1), d_zeta]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        shape = safe_exp(at.zeta)
        d_eta, d_zeta = self.evaluate(y, at)[1]
        in_shape = shape**2 * trigamma(shape) - shape - d_zeta
        return {(0, 0): d_eta + shape, (0, 1): -d_eta, (1, 1): in_shape}

    def mean(self, at: Predictors) -> Array:
        return safe_exp(at.eta)

    def variance(self, at: Predictors) -> Array:
        return self.mean(at) ** 2 / np.exp(at.zeta)

    def cdf(self, y: Array, at: Predictors) -> Array:
        shape = safe_exp(at.zeta)
        return np.asarray(special.gammainc(shape, shape * y / self.mean(at)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        shape = np.exp(at.zeta)
        return np.maximum(rng.gamma(shape, self.mean(at) / shape), np.finfo(float).tiny)

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return y <= 0

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        return float(-np.log(within)), 0.3
