"""The posterior of the random effects in one block. Fitting and prediction both start here."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.nesting import nested
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.placement import Placement
from skjoint._engine.likelihood.rules import ModeRule, Rule
from skjoint._engine.likelihood.terms.base import AtNodes
from skjoint._engine.likelihood.terms.hazard import HazardMeans
from skjoint._model.linalg import congruence, matvec, outer, pack, product, take, transpose, zeros
from skjoint._typing import Array

_PIECE = 2**21  # array elements at the nodes, few enough to stay in the cache
# A rule that reaches _FAR posterior deviations can leave the range in which a family's arithmetic
# holds. Its nodes get no weight beyond _INCREDIBLE prior deviations from the mode.
_FAR, _INCREDIBLE = 40, 12
# Thousands of nodes with less weight move no standard error by 0.01%. Giving each subject its own
# nodes pays if they are then under the second share of all.
_WEIGHTLESS, _WORTH_SELECTING = 1e-10, 0.8

# Some subjects of a block, and the rule that they share.
Group = tuple[slice | Array, Rule]


class Weighed(NamedTuple):
    """The posterior at the nodes of some subjects."""

    nodes: Nodes
    log_likelihood: Array
    weights: Array  # (subjects, nodes), summing to one
    parts: list[AtNodes]

    def moments(self) -> list[Array]:
        """Return those of (1, z), and then each integrand's. This uses up the parts."""
        own = (part.moments(self.weights) for part in self.parts)
        return [self.nodes.second_moments(self.weights), *own]

    def with_weight(self) -> tuple[Array, Array]:
        """Return the points and their weights, without the weightless ones if those are many."""
        points, weights = self.nodes.points, self.weights
        is_weightless = weights < _WEIGHTLESS
        n_kept = weights.shape[1] - is_weightless.sum(axis=1).min()
        if n_kept > _WORTH_SELECTING * weights.shape[1]:
            return points, weights
        kept = np.argsort(is_weightless, axis=1, kind="stable")[:, :n_kept]
        return np.take_along_axis(points, kept[:, None], 2), np.take_along_axis(weights, kept, 1)


def weigh(
    placed: Placement, subjects: slice | Array, nodes: Nodes, single: bool = False
) -> Weighed:
    """Return L = sum_k w_k p(y, T, u(z_k)) / phi(z_k), and the terms' shares of it.

    With ``single``, whatever allows it is computed in single precision.
    """
    nests, reaches_far = placed.nests_for(nodes), len(nodes.points) == 1 and nodes.reach > _FAR
    common = nested(nests, subjects, nodes.single if single else nodes.double)
    nodes = common if nests else nodes
    if reaches_far:
        frame = take(placed.open_frame, subjects)
        is_credible = np.abs(common.affine(frame) - frame[:, :, :1]).max(axis=1) < _INCREDIBLE
        is_needed = is_credible.any(axis=0) | ~is_credible.any()
        nodes, common = nodes.selected(is_needed), common.selected(is_needed)
        is_credible = is_credible[:, is_needed]
    weights = common.quadratic(take(placed.quadratic, subjects))
    weights += common.log_weights
    log_likelihood = placed.constant[subjects].copy()
    parts = []
    for integrand in placed.integrands:
        part = integrand.at(
            subjects, common if single and integrand.allows_single(subjects) else nodes.double
        )
        values = part.log_values
        if reaches_far:
            values = np.where(is_credible, values, -np.inf)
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
    np.exp(weights.clip(floor, 0, out=weights), out=weights)
    weights *= is_possible
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    log_likelihood += peak[:, 0] + np.log(total[:, 0])
    return Weighed(common, log_likelihood, weights, parts)


@dataclass(frozen=True)
class Posterior:
    """A block's likelihoods, and the posterior means that its scores need."""

    placed: Placement
    log_likelihood: Array
    of_points: Array  # (subjects, 1 + dimensions) mean of (1, z) under the rule
    marker_moments: dict[int, Array]
    hazard: HazardMeans
    gradient: Array  # the rule's E[g] in u, whose true value is zero
    stein_errors: Array  # (subjects, dimensions, 1 + dimensions): the rule's in Stein's identities
    mean: Array  # of b
    covariance: Array
    excess: Array  # E[u u'] - I, the covariance's score in standard coordinates
    is_normal: bool = False  # whether it was taken to be, as in Laplace's approximation

    @cached_property
    def moved_frame(self) -> Array:
        """The mean of b given z, once the nodes are moved to make E[g] zero."""
        frame = self.placed.frame.copy(order="K")
        frame[:, :, 0] += matvec(frame[:, :, 1:], self.stein_errors[:, :, 0])
        return frame

    def moments_of(self, combinations: Array) -> tuple[Array, Array]:
        """Return the (subjects, k) means and variances of (k, effects) combinations of b."""
        variances = np.einsum("nak,ak->na", product(combinations, self.covariance), combinations)
        return self.mean @ combinations.T, variances


def stein_errors(placed: Placement, moments: list[Array]) -> tuple[Array, Array]:
    """Return a rule's E[g (1, z)'] for the gradient g in u, and its errors in Stein's identities.

    With g the gradient of the log posterior in z, the truth has E[g] = 0 and E[g z'] = -I.
    """
    second, *own = moments
    gradients = product(placed.closed_gradient, second)
    for integrand, values in zip(placed.integrands, own, strict=True):
        gradients += integrand.gradient(values, second[:, 0])
    errors = product(transpose(placed.open_frame[:, :, 1:]), gradients)
    errors[:, :, 1:] += np.eye(errors.shape[1])
    return gradients, errors


def summarise(
    placed: Placement, log_likelihood: Array, moments: list[Array], corrected: bool = True
) -> Posterior:
    """Find the posterior moments, with Stein's identities as control variates.

    Adding the rule's errors in those to its moments cancels all of its error for a normal
    posterior, and most of it otherwise.
    """
    form, frame, (second, *own) = placed.form, placed.standard_frame, moments
    gradients, errors = stein_errors(placed, moments)
    if not corrected:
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
        log_likelihood,
        second[:, 0],
        dict(zip(placed.markers, own, strict=False)),
        placed.hazard.means(own[-1], errors),
        gradients[:, :, 0],
        errors,
        matvec(form.factor, mean),
        congruence(0.5 * (covariance + transpose(covariance)), form.factor.T),
        excess,
    )


def pieces(placed: Placement, n_subjects: int, n_nodes: int) -> list[slice]:
    """Cut some of a block's subjects into runs whose arrays over the nodes stay in the cache."""
    step = max(1, _PIECE // (placed.n_rows * n_nodes))
    return [slice(start, min(start + step, n_subjects)) for start in range(0, n_subjects, step)]


class Integrals:
    """A block's log likelihoods and moments, filled in for a few subjects at a time."""

    def __init__(self, placed: Placement, single: bool) -> None:
        self.placed, self._single = placed, single
        self.log_likelihood = np.empty(len(placed.block))
        self.moments: list[Array] = []

    def fill(self, groups: Iterable[Group]) -> "Integrals":
        """Integrate these subjects, over any earlier results."""
        n = len(self.log_likelihood)
        first = self.placed.block.subjects.start
        for members, rule in groups:
            size = n if isinstance(members, slice) else len(members)
            for run in pieces(self.placed, size, rule.n_nodes):
                own = run if isinstance(members, slice) else members[run]
                nodes = rule.nodes(slice(first + run.start, first + run.stop))
                piece = weigh(self.placed, own, nodes, self._single)
                moments = piece.moments()
                self.moments = self.moments or [zeros(n, *one.shape[1:]) for one in moments]
                self.log_likelihood[own] = piece.log_likelihood
                for whole, part in zip(self.moments, moments, strict=True):
                    whole[own] = part
        return self

    def errors(self) -> Array:
        """Return the sizes of the rule's errors in Stein's identities."""
        return np.abs(stein_errors(self.placed, self.moments)[1])

    def posterior(self) -> Posterior:
        return summarise(self.placed, self.log_likelihood, self.moments)


def integrate(placed: Placement, rule: Rule, single: bool = False) -> Posterior:
    """Integrate the open effects out, by one rule for all."""
    if not isinstance(rule, ModeRule):
        return Integrals(placed, single).fill([(slice(None), rule)]).posterior()
    n = len(placed.block)
    log_likelihood = weigh(placed, slice(None), rule.nodes(slice(0, n))).log_likelihood
    moments = [zeros(n, *placed.quadratic.shape[1:]) + np.eye(1 + rule.n_dimensions)]
    moments += [integrand.normal_moments(rule.row_order) for integrand in placed.integrands]
    return replace(summarise(placed, log_likelihood, moments, corrected=False), is_normal=True)


@dataclass(frozen=True)
class WeightedNodes:
    """A posterior with its nodes kept, to average any function of b over."""

    posterior: Posterior
    rule: Rule
    nodes: Nodes
    weights: Array

    @classmethod
    def of(cls, placed: Placement, rule: Rule, corrected: bool = True) -> "WeightedNodes":
        found = weigh(placed, slice(None), rule.nodes(placed.block.subjects))
        moments = [pack(part.astype(float, copy=False)) for part in found.moments()]
        posterior = summarise(placed, found.log_likelihood, moments, corrected)
        return cls(posterior, rule, found.nodes, found.weights)

    def effects(self) -> Array:
        """Return (subjects, effects, nodes) values of b, with the closed effects at their mean."""
        return np.ascontiguousarray(self.posterior.moved_frame) @ np.ascontiguousarray(
            self.nodes.points
        )

    def draw_independently(self, rng: np.random.Generator) -> Array:
        """Draw (subjects, effects) values of b, every subject with numbers of its own."""
        n = len(self.weights)
        placed = self.posterior.placed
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
