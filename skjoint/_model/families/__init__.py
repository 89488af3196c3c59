"""The distributions of markers, and their registry."""

from skjoint._model.families.base import Boundary, Curvature, Family, Predictors
from skjoint._model.families.beta import Beta
from skjoint._model.families.betabinomial import BetaBinomial
from skjoint._model.families.binomial import Binomial
from skjoint._model.families.censored import CensoredGaussian, CensoredStudent
from skjoint._model.families.gamma import Gamma
from skjoint._model.families.gaussian import Gaussian
from skjoint._model.families.genpois import GeneralizedPoisson
from skjoint._model.families.negbin import NegativeBinomial
from skjoint._model.families.ordinal import Ordinal
from skjoint._model.families.poisson import Poisson
from skjoint._model.families.student import Student
from skjoint._model.families.trials import BinomialCounts
from skjoint._model.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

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
    "student": Student(),
    "betabinomial": BetaBinomial(),
}
# What a family becomes under an option on the left of a formula, as in y | trials(n).
WITH_OPTION: dict[str, dict[str, Family]] = {
    "trials": {"binomial": BinomialCounts(), "betabinomial": FAMILIES["betabinomial"]},
    "limits": {"gaussian": CensoredGaussian(), "student": CensoredStudent()},
}
DEFAULT_FAMILY = "gaussian"

__all__ = [
    "DEFAULT_FAMILY",
    "FAMILIES",
    "WITH_OPTION",
    "Boundary",
    "Curvature",
    "Family",
    "Predictors",
]
