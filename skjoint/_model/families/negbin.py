"""Counts that are more spread than Poisson."""

import numpy as np
from scipy import special

from skjoint._model.families.base import Boundary, Count, Curvature, Predictors, draw_poisson
from skjoint._model.families.special import log_rising, logistic, trigamma_difference
from skjoint._model.linalg import EXPONENT_LIMIT, safe_exp
from skjoint._typing import Array


def _size(zeta: Array) -> Array:
    return np.exp(np.clip(zeta, -EXPONENT_LIMIT, EXPONENT_LIMIT))


class NegativeBinomial(Count):
    """Counts, with the probability Gamma(y + k) / (Gamma(k) y!) k^k m^y / (k + m)^(y + k).

    The link is the log, m = exp(eta), and the size is k = exp(zeta).
    """

    boundaries = (Boundary("dispersion", 1, "no overdispersion", "poisson"),)

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        size = _size(at.zeta)
        log_odds = at.eta - np.log(size)
        odds = safe_exp(log_odds)
        softplus = np.log1p(odds)
        gammas, in_size = log_rising(size, y)
        slope = y - (y + size) * (odds / (1 + odds))
        density = gammas + y * log_odds - (y + size) * softplus
        return density, [slope, in_size - size * softplus - slope]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        size = _size(at.zeta)
        share = logistic(at.eta - np.log(size))
        in_mean = (y + size) * share * (1 - share)
        mixed = size * share - in_mean
        d_eta, d_zeta = self.evaluate(y, at)[1]
        trigammas = size**2 * trigamma_difference(size, y)
        in_size = -(d_zeta + d_eta + trigammas + size * share + mixed)
        return {(0, 0): in_mean, (0, 1): mixed, (1, 1): in_size}

    def variance(self, at: Predictors) -> Array:
        mean = self.mean(at)
        return mean + mean**2 / np.exp(at.zeta)

    def cdf(self, y: Array, at: Predictors) -> Array:
        size = _size(at.zeta)
        return np.asarray(special.betainc(size, y + 1, special.expit(np.log(size) - at.eta)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        size = _size(at.zeta)
        return draw_poisson(rng, rng.gamma(size, self.mean(at) / size))

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        beyond_poisson = within - float(np.mean(1 / (y + 1)))
        return float(-np.log(max(beyond_poisson, within / 4))), 0.3
