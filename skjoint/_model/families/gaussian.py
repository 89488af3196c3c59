"""Normal measurements."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array


class Gaussian(Family):
    """Any real y, with the density N(y; eta, exp(zeta)): the identity link and a log variance."""

    is_continuous = is_normal = in_marker_units = needs_repeats = True
    precision_power = -1
    single_range = 1e4
    published_score: ClassVar[str | None] = "mean"

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        return np.full_like(y, -0.5 * np.log(2 * np.pi))

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        residual = y - at.eta
        slope = residual * safe_exp(-at.zeta)
        half_square = 0.5 * slope * residual
        return -0.5 * at.zeta - half_square, [slope, half_square - 0.5]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        precision, residual = safe_exp(-at.zeta), y - at.eta
        slope = precision * residual
        return {(0, 0): precision, (0, 1): slope, (1, 1): 0.5 * slope * residual}

    def mean(self, at: Predictors) -> Array:
        return at.eta

    def variance(self, at: Predictors) -> Array:
        return np.exp(at.zeta) * np.ones_like(at.eta)

    def cdf(self, y: Array, at: Predictors) -> Array:
        return np.asarray(special.ndtr((y - at.eta) * safe_exp(-at.zeta / 2)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        return rng.normal(at.eta, np.exp(at.zeta / 2))

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return ~np.isfinite(y)

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        return y

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        return float(np.log(within)), 0.3
