"""The distributions of markers, one in each file."""

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.binomial import Binomial
from skjoint._model.families.gamma import Gamma
from skjoint._model.families.gaussian import Gaussian
from skjoint._model.families.genpois import GeneralizedPoisson
from skjoint._model.families.negbin import NegativeBinomial
from skjoint._model.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "gamma": Gamma(),
    "genpois": GeneralizedPoisson(),
}
DEFAULT_FAMILY = "gaussian"

__all__ = ["DEFAULT_FAMILY", "FAMILIES", "Curvature", "Family", "Predictors"]
