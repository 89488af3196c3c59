"""The posterior of the random effects in one block. Fitting and prediction both start here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.blocks import Block
from skjoint._engine.mode import Mode, find_mode
from skjoint._engine.nodes import ModeRule, Nodes, Rule, pieces
from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms.base import Integrand, MarkerIntegrand
from skjoint._engine.terms.closed_form import ClosedForm
from skjoint._engine.terms.funnel import Funnel
from skjoint._engine.terms.gaussian import RandomVarianceTerm, SumOfSquares
from skjoint._engine.terms.general import GeneralTerm
from skjoint._engine.terms.hazard import HazardIntegrand, HazardTerm
from skjoint._model.linalg import (
    congruence,
    join,
    log_determinant,
    matvec,
    outer,
    pack,
    product,
    take,
    transpose,
    zeros,
)
from skjoint._typing import Array

TIGHT = 1e-7  # posterior deviations from the mode
_ROUGH = 0.3
_PIECE = 2**20  # array elements at the nodes, few enough to stay in the cache


@dataclass(frozen=True)
class Placement:
    """Where a block's nodes go, u = frame @ (1, z), and the log posterior as a function of z.

    The two dicts are keyed by a marker's position.
    """

    form: StandardForm
    block: Block
    mode: Mode
    closed: ClosedForm
    conjugate: dict[int, SumOfSquares]
    markers: dict[int, MarkerIntegrand]
    hazard: HazardIntegrand
    open_frame: Array  # (subjects, dimensions, 1 + dimensions)
    quadratic: Array  # all that is at most quadratic, as a form in (1, z) that is 0 at z = 0
    constant: Array  # what was taken off it, and the log of the volume of z
    closed_gradient: Array  # that of the closed form in u, as a map of z

    @property
    def integrands(self) -> list[Integrand]:
        return [*self.markers.values(), self.hazard]

    @cached_property
    def standard_frame(self) -> Array:
        """The mean of all of u given z."""
        frame = self.closed.extend(self.open_frame)
        frame[:, : self.form.n_closed, 0] += self.closed.centre
        return frame

    @cached_property
    def frame(self) -> Array:
        """The mean of b given z."""
        return product(self.form.factor, self.standard_frame)


def place_nodes(
    block: Block, form: StandardForm, start: Array | None = None, tolerance: float = TIGHT
) -> Placement:
    """Find each subject's mode, from ``b = start``, and centre and scale z by it."""
    fixed, factor = form.parameters.fixed, form.open_factor
    conjugate, funnels = {}, []
    terms: dict[int, RandomVarianceTerm | GeneralTerm] = {}
    for at, (marker, data) in enumerate(zip(form.structure.markers, block.markers, strict=True)):
        products = None
        if marker.is_conjugate:
            conjugate[at] = SumOfSquares.of(data, fixed)
        elif marker.reduces_to_sums:
            sums, count = SumOfSquares.of(data, fixed), data.present.sum(axis=1)
            terms[at], products = (
                RandomVarianceTerm(sums, count, factor[marker.effects]),
                sums.products,
            )
        else:
            terms[at] = GeneralTerm.of(marker, data, fixed, factor)
        if Funnel.applies_to(marker):
            funnels.append(Funnel.of(marker, data, form, products))
    closed = ClosedForm.of(conjugate.values(), form, len(block))
    hazard = HazardTerm.of(form, block.hazard)
    if start is None:
        # At b = 0 a steep hazard can be astronomic; the markers' own mode is far nearer.
        origin = zeros(len(block), factor.shape[1])
        u = find_mode([closed, *terms.values(), *funnels], origin, _ROUGH).u
    else:
        u = matvec(form.inverse_factor[form.n_closed :], start)
    mode = find_mode([closed, *terms.values(), *funnels, hazard], u, tolerance)

    frame = join([(mode.u + mode.last_step)[:, :, None], mode.root], 2)
    markers: dict[int, MarkerIntegrand] = {at: term.along(frame) for at, term in terms.items()}
    events, (quadratic, gradient) = hazard.along(frame), closed.along(frame)
    quadratic[:, 0] += sum((marker.linear for marker in markers.values()), events.linear)
    constant = quadratic[:, 0, 0] + log_determinant(mode.root)
    quadratic[:, 0, 0] = 0
    return Placement(
        form, block, mode, closed, conjugate, markers, events, frame, quadratic, constant, gradient
    )


class Weighed(NamedTuple):
    """The posterior at the nodes of some subjects."""

    log_likelihood: Array
    weights: Array  # (subjects, nodes), summing to one
    moments: list[Array]  # of (1, z), and then each integrand's


def weigh(
    placed: Placement, subjects: slice | Array, nodes: Nodes, single: bool = False
) -> Weighed:
    """Return L = sum_k w_k p(y, T, u(z_k)) / phi(z_k), and the terms' shares of it.

    With ``single``, whatever allows it is computed in single precision.
    """
    common = nodes.single if single else nodes.double
    weights = common.quadratic(take(placed.quadratic, subjects))
    weights += common.log_weights
    log_likelihood, parts = placed.constant[subjects].copy(), []
    for integrand in placed.integrands:
        part = integrand.at(subjects, common if integrand.allows_single else nodes.double)
        values = part.log_values
        if values.dtype != weights.dtype:  # they may be far from zero
            level = values.max(axis=1)
            values, log_likelihood = values - level[:, None], log_likelihood + level
        weights += values
        parts.append(part)
    peak = weights.max(axis=1, keepdims=True)
    weights -= peak
    # Denormal weights would slow every later product many times over.
    floor = -60 if single else -400
    is_possible = weights > floor
    np.exp(np.maximum(weights, floor, out=weights), out=weights)
    weights *= is_possible
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    log_likelihood += peak[:, 0] + np.log(total[:, 0])
    moments = [common.second_moments(weights), *(part.moments(weights) for part in parts)]
    return Weighed(log_likelihood, weights, moments)


@dataclass(frozen=True)
class Posterior:
    """A block's likelihoods, and the posterior means that its scores need."""

    placed: Placement
    is_normal: bool  # whether it was taken to be, as in Laplace's approximation
    log_likelihood: Array
    of_points: Array  # (subjects, 1 + dimensions) mean of (1, z) under the rule
    marker_moments: dict[int, Array]
    hazard_moments: Array  # for nodes that are moved by the drift
    gradient: Array  # the rule's E[g] in u, whose true value is zero
    errors: Array  # (subjects, dimensions, 1 + dimensions): the rule's in Stein's identities
    mean: Array  # of b
    covariance: Array
    excess: Array  # E[u u'] - I, the covariance's score in standard coordinates

    @cached_property
    def moved_frame(self) -> Array:
        """The mean of b given z, once the nodes are moved to make E[g] zero."""
        frame = self.placed.frame.copy(order="K")
        frame[:, :, 0] += matvec(frame[:, :, 1:], self.errors[:, :, 0])
        return frame

    def moments_of(self, combinations: Array) -> tuple[Array, Array]:
        """Return the (subjects, k) means and variances of (k, effects) combinations of b."""
        variances = np.einsum("nak,ak->na", product(combinations, self.covariance), combinations)
        return self.mean @ combinations.T, variances


def summarise(
    placed: Placement, log_likelihood: Array, moments: list[Array], is_normal: bool = False
) -> Posterior:
    """Find the posterior moments, corrected by Stein's identities.

    With g the gradient of the log posterior in z, the truth has E[g] = 0 and E[g z'] = -I. Adding
    the rule's errors in these to its moments cancels all of its error for a normal posterior,
    and most of it otherwise.
    """
    form, frame, root = placed.form, placed.standard_frame, placed.mode.root
    second, *own = moments
    gradients = product(placed.closed_gradient, second)
    for integrand, values in zip(placed.integrands, own, strict=True):
        gradients += integrand.gradient(values, second[:, 0])
    errors = product(transpose(root), gradients)
    errors[:, :, 1:] += np.eye(root.shape[1])
    if is_normal:
        errors[:] = 0
    centre = second[:, 1:, 0] + errors[:, :, 0]
    scatter = second[:, 1:, 1:] + errors[:, :, 1:] - outer(centre, centre)
    spread, closed, k = frame[:, :, 1:], placed.closed.root, form.n_closed
    mean = frame[:, :, 0] + matvec(spread, centre)
    covariance = product(spread, product(scatter, transpose(spread)))
    covariance[:, :k, :k] += product(closed, transpose(closed))
    excess = covariance + outer(mean, mean)
    excess -= np.eye(mean.shape[1])
    return Posterior(
        placed,
        is_normal,
        log_likelihood,
        second[:, 0],
        dict(zip(placed.markers, own, strict=False)),
        placed.hazard.relative_moments(own[-1], errors[:, :, 0]),
        gradients[:, :, 0],
        errors,
        matvec(form.factor, mean),
        congruence(0.5 * (covariance + transpose(covariance)), form.factor.T),
        excess,
    )


def integrate(placed: Placement, rule: Rule, single: bool = False) -> Posterior:
    """Integrate the open effects out, a few subjects at a time."""
    n = len(placed.block)
    if isinstance(rule, ModeRule):
        log_likelihood = weigh(placed, slice(None), rule.nodes(slice(0, n))).log_likelihood
        moments = [zeros(n, *placed.quadratic.shape[1:]) + np.eye(1 + rule.n_dimensions)]
        moments += [integrand.normal_moments(rule.row_order) for integrand in placed.integrands]
        return summarise(placed, log_likelihood, moments, is_normal=True)
    rows = 4 + sum(integrand.n_rows for integrand in placed.integrands)
    log_likelihood, moments = np.empty(n), []
    for own, nodes in pieces(rule, placed.block.subjects, _PIECE // rows):
        piece = weigh(placed, own, nodes, single)
        moments = moments or [zeros(n, *part.shape[1:]) for part in piece.moments]
        log_likelihood[own] = piece.log_likelihood
        for whole, part in zip(moments, piece.moments, strict=True):
            whole[own] = part
    return summarise(placed, log_likelihood, moments)


@dataclass(frozen=True)
class WeightedNodes:
    """A posterior with its nodes kept, to average any function of b over."""

    posterior: Posterior
    nodes: Nodes
    weights: Array

    @classmethod
    def of(cls, placed: Placement, rule: Rule) -> "WeightedNodes":
        nodes = rule.nodes(placed.block.subjects)
        log_likelihood, weights, moments = weigh(placed, slice(None), nodes)
        moments = [pack(part.astype(float, copy=False)) for part in moments]
        return cls(summarise(placed, log_likelihood, moments), nodes, weights)

    def effects(self) -> Array:
        """Return (subjects, effects, nodes) values of b, with the closed effects at their mean."""
        return np.ascontiguousarray(self.posterior.moved_frame) @ self.nodes.points

    def draw_independently(self, rng: np.random.Generator) -> Array:
        """Draw (subjects, effects) values of b, every subject with numbers of its own."""
        n, placed = len(self.weights), self.posterior.placed
        chosen = (np.cumsum(self.weights, axis=1)[:, :-1] < rng.random((n, 1))).sum(axis=1)
        n_closed = placed.form.n_closed
        noise = placed.closed.root @ rng.standard_normal((n, n_closed, 1))
        closed = (placed.form.factor[:, :n_closed] @ noise)[:, :, 0]
        return np.asarray(self.effects()[np.arange(n), :, chosen] + closed)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw (subjects, effects, size) values of b, every subject with the same numbers."""
        uniforms = (np.arange(size) + rng.random()) / size
        below = np.cumsum(self.weights, axis=1)[:, :-1, None] < uniforms
        nodes = np.take_along_axis(self.effects(), below.sum(axis=1)[:, None], axis=2)
        form, closed = self.posterior.placed.form, self.posterior.placed.closed.root
        noise = closed @ rng.standard_normal((form.n_closed, size))
        return nodes + form.factor[:, : form.n_closed] @ noise
