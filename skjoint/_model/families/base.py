"""What every family provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from skjoint._model.linalg import safe_exp
from skjoint._typing import Array

# Minus the second derivatives, by pair (i, j) of predictors with i <= j. Zeros are left out.
Curvature = dict[tuple[int, int], Array]


class Predictors(NamedTuple):
    """All that a measurement's distribution depends on. The arrays but ``shape`` broadcast."""

    eta: Array  # the mean predictor
    zeta: Array  # the dispersion predictor
    shape: Array = np.zeros(0)  # the family's own parameters, the same for every measurement
    given: Mapping[str, Array] = MappingProxyType({})  # known numbers that go with a measurement


class Boundary(NamedTuple):
    """An infinite value of a predictor, at which a family becomes a simpler one."""

    block: str  # "dispersion" or "shape"
    side: int  # 1 for plus infinity, -1 for minus infinity
    finding: str  # what the data then show
    simpler: str  # the name of the family that remains


class Family(ABC):
    """A marker's distribution.

    Derivatives are listed by predictor: ``eta``, then ``zeta`` if the family has a dispersion,
    then one for each of ``shape_designs``. ``evaluate`` and ``curvature`` are fastest if they keep
    the precision of their arguments, which is single wherever the engine finds that safe.
    """

    support: ClassVar = "finite numbers"
    remedy: ClassVar = "Recode those values, or choose another family."  # for values outside it
    examples: ClassVar[tuple[float, ...]] = (1, 0)  # values within the support
    has_dispersion: ClassVar = True
    mean_needs_dispersion: ClassVar = False
    is_continuous: ClassVar = False
    is_bounded: ClassVar = False  # so that no value can be a gross outlier
    is_normal: ClassVar = False  # so that its effects can be integrated in closed form
    is_log_concave: ClassVar = True  # in ``eta``
    in_marker_units: ClassVar = False  # whether ``eta`` is, as under the identity link
    dispersion_on_link_scale: ClassVar = True  # where a change of 20 can only be divergence
    needs_repeats: ClassVar = False  # to tell random effects from noise
    takes_labels: ClassVar = False
    has_thresholds: ClassVar = False  # its shape parameters part its levels, and hold the intercept
    expects_outliers: ClassVar = False
    needs_option: ClassVar[str | None] = None  # that must follow the marker, as in y | trials(n)
    precision_power: ClassVar = 0  # the information in ``eta`` is exp(this * zeta), if it is such
    # The largest ``eta`` at which single precision cannot overflow. The default suits a log link.
    single_range: ClassVar[float] = 30
    # Where Murray and Philipson's EM takes the score: at the posterior "mode", as its "mean", or
    # None for a family that they do not cover.
    published_score: ClassVar[str | None] = None
    boundaries: ClassVar[tuple[Boundary, ...]] = ()
    simplest: ClassVar[str | None] = None  # the family that remains at two boundaries at once

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        """Return the part of the log density that no parameter changes."""
        return np.zeros_like(y)

    @abstractmethod
    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        """Return the rest of the log density, and its derivative in each predictor."""

    @abstractmethod
    def curvature(self, y: Array, at: Predictors) -> Curvature:
        """Return minus the second derivatives."""

    def information(self, y: Array, at: Predictors, curvature: Curvature) -> Curvature:
        """Return a stand-in for the curvature that is never indefinite, to take steps with."""
        return {(i, j): np.maximum(values, 0) for (i, j), values in curvature.items() if i == j}

    @abstractmethod
    def mean(self, at: Predictors) -> Array:
        """Return the mean of a measurement."""

    @abstractmethod
    def variance(self, at: Predictors) -> Array:
        """Return the variance of a measurement."""

    def has_variance(self, shape: Array) -> bool:
        """Say whether the variance is finite under these shape parameters."""
        return True

    def recorded_moments(self, at: Predictors) -> tuple[Array, Array]:
        """Return the mean and variance of what is recorded, for residuals.

        Where they do not exist, the median and the squared scale stand in for them.
        """
        return self.mean(at), self.variance(at)

    def censoring(self, y: Array, given: Mapping[str, Array]) -> Array:
        """Return -1 where a value is only known to be this or less, 1 for this or more, else 0."""
        return np.zeros(np.shape(y), dtype=int)

    @abstractmethod
    def cdf(self, y: Array, at: Predictors) -> Array:
        """Return P(Y <= y), for values within the support."""

    def probability_range(self, y: Array, at: Predictors) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y): where in its distribution a measurement lies."""
        upper = self.cdf(y, at)
        if self.is_continuous:
            return upper, upper
        return np.where(y > 0, self.cdf(np.maximum(y - 1, 0), at), 0.0), upper

    @abstractmethod
    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        """Draw one measurement for each ``eta``."""

    @abstractmethod
    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        """Flag the values that this family cannot produce."""

    def objection(self, y: Array, given: Mapping[str, Array]) -> str | None:
        """Say why training values cannot be fitted, and what to do, after "The marker y"."""
        return None

    def order_labels(self, name: str, labels: list[str], is_ordered: bool) -> list[str] | None:
        """Return the labels that stand for 0, 1, ..., or None to read them as numbers."""
        return None

    def forecast_names(self, name: str, levels: list[str] | None) -> list[str]:
        """Name the quantities that ``forecast`` returns."""
        return [name]

    def forecast(self, at: Predictors, rng: np.random.Generator | None) -> list[Array]:
        """Return what is expected of a measurement or, given a generator, a draw of it."""
        return [self.mean(at) if rng is None else self.sample(rng, at)]

    def as_reported(self, y: Array, levels: list[str] | None) -> tuple[Array, "Family"]:
        """Return measurements as the user's numbers, and the family with moments on that scale."""
        return y, self

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        """Put measurements roughly on the scale of ``eta``, for starting values."""
        logs = np.log(y + 0.5 * (not self.is_continuous))
        return np.maximum(logs, np.quantile(logs, 0.02))  # one tiny value could swamp the rest

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        """Guess ``zeta``, and its variance over subjects, from the working response's noise."""
        return 0.0, 0.3

    def starting_spread(self, between: float) -> float:
        """Guess the variance of ``eta`` over subjects from that of the working response."""
        return between

    def shape_names(self, levels: list[str] | None) -> list[str]:
        """Name the family's own parameters."""
        return []

    def starting_shape(self, y: Array, size: int) -> Array:
        return np.zeros(size)

    def shape_designs(self, y: Array, size: int) -> list[Array]:
        """Return a (rows, size) design for each predictor that is made of shape parameters."""
        return [np.broadcast_to(row, (len(y), size)) for row in np.eye(size)]

    def caution(self, name: str, fitted: Callable[[], Predictors]) -> str | None:
        """Return a warning about the fitted distributions of a marker, if they call for one."""
        return None


class Count(Family):
    """A family of counts with a log link."""

    support = "whole numbers from 0 up"

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        return np.asarray(-special.gammaln(y + 1))

    def mean(self, at: Predictors) -> Array:
        return safe_exp(at.eta)

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return (y < 0) | (y != np.floor(y))


def draw_poisson(rng: np.random.Generator, mean: Array) -> Array:
    return np.asarray(rng.poisson(np.fmin(mean, 1e18)), dtype=float)  # NumPy's own limit
