"""Distributions of a marker given its mean predictor ``eta`` and dispersion predictor ``zeta``."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from skjoint._typing import Array

Triple = tuple[Array, Array, Array]

# Far enough out to carry no weight, near enough that products of exponentials stay finite.
EXPONENT_LIMIT = 150.0
_ZERO = np.zeros(())


def safe_exp(values: Array) -> Array:
    """Exponentiate without overflow."""
    clipped = np.minimum(values, EXPONENT_LIMIT)
    return np.exp(clipped, out=clipped)


def _trigamma(values: Array) -> Array:
    return np.asarray(special.zeta(2, values))


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    return np.asarray(rng.poisson(np.fmin(mean, 1e18)), dtype=float)  # NumPy's own limit


class Family(ABC):
    """A marker's distribution. The arguments of every method broadcast against each other."""

    has_dispersion = True
    support = "finite numbers"
    precision_power = 0  # the information in ``eta`` is exp(precision_power * zeta), if it is such

    @abstractmethod
    def constant(self, y: Array) -> Array:
        """Return the part of the log density that depends on neither predictor."""

    @abstractmethod
    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        """Return the rest of the log density, and its derivatives in ``eta`` and ``zeta``."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        """Return minus the second derivatives in (eta, eta), (eta, zeta) and (zeta, zeta)."""

    @abstractmethod
    def variance(self, mean: Array, zeta: Array) -> Array:
        """Return the variance of a measurement."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        """Draw one measurement for each mean."""

    @abstractmethod
    def outside_support(self, y: Array) -> Array:
        """Flag the values that this family cannot produce."""

    def is_improper(self, mean: Array, zeta: Array) -> Array:
        """Flag where the probabilities do not add up to one."""
        return np.zeros(mean.shape, dtype=bool)

    def mean(self, eta: Array) -> Array:
        """Apply the inverse link."""
        return safe_exp(eta)

    def working_response(self, y: Array) -> Array:
        """Put measurements roughly on the scale of ``eta``, for starting values."""
        return np.log(y + 0.5)

    def starting_dispersion(self, y: Array, working_variance: float) -> float:
        """Guess ``zeta`` from the within-subject variance of the working response."""
        return 0.0


class Gaussian(Family):
    """Normal, with ``zeta`` the log variance."""

    precision_power = -1

    def constant(self, y: Array) -> Array:
        return np.full_like(y, -0.5 * np.log(2 * np.pi))

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        residual = y - eta
        slope = residual * safe_exp(-zeta)
        half_square = 0.5 * slope * residual
        return -0.5 * zeta - half_square, slope, half_square - 0.5

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        precision, residual = safe_exp(-zeta), y - eta
        return precision, precision * residual, 0.5 * precision * residual**2

    def variance(self, mean: Array, zeta: Array) -> Array:
        return np.exp(zeta) * np.ones_like(mean)

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        return rng.normal(mean, np.exp(zeta / 2))

    def outside_support(self, y: Array) -> Array:
        return ~np.isfinite(y)

    def mean(self, eta: Array) -> Array:
        return eta

    def working_response(self, y: Array) -> Array:
        return y

    def starting_dispersion(self, y: Array, working_variance: float) -> float:
        return float(np.log(working_variance))


class Binomial(Family):
    """Bernoulli, with a logit link."""

    has_dispersion = False
    support = "0 or 1"

    def constant(self, y: Array) -> Array:
        return np.zeros_like(y)

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        sign = 1 - 2 * y
        against = safe_exp(sign * eta)
        against += 1
        return -np.log(against), sign / against - sign, _ZERO

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        return self.variance(self.mean(eta), zeta), _ZERO, _ZERO

    def variance(self, mean: Array, zeta: Array) -> Array:
        return mean * (1 - mean)

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        return (rng.random(mean.shape) < mean).astype(float)

    def outside_support(self, y: Array) -> Array:
        return (y != 0) & (y != 1)

    def mean(self, eta: Array) -> Array:
        return np.asarray(special.expit(eta))

    def working_response(self, y: Array) -> Array:
        return 4 * y - 2


class _Count(Family):
    support = "whole numbers from 0 up"

    def constant(self, y: Array) -> Array:
        return np.asarray(-special.gammaln(y + 1))

    def outside_support(self, y: Array) -> Array:
        return (y < 0) | (y != np.floor(y))


class Poisson(_Count):
    """Poisson, with a log link."""

    has_dispersion = False

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        mean = safe_exp(eta)
        density = y * eta
        density -= mean
        return density, np.subtract(y, mean, out=mean), _ZERO

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        return safe_exp(eta), _ZERO, _ZERO

    def variance(self, mean: Array, zeta: Array) -> Array:
        return mean

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        return _poisson(rng, mean)


class NegativeBinomial(_Count):
    """Negative binomial, with ``zeta`` the log size."""

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        size = self._size(zeta)
        log_odds = eta - np.log(size)
        odds = safe_exp(log_odds)
        softplus = np.log1p(odds)
        gammas = special.gammaln(y + size) - special.gammaln(size)
        digammas = special.digamma(y + size) - special.digamma(size)
        slope = y - (y + size) * (odds / (1 + odds))
        density = gammas + y * log_odds - (y + size) * softplus
        return density, slope, size * (digammas - softplus) - slope

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        size = self._size(zeta)
        share = special.expit(eta - np.log(size))
        in_mean = (y + size) * share * (1 - share)
        mixed = size * share - in_mean
        _, d_eta, d_zeta = self.evaluate(y, eta, zeta)
        trigammas = size**2 * (_trigamma(y + size) - _trigamma(size))
        return in_mean, mixed, -(d_zeta + d_eta + trigammas + size * share + mixed)

    def variance(self, mean: Array, zeta: Array) -> Array:
        return mean + mean**2 / np.exp(zeta)

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        size = np.exp(zeta)
        return _poisson(rng, rng.gamma(size, mean / size))

    def starting_dispersion(self, y: Array, working_variance: float) -> float:
        beyond_poisson = working_variance - float(np.mean(1 / (y + 1)))
        return float(-np.log(max(beyond_poisson, working_variance / 4)))

    @staticmethod
    def _size(zeta: Array) -> Array:
        # Past this size the distribution is Poisson, and the log gammas would cancel to noise.
        return np.exp(np.clip(zeta, -EXPONENT_LIMIT, 18.0))


class Gamma(Family):
    """Gamma, with a log link and ``zeta`` the log shape."""

    support = "positive numbers"
    precision_power = 1

    def constant(self, y: Array) -> Array:
        return -np.log(y)

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        shape = safe_exp(zeta)
        log_ratio = np.log(y) - eta
        ratio = safe_exp(log_ratio)
        kernel = shape * (zeta + log_ratio - ratio)
        d_zeta = kernel + shape * (1 - special.digamma(shape))
        return kernel - special.gammaln(shape), shape * (ratio - 1), d_zeta

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        shape = safe_exp(zeta)
        _, d_eta, d_zeta = self.evaluate(y, eta, zeta)
        return d_eta + shape, -d_eta, shape**2 * _trigamma(shape) - shape - d_zeta

    def variance(self, mean: Array, zeta: Array) -> Array:
        return mean**2 / np.exp(zeta)

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        shape = np.exp(zeta)
        return np.maximum(rng.gamma(shape, mean / shape), np.finfo(float).tiny)

    def outside_support(self, y: Array) -> Array:
        return y <= 0

    def working_response(self, y: Array) -> Array:
        return np.log(y)

    def starting_dispersion(self, y: Array, working_variance: float) -> float:
        return float(-np.log(working_variance))


class GeneralizedPoisson(_Count):
    """Zamani and Ismail's GP-1, with ``zeta`` its dispersion, above -1."""

    def evaluate(self, y: Array, eta: Array, zeta: Array) -> Triple:
        mean, spread, rate, inside = self._parts(y, eta, zeta)
        density = eta + (y - 1) * np.log(rate) - y * np.log(spread) - rate / spread
        d_eta = np.where(inside, 1 + (y - 1) * mean / rate - mean / spread, y)
        d_zeta = inside * ((y - 1) * y / rate - 2 * y / spread + rate / spread**2)
        return np.where(zeta > -1, density, -1e10), d_eta, d_zeta

    def curvature(self, y: Array, eta: Array, zeta: Array) -> Triple:
        mean, spread, rate, inside = self._parts(y, eta, zeta)
        common = inside * (y - 1) * y / rate**2
        return (
            mean / spread - common * mean * zeta,
            inside * (common * mean - mean / spread**2),
            inside * (common * y - 3 * y / spread**2 + 2 * rate / spread**3),
        )

    def variance(self, mean: Array, zeta: Array) -> Array:
        return mean * (1 + zeta) ** 2

    def sample(self, rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
        # A normal random effect can take the dispersion past its bound of -1.
        mean, zeta = np.broadcast_arrays(mean, np.maximum(zeta, -0.999))
        # With zeta >= 0 the count is the total size of a Poisson branching process.
        offspring = np.maximum(zeta, 0) / (1 + zeta)
        generation = _poisson(rng, mean / (1 + zeta))
        total = generation.copy()
        while generation.any():
            generation = _poisson(rng, generation * offspring)
            total += generation
        narrow = zeta < 0
        total[narrow] = self._invert(rng.random(narrow.sum()), mean[narrow], zeta[narrow])
        return total

    def starting_dispersion(self, y: Array, working_variance: float) -> float:
        return max(float(np.sqrt(working_variance * np.exp(np.log(y + 0.5).mean()))) - 1, 0.0)

    def is_improper(self, mean: Array, zeta: Array) -> Array:
        # Consul's range, within which the total is off by under 0.5%.
        return zeta < np.maximum(-0.5, -mean / 4)

    def _invert(self, uniform: Array, mean: Array, zeta: Array) -> Array:
        counts = np.zeros_like(mean)
        active = np.arange(len(mean))
        while len(active):
            y, mu, phi = counts[active], mean[active], zeta[active]
            uniform[active] -= np.exp(self.evaluate(y, np.log(mu), phi)[0] + self.constant(y))
            active = active[(uniform[active] > 0) & ((mu + phi * (y + 1) > 0) | (y == 0))]
            counts[active] += 1
        return counts

    @staticmethod
    def _parts(y: Array, eta: Array, zeta: Array) -> tuple[Array, Array, Array, Array]:
        # A negative dispersion bounds the counts. Beyond the bound the density is negligible but
        # still rises with the mean, which leads a search back inside.
        mean = np.exp(np.clip(eta, -EXPONENT_LIMIT, EXPONENT_LIMIT))
        rate, floor = mean + zeta * y, 1e-12 * mean
        inside = (rate > floor) & (zeta > -1)
        return mean, np.maximum(1 + zeta, 1e-6), np.maximum(rate, floor), inside


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "gamma": Gamma(),
    "genpois": GeneralizedPoisson(),
}
