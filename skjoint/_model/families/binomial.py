"""Binary measurements."""

from collections.abc import Mapping

import numpy as np

from skjoint._messages import few
from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array

# Of two words, these mean 1 even where they sort first.
_AFFIRMATIVE = {
    *("yes", "y", "true", "positive", "pos", "present", "abnormal", "high", "detected"),
    *("detectable", "ja", "j", "da", "igen", "evet", "ano", "oui", "si", "sí", "sim", "tak"),
}
_LEAST_LOG_ODDS = -40  # lower odds add nothing to one, and denormal numbers are slow


class Binomial(Family):
    """0 or 1, with the probability p^y (1 - p)^(1 - y) and the logit link, p = expit(eta)."""

    support = "0 or 1"
    remedy = "For successes out of n trials, write y | trials(n) ~. Otherwise recode those values."
    has_dispersion = False
    is_bounded = needs_repeats = takes_labels = True
    published_score = "mean"
    single_range = 1e3

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        sign = 1 - 2 * y
        log_odds = sign * at.eta
        against = safe_exp(log_odds, least=_LEAST_LOG_ODDS)
        against += 1  # one over the probability of what was seen
        slope = sign / against
        slope -= sign
        # The log odds are the larger only where the exponent was clipped, and are then exact.
        loss = np.maximum(np.log(against, out=against), log_odds, out=against)
        return np.negative(loss, out=loss), [slope]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        return {(0, 0): self.variance(at)}

    def mean(self, at: Predictors) -> Array:
        return 1 / (1 + safe_exp(-at.eta, least=_LEAST_LOG_ODDS))

    def variance(self, at: Predictors) -> Array:
        mean = self.mean(at)
        return mean * (1 - mean)

    def cdf(self, y: Array, at: Predictors) -> Array:
        return np.where(y >= 1, 1.0, 1 / (1 + safe_exp(at.eta)))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        return (rng.random(at.eta.shape) < self.mean(at)).astype(float)

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return (y != 0) & (y != 1)

    def order_labels(self, name: str, labels: list[str], is_ordered: bool) -> list[str] | None:
        if len(labels) != 2:
            raise ValueError(
                f"A 'binomial' marker takes two values, but {name} has {few(labels)}. Recode it "
                "to two, with NaN where it was not measured."
            )
        if not is_ordered and (labels[0].casefold() in _AFFIRMATIVE or labels == ["1", "0"]):
            labels = labels[::-1]
        return None if labels == ["0", "1"] else labels

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        return 4 * y - 2

    def starting_spread(self, between: float) -> float:
        return 1.5
