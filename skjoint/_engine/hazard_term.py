"""The event time's factor of the likelihood, and its scores."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.blocks import HazardBlock
from skjoint._engine.nodes import Nodes
from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms import Expansion, WeightedNodes
from skjoint._model.families import EXPONENT_LIMIT, safe_exp
from skjoint._model.hazard import by_cause, log_relative_hazard
from skjoint._model.linalg import (
    combine,
    dot,
    gram,
    join,
    matvec,
    pack,
    product,
    total_gram,
    transpose,
    zeros,
)
from skjoint._typing import Array


class HazardMoments(NamedTuple):
    """Posterior expectations over *features*: covariates, association terms, fixed columns."""

    at_points: Array  # (subjects, causes, 1 + features, points): relative hazard, then times each
    scores: Array  # (subjects, causes, features), with the baseline held fixed


class HazardTerm:
    """The ``Term`` of the event time. Its rows are the grid points of each cause in turn."""

    effects = slice(None)

    def __init__(self, form: StandardForm, data: HazardBlock) -> None:
        self.form, self.data = form, data
        self.weights = data.weights(form.cumulative_weights)
        n, causes, size = self.weights.shape
        self.row_weights = self.weights.reshape(n, causes * size)
        offset, loadings = log_relative_hazard(form.structure, form.parameters, data.points)
        self.offset = pack(np.broadcast_to(pack(offset), self.weights.shape)).reshape(
            n, causes * size
        )
        self.loadings = pack(loadings).reshape(*loadings.shape[:2], causes * size)
        offset, loadings = log_relative_hazard(form.structure, form.parameters, data.at_end)
        self.event_offset = (offset[:, :, 0] * data.causes).sum(axis=1)
        self.event_loadings = matvec(pack(loadings[..., 0]), data.causes)

    def expand(self, b: Array) -> Expansion:
        self.at_mode = safe_exp(self.offset + combine(self.loadings, b))
        self.increments = increments = self.row_weights * self.at_mode
        # Interpolation fails only where the hazard is very steep, and may then turn it negative.
        cumulative = np.abs(increments.sum(axis=1))
        self.value = self.event_offset + dot(self.event_loadings, b) - cumulative
        gradient = self.event_loadings - matvec(self.loadings, increments)
        return Expansion(self.value, gradient, gram(self.loadings, increments, self.loadings))

    def at_nodes(self, frame: Array, nodes: Nodes) -> Array:
        if not nodes.n_dimensions:
            return self.value[:, None]
        self.coefficients = product(transpose(self.loadings), frame)
        self.coefficients[:, :, 0] += self.offset
        relative = nodes.affine(self.coefficients)
        np.minimum(relative, EXPONENT_LIMIT, out=relative)
        self.relative = np.exp(relative, out=relative)
        at_event = combine(frame, self.event_loadings)
        at_event[:, 0] += self.event_offset
        cumulative = np.abs(nodes.total(self.relative, self.row_weights))
        return nodes.affine(at_event[:, None])[:, 0] - cumulative

    def gradient_moments(self, posterior: WeightedNodes) -> Array:
        if posterior.nodes.n_dimensions:
            self.tilted = posterior.nodes.moments(self.relative, posterior.weights)
            del self.relative
        else:
            # Under a normal the mean of an exponential is known, and so is the shift it causes.
            self.shifts = product(posterior.shared, self.loadings)
            variance = (self.shifts * self.loadings).sum(axis=1)
            self.tilted = (self.at_mode * safe_exp(0.5 * variance))[:, :, None]
        pull = product(self.loadings, self.tilted * self.row_weights[:, :, None])
        return self.event_loadings[:, :, None] * posterior.moments[:, :1] - pull

    def cumulative_hazards(self) -> Array:
        """Return the posterior mean of each subject's cumulative hazard for each cause."""
        return (self.tilted[:, :, 0].reshape(self.weights.shape) * self.weights).sum(axis=2)

    def moments(self, posterior: WeightedNodes, mean: Array, drift: Array) -> HazardMoments:
        """Return the expectations behind the scores, for nodes moved by ``drift``."""
        structure, points = self.form.structure, self.data.points
        n, causes, size = self.weights.shape
        n_terms, n_columns, n_effects = structure.random_loadings.shape
        loadings = structure.random_loadings.reshape(n_terms * n_columns, n_effects)
        frame = posterior.moved_frame(drift)
        tilted = transpose(self.tilted)
        if posterior.nodes.n_dimensions:
            moved = matvec(self.coefficients[:, :, 1:], drift)
            tilted = tilted * np.exp(np.clip(moved, -1, 1))[:, None]
            in_columns = product(product(loadings, frame), tilted)
        else:
            in_columns = product(loadings, frame + self.shifts) * tilted
        relative = tilted[:, 0].reshape(n, causes, 1, size)

        first = 1 + structure.n_covariates
        at_points = zeros(n, causes, first + n_terms + points.fixed.shape[1], size)
        at_points[:, :, :1] = relative
        np.multiply(relative, points.covariates[:, None], out=at_points[:, :, 1:first])
        np.multiply(relative, points.fixed[:, None], out=at_points[:, :, first + n_terms :])
        association = at_points[:, :, first : first + n_terms]
        in_columns = in_columns.reshape(n, n_terms, n_columns, causes, size)
        random = np.broadcast_to(points.random, (n, n_columns, size))
        np.einsum("namcj,nmj->ncaj", in_columns, random, out=association)
        fixed_part = structure.fixed_loadings @ self.form.parameters.fixed
        if points.fixed.shape[1]:
            association += relative * product(fixed_part, points.fixed)[:, None]

        covariates, fixed, random = (
            np.broadcast_to(part[:, :, 0], (n, part.shape[1])) for part in self.data.at_end
        )
        in_columns = matvec(loadings, mean).reshape(n, n_terms, n_columns)
        association = matvec(in_columns, random) + matvec(fixed_part, fixed)
        at_end = join([covariates, association, fixed], 1)
        expected = np.einsum("ncfj,ncj->ncf", at_points[:, :, 1:], self.weights)
        return HazardMoments(at_points, self.data.causes[:, :, None] * at_end[:, None] - expected)

    def coefficient_information(self, at_points: Array, covariance: Array) -> tuple[Array, Array]:
        """Return each cause's expected curvature in its coefficients, in two parts.

        The first comes from the posterior means of the features, the second from their spread.
        """
        structure, random = self.form.structure, self.data.points.random
        n, causes, _ = self.weights.shape
        size, first = structure.in_hazard.shape[1], structure.n_covariates
        loadings = structure.random_loadings
        _, n_columns, n_effects = loadings.shape
        from_means, from_spread = np.zeros((2, causes, size, size))
        for cause in range(causes):
            relative, weights = at_points[:, cause, 0], self.weights[:, cause]
            features = at_points[:, cause, 1 : 1 + size]
            from_means[cause] = total_gram(features, weights / np.maximum(relative, 1e-200))
            products = gram(random, weights * relative, random).reshape(n, n_columns**2)
            joint = np.dot(products.T, covariance.reshape(n, n_effects**2))
            joint = joint.reshape(n_columns, n_columns, n_effects, n_effects)
            half = np.einsum("amk,mnkl->anl", loadings, joint)
            from_spread[cause, first:, first:] = np.einsum("anl,bnl->ab", half, loadings)
        return from_means, from_spread

    def add_information(self, information: Array, cross: Array) -> None:
        """Add the curvature in the fixed effects, which reach the hazard through a value."""
        if self.data.points.fixed.shape[1]:
            design = by_cause(self.form.fixed_loadings, self.data.points.fixed)
            design = design.reshape(*design.shape[:2], self.increments.shape[1])
            information += total_gram(design, self.increments)
            cross += gram(design, self.increments, self.loadings)
