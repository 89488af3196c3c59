"""Counts whose variance is their mean."""

import numpy as np
from scipy import special

from skjoint._model.families.base import Count, Curvature, Predictors, draw_poisson
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array


class Poisson(Count):
    """Counts, with the probability m^y exp(-m) / y! and the log link, m = exp(eta)."""

    has_dispersion = False
    published_score = "mode"

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        mean = safe_exp(at.eta)
        density = y * at.eta
        density -= mean
        return density, [np.subtract(y, mean, out=mean)]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        return {(0, 0): safe_exp(at.eta)}

    def variance(self, at: Predictors) -> Array:
        return self.mean(at)

    def cdf(self, y: Array, at: Predictors) -> Array:
        return np.asarray(special.gammaincc(y + 1, self.mean(at)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        return draw_poisson(rng, self.mean(at))
