"""Successes out of trials, more spread than binomial."""

from collections.abc import Mapping

import numpy as np

from skjoint._model.families.base import Boundary, Curvature, Predictors
from skjoint._model.families.large_counts import beta_below_beta, in_pieces
from skjoint._model.families.special import gammaln_difference, log_rising, rising_derivatives
from skjoint._model.families.trials import OutOfTrials, trials_of
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array

_MOST_TERMS = 200  # that are added up one by one


def _parts(at: Predictors) -> tuple[Array, Array, Array]:
    """Return the chances of a success and of a failure, and the precision."""
    odds = np.exp(np.clip(at.eta, -100, 100))
    return odds / (1 + odds), 1 / (1 + odds), np.exp(np.clip(at.zeta, -40, 40))


def _inflation(at: Predictors) -> Array:
    """Return the variance over the binomial's."""
    return np.asarray(1 + np.maximum(trials_of(at.given) - 1, 0) / (1 + safe_exp(at.zeta)))


def _log_kernel(y: Array, n: Array, a: Array, b: Array, precision: Array) -> Array:
    return np.asarray(
        gammaln_difference(a, y) + gammaln_difference(b, n - y) - gammaln_difference(precision, n)
    )


class BetaBinomial(OutOfTrials):
    """0 to n, with the probability C(n, y) B(a + y, b + n - y) / B(a, b).

    The link is the logit, eta = log(a / b), and zeta = log(a + b).
    """

    is_log_concave = False
    boundaries = (Boundary("dispersion", 1, "no overdispersion", "binomial"),)
    needs_option = "trials"

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        n, (p, q, precision) = trials_of(at.given), _parts(at)
        successes, in_a = log_rising(p * precision, y)
        failures, in_b = log_rising(q * precision, n - y)
        trials, in_precision = log_rising(precision, n)
        return successes + failures - trials, [q * in_a - p * in_b, in_a + in_b - in_precision]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        n, (p, q, precision) = trials_of(at.given), _parts(at)
        a, b = p * precision, q * precision
        slope_a, in_a = rising_derivatives(a, y)
        slope_b, in_b = rising_derivatives(b, n - y)
        return {
            (0, 0): p * q * (slope_a + slope_b) - q**2 * in_a - p**2 * in_b,
            (0, 1): p * in_b - q * in_a,
            (1, 1): rising_derivatives(precision, n)[1] - in_a - in_b,
        }

    def variance(self, at: Predictors) -> Array:
        return np.asarray(super().variance(at) * _inflation(at))

    def cdf(self, y: Array, at: Predictors) -> Array:
        y, n, p, q, precision = np.broadcast_arrays(y, trials_of(at.given), *_parts(at))
        total = np.array(y >= n, dtype=float)
        is_small = (y < n) & (y < _MOST_TERMS)
        is_large = (y < n) & ~is_small
        # At most y of n uniform numbers lie below the chance just when the next in order does not.
        shapes = p * precision, q * precision, y + 1, n - y
        total[is_large] = in_pieces(beta_below_beta, *(shape[is_large] for shape in shapes))
        for count in range(int(y[is_small].max(initial=0)) + 1):
            rows = is_small & (count <= y)
            k = np.asarray(float(count))
            size = precision[rows]
            kernel = _log_kernel(k, n[rows], p[rows] * size, q[rows] * size, size)
            total[rows] += np.exp(kernel + self.constant(k, {"trials": n[rows]}))
        return np.asarray(np.minimum(total, 1))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        p, q, precision = _parts(at)
        chance = rng.beta(p * precision, q * precision)
        return np.asarray(rng.binomial(trials_of(at.given).astype(int), chance), dtype=float)

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        # The logit of a beta variable has a variance of at least 4 / precision.
        return float(np.log(np.clip(8 / within, 1, 100))), 0.3

    def objection(self, y: Array, given: Mapping[str, Array]) -> str | None:
        if "trials" not in given or given["trials"].max() > 1:
            return super().objection(y, given)
        return "has at most one trial, which can show no extra spread. Use the family 'binomial'"
