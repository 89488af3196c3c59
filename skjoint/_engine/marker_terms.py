"""A marker's factor of the likelihood, and its scores."""

from abc import ABC, abstractmethod

import numpy as np

from skjoint._engine.blocks import MarkerBlock
from skjoint._engine.nodes import Nodes, hermite
from skjoint._engine.terms import Expansion, WeightedNodes
from skjoint._model.families import safe_exp
from skjoint._model.linalg import (
    combine,
    copy,
    dot,
    gram,
    join,
    matvec,
    outer,
    product,
    total_gram,
    transpose,
    zeros,
)
from skjoint._model.parameters import MarkerStructure
from skjoint._typing import Array


def _row_forms(left: Array, matrices: Array, right: Array) -> Array:
    """Return ``left' matrix right`` for each row of two designs."""
    return np.einsum("nkr,nkr->nr", left, product(matrices, right), order="F")


class MarkerTerm(ABC):
    """The ``Term`` of one marker in one block."""

    def __init__(self, marker: MarkerStructure, data: MarkerBlock, fixed: Array) -> None:
        self.marker, self.data, self.effects = marker, data, marker.effects
        self.n_mean = data.mean_random.shape[1]
        self.eta = combine(data.mean_fixed, fixed[marker.mean])
        self.zeta = combine(data.dispersion_fixed, fixed[marker.dispersion])

    @abstractmethod
    def expand(self, b: Array) -> Expansion: ...

    @abstractmethod
    def at_nodes(self, frame: Array, nodes: Nodes) -> Array: ...

    @abstractmethod
    def gradient_moments(self, posterior: WeightedNodes) -> Array: ...

    @abstractmethod
    def _row_scores(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Return each row's expected derivatives in the two predictors."""

    @abstractmethod
    def _row_curvatures(self) -> tuple[Array, Array]:
        """Return each row's curvature in the two predictors, where last expanded."""

    def scores(self, mean: Array, covariance: Array) -> Array:
        """Return each subject's score for this marker's fixed effects."""
        d_eta, d_zeta = self._row_scores(mean, covariance)
        data = self.data
        return join([matvec(data.mean_fixed, d_eta), matvec(data.dispersion_fixed, d_zeta)], 1)

    def add_information(self, information: Array, cross: Array) -> None:
        """Add the curvature in the fixed effects, and between them and the random effects."""
        marker, data = self.marker, self.data
        in_mean, in_dispersion = self._row_curvatures()
        for fixed, effects, design, random, weights in (
            (marker.mean, marker.mean_effects, data.mean_fixed, data.mean_random, in_mean),
            (
                marker.dispersion,
                marker.dispersion_effects,
                data.dispersion_fixed,
                data.dispersion_random,
                in_dispersion,
            ),
        ):
            if design.shape[1]:
                information[fixed, fixed] += total_gram(design, weights)
                if random.shape[1]:
                    cross[:, fixed, effects] += gram(design, weights, random)


class GaussianTerm(MarkerTerm):
    """A Gaussian marker whose log variance has a random intercept at most.

    Its sum of squares is quadratic in the mean effects, so no array has both rows and nodes.
    """

    def __init__(self, marker: MarkerStructure, data: MarkerBlock, fixed: Array) -> None:
        super().__init__(marker, data, fixed)
        self.precision = safe_exp(-self.zeta) * data.present
        self.residual = data.y - self.eta
        self.products = gram(data.mean_random, self.precision, data.mean_random)
        self.count = data.present.sum(axis=1)
        self.constant = data.constant - 0.5 * self.zeta.sum(axis=1)
        self.shifts = marker.has_random_dispersion

    def expand(self, b: Array) -> Expansion:
        k, self.expanded_at = self.n_mean, b
        self.errors = self.residual - combine(self.data.mean_random, b[:, :k])
        weighted = self.precision * self.errors
        self.squares = dot(weighted, self.errors)
        self.pull = matvec(self.data.mean_random, weighted)
        if not self.shifts:
            return Expansion(self.constant - 0.5 * self.squares, self.pull, self.products)
        self.scale = scale = safe_exp(-b[:, k])
        half_squares, pull = 0.5 * scale * self.squares, scale[:, None] * self.pull
        curvature, coupling = zeros(len(b), k + 1, k + 1), zeros(len(b), k + 1, k + 1)
        curvature[:, :k, :k] = scale[:, None, None] * self.products
        curvature[:, k, k] = half_squares
        coupling[:, :k, k] = coupling[:, k, :k] = pull
        value = self.constant - half_squares - 0.5 * self.count * b[:, k]
        gradient = join([pull, (half_squares - 0.5 * self.count)[:, None]], 1)
        return Expansion(value, gradient, curvature, coupling)

    def at_nodes(self, frame: Array, nodes: Nodes) -> Array:
        k = self.n_mean
        # The pull and the sum of squares as affine and quadratic maps of the points.
        self.spread = spread = copy(frame[:, :k])
        spread[:, :, 0] -= self.expanded_at[:, :k]
        self.pulls = -product(self.products, spread)
        self.form = -product(transpose(spread), self.pulls)
        linear = combine(spread, self.pull)
        self.form[:, 0] -= linear
        self.form[:, :, 0] -= linear
        self.form[:, 0, 0] += self.squares
        self.pulls[:, :, 0] += self.pull
        squares = nodes.quadratic(-0.5 * self.form)
        if self.shifts:
            log_scale = nodes.affine(-frame[:, k:])[:, 0]
            self.node_scales = safe_exp(log_scale)
            squares *= self.node_scales
            self.node_squares = squares
            log_scale *= 0.5 * self.count[:, None]
            squares = np.add(log_scale, squares, out=log_scale)
        squares += self.constant[:, None]
        return squares

    def gradient_moments(self, posterior: WeightedNodes) -> Array:
        k, self.tilted_errors = self.n_mean, self.errors
        if not self.shifts:
            self.moments = posterior.moments
            return product(self.pulls, posterior.moments)
        shared = posterior.shared[:, self.effects, self.effects]
        self.shared = shared[:, :k, :k]
        nodes = posterior.nodes
        self.moments = nodes.second_moments(posterior.weights * self.node_scales)
        if nodes.n_dimensions:
            halves = nodes.moments(self.node_squares[:, None], posterior.weights)
        else:
            # Weighting a normal by exp(-omega) shifts its mean and leaves its covariance.
            shift = -shared[:, :k, k]
            self.moments = self.moments * safe_exp(0.5 * shared[:, k, k])[:, None, None]
            self.tilted_errors = errors = self.errors - combine(self.data.mean_random, shift)
            self.pulls = (self.pull - matvec(self.products, shift))[:, :, None]
            squares = dot(self.precision * errors, errors)
            squares += np.einsum("nij,nij->n", self.products, self.shared)
            halves = -0.5 * squares[:, None, None] * self.moments
        in_scale = -halves - 0.5 * self.count[:, None, None] * posterior.moments[:, :1]
        return join([product(self.pulls, self.moments), in_scale], 1)

    def _row_scores(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        design, mass = self.data.mean_random, self.moments[:, :1, 0]
        centre = self.moments[:, :, 0] / mass
        errors = self.tilted_errors - combine(design, matvec(self.spread, centre))
        precision = self.precision * mass
        if self.shifts:
            scatter = self.moments / mass[:, :, None] - outer(centre, centre)
            covariance = (
                product(self.spread, product(scatter, transpose(self.spread))) + self.shared
            )
            squares = errors**2
        else:
            squares = (self.residual - combine(design, mean)) ** 2
        squares += _row_forms(design, covariance, design)
        return precision * errors, 0.5 * (precision * squares - 1)

    def _row_curvatures(self) -> tuple[Array, Array]:
        precision = self.precision * self.scale[:, None] if self.shifts else self.precision
        return precision, 0.5 * precision * self.errors**2


class GeneralTerm(MarkerTerm):
    """A marker of any family, evaluated row by row at every node."""

    def expand(self, b: Array) -> Expansion:
        k, data, family = self.n_mean, self.data, self.marker.family
        mean, dispersion = data.mean_random, data.dispersion_random
        self.eta_mode = eta = self.eta + combine(mean, b[:, :k])
        random_dispersion = self.marker.has_random_dispersion
        zeta = self.zeta + combine(dispersion, b[:, k:]) if random_dispersion else self.zeta
        self.zeta_mode = zeta
        density, d_eta, d_zeta = family.evaluate(data.y, eta, zeta)
        in_mean, mixed, in_dispersion = family.curvature(data.y, eta, zeta)
        self.curvatures = np.maximum(in_mean, 0), np.maximum(in_dispersion, 0)
        self.value = value = data.constant + dot(density, data.present)
        gradient, in_effects = matvec(mean, d_eta), gram(mean, self.curvatures[0], mean)
        if not random_dispersion:
            return Expansion(value, gradient, in_effects)
        curvature, coupling = zeros(*b.shape, b.shape[1]), zeros(*b.shape, b.shape[1])
        curvature[:, :k, :k] = in_effects
        curvature[:, k:, k:] = gram(dispersion, self.curvatures[1], dispersion)
        coupling[:, :k, k:] = gram(mean, mixed, dispersion)
        coupling[:, k:, :k] = transpose(coupling[:, :k, k:])
        # Give back what clipping the rows added, so that the two parts sum to the Hessian.
        coupling[:, k:, k:] = gram(dispersion, np.minimum(in_dispersion, 0), dispersion)
        gradient = join([gradient, matvec(dispersion, d_zeta)], 1)
        return Expansion(value, gradient, curvature, coupling)

    def at_nodes(self, frame: Array, nodes: Nodes) -> Array:
        if not nodes.n_dimensions:
            return self.value[:, None]
        k, data = self.n_mean, self.data

        def predictor(offset: Array, design: Array, part: Array) -> Array:
            coefficients = product(transpose(design), part)
            coefficients[:, :, 0] += offset
            return nodes.affine(coefficients)

        eta = predictor(self.eta, data.mean_random, frame[:, :k])
        zeta = self.zeta[:, :, None]
        if self.marker.has_random_dispersion:
            zeta = predictor(self.zeta, data.dispersion_random, frame[:, k:])
        density, *self.derivatives = self.marker.family.evaluate(data.y[:, :, None], eta, zeta)
        return nodes.total(density, data.present) + data.constant[:, None]

    def gradient_moments(self, posterior: WeightedNodes) -> Array:
        used = 2 if self.marker.family.has_dispersion else 1
        if posterior.nodes.n_dimensions:
            moments = [
                posterior.nodes.moments(values, posterior.weights)
                for values in self.derivatives[:used]
            ]
            del self.derivatives
        else:
            moments = self._row_quadrature(posterior)[:used]
        self.expected = moments[0][:, :, 0], moments[-1][:, :, 0]
        data = self.data
        return join(
            [product(data.mean_random, moments[0]), product(data.dispersion_random, moments[-1])], 1
        )

    def _row_quadrature(self, posterior: WeightedNodes) -> list[Array]:
        """Average the derivatives over the normal distribution of each row's predictors."""
        k, data = self.n_mean, self.data
        shared = posterior.shared[:, self.effects, self.effects]
        mean, dispersion = data.mean_random, data.dispersion_random
        z, weights = hermite(posterior.row_order, 1 + self.marker.has_random_dispersion)
        points = np.vstack([np.ones_like(weights), z])
        deviation = np.sqrt(np.maximum(_row_forms(mean, shared[:, :k, :k], mean), 1e-300))
        eta = product(join([self.eta_mode[:, :, None], deviation[:, :, None]], 2), points[:2])
        zeta = self.zeta_mode[:, :, None]
        if self.marker.has_random_dispersion:
            along = _row_forms(mean, shared[:, :k, k:], dispersion) / deviation
            variance = _row_forms(dispersion, shared[:, k:, k:], dispersion)
            across = np.sqrt(np.maximum(variance - along**2, 0))
            zeta = product(join([zeta, along[:, :, None], across[:, :, None]], 2), points)
        derivatives = self.marker.family.evaluate(data.y[:, :, None], eta, zeta)[1:]
        return [product(values, weights[:, None]) for values in derivatives if values.ndim]

    def _row_scores(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        return self.expected

    def _row_curvatures(self) -> tuple[Array, Array]:
        return self.curvatures


def marker_term(marker: MarkerStructure, data: MarkerBlock, fixed: Array) -> MarkerTerm:
    """Return the cheapest term that is exact for this marker."""
    return (GaussianTerm if marker.reduces_to_sums else GeneralTerm)(marker, data, fixed)
