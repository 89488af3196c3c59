"""The sampling noise in a Cox baseline's jumps.

A jump is a weighted count of events over a weighted risk set. The count is as noisy as that of
(sum of w)^2 / (sum of w^2) events. The risk set is noisy too, through its unseen effects, its
clusters or a few subjects with large weights, and that noise is common to many jumps. So each curve
is cut into a few stretches, whose levels get a covariance together with the other estimates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skjoint._engine.information.observed import Observed
from skjoint._engine.information.subject_scores import (
    BaselineScores,
    projected_scores,
    root_jacobian,
    sandwich_filling,
)
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.likelihood.reduction import WeightedSum, event_counts
from skjoint._model.structure import Structure
from skjoint._model.time.slots import Slots, runs
from skjoint._typing import Array

_MOST_STRETCHES, _MOST_IN_A_CURVE = 48, 8  # each costs about as much as one more parameter
_FEWEST_JUMPS = 10  # in a stretch, for its level to be about normal


@dataclass(frozen=True)
class JumpNoise:
    """What is added to the log jumps, beyond their following the other estimates."""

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

    @classmethod
    def of_counts(cls, counts: Array, n_parameters: int) -> "JumpNoise":
        """Return that of independent counts, for a fit that holds no more."""
        return cls(
            counts, np.zeros(len(counts), int), np.zeros((0, n_parameters)), np.zeros((0, 0))
        )

    def carried(self, weights: Array, slopes: Array) -> tuple[Array, Array]:
        """Take statistics with (slots, k) derivatives in the log jumps, whose counts are given.

        Return their (parameters, k) derivatives through ``response``, and the variances left.
        """
        in_levels = _by_stretch(self.stretch) @ slopes
        shares = weights / np.bincount(self.stretch, weights).clip(1e-300)[self.stretch]
        within = slopes - np.pad(in_levels, [(1, 0), (0, 0)])[self.stretch] * shares[:, None]
        variances = ((self.root.T @ in_levels) ** 2).sum(axis=0) + (1 / self.counts) @ within**2
        return self.response.T @ in_levels, variances


def _by_stretch(stretch: Array) -> sparse.csr_array:
    """Return the matrix that adds up values by slot, within each stretch."""
    whole = sparse.csr_array((np.ones(len(stretch)), (stretch, np.arange(len(stretch)))))
    return whole[1:]


def _stretches(slots: Slots) -> Array:
    """Cut the curves with the most jumps into runs of equally many."""
    _, first, curve, sizes = np.unique(slots.curve, True, True, True)
    fewest = max(_FEWEST_JUMPS, len(slots) / _MOST_STRETCHES)
    numbers = np.minimum(sizes // fewest, _MOST_IN_A_CURVE).astype(int)
    within = (np.arange(len(slots)) - first[curve]) * numbers[curve] // sizes[curve]
    return np.where(numbers[curve] > 0, 1 + (np.cumsum(numbers) - numbers)[curve] + within, 0)


class Sampling(NamedTuple):
    """How a fit's standard errors see its subjects."""

    is_robust: bool
    mean_weight: float
    clusters: Array | None


def _sandwich(
    problem: Problem,
    evaluation: Evaluation,
    follow: Array,
    maps: tuple[Array, Array],
    clusters: Array | None,
) -> Array:
    """Return that of the coordinates and the levels, given the maps from their scores to each."""
    in_levels = BaselineScores(evaluation.form, maps[1])

    def effects() -> Iterator[tuple[Array, Array]]:
        blocks = projected_scores(problem, evaluation, follow)
        for scores, block, kept in zip(blocks, evaluation.blocks, evaluation.subjects, strict=True):
            levels = in_levels.by_process(block.hazard, kept.relative_hazard).sum(axis=1)
            yield np.hstack([scores @ maps[0], levels]), kept.weight

    return sandwich_filling(effects(), clusters)


def slopes_by_parameter(structure: Structure, process: Array, slopes: Array, rows: Any) -> Array:
    """Return (k, parameters) derivatives of the (k, slots) combinations ``rows`` of the log jumps.

    ``slopes`` is ``Fit.baseline_slopes``, and ``process`` is that of each slot.
    """
    result = np.zeros((rows.shape[0], structure.n_parameters))
    owner, term = np.nonzero(structure.in_hazard)
    for code, own in enumerate(runs(process, structure.n_processes)):
        part = rows[:, own] @ slopes[own]
        result[:, structure.spans.fixed] += part[:, : structure.n_fixed]
        places = structure.hazard_positions(owner == code)
        result[:, places] = part[:, structure.n_fixed + term[owner == code]]
    return result


def find_jump_noise(
    problem: Problem,
    evaluation: Evaluation,
    information: Observed,
    inverse: Array,
    slopes: Array,
    sampling: Sampling,
) -> JumpNoise:
    """Find it from the information and its ``inverse``, beyond what these ``slopes`` carry."""
    stretch, size, counts = _stretches(problem.baseline.slots), len(inverse), evaluation.counts
    adding = _by_stretch(stretch)
    # A level is the mean of a stretch's log jumps, by their counts.
    averaging = sparse.csr_array(adding * counts / (adding @ counts)[:, None])
    solved = information.in_baseline(averaging.T.toarray())
    if sampling.is_robust:
        maps, squares = (inverse, solved), []
        products = _sandwich(problem, evaluation, information.follow, maps, sampling.clusters)
        for block, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
            squares.append(WeightedSum(kept.weight**2).events(block.hazard))
        counts = counts**2 / event_counts(squares, len(stretch))
    else:
        products = block_diag(inverse, averaging @ solved) / sampling.mean_weight
        counts = counts * sampling.mean_weight
    carried = slopes_by_parameter(problem.structure, problem.baseline.process, slopes, averaging)
    jacobian = block_diag(root_jacobian(evaluation.form), np.eye(stretch.max()))
    jacobian[size:, :size] = -(averaging @ information.follow) - carried
    products = jacobian @ products @ jacobian.T
    scales = np.sqrt(np.abs(np.diag(products)[:size])) + 1e-150
    cross, own = products[size:, :size] / scales, products[:size, :size] / np.outer(scales, scales)
    response = cross @ np.linalg.pinv(own, 1e-8, hermitian=True)
    values, axes = np.linalg.eigh(products[size:, size:] - response @ cross.T)
    return JumpNoise(counts, stretch, response / scales, axes * np.sqrt(np.maximum(values, 0)))
