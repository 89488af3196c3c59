"""The three sampling covariances of the estimates, ordered as ``Parameters.reported``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skjoint._engine.information.observed import LEVEL, Observed
from skjoint._engine.information.subject_scores import (
    by_real_subject,
    profile_scores,
    projected_scores,
    root_jacobian,
    score_products,
)
from skjoint._engine.likelihood.evaluation import Evaluation, Problem, regress_on_baseline
from skjoint._engine.likelihood.reduction import RiskSetSums, WeightedSum
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array


class Covariances(NamedTuple):
    observed: Array
    robust: Array
    inverse: Array  # of the information in the coordinates, with 0 where that is unknown


def _invert(information: Array) -> Array:
    """Invert, with NaN for the parameters that take part in a direction of no information."""
    scales = np.sqrt(np.abs(np.diag(information))) + 1e-150
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    values, axes = np.linalg.eigh(information / np.outer(scales, scales))
    flat = values < 1e-14 * values.max(initial=0)
    inverse = (axes[:, ~flat] / values[~flat]) @ axes[:, ~flat].T / np.outer(scales, scales)
    unknown = (axes[:, flat] ** 2).sum(axis=1) > 1e-6
    inverse[unknown] = inverse[:, unknown] = np.nan
    return inverse


def _without_noise(information: Array) -> Array:
    """Give a level ridge a huge variance, whichever sign rounding has left its curvature.

    A singular fit has such ridges. What the data do determine then keeps its standard error.
    """
    if not np.isfinite(information).all():
        return information
    values, axes = np.linalg.eigh(information)
    if (values > LEVEL).all():
        return information
    return (axes * np.where(np.abs(values) < LEVEL, np.abs(values).clip(1e-8), values)) @ axes.T


def _holding(information: Array, held: Array, invert: Callable[[Array], Array]) -> Array:
    """Invert as if the parameters were known along some orthonormal directions."""
    if not held.size:
        return invert(information)
    along = np.zeros(information.shape)
    along[: len(held), : len(held)] = held @ held.T
    across = np.eye(len(along)) - along
    return carry_covariance(across, invert(across @ information @ across + along))


def _to_reported(evaluation: Evaluation, follow: Array) -> Array:
    """Return the Jacobian from the parameters of ``projected_scores`` to those reported."""
    k = evaluation.form.baseline.n_reported
    jacobian = block_diag(root_jacobian(evaluation.form), np.eye(k))
    jacobian[follow.shape[1] :, : follow.shape[1]] = -follow[:k]
    return np.asarray(jacobian)


def empirical_covariance(problem: Problem, evaluation: Evaluation, held: Array) -> Array:
    """Invert sum_i w_i (s_i - mean)(s_i - mean)', over the papers' profile scores.

    A smooth baseline needs no profiling, and its own scores join the others.
    """
    size, k = problem.structure.n_parameters, problem.baseline.n_reported
    still = np.zeros((k, size))
    blocks = (
        projected_scores(problem, evaluation, still) if k else profile_scores(problem, evaluation)
    )
    products, sums = np.zeros((size + k, size + k)), np.zeros(size + k)
    for scores, weights in by_real_subject(problem, evaluation, blocks):
        products += WeightedSum(weights).outer(scores, scores)
        sums += WeightedSum(weights).of(scores)
    products -= np.outer(sums, sums) / evaluation.totals.weight
    hazard = problem.structure.spans.hazard
    products[hazard, hazard] += evaluation.penalty_matrix
    inverse = _holding(products, held, _invert)
    return carry_covariance(_to_reported(evaluation, still), inverse) if k else inverse


def observed_and_robust(
    problem: Problem, evaluation: Evaluation, found: Observed, held: Array, clusters: Array | None
) -> Covariances:
    """Return V = I^-1 and V (sum_i w_i^2 s_i s_i') V, with s projected off the baseline's."""
    k = problem.baseline.n_reported
    in_baseline = found.in_baseline(np.eye(k)) if k else np.zeros((0, 0))
    profiled = _holding(found.profile, held, lambda matrix: _invert(_without_noise(matrix)))
    inverse = block_diag(profiled, in_baseline)
    products = score_products(problem, evaluation, found.follow, clusters)
    sandwich = np.nan_to_num(inverse) @ products @ np.nan_to_num(inverse)
    sandwich[np.isnan(inverse)] = np.nan
    jacobian = _to_reported(evaluation, found.follow)
    observed, robust = (carry_covariance(jacobian, one) for one in (inverse, sandwich))
    return Covariances(observed, robust, np.nan_to_num(inverse))


def baseline_slopes(evaluation: Evaluation) -> Array:
    """Return how the baseline follows the estimates: (parameters, fixed + hazard terms).

    A log jump falls by the risk set's mean change in log hazard. Fixed effects cause one through
    a value association, and by moving the random effects the opposite way.
    """
    form, means = evaluation.form, evaluation.curvatures.feature_means
    width, process = form.structure.in_hazard.shape[1], form.baseline.process
    sums = RiskSetSums(form.grid, form.random_loadings.shape[1])
    for block, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
        if (values := kept.random_features) is None:
            values = kept.relative_hazard[:, :, None] * block.hazard.points.random[:, None]
        sums.add(WeightedSum(kept.weight).at_risk(block.hazard, values))
    columns = np.hstack(
        [regress_on_baseline(form, evaluation.expected, sums.finish())[0], means[:, width:]]
    )
    response = evaluation.curvatures.information.mode_response / evaluation.totals.weight
    loadings = np.concatenate([form.random_slopes @ response, form.fixed_slopes], axis=1)
    fixed = np.empty((len(means), form.structure.n_fixed))
    for code, own in enumerate(loadings):
        fixed[process == code] = columns[process == code] @ own
    return -np.hstack([fixed, means[:, :width]])
