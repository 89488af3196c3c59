"""The distributions of markers, one in each file."""

from skjoint._model.families.base import Boundary, Curvature, Family, Predictors
from skjoint._model.families.beta import Beta
from skjoint._model.families.binomial import Binomial
from skjoint._model.families.gamma import Gamma
from skjoint._model.families.gaussian import Gaussian
from skjoint._model.families.genpois import GeneralizedPoisson
from skjoint._model.families.negbin import NegativeBinomial
from skjoint._model.families.ordinal import Ordinal
from skjoint._model.families.poisson import Poisson
from skjoint._model.families.zinb import ZeroInflatedNegativeBinomial
from skjoint._model.families.zip import ZeroInflatedPoisson

FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "ordinal": Ordinal(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "zip": ZeroInflatedPoisson(),
    "zinb": ZeroInflatedNegativeBinomial(),
    "beta": Beta(),
    "gamma": Gamma(),
    "genpois": GeneralizedPoisson(),
}
DEFAULT_FAMILY = "gaussian"

__all__ = ["DEFAULT_FAMILY", "FAMILIES", "Boundary", "Curvature", "Family", "Predictors"]
