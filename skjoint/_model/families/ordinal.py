"""Ordered grades."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy import special

from skjoint._messages import few
from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.special import log_sum, logistic
from skjoint._typing import Array

_MOST_LEVELS = 100
_MOST_FRACTIONAL_LEVELS = 12  # grades such as 0, 0.5 and 1; more are surely measurements
_DISORDER = 1e3  # off each log density if thresholds cross, which turns a search back


def _as_numbers(labels: list[str]) -> Array | None:
    try:
        return np.array(labels, dtype=float)
    except ValueError:
        return None


def _edges(shape: Array) -> Array:
    # A band's draw of the parameters may swap two thresholds that are close.
    return np.concatenate([[-np.inf], np.sort(shape), [np.inf]])


def _ends(y: Array, at: Predictors) -> tuple[Array, Array, Array]:
    """Return the thresholds above and below each level less ``eta``, and the gap between them."""
    edges, level = _edges(at.shape).astype(at.eta.dtype), y.astype(int)
    upper, lower = edges[level + 1], edges[level]
    return upper - at.eta, lower - at.eta, np.clip(upper - lower, 1e-12, 500)


class Ordinal(Family):
    """Ordered levels, with the logit link: P(Y <= k) = F(threshold_k - eta) for the logistic F.

    ``y`` is a level's position from 0. Its predictors are ``eta``, the threshold above the level
    and the threshold below it. With a and b those thresholds less ``eta``, its probability is
    F(a) - F(b) = F(a) F(-b) (1 - exp(b - a)), a product that stays exact in both tails.
    """

    support = "ordered levels"
    examples = (0, 1, 2)
    has_dispersion = False
    is_bounded = needs_repeats = takes_labels = has_thresholds = True

    def __init__(self, scores: Array | None = None) -> None:
        self._scores = scores  # what each level counts for in a mean; by default its position

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        upper, lower, gap = _ends(y, at)
        log_not_above, log_not_below = -log_sum(-upper, 0), -log_sum(lower, 0)
        above, below = logistic(-upper), logistic(lower)
        repulsion = -np.exp(-gap) / np.expm1(-gap)
        of_gap = np.log(-np.expm1(-gap)) - _DISORDER * bool((np.diff(at.shape) <= 0).any())
        slopes = [below - above, above + repulsion, -below - repulsion]
        return log_not_above + log_not_below + of_gap, slopes

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        *ends, gap = _ends(y, at)
        upper, lower = (logistic(end) * logistic(-end) for end in ends)
        in_gap = np.exp(-gap) / np.expm1(-gap) ** 2 + np.zeros_like(upper)
        return {
            (0, 0): upper + lower,
            (0, 1): -upper,
            (0, 2): -lower,
            (1, 1): upper + in_gap,
            (1, 2): -in_gap,
            (2, 2): lower + in_gap,
        }

    def information(self, y: Array, at: Predictors, curvature: Curvature) -> Curvature:
        return curvature  # the log density is concave in all three predictors together

    def _probabilities(self, at: Predictors) -> Array:
        """Return the probability of each level, along a new last axis."""
        return np.diff(special.expit(_edges(at.shape) - at.eta[..., None]), axis=-1)

    def _values(self, at: Predictors) -> Array:
        return np.arange(len(at.shape) + 1.0) if self._scores is None else self._scores

    def mean(self, at: Predictors) -> Array:
        return np.asarray(self._probabilities(at) @ self._values(at))

    def variance(self, at: Predictors) -> Array:
        squares = (self._values(at) - self.mean(at)[..., None]) ** 2
        return np.asarray((self._probabilities(at) * squares).sum(axis=-1))

    def cdf(self, y: Array, at: Predictors) -> Array:
        return np.asarray(special.expit(_ends(y, at)[0]))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        return np.asarray(np.searchsorted(np.sort(at.shape), rng.logistic(at.eta)), dtype=float)

    def forecast_names(self, name: str, levels: list[str] | None) -> list[str]:
        return [f"{name}={level}" for level in levels or []]

    def forecast(self, at: Predictors, rng: np.random.Generator | None) -> list[Array]:
        if rng is None:
            return list(np.moveaxis(self._probabilities(at), -1, 0))
        drawn = self.sample(rng, at)
        return [(drawn == level).astype(float) for level in range(len(at.shape) + 1)]

    def as_reported(self, y: Array, levels: list[str] | None) -> tuple[Array, Family]:
        scores = _as_numbers(levels) if levels else None
        return (y, self) if scores is None else (scores[y.astype(int)], Ordinal(scores))

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return (y < 0) | (y != np.floor(y))

    def order_labels(self, name: str, labels: list[str], is_ordered: bool) -> list[str]:
        numbers = None if is_ordered else _as_numbers(labels)
        if numbers is None and not is_ordered:
            raise ValueError(
                f"An 'ordinal' marker needs the order of its levels, but {name} has {few(labels)} "
                "in no order. Make it pd.Categorical(values, categories=[lowest, ..., highest], "
                "ordered=True), or code the levels as whole numbers."
            )
        is_fractional = numbers is not None and (numbers != np.floor(numbers)).any()
        if len(labels) > (_MOST_FRACTIONAL_LEVELS if is_fractional else _MOST_LEVELS):
            raise ValueError(
                f"An 'ordinal' marker takes a few ordered levels or whole numbers, but {name} has "
                f"{len(labels):,} values, such as {few(labels)}. Group them with pd.cut, or choose "
                "another family."
            )
        return labels if numbers is None else [labels[at] for at in np.argsort(numbers)]

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        counts = np.bincount(y.astype(int))
        middles = (counts.cumsum() - counts / 2) / len(y)
        return np.asarray(2 * special.logit(middles[y.astype(int)]))

    def starting_spread(self, between: float) -> float:
        return float(np.clip(between, 1.0, 5.0))

    def shape_names(self, levels: list[str] | None) -> list[str]:
        return [f"{lower} | {upper}" for lower, upper in pairwise(levels or [])]

    def starting_shape(self, y: Array, size: int) -> Array:
        counts = np.bincount(y.astype(int), minlength=size + 1) + 0.5
        # Given the random effects, thresholds lie further apart than over everyone.
        return np.asarray(1.5 * special.logit(counts.cumsum()[:-1] / counts.sum()))

    def shape_designs(self, y: Array, size: int) -> list[Array]:
        return [(y[:, None] == np.arange(size) + shift).astype(float) for shift in (0, 1)]
