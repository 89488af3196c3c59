"""Successes out of a known number of trials, which is ``given["trials"]``."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.special import logistic
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array


def trials_of(given: Mapping[str, Array]) -> Array:
    return given.get("trials", np.ones(()))


class OutOfTrials(Family):
    """A family of successes, with a logit link. Its moments are the binomial's."""

    support = "whole numbers from 0 up to its trials"
    remedy = "Give the number of successes, not their share, and check the trials."
    is_bounded = True

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        n = trials_of(given)
        return np.asarray(-np.log1p(n) - special.betaln(y + 1, n - y + 1))

    def mean(self, at: Predictors) -> Array:
        return np.asarray(trials_of(at.given) * special.expit(at.eta))

    def variance(self, at: Predictors) -> Array:
        return np.asarray(self.mean(at) * special.expit(-at.eta))

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return np.asarray((y < 0) | (y > trials_of(given)) | (y != np.floor(y)))

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        return np.asarray(np.log((y + 0.5) / (trials_of(given) - y + 0.5)))

    def objection(self, y: Array, given: Mapping[str, Array]) -> str | None:
        if (y < trials_of(given)).any():
            return None
        return "equals its trials at every visit. Give trials() the successes plus the failures"


class BinomialCounts(OutOfTrials):
    """0 to n, with the probability C(n, y) p^y (1 - p)^(n - y) and p = expit(eta)."""

    has_dispersion = False
    published_score = "mean"

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        n, odds = trials_of(at.given), safe_exp(-np.abs(at.eta))
        # Counting the less likely outcome keeps both tails exact.
        rare = np.where(at.eta > 0, n - y, y)
        slope = rare - n * odds / (1 + odds)
        return -rare * np.abs(at.eta) - n * np.log1p(odds), [np.where(at.eta > 0, -slope, slope)]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        return {(0, 0): trials_of(at.given) * logistic(at.eta) * logistic(-at.eta)}

    def cdf(self, y: Array, at: Predictors) -> Array:
        failures = trials_of(at.given) - y
        below = special.betainc(np.maximum(failures, 1), y + 1, special.expit(-at.eta))
        return np.where(failures > 0, below, 1.0)

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        n = trials_of(at.given).astype(int)
        return np.asarray(rng.binomial(n, special.expit(at.eta)), dtype=float)
