"""The sampling noise in a Cox baseline's jumps, when the weights are sampling weights.

A jump is a weighted count of events over a weighted risk set. The count is as noisy as that of
(sum of w)^2 / (sum of w^2) events. The risk set is noisy too, if it rests on a few subjects with
large weights, and that noise is common to many jumps. So each curve is cut into a few stretches,
whose levels get a sandwich covariance together with the other estimates.
"""

from dataclasses import dataclass

import numpy as np

from skjoint._engine.information.subject_scores import BaselineScores, projected_scores
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.likelihood.reduction import WeightedSum, event_counts
from skjoint._model.time.slots import Slots
from skjoint._typing import Array

_MOST_STRETCHES, _MOST_IN_A_CURVE = 48, 8  # each costs about as much as one more parameter
_FEWEST_JUMPS = 10  # in a stretch, for its level to be about normal


@dataclass(frozen=True)
class JumpNoise:
    """What bands add to the log jumps, beyond their following the other estimates."""

    counts: Array  # (slots,) effective numbers of events
    stretch: Array  # (slots,) numbered from 1, or 0 in a curve with too few jumps for one
    response: Array  # (stretches, parameters): the regression of their levels on the estimates
    root: Array  # of the covariance that is left

    def draw(self, weights: Array, deviation: Array, rng: np.random.Generator) -> Array:
        """Draw the noise, given the jumps' weighted counts and the other estimates' deviation."""
        factors = np.maximum(rng.gamma(self.counts) / self.counts, 1e-300)
        levels = self.response @ deviation + self.root @ rng.standard_normal(len(self.root))
        # The levels already hold what the counts' noise does to a whole stretch.
        drawn, seen = (np.bincount(self.stretch, one)[1:] for one in (weights * factors, weights))
        return np.asarray(
            np.log(factors) + np.append(0, levels - np.log(drawn / seen))[self.stretch]
        )


def _stretches(slots: Slots) -> Array:
    """Cut the curves with the most jumps into runs of equally many."""
    _, first, curve, sizes = np.unique(slots.curve, True, True, True)
    fewest = max(_FEWEST_JUMPS, len(slots) / _MOST_STRETCHES)
    numbers = np.minimum(sizes // fewest, _MOST_IN_A_CURVE).astype(int)
    within = (np.arange(len(slots)) - first[curve]) * numbers[curve] // sizes[curve]
    return np.where(numbers[curve] > 0, 1 + (np.cumsum(numbers) - numbers)[curve] + within, 0)


def find_jump_noise(
    problem: Problem, evaluation: Evaluation, follow: Array, influence: Array
) -> JumpNoise:
    """``influence`` takes a subject's ``projected_scores`` to its effect on the estimates."""
    stretch = _stretches(problem.baseline.slots)
    size = len(influence)
    directions = 1.0 * (stretch[:, None] == 1 + np.arange(stretch.max()))
    # A subject moves a stretch's level by its events less those expected, over all the events.
    in_levels = BaselineScores(evaluation.form, directions / (evaluation.counts @ directions))
    products = np.zeros((size + stretch.max(),) * 2)
    squares = []
    for scores, block, kept in zip(
        projected_scores(problem, evaluation, follow),
        evaluation.blocks,
        evaluation.subjects,
        strict=True,
    ):
        levels = in_levels.by_process(block.hazard, kept.relative_hazard).sum(axis=1)
        effects = np.hstack([scores @ influence.T, levels])
        total = WeightedSum(kept.weight**2)
        products += total.outer(effects, effects)
        squares.append(total.events(block.hazard))
    scales = np.sqrt(np.diag(products)[:size]) + 1e-150
    cross, own = products[size:, :size] / scales, products[:size, :size] / np.outer(scales, scales)
    response = cross @ np.linalg.pinv(own, 1e-8, hermitian=True)
    values, axes = np.linalg.eigh(products[size:, size:] - response @ cross.T)
    counts = evaluation.counts**2 / event_counts(squares, len(stretch))
    return JumpNoise(counts, stretch, response / scales, axes * np.sqrt(np.maximum(values, 0)))
