"""Counts that are more or less spread than Poisson."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from skjoint._model.families.base import Count, Curvature, Predictors, draw_poisson
from skjoint._model.families.large_counts import draw_unimodal, in_pieces, smooth_sum
from skjoint._model.linalg import EXPONENT_LIMIT
from skjoint._typing import Array

_MOST_TERMS = 1000  # that are added up one by one
_REACH = 40  # standard deviations, beyond which a tail near the normal's holds nothing
_MOST_STEPS = 50  # the mean or dispersion up to which a draw goes count by count, or by generation
_LARGEST_MEAN = 1e15  # of a draw, since floats soon stop holding every whole number


def _parts(y: Array, at: Predictors) -> tuple[Array, Array, Array, Array]:
    # A negative dispersion bounds the counts. Beyond the bound the density is negligible but
    # still rises with the mean, which leads a search back inside.
    mean = np.exp(np.clip(at.eta, -EXPONENT_LIMIT, EXPONENT_LIMIT))
    rate, floor = mean + at.zeta * y, 1e-12 * mean
    inside = (rate > floor) & (at.zeta > -1)
    return mean, np.maximum(1 + at.zeta, 1e-6), np.maximum(rate, floor), inside


def _log_mass(mean: Array, zeta: Array, y: Array) -> Array:
    """Return the log probability, as a multiple of a Poisson one that stays exact at any size."""
    rate = np.maximum(mean + zeta * y, 1e-12 * mean)
    poisson = rate / (1 + zeta)
    direct = y * np.log(poisson) - poisson - special.gammaln(y + 1)
    large = np.maximum(y, _MOST_TERMS)
    excess = np.maximum(poisson / large - 1, 1e-15 - 1)
    stirling = large * (np.log1p(excess) - excess) - np.log(2 * np.pi * large) / 2 - 1 / 12 / large
    return np.asarray(np.log(mean / rate) + np.where(y < _MOST_TERMS, direct, stirling))


def _sum_between(first: Array, last: Array, mean: Array, zeta: Array) -> Array:
    cuts = mean + np.sqrt(mean) * (1 + zeta) * np.sinh(np.linspace(-4.5, 6, 64))
    return smooth_sum(partial(_log_mass, mean, zeta), first, last, cuts)


def _draw_large(rng: np.random.Generator, mean: Array, zeta: Array) -> Array:
    mean = np.fmin(mean, _LARGEST_MEAN)
    # Far out, the probabilities fall by a factor of e in every 2 (1 + zeta)^2 counts.
    reach = _REACH * (np.sqrt(mean) * (1 + zeta) + 2 * (1 + zeta) ** 2 + 1)
    return draw_unimodal(partial(_log_mass, mean, zeta), mean + 1, reach, rng)


class GeneralizedPoisson(Count):
    """Counts, with the probability m r^(y - 1) exp(-r / (1 + zeta)) / ((1 + zeta)^y y!).

    This is Zamani and Ismail's GP-1, with m = exp(eta), r = m + zeta y and zeta above -1.
    """

    dispersion_on_link_scale = False

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        mean, spread, rate, inside = _parts(y, at)
        density = at.eta + (y - 1) * np.log(rate) - y * np.log(spread) - rate / spread
        d_eta = np.where(inside, 1 + (y - 1) * mean / rate - mean / spread, y)
        d_zeta = inside * ((y - 1) * y / rate - 2 * y / spread + rate / spread**2)
        return np.where(at.zeta > -1, density, -1e10), [d_eta, d_zeta]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        mean, spread, rate, inside = _parts(y, at)
        common = inside * (y - 1) * y / rate**2
        return {
            (0, 0): mean / spread - common * mean * at.zeta,
            (0, 1): inside * (common * mean - mean / spread**2),
            (1, 1): inside * (common * y - 3 * y / spread**2 + 2 * rate / spread**3),
        }

    def variance(self, at: Predictors) -> Array:
        return self.mean(at) * (1 + at.zeta) ** 2

    def cdf(self, y: Array, at: Predictors) -> Array:
        # There is no closed form, so the probabilities are added up from where they begin.
        y, mean, zeta = np.broadcast_arrays(y, self.mean(at), np.maximum(at.zeta, -0.999))
        first = np.maximum(np.floor(mean - _REACH * (np.sqrt(mean) * (1 + zeta) + 1)), 0)
        total = np.zeros(y.shape)
        for step in range(int(min((y - first).max(initial=0) + 1, _MOST_TERMS))):
            rows = first + step <= y
            total[rows] += np.exp(_log_mass(mean[rows], zeta[rows], first[rows] + step))
        rows = first + _MOST_TERMS <= y
        rest = first + _MOST_TERMS, y, mean, zeta
        total[rows] += in_pieces(_sum_between, *(values[rows] for values in rest))
        return np.clip(total, 0.0, 1.0)

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        # A normal random effect can take the dispersion past its bound of -1.
        mean, zeta = np.broadcast_arrays(self.mean(at), np.maximum(at.zeta, -0.999))
        is_large = np.where(zeta < 0, mean, zeta) > _MOST_STEPS
        # With zeta >= 0 the count is the total size of a Poisson branching process.
        offspring = np.where(is_large, 0, np.maximum(zeta, 0) / (1 + zeta))
        generation = draw_poisson(rng, mean / (1 + zeta))
        total = generation.copy()
        while generation.any():
            generation = draw_poisson(rng, generation * offspring)
            total += generation
        narrow = (zeta < 0) & ~is_large
        total[narrow] = self._invert(rng.random(narrow.sum()), mean[narrow], zeta[narrow])
        total[is_large] = in_pieces(partial(_draw_large, rng), mean[is_large], zeta[is_large])
        return total

    def _invert(self, uniform: Array, mean: Array, zeta: Array) -> Array:
        counts = np.zeros_like(mean)
        active = np.arange(len(mean))
        while len(active):
            y, mu, phi = counts[active], mean[active], zeta[active]
            density = self.evaluate(y, Predictors(np.log(mu), phi))[0] + self.constant(y, {})
            uniform[active] -= np.exp(density)
            active = active[(uniform[active] > 0) & ((mu + phi * (y + 1) > 0) | (y == 0))]
            counts[active] += 1
        return counts

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        level = max(float(np.sqrt(within * np.exp(np.log(y + 0.5).mean()))) - 1, 0.0)
        return level, 0.02 * (1 + level) ** 2

    def caution(self, name: str, fitted: Callable[[], Predictors]) -> str | None:
        at = fitted()
        # Consul's range, within which the total is off by under 0.5%.
        share = np.mean(at.zeta < np.maximum(-0.5, -self.mean(at) / 4))
        if share <= 0.02:
            return None
        return (
            f"For {share:.0%} of the measurements of {name}, the dispersion is too far below zero "
            "for so small a mean, and the probabilities do not add up to one. Do not compare this "
            "likelihood with another family's."
        )
