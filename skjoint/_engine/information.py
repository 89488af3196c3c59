"""Sampling covariances of the estimates, ordered as ``Parameters.to_vector``."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from skjoint._engine.coordinates import Coordinates
from skjoint._engine.evaluation import Evaluation, Problem
from skjoint._engine.update import Update
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array

_DIFFERENCE = 1e-4  # standard errors
_MODE_TOLERANCE = 1e-9
_NEGLIGIBLE = 1e-4  # share of the information that the baseline's remainder may hold


def profile_scores(problem: Problem, evaluation: Evaluation) -> Iterator[Array]:
    """Yield each block's (subjects, parameters) scores, less the risk-set means of the features."""
    form, means = evaluation.form, evaluation.risk_means
    structure, width = form.structure, form.structure.in_hazard.shape[1]
    n_slots, n_causes, n_features = means.shape
    masses = (form.parameters.jumps[:, :, None] * means).reshape(n_slots, n_causes * n_features)
    cumulative = form.grid.cumulative_weights(masses)
    rows, columns = structure.triangle
    size = structure.n_effects

    def of_block(position: int) -> Array:
        block, kept = evaluation.blocks[position], evaluation.subjects[position]
        hazard, relative = block.hazard, kept.relative_hazard
        weights = hazard.weights(cumulative)
        weights = weights.reshape(len(block), n_causes, n_features, relative.shape[2])
        scores = kept.hazard_scores + np.einsum("ncfj,ncj->ncf", weights, relative)
        # A subject with an event is last at risk in that event's own slot.
        scores -= hazard.causes[:, :, None] * means[hazard.final_slot]
        fixed = kept.fixed_scores + np.einsum(
            "ncm,cmk->nk", scores[:, :, width:], form.fixed_loadings
        )
        if size**2 < len(block):
            units = form.covariance_gradient(np.eye(size**2).reshape(size**2, size, size))
            covariance = kept.excess.reshape(len(block), size**2) @ units[:, rows, columns]
        else:
            covariance = form.covariance_gradient(kept.excess)[:, rows, columns]
        covariance *= np.where(rows == columns, 1, 2)
        return np.hstack([fixed, scores[:, :, :width][:, structure.in_hazard], covariance])

    return problem.map(of_block, range(len(evaluation.blocks)))


def _invert(information: Array) -> Array:
    """Invert, with NaN for the parameters that take part in a direction of no information."""
    scales = np.sqrt(np.abs(np.diag(information))) + 1e-150
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    values, axes = np.linalg.eigh(information / np.outer(scales, scales))
    flat = values < 1e-12 * values.max(initial=0)
    inverse = (axes[:, ~flat] / values[~flat]) @ axes[:, ~flat].T / np.outer(scales, scales)
    unknown = (axes[:, flat] ** 2).sum(axis=1) > 1e-6
    inverse[unknown] = inverse[:, unknown] = np.nan
    return inverse


def empirical_covariance(problem: Problem, evaluation: Evaluation) -> Array:
    """Invert the sum of outer products of the subjects' centred profile scores."""
    size = evaluation.form.structure.n_parameters
    products, total, n_subjects = np.zeros((size, size)), np.zeros(size), 0
    for scores in profile_scores(problem, evaluation):
        products += scores.T @ scores
        total += scores.sum(axis=0)
        n_subjects += len(scores)
    return _invert(products - np.outer(total, total) / n_subjects)


def observed_and_robust(problem: Problem, evaluation: Evaluation) -> tuple[Array, Array]:
    """Invert the curvature of the profile likelihood, from differences of the score.

    The second result has that inverse on both sides of the outer products of the subjects' scores.
    """
    structure, parameters = problem.structure, evaluation.parameters
    coordinates, size = Coordinates(structure, problem.events), structure.n_parameters
    n_coordinates = len(coordinates.pack(parameters))

    def update_at(step: Array, near: Evaluation) -> Update:
        moved = coordinates.move(parameters, step)
        return Update(problem.evaluate(moved, near.rule, near, _MODE_TOLERANCE), coordinates)

    centre = update_at(np.zeros(n_coordinates), evaluation)

    def information_times(direction: Array, length: float) -> Array:
        return (
            centre.gradient - update_at(length * direction, centre.evaluation).gradient
        ) / length

    columns = np.empty((n_coordinates, size))
    for j, variance in enumerate(centre.variances):
        length = _DIFFERENCE * min(np.sqrt(variance), 0.1)
        columns[:, j] = information_times(np.eye(1, n_coordinates, j)[0], length)
    if not np.isfinite(columns).all():
        return np.full((size, size), np.nan), np.full((size, size), np.nan)
    scales = np.sqrt(centre.jump_curvature)

    def in_jumps(direction: Array) -> Array:
        full = np.concatenate([np.zeros(size), direction / scales])
        return information_times(full, _DIFFERENCE)[size:] / scales

    information, follow = _profile_out(
        (columns[:size] + columns[:size].T) / 2, columns[size:] / scales[:, None], in_jumps
    )
    inverse = _invert(information)
    # From the entries of the root to those of the covariance.
    jacobian, root = np.eye(size), structure.spans[2]
    jacobian[root, root] = centre.jacobian / coordinates.weights[:, None]
    slopes = np.stack([coordinates.over_slots(one / scales) for one in follow.T], axis=2)
    plain = replace(evaluation, risk_means=np.zeros_like(evaluation.risk_means))
    products = np.zeros((size, size))
    for scores, in_baseline in zip(
        profile_scores(problem, plain), _baseline_scores(evaluation, slopes), strict=True
    ):
        projected = scores @ jacobian - in_baseline
        products += projected.T @ projected
    sandwich = carry_covariance(np.nan_to_num(inverse), products)
    sandwich[np.isnan(inverse)] = np.nan
    return carry_covariance(jacobian, inverse), carry_covariance(jacobian, sandwich)


def _baseline_scores(evaluation: Evaluation, directions: Array) -> Iterator[Array]:
    """Yield each block's scores along (slots, causes, directions) changes in the log jumps."""
    n_slots, n_causes, size = directions.shape
    masses = (evaluation.parameters.jumps[:, :, None] * directions).reshape(n_slots, -1)
    cumulative = evaluation.form.grid.cumulative_weights(masses)
    for block, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
        weights = block.hazard.weights(cumulative).reshape(len(block), n_causes, size, -1)
        seen = np.einsum("nc,ncf->nf", block.hazard.causes, directions[block.hazard.final_slot])
        yield seen - np.einsum("ncfj,ncj->nf", weights, kept.relative_hazard)


def _profile_out(
    information: Array, cross: Array, in_jumps: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return ``information - cross' A^-1 cross`` and ``A^-1 cross``; ``in_jumps`` applies ``A``.

    ``A``, the scaled information in the jumps, is the identity less a smooth operator. Conjugate
    directions take out the few that matter, and on the remainder ``A`` counts as the identity.
    """
    directions: list[tuple[Array, Array]] = []
    solved = np.zeros_like(cross)
    for _ in range(min(len(cross), 4 * len(information) + 20)):
        remainder = cross.T @ cross
        values, axes = np.linalg.eigh(information - remainder)
        whiten = axes / np.sqrt(np.maximum(np.abs(values), 1e-12 * np.abs(values).max()))
        shares, leading = np.linalg.eigh(whiten.T @ remainder @ whiten)
        if shares[-1] < _NEGLIGIBLE:
            break
        direction = cross @ (whiten @ leading[:, -1])
        for earlier, image in directions:
            direction -= (image @ direction) * earlier
        direction /= np.linalg.norm(direction)
        image = in_jumps(direction)
        curvature = direction @ image
        if not curvature > 0:
            return np.full(information.shape, np.nan), solved
        direction, image = direction / np.sqrt(curvature), image / np.sqrt(curvature)
        directions.append((direction, image))
        taken = direction @ cross
        information = information - np.outer(taken, taken)
        cross, solved = cross - np.outer(image, taken), solved + np.outer(direction, taken)
    return information - cross.T @ cross, solved + cross


def baseline_slopes(evaluation: Evaluation) -> Array:
    """Return how the log jumps follow the estimates: (slots, causes, fixed + hazard terms).

    A jump falls by the risk set's mean change in log hazard. Fixed effects cause one through a
    value association, and by moving the random effects the opposite way.
    """
    form, means = evaluation.form, evaluation.risk_means
    structure, grid = form.structure, form.grid
    width, (n_causes, n_columns, _) = structure.in_hazard.shape[1], form.random_loadings.shape
    changes = np.zeros((len(means) + 1, n_causes * n_columns, grid.n_points))
    for block, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
        values = kept.relative_hazard[:, :, None] * block.hazard.points.random[:, None]
        shape = len(block), n_causes * n_columns, values.shape[3]
        slots, change = block.hazard.risk_set_changes(values.reshape(shape))
        changes[slots] += change
    sums = grid.risk_set_sums(changes).reshape(len(means), n_causes, n_columns)
    columns = sums / np.where(grid.events.counts > 0, evaluation.at_risk, np.inf)[:, :, None]
    response = evaluation.totals.mode_response / sum(map(len, evaluation.blocks))
    fixed = np.einsum("scm,cmk->sck", columns, form.random_loadings @ response)
    fixed += np.einsum("scm,cmk->sck", means[:, :, width:], form.fixed_loadings)
    return -np.concatenate([fixed, means[:, :, :width]], axis=2)
