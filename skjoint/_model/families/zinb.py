"""Overdispersed counts with extra zeros."""

import numpy as np

from skjoint._model.families.base import Boundary, Predictors
from skjoint._model.families.negbin import NegativeBinomial
from skjoint._model.families.zero_inflated import ZeroInflated
from skjoint._typing import Array


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """As ``ZeroInflatedPoisson``, for negative binomial counts whose log size is the shape."""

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
