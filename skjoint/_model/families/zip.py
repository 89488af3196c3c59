"""Poisson counts with extra zeros."""

from skjoint._model.families.base import Boundary, Predictors
from skjoint._model.families.poisson import Poisson
from skjoint._model.families.zero_inflated import ZeroInflated


class ZeroInflatedPoisson(ZeroInflated):
    """Poisson with a log link, and ``zeta`` the logit probability of an extra zero."""

    counts = Poisson()
    boundaries = (Boundary("dispersion", -1, "no extra zeros", "poisson"),)

    def _of_counts(self, at: Predictors) -> Predictors:
        return at
