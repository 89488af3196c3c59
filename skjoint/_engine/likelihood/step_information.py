"""Cheap approximations to each block of the information, by which steps are scaled."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.posterior import Posterior
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._engine.likelihood.scores import MarkerScores, relative_hazards
from skjoint._model.linalg import combine, congruence, gram, matvec, product, transpose, zeros
from skjoint._typing import Array


class StepInformation(NamedTuple):
    """Sums over subjects."""

    complete: Array  # in the fixed effects, were the random effects known
    absorbed: Array  # the part of that which the random effects take up
    mode_response: Array  # (effects, fixed): how the modes move with the fixed effects
    hazard: Array  # (processes, terms, terms), from the posterior means of the features
    hazard_spread: Array  # from their posterior spread
    precision_products: Array  # of the lower triangles of each subject's marginal precision
    reliability: Array  # the share of the prior covariance of u that the data remove
    score_correction: Array  # what was taken off the fixed effects' scores
    skew: Array  # the mode of u times the gap from there to its mean


def _in_fixed_effects(
    posterior: Posterior, scores: MarkerScores, total: WeightedSum
) -> tuple[Array, Array]:
    """Return X'WX summed over subjects, and each subject's X'WZ in terms of u."""
    form, block = posterior.placed.form, posterior.placed.block
    structure = form.structure
    information = np.zeros((structure.n_fixed, structure.n_fixed))
    cross = zeros(len(block), structure.n_fixed, structure.n_effects)
    for data, rows in zip(block.markers, scores.rows, strict=True):
        for (i, j), weights in rows.information.items():
            for a, b in {(i, j), (j, i)}:
                (span, design), (other_span, other) = data.fixed[a], data.fixed[b]
                information[span, other_span] += total.gram(design, weights, other)
                if b < len(data.random):
                    effects, random = data.random[b]
                    cross[:, span, effects] += gram(design, weights, random)
    cross = product(cross, form.factor)
    if block.hazard.points.fixed.shape[1]:  # they reach the hazard through a value
        term, u = posterior.placed.hazard.term, posterior.placed.mode.u
        increments, (design, loadings) = term.increments(u), term.slopes(form, block.hazard, u)
        information += total.gram(design, increments, design)
        cross[:, :, form.n_closed :] += gram(design, increments, loadings)
    return information, cross


def _in_hazard(posterior: Posterior, features: Array, total: WeightedSum) -> tuple[Array, Array]:
    """Return the sum of w E[r f f'] over the points, in two parts."""
    structure, random = posterior.placed.form.structure, posterior.placed.block.hazard.points.random
    relative = relative_hazards(posterior)
    weights = posterior.placed.hazard.term.weights.reshape(relative.shape)
    size, first = structure.in_hazard.shape[1], structure.n_covariates
    loadings = structure.random_loadings
    _, n_columns, n_effects = loadings.shape
    from_means, from_spread = np.zeros((2, structure.n_processes, size, size))
    for process in range(structure.n_processes):
        own, w, r = features[:, process, :size], weights[:, process], relative[:, process]
        from_means[process] = total.gram(own, w / np.maximum(r, 1e-200), own)
        joint = total.outer(gram(random, w * r, random), posterior.covariance)
        joint = joint.reshape(n_columns, n_columns, n_effects, n_effects)
        half = np.einsum("amk,mnkl->anl", loadings, joint)
        from_spread[process, first:, first:] = np.einsum("anl,bnl->ab", half, loadings)
    return from_means, from_spread


def step_information(
    posterior: Posterior, scores: MarkerScores, features: Array, total: WeightedSum
) -> StepInformation:
    """Treat each posterior as normal, with the covariance V of its mode.

    The fixed effects then have the information X'WX - X'WZ V Z'WX, and the marginal precision of
    a subject's effects is F^-T (I - V) F^-1, where b = F u.
    """
    placed, form, mode = posterior.placed, posterior.placed.form, posterior.placed.mode
    root = placed.closed.full_root(mode.uncoupled_root)
    complete, cross = _in_fixed_effects(posterior, scores, total)
    whitened = product(cross, root)
    learned = product(-root, transpose(root))
    learned += np.eye(form.structure.n_effects)
    rows, columns = np.tril_indices(form.structure.n_effects)
    precisions = congruence(learned, form.inverse_factor)[:, rows, columns]
    gap = matvec(
        placed.standard_frame[:, :, 1:], combine(placed.open_frame[:, :, 1:], posterior.gradient)
    )
    return StepInformation(
        complete,
        total.products(whitened, whitened),
        -form.factor @ total.products(root, whitened),
        *_in_hazard(posterior, features, total),
        total.outer(precisions, precisions),
        total.of(learned),
        total.of(scores.correction),
        total.outer(placed.standard_frame[:, :, 0], gap),
    )
