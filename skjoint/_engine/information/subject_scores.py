"""Each subject's whole score vector, for the errors that are built on their outer products."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from skjoint._engine.likelihood.blocks import HazardBlock
from skjoint._engine.likelihood.evaluation import Evaluation, Problem, SubjectResults
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._model.time.slots import NO_SLOT
from skjoint._typing import Array


def _flat_scores(form: StandardForm, kept: SubjectResults, in_hazard: Array) -> Array:
    """Return (subjects, parameters) scores in the order of ``Parameters.to_vector``."""
    structure = form.structure
    n = len(in_hazard)
    (rows, columns), size = structure.covariance.free, structure.n_effects
    width = structure.in_hazard.shape[1]
    fixed = kept.fixed_scores + np.tensordot(in_hazard[:, :, width:], form.fixed_slopes, 2)
    if size**2 < n:
        units = form.covariance_gradient(np.eye(size**2).reshape(size**2, size, size))
        covariance = kept.excess.reshape(n, size**2) @ units[:, rows, columns]
    else:
        covariance = form.covariance_gradient(kept.excess)[:, rows, columns]
    covariance *= np.where(rows == columns, 1, 2)
    return np.hstack([fixed, in_hazard[:, :, :width][:, structure.in_hazard], covariance])


class BaselineScores:
    """Scores along (parameters, k) changes a in the baseline.

    They are the sum over a subject's events of a, less the sum over its slots of a mass E[r].
    """

    def __init__(self, form: StandardForm, directions: Array) -> None:
        self._by_slot = form.baseline.spread(directions)
        self._cumulative = form.grid.cumulative_weights(form.masses[:, None] * self._by_slot)

    def by_process(self, hazard: HazardBlock, relative: Array) -> Array:
        """Return them as (subjects, processes, k)."""
        scores = -hazard.integrals(self._cumulative, relative)
        for slot, process in zip(hazard.event_slots.T, hazard.event_processes.T, strict=True):
            own = np.flatnonzero(slot != NO_SLOT)
            scores[own, process[own]] += self._by_slot[slot[own]]
        return scores


def profile_scores(problem: Problem, evaluation: Evaluation) -> Iterator[Array]:
    """Yield each block's scores as the papers define them: less the features' risk-set means."""
    in_baseline = BaselineScores(evaluation.form, evaluation.curvatures.feature_means)

    def of_block(position: int) -> Array:
        hazard, kept = evaluation.blocks[position].hazard, evaluation.subjects[position]
        centred = kept.hazard_scores - in_baseline.by_process(hazard, kept.relative_hazard)
        return _flat_scores(evaluation.form, kept, centred)

    return problem.map(of_block, range(len(evaluation.blocks)))


def projected_scores(problem: Problem, evaluation: Evaluation, follow: Array) -> Iterator[Array]:
    """Yield each block's scores in the coordinates, as the baseline moves by ``-follow``.

    The scores of a smooth baseline's own parameters come last.
    """
    form, size = evaluation.form, problem.structure.n_parameters
    own = np.eye(len(follow), form.baseline.n_reported)
    backwards = BaselineScores(form, np.hstack([follow, -own]) if own.size else follow)
    jacobian = root_jacobian(form)

    def of_block(position: int) -> Array:
        hazard, kept = evaluation.blocks[position].hazard, evaluation.subjects[position]
        scores = -backwards.by_process(hazard, kept.relative_hazard).sum(axis=1)
        scores[:, :size] += _flat_scores(form, kept, kept.hazard_scores) @ jacobian
        return scores

    return problem.map(of_block, range(len(evaluation.blocks)))


def root_jacobian(form: StandardForm) -> Array:
    """Return how ``Parameters.to_vector`` moves with the coordinates."""
    structure = form.structure
    jacobian, own = np.eye(structure.n_parameters), structure.spans.covariance
    jacobian[own, own] = form.root_jacobian / structure.covariance.weights[:, None]
    return jacobian


def by_real_subject(
    problem: Problem, evaluation: Evaluation, blocks: Iterator[Array]
) -> Iterator[tuple[Array, Array]]:
    """Yield runs of the real subjects' scores with their weights, adding up any copies."""
    cohort = problem.cohort
    if cohort.copies is None:
        yield from zip(blocks, (kept.weight for kept in evaluation.subjects), strict=True)
        return
    owner, weights = cohort.copies.owner, np.zeros(cohort.copies.owner.max() + 1)
    weights[owner] = np.abs(cohort.weights)
    shares = evaluation.by_subject("weight") / np.maximum(weights[owner], 1e-300)
    adding = sparse.csr_array((shares, (owner, np.arange(len(owner)))))
    yield adding @ np.concatenate(list(blocks)), weights


def sandwich_filling(runs: Iterator[tuple[Array, Array]], clusters: Array | None) -> Array:
    """Return the sum of the outer products of weighted scores, added up by any clusters first."""
    if clusters is None:
        return np.asarray(sum(WeightedSum(weights**2).outer(one, one) for one, weights in runs))
    totals, first = np.zeros(1), 0
    for scores, weights in runs:
        own = clusters[first : first + len(scores)]
        shape = clusters.max() + 1, len(own)
        totals = totals + sparse.csr_array((weights, (own, np.arange(len(own)))), shape) @ scores
        first += len(own)
    return np.asarray(totals.T @ totals)


def score_products(
    problem: Problem, evaluation: Evaluation, follow: Array, clusters: Array | None
) -> Array:
    """Return ``sandwich_filling`` of the ``projected_scores``."""
    runs = by_real_subject(problem, evaluation, projected_scores(problem, evaluation, follow))
    return sandwich_filling(runs, clusters)


def within_mixtures(problem: Problem, evaluation: Evaluation) -> Array:
    """Return the scores' covariance over the unseen times of interval-censored events."""
    shape = len(evaluation.parameters.baseline), problem.structure.n_parameters
    covariance = np.zeros((sum(shape),) * 2)
    scores_by_block = projected_scores(problem, evaluation, np.zeros(shape))
    for scores, block, kept in zip(
        scores_by_block, evaluation.blocks, evaluation.subjects, strict=True
    ):
        assert block.copies is not None
        shares = block.copies.shares(kept.log_likelihood)[0]
        _, first, mixture = np.unique(block.copies.mixture, return_index=True, return_inverse=True)
        scores -= np.add.reduceat(shares[:, None] * scores, first)[mixture]
        covariance += WeightedSum(kept.weight).outer(scores, scores)
    return covariance
