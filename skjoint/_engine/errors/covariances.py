"""The three sampling covariances of the estimates, ordered as ``Parameters.to_vector``."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.errors.observed import Observed
from skjoint._engine.errors.subject_scores import profile_scores, projected_scores
from skjoint._engine.evaluation import Evaluation, Problem, mimicked
from skjoint._engine.reduction import RiskSetSums, WeightedSum
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array

_LEVEL = 1e-2  # a standard error of ten, for parameters that are scaled to about one


class Covariances(NamedTuple):
    observed: Array
    robust: Array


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
    if values[0] > _LEVEL:
        return information
    return (axes * np.where(np.abs(values) < _LEVEL, np.abs(values).clip(1e-8), values)) @ axes.T


def empirical_covariance(problem: Problem, evaluation: Evaluation) -> Array:
    """Invert sum_i (s_i - mean)(s_i - mean)', over the papers' profile scores."""
    size = problem.structure.n_parameters
    products, sums = np.zeros((size, size)), np.zeros(size)
    for scores, kept in zip(profile_scores(problem, evaluation), evaluation.subjects, strict=True):
        total = WeightedSum(kept.weight)
        products += total.outer(scores, scores)
        sums += total.of(scores)
    return _invert(products - np.outer(sums, sums) / evaluation.totals.weight)


def observed_and_robust(problem: Problem, evaluation: Evaluation, found: Observed) -> Covariances:
    """Return V = I^-1 and V (sum_i s_i s_i') V, with the scores projected off the baseline's."""
    structure, inverse = problem.structure, _invert(_without_noise(found.profile))
    # From the entries of the root to those of the covariance.
    jacobian, own = np.eye(len(inverse)), structure.spans.covariance
    jacobian[own, own] = evaluation.form.root_jacobian / structure.covariance.weights[:, None]
    products = np.zeros(inverse.shape)
    blocks = projected_scores(problem, evaluation, jacobian, found.follow)
    for scores, kept in zip(blocks, evaluation.subjects, strict=True):
        products += WeightedSum(kept.weight**2).outer(scores, scores)
    sandwich = np.nan_to_num(inverse) @ products @ np.nan_to_num(inverse)
    sandwich[np.isnan(inverse)] = np.nan
    return Covariances(*(carry_covariance(jacobian, one) for one in (inverse, sandwich)))


def baseline_slopes(evaluation: Evaluation) -> Array:
    """Return how the baseline follows the estimates: (parameters, fixed + hazard terms).

    A log jump falls by the risk set's mean change in log hazard. Fixed effects cause one through
    a value association, and by moving the random effects the opposite way.
    """
    form, means = evaluation.form, evaluation.curvatures.feature_means
    width, process = form.structure.in_hazard.shape[1], form.baseline.process
    sums = RiskSetSums(form.grid, form.random_loadings.shape[1])
    for block, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
        values = kept.relative_hazard[:, :, None] * block.hazard.points.random[:, None]
        sums.add(WeightedSum(kept.weight).at_risk(block.hazard, values))
    columns = np.hstack([mimicked(form, evaluation.expected, sums.finish())[0], means[:, width:]])
    response = evaluation.curvatures.information.mode_response / evaluation.totals.weight
    loadings = np.concatenate([form.random_loadings @ response, form.fixed_loadings], axis=1)
    fixed = np.empty((len(means), form.structure.n_fixed))
    for code, own in enumerate(loadings):
        fixed[process == code] = columns[process == code] @ own
    return -np.hstack([fixed, means[:, :width]])
