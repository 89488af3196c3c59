"""Proportions and bounded scores."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.special import digamma, gammaln, trigamma
from skjoint._model.linalg import EXPONENT_LIMIT
from skjoint._typing import Array


def _shapes(at: Predictors) -> tuple[Array, Array, Array]:
    """Return the two shapes a and b, and the precision a + b, which has fewer values."""
    eta, zeta = (np.clip(values, -EXPONENT_LIMIT, EXPONENT_LIMIT) for values in at[:2])
    odds, precision = np.exp(eta), np.exp(zeta)
    b = precision / (1 + odds)
    return b * odds, b, precision


class Beta(Family):
    """Between 0 and 1, with the density y^(a - 1) (1 - y)^(b - 1) / B(a, b).

    The link is the logit, eta = log(a / b), and zeta = log(a + b) is the log precision.
    """

    support = "numbers strictly between 0 and 1"
    remedy = (
        "Move a score from 0 to m off its ends, with I((score + 0.5) / (m + 1)) on the left of "
        "the formula, or a proportion with I(0.005 + 0.99 * share). For successes out of n, use "
        "'betabinomial' with trials(n)."
    )
    examples = (0.5, 0.25)
    is_continuous = is_bounded = needs_repeats = True
    is_log_concave = False

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        return -np.log(y) - np.log1p(-y)

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        a, b, precision = _shapes(at)
        log_y, log_rest = np.log(y), np.log1p(-y)
        gammas = gammaln(precision) - gammaln(a) - gammaln(b)
        d_log_a, d_log_b = a * (log_y - digamma(a)), b * (log_rest - digamma(b))
        d_eta = (b * d_log_a - a * d_log_b) / precision
        d_zeta = d_log_a + d_log_b + precision * digamma(precision)
        return gammas + a * log_y + b * log_rest, [d_eta, d_zeta]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        a, b, precision = _shapes(at)
        mean, rest = a / precision, b / precision
        in_a, in_b = a**2 * trigamma(a), b**2 * trigamma(b)
        d_eta, d_zeta = self.evaluate(y, at)[1]
        return {
            (0, 0): rest**2 * in_a + mean**2 * in_b - (rest - mean) * d_eta,
            (0, 1): rest * in_a - mean * in_b - d_eta,
            (1, 1): in_a + in_b - precision**2 * trigamma(precision) - d_zeta,
        }

    def mean(self, at: Predictors) -> Array:
        return np.asarray(special.expit(at.eta))

    def variance(self, at: Predictors) -> Array:
        a, b, precision = _shapes(at)
        return (a / precision) * (b / precision) / (1 + precision)

    def cdf(self, y: Array, at: Predictors) -> Array:
        return np.asarray(special.betainc(*_shapes(at)[:2], y))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        # A shape below one gives draws that round to 0 or 1.
        limits = np.finfo(float)
        return np.clip(rng.beta(*_shapes(at)[:2]), limits.tiny, 1 - limits.epsneg)

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return (y <= 0) | (y >= 1)

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        logits = special.logit(y)  # a few values at the very ends could swamp the rest
        middle = special.logit(y.mean())
        return np.asarray(np.clip(logits, middle - 4, middle + 4))

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        mean = y.mean()  # the variance of a logit is about 1 / a + 1 / b
        return float(-np.log(within * mean * (1 - mean))), 0.3
