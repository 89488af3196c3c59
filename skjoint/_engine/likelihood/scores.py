"""Each subject's scores: posterior means of the derivatives of its log likelihood."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.posterior import Posterior
from skjoint._engine.likelihood.terms.base import RowScores
from skjoint._model.linalg import combine, join, matvec, pack, product, transpose, zeros
from skjoint._typing import Array


class MarkerScores(NamedTuple):
    """The scores for the fixed effects, and what they were made from."""

    scores: Array  # (subjects, fixed effects)
    correction: Array  # what was taken off them
    rows: list[RowScores]


def marker_scores(posterior: Posterior) -> MarkerScores:
    """Return X' E[dl/d(predictor)] for each marker.

    A score is nearly linear in the gradient g in u, whose true mean is zero. The part of the
    rule's error that shows in E[g] is therefore taken off.
    """
    placed, form = posterior.placed, posterior.placed.form
    root = placed.mode.uncoupled_root
    gap = matvec(root, combine(root, posterior.gradient))
    gap = matvec(form.factor, placed.closed.extend(gap[:, :, None])[:, :, 0])
    scores, correction = (zeros(len(gap), form.structure.n_fixed) for _ in range(2))
    rows = []
    for at, data in enumerate(placed.block.markers):
        if at in placed.conjugate:
            sums = placed.conjugate[at]
            own = sums.effects
            mean, covariance = posterior.mean[:, own], posterior.covariance[:, own, own]
            row = RowScores(sums.slopes(1, mean, covariance), sums.information(1, mean))
        else:
            row = placed.markers[at].row_scores(posterior.marker_moments[at], placed.mode.u)
        rows.append(row)
        for (span, design), slopes in zip(data.fixed, row.slopes, strict=True):
            scores[:, span] += matvec(design, slopes)
        if at in placed.conjugate and not posterior.is_normal:
            continue  # its moments were corrected already
        for i, (effects, random) in enumerate(data.random):
            shift = combine(random, gap[:, effects])
            for j, (span, design) in enumerate(data.fixed):
                information = row.information.get((min(i, j), max(i, j)))
                if information is not None:
                    correction[:, span] += matvec(design, information * shift)
    return MarkerScores(scores - correction, correction, rows)


def relative_hazards(posterior: Posterior) -> Array:
    """Return E[r] as (subjects, processes, points)."""
    n_processes = posterior.placed.form.structure.n_processes
    return posterior.hazard.relative[:, :, 0].reshape(len(posterior.mean), n_processes, -1)


def expected_events(posterior: Posterior) -> Array:
    """Return w E[r] as (subjects, processes, points). Its sum is the cumulative hazard."""
    relative = relative_hazards(posterior)
    return relative * posterior.placed.hazard.term.weights.reshape(relative.shape)


def _against(design: Array, masses: Array) -> Array:
    """Sum (subjects, k, points) masses times each column of a design over the points."""
    if design.shape[2] == 1:
        return masses.sum(axis=2)[:, :, None] * transpose(design)
    return product(masses, transpose(design))


def hazard_scores(posterior: Posterior) -> Array:
    """Return (subjects, processes, features) scores, with the baseline held fixed.

    The *features* f of the log hazard are its covariates, its association terms and the fixed
    columns of these. A score is E[sum over events of f - sum over points of w r f].
    """
    placed, form, data = posterior.placed, posterior.placed.form, posterior.placed.block.hazard
    structure = form.structure
    expected = expected_events(posterior)
    n, processes, n_points = expected.shape
    covariates = data.at_events.covariates - _against(data.points.covariates, expected)
    if (fixed := posterior.hazard.fixed_scores) is None:
        fixed = data.at_events.fixed - _against(data.points.fixed, expected)

    n_terms, n_columns, n_effects = structure.random_loadings.shape
    size = posterior.of_points.shape[1]
    masses = pack(posterior.hazard.relative * placed.hazard.term.weights[:, :, None])
    masses = masses.reshape(n, processes, n_points, size)
    loadings = structure.random_loadings.reshape(n_terms, n_columns * n_effects)
    association = product(fixed, form.parameters.fixed_parts(structure).T)
    for process in range(processes):
        residuals = data.at_events.random[:, process, :, None] * posterior.of_points[:, None]
        residuals = residuals - product(data.points.random, masses[:, process])
        times_effects = product(residuals, transpose(posterior.moved_frame))
        association[:, process] += matvec(loadings, times_effects.reshape(n, loadings.shape[1]))
    return join([covariates, association, fixed], 2)


def features_at_points(posterior: Posterior) -> Array:
    """Return E[r f] as (subjects, processes, features, points)."""
    form, points = posterior.placed.form, posterior.placed.block.hazard.points
    structure = form.structure
    relative = relative_hazards(posterior)[:, :, None]
    n, processes, _, size = relative.shape
    n_terms, n_columns, n_effects = structure.random_loadings.shape
    first, last = structure.n_covariates, structure.n_covariates + n_terms
    features = zeros(n, processes, last + points.fixed.shape[1], size)
    np.multiply(relative, points.covariates[:, None], out=features[:, :, :first])
    loadings = structure.random_loadings.reshape(n_terms * n_columns, n_effects)
    in_columns = product(
        product(loadings, posterior.moved_frame), transpose(posterior.hazard.relative)
    ).reshape(n, n_terms, n_columns, processes, size)
    random = np.broadcast_to(points.random, (n, n_columns, size))
    for term, column in zip(*np.nonzero(structure.random_loadings.any(axis=2)), strict=True):
        features[:, :, first + term] += in_columns[:, term, column] * random[:, None, column]
    fixed_parts = form.parameters.fixed_parts(structure)
    if posterior.hazard.fixed is not None:
        features[:, :, last:] = posterior.hazard.fixed
        features[:, :, first:last] += fixed_parts @ posterior.hazard.fixed
    elif points.fixed.shape[1]:
        np.multiply(relative, points.fixed[:, None], out=features[:, :, last:])
        features[:, :, first:last] += relative * product(fixed_parts, points.fixed)[:, None]
    return features
