"""Gaussian markers whose log variance has a random intercept omega at most.

With e = y - X beta - Z b and W the precisions exp(-zeta), the log likelihood is

    constant - m omega / 2 - exp(-omega) e'We / 2.

The sum of squares is quadratic in b, so no array has both rows and nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._engine.likelihood.terms.base import AtNodes, Expansion, RowScores
from skjoint._engine.likelihood.terms.derivatives import Derivatives, Expectation, pairs
from skjoint._model.families import Curvature
from skjoint._model.linalg import (
    combine,
    dot,
    gram,
    join,
    matvec,
    outer,
    pack,
    product,
    row_forms,
    safe_exp,
    take,
    transpose,
    zeros,
)
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array


def _cross(linear: Array, quadratic: Array, of_terms: Array, of_squares: Array) -> Array:
    """Return E[h (1, z)'] between the coefficients and (b, omega).

    The scores are ``linear`` in exp(-omega) (1, b) for the mean's coefficients, and ``quadratic``
    in (1, b) for the variance's. The last two arguments are the moments of those terms.
    """
    (n, p, size), width = linear.shape, of_terms.shape[2]
    cross = zeros(n, p + quadratic.shape[1], size, width)
    cross[:, :p, :-1] = -linear[:, :, 1:, None] * of_terms[:, None, :1]
    for j in range(1, size):
        cross[:, p:, j - 1] = -2 * product(quadratic[:, :, j * size : (j + 1) * size], of_terms)
    cross[:, :p, -1] = product(linear, of_terms)
    cross[:, p:, -1] = product(quadratic, of_squares.reshape(n, size**2, width))
    return cross


@dataclass(frozen=True)
class SumOfSquares:
    """e'We = squares - 2 cross'b + b'(products)b, in a marker's mean effects b."""

    data: MarkerBlock
    residual: Array  # (subjects, rows): e at b = 0
    precision: Array
    constant: Array
    squares: Array
    cross: Array  # Z'We at b = 0
    products: Array  # Z'WZ

    @classmethod
    def of(cls, data: MarkerBlock, fixed: Array) -> "SumOfSquares":
        eta, zeta = (combine(design, fixed[span]) for span, design in data.fixed)
        residual = data.y - eta
        precision = safe_exp(-(zeta[:, :1] if data.has_steady_dispersion else zeta)) * data.present
        if "offset" in data.given:
            residual -= data.given["offset"]
        design = data.random[0][1]
        weighted = precision * residual
        constant = data.constant - 0.5 * zeta.sum(axis=1)
        sums = dot(weighted, residual), matvec(design, weighted), gram(design, precision, design)
        return cls(data, residual, precision, constant, *sums)

    @property
    def effects(self) -> slice:
        return self.data.random[0][0]

    def slopes(self, scale: Array | float, mean: Array, covariance: Array) -> list[Array]:
        """Return E[exp(-omega) W e] and E[exp(-omega) W e^2 - 1] / 2 for each row.

        ``scale`` is E[exp(-omega)]; the moments of b are those under weights exp(-omega).
        """
        design = self.data.random[0][1]
        precision = self.precision * scale
        residuals = self.residual - combine(design, mean)
        squares = residuals**2 + row_forms(design, covariance, design)
        return [precision * residuals, 0.5 * (precision * squares - 1)]

    def information(self, scale: Array | float, b: Array) -> Curvature:
        precision = self.precision * scale
        residuals = self.residual - combine(self.data.random[0][1], b)
        return {(0, 0): precision, (1, 1): 0.5 * precision * residuals**2}

    @cached_property
    def _residuals(self) -> Array:
        """The (subjects, 1 + effects, rows) coefficients of e in (1, b)."""
        return join([self.residual[:, None], -self.data.random[0][1]], 1)

    def _in_own(self, of_squares: Array, total: WeightedSum) -> Array:
        """Return E[h] in the coefficients, given E[exp(-omega) (1, b) (1, b)']."""
        (_, x), (_, w), residuals = *self.data.fixed, self._residuals
        in_mean = total.gram(x, self.precision * of_squares[:, 0, :1], x)
        mixed = total.gram(x, self.precision * combine(residuals, of_squares[:, 0]), w)
        squares = row_forms(residuals, of_squares, residuals)
        in_dispersion = total.gram(w, self.precision * squares / 2, w)
        return np.block([[in_mean, mixed], [mixed.T, in_dispersion]])

    def derivatives(self, marker: MarkerStructure, over: Expectation) -> Derivatives:
        """Work from sums over the rows, since each residual is linear in (1, b).

        With X the mean's design and V the log variance's, the scores are exp(-omega) X'We and
        exp(-omega) V'We^2 / 2. So a derivative in omega only changes their signs.
        """
        over = over.double  # the sum of squares is a small difference of large ones
        own, layout, has_omega = marker.effects, over.layout, marker.has_random_dispersion
        data, residuals = self.data, self._residuals
        (_, x), (_, w), z = *data.fixed, data.random[0][1]
        (n, n_nodes), p, k = over.weights.shape, x.shape[1], z.shape[1]
        effects = over.affine(over.frame[:, own])
        terms = layout.joined([layout.zeros(n, 1, n_nodes) + 1, effects[:, :k]])
        scaled = terms * np.exp(-effects[:, k:]) if has_omega else terms
        squares = pairs(scaled, terms)

        # The last rows of each are for the effects themselves.
        linear = gram(join([x, z], 1), self.precision, residuals)
        halves = 0.5 * join([w, data.present[:, None]], 1)
        quadratic = gram(halves, self.precision, pairs(residuals, residuals))
        in_mean, in_dispersion = over.times(linear, scaled), over.times(quadratic, squares)
        scores = layout.joined([in_mean[:, :p], in_dispersion[:, :-1]])
        gradient, in_channels = in_mean[:, p:], layout.of(self.products)[..., None]
        if has_omega:
            half_squares, in_b = in_dispersion[:, -1], gradient
            in_scale = half_squares - 0.5 * data.present.sum(axis=1)[:, None]
            gradient = layout.joined([in_b, in_scale[:, None]])
            products, in_channels = in_channels, layout.zeros(n, k + 1, k + 1, n_nodes)
            in_channels[:, :k, :k] = products * scaled[:, :1, None]
            in_channels[:, :k, k] = in_channels[:, k, :k] = in_b
            in_channels[:, k, k] = half_squares

        moments = pack(over.moments(squares)).reshape(n, k + 1, k + 1, -1)
        of_squares = moments.copy(order="K")
        of_squares[:, 1:, 1:, 0] += over.closed[:, own, own][:, :k, :k]
        cross = _cross(linear[:, :p], quadratic[:, :-1], moments[:, 0], of_squares)
        cross = layout.of(cross[:, :, : gradient.shape[1]])
        in_own = self._in_own(of_squares[..., 0], over.total)
        return Derivatives(scores, gradient, in_own, cross, in_channels)


@dataclass(frozen=True)
class RandomVarianceTerm:
    """The ``Term`` of a Gaussian marker with omega, which is the last of its effects."""

    sums: SumOfSquares
    count: Array  # m, the number of measurements
    factor: Array  # from u to (b, omega)

    def expand(self, u: Array) -> Expansion:
        sums = self.sums
        effects = matvec(self.factor, u)
        b = effects[:, :-1]
        omega = effects[:, -1]
        k = len(self.factor) - 1
        scale = safe_exp(-omega)
        in_b = sums.cross - matvec(sums.products, b)
        half_squares = 0.5 * scale * np.maximum(sums.squares - dot(b, sums.cross + in_b), 0)
        in_b *= scale[:, None]
        curvature, coupling = zeros(len(b), k + 1, k + 1), zeros(len(b), k + 1, k + 1)
        curvature[:, :k, :k] = scale[:, None, None] * sums.products
        curvature[:, k, k] = half_squares
        coupling[:, :k, k] = coupling[:, k, :k] = in_b
        value = sums.constant - half_squares - 0.5 * self.count * omega
        gradient = join([in_b, (half_squares - 0.5 * self.count)[:, None]], 1)
        return Expansion(value, gradient, curvature, coupling).through(self.factor)

    def along(self, frame: Array) -> "RandomVarianceIntegrand":
        sums = self.sums
        effects = product(self.factor, frame)
        b, log_scale = effects[:, :-1], -effects[:, -1]
        gradients = -product(sums.products, b)
        squares, linear = -product(transpose(b), gradients), combine(b, sums.cross)
        squares[:, 0] -= linear
        squares[:, :, 0] -= linear
        squares[:, 0, 0] += sums.squares
        gradients[:, :, 0] += sums.cross
        linear = 0.5 * self.count[:, None] * log_scale
        linear[:, 0] += sums.constant
        return RandomVarianceIntegrand(self, b, log_scale, gradients, -0.5 * squares, linear)


@dataclass(frozen=True)
class RandomVarianceIntegrand:
    """Its moments are those of exp(-omega) (1, z), and last of -exp(-omega) e'We / 2."""

    term: RandomVarianceTerm
    # As affine maps of z: b, -omega and Z'We. Then -e'We / 2 as a quadratic form.
    effects: Array
    log_scale: Array
    gradients: Array
    form: Array
    linear: Array
    n_rows = 3

    def allows_single(self, subjects: slice | Array) -> bool:
        scales, counts = take(self.log_scale, subjects), self.term.count[subjects]
        return bool(np.abs(scales).max() < 10 and counts.max() < 1000)

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes:
        scales = safe_exp(nodes.affine(take(self.log_scale, subjects)[:, None])[:, 0])
        values = nodes.quadratic(take(self.form, subjects))
        values.clip(-np.inf, 0, out=values)  # a huge precision would magnify rounding above zero
        values *= scales

        def moments(weights: Array) -> Array:
            scaled = nodes.second_moments(np.multiply(scales, weights, out=scales))
            return join([scaled, nodes.moments(values[:, None], weights)], 1)

        return AtNodes(values, moments)

    def normal_moments(self, order: int) -> Array:
        """Weighting a normal by exp(-omega) shifts its mean and leaves its covariance."""
        shift = self.log_scale[:, 1:]
        mass = safe_exp(self.log_scale[:, 0] + 0.5 * dot(shift, shift))
        centre = join([np.ones((len(shift), 1)), shift], 1)
        scaled = outer(centre, centre)
        scaled[:, 1:, 1:] += np.eye(shift.shape[1])
        scaled *= mass[:, None, None]
        values = np.einsum("nij,nij->n", self.form, scaled)[:, None] * centre
        values[:, 1:] += 2 * mass[:, None] * matvec(self.form, centre)[:, 1:]
        return join([scaled, values[:, None]], 1)

    def gradient(self, moments: Array, of_points: Array) -> Array:
        in_scale = -moments[:, -1] - 0.5 * self.term.count[:, None] * of_points
        in_effects = join([product(self.gradients, moments[:, :-1]), in_scale[:, None]], 1)
        return product(self.term.factor.T, in_effects)

    def row_scores(self, moments: Array, mode: Array) -> RowScores:
        mass = moments[:, :1, 0]
        centre = moments[:, 0] / mass
        scatter = moments[:, :-1] / mass[:, :, None] - outer(centre, centre)
        covariance = product(self.effects, product(scatter, transpose(self.effects)))
        sums, at_mode = self.term.sums, matvec(self.term.factor, mode)
        return RowScores(
            sums.slopes(mass, matvec(self.effects, centre), covariance),
            sums.information(safe_exp(-at_mode[:, -1:]), at_mode[:, :-1]),
        )

    def derivatives(self, marker: MarkerStructure, over: Expectation) -> Derivatives:
        return self.term.sums.derivatives(marker, over)
