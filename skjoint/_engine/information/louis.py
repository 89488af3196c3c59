"""One block's part of the observed information, by Louis's (1982) identity.

With s and h the score and minus the Hessian were the effects known, the information is

    E[h] - Cov(s)

over the posterior. The two nearly cancel, so a rule's error would swamp the result. The identity
holds under any change of variable, so the standard effects e are made to move with the parameters
theta and K of ``LinearForm`` as their posterior does (a partially non-centred parameterisation):

    e -> e - U d(theta) - W dK e,    (U, W) = (I + K' h_cc K)^-1 K' (h_c,theta, h_cc).

Here c = K e are the channels, and h is at its posterior mean. Little then remains to cancel, so the
arrays over nodes can be in single precision. With a the terms' gradient in c, and g = K'a - e that
of the log posterior in e, the scores become

    s_theta - U'g    and    (a - W'g) e'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skjoint._engine.information.linear_form import LinearForm
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.placement import Placement
from skjoint._engine.likelihood.posterior import weigh
from skjoint._engine.likelihood.reduction import BySlot, WeightedSum
from skjoint._engine.likelihood.terms.derivatives import Derivatives, Expectation, pairs
from skjoint._engine.likelihood.terms.hazard import HazardAtNodes
from skjoint._engine.likelihood.terms.layout import Layout
from skjoint._model.linalg import gram, product, transpose
from skjoint._typing import Array

# Beyond this, products of relative hazards could overflow in single precision.
_LARGEST_SINGLE = 1e8
# Of a posterior, beside the prior. Single precision costs a standard error 0.4% at 0.001, and 10%
# at a tenth of that.
_NARROWEST_SINGLE = 0.005
# Subjects run fastest in memory if they are so many, with so few nodes and entries of K. That takes
# a third off the time at 9 or 24 nodes, and nothing at 64.
_MANY_SUBJECTS, _FEW_NODES, _FEW_ENTRIES = 100, 40, 60


class LouisTotals(NamedTuple):
    information: Array  # in the linear parameters, with the baseline held fixed
    channel_scores: Array  # (channels, effects): the score for K


class _Effects(NamedTuple):
    """The posterior of e."""

    frame: Array  # (subjects, effects, 1 + dimensions): its mean given z
    values: Array  # (subjects, effects, nodes): that at the nodes
    mean: Array  # (subjects, effects, 1)
    spread: Array  # (subjects, effects, effects): the covariance of the values
    closed: Array  # its covariance given z


class _Differentiated(NamedTuple):
    """A term's derivatives, and the places of its theta and its channels."""

    own: slice
    channels: slice
    derivatives: Derivatives


class _Movement(NamedTuple):
    """Each subject's expected curvatures, and how its effects are made to move."""

    cross: Array  # h_theta,c
    in_channels: Array  # h_cc
    by_own: Array  # U
    by_channels: Array  # W
    shifts: Array  # K U
    net: Array  # Q = I - K W: the part of dK e that still reaches the channels


class _Blocks(NamedTuple):
    """A symmetric matrix over theta and the entries of K, summed over subjects."""

    own: Array  # (theta, theta)
    mixed: Array  # (theta, channels, effects)
    in_k: Array  # (channels, effects, channels, effects)

    def assembled(self, linear: LinearForm) -> Array:
        """Return it over the linear parameters."""
        moves, n_entries = linear.moves, linear.channels.size
        side = moves @ self.mixed.reshape(linear.n_own, n_entries).T
        corner = moves @ (moves @ self.in_k.reshape(n_entries, n_entries)).T
        return np.block([[self.own, side.T], [side, corner]])


def _layout(linear: LinearForm, n_subjects: int, n_nodes: int) -> Layout:
    is_small = n_nodes <= _FEW_NODES and linear.channels.size <= _FEW_ENTRIES
    return Layout(is_small and n_subjects >= _MANY_SUBJECTS)


def _posterior(
    placed: Placement, linear: LinearForm, nodes: Nodes, total: WeightedSum, single: bool
) -> tuple[Expectation, _Effects]:
    form, hazard = placed.form, placed.hazard
    roots = placed.mode.root, placed.closed.root
    single &= all(np.einsum("nkk->nk", root).min(initial=1) > _NARROWEST_SINGLE for root in roots)
    points, weights = weigh(placed, slice(None), nodes, single).with_weight()
    single &= hazard.allows_single(slice(None)) and hazard.largest_unit < _LARGEST_SINGLE
    layout = _layout(linear, *weights.shape)
    points = layout.of(points, np.float32 if single else float)
    weights = layout.of(weights, points.dtype)
    weights /= weights.sum(axis=1, keepdims=True)

    def covariance_given_z(factor: Array) -> Array:
        root = product(factor[:, : form.n_closed], placed.closed.root)
        return product(root, transpose(root))

    given_z = placed.frame, covariance_given_z(form.factor)
    over = Expectation(layout, points, weights, *given_z, total)
    frame = layout.of(product(form.turn, placed.standard_frame))
    closed = layout.of(covariance_given_z(form.turn))
    values = over.affine(frame)
    mean = over.mean(values)
    spread = layout.times(over.moments(values - mean), transpose(frame))
    return over, _Effects(frame, values, mean, spread, closed)


def _terms(
    placed: Placement, linear: LinearForm, events: HazardAtNodes, over: Expectation
) -> list[_Differentiated]:
    terms = []
    for at, marker in enumerate(placed.form.structure.markers):
        term = placed.conjugate[at] if marker.is_conjugate else placed.markers[at]
        terms.append(_Differentiated(marker.fixed, marker.effects, term.derivatives(marker, over)))
    places = zip(linear.own, linear.own_channels, events.derivatives, strict=True)
    return terms + [_Differentiated(*one) for one in places]


def _movement(linear: LinearForm, terms: list[_Differentiated], over: Expectation) -> _Movement:
    n, layout, loadings = len(over.weights), over.layout, linear.channels
    times, (size, q) = layout.times, loadings.shape
    cross, in_channels = layout.zeros(n, linear.n_own, size), layout.zeros(n, size, size)
    for own, channels, part in terms:
        h = part.in_channels
        weights = (over if h.dtype == over.weights.dtype else over.double).weights
        cross[:, own, channels] = part.cross[..., 0]
        in_channels[:, channels, channels] = (
            h[..., 0] if h.shape[3] == 1 else np.einsum("nabk,nk->nab", h, weights)
        )
    in_effects = layout.of(transpose(times(in_channels, loadings)))
    inverse = layout.of(np.linalg.inv(times(in_effects, loadings) + np.eye(q)))
    by_own = times(inverse, transpose(times(cross, loadings)))
    by_channels = times(inverse, in_effects)
    net = times(-loadings, by_channels)
    net += np.eye(size)
    return _Movement(cross, in_channels, by_own, by_channels, times(loadings, by_own), net)


@dataclass(frozen=True)
class _Identity:
    """The pieces of Louis's identity for one block, under the change of variable."""

    placed: Placement
    linear: LinearForm
    over: Expectation
    e: _Effects
    terms: list[_Differentiated]
    move: _Movement

    def channel_gradient(self) -> Array:
        """Return a at the nodes. No term reads a frailty directly, so its channel has none."""
        (n, n_nodes), size = self.over.weights.shape, len(self.linear.channels)
        gradient = self.over.layout.zeros(n, size, n_nodes, dtype=self.over.weights.dtype)
        for term in self.terms:
            gradient[:, term.channels] = term.derivatives.gradient
        return gradient

    def scores(self, gradient: Array, in_baseline: list[Array]) -> tuple[Array, Array]:
        """Return the centred scores at the nodes, ending with those given, and a - W'g."""
        linear, over, move, values = self.linear, self.over, self.move, self.e.values
        in_effects = over.times(linear.channels.T[None], gradient) - values
        net_gradient = gradient - over.times(transpose(move.by_channels), in_effects)
        parts = [term.derivatives.scores for term in self.terms]
        parts += [linear.from_entries(net_gradient, values, over), *in_baseline]
        scores = over.layout.joined(parts, values.dtype)
        scores[:, : linear.n_own] -= over.times(transpose(move.by_own), in_effects)
        scores -= over.mean(scores)
        return scores, net_gradient

    def expected_curvature(self, gradient: Array) -> _Blocks:
        """Return E[h], given E[a (1, z)'].

        With each term's h_cc at its posterior mean, and Q = I - K W, the blocks are

            theta with theta:  h_theta,theta - h_theta,c K U
            theta with K:      Q' E[(h_c,theta - h_cc K U) e']
            K with K:          h_cc Q, times E[e e'].

        The second derivatives of c and of the log Jacobian of the change of variable add to these,
        and so does any change in h_cc from node to node.
        """
        linear, move, e, total = self.linear, self.move, self.e, self.over.total
        layout, times, (size, q) = self.over.layout, self.over.layout.times, linear.channels.shape
        own = -total.stacked(move.shifts, transpose(move.cross)).T
        mixed = total.outer(move.by_own, gradient[:, :, 0]).reshape(q, linear.n_own, size)
        mixed = mixed.transpose(1, 2, 0)
        for span, channels, part in self.terms:
            p, k, width = part.cross.shape[1:]
            own[span, span] += part.in_own
            cross = layout.reshaped(part.cross.swapaxes(1, 2), k * p, width)
            with_effects = layout.reshaped(times(cross, transpose(e.frame)), k, p * q)
            summed = total.stacked(move.net[:, channels], with_effects)
            mixed[span] += summed.reshape(size, p, q).swapaxes(0, 1)

        second = e.spread + e.closed + times(e.mean, transpose(e.mean))
        in_k = total.outer(times(move.in_channels, move.net), second).reshape(size, size, q, q)
        times_effects = times(gradient, transpose(e.frame))
        if self.placed.form.n_closed:
            times_effects -= times(times(move.in_channels, linear.channels), e.closed)
        w = layout.of(transpose(move.by_channels))
        across = total.outer(times_effects, w)
        across = (across + across.T + total.outer(w, w)).reshape(size, q, size, q)
        at_means = _Blocks(own, mixed, in_k.swapaxes(1, 2) + across.swapaxes(1, 3))
        return _Blocks(*map(np.add, at_means, self._varying_curvature()))

    def _varying_curvature(self) -> _Blocks:
        """Return what h_cc adds where it is d above its mean: -Q'E[d K U e'] and E[Q'dQ ee']."""
        move, over, values = self.move, self.over, self.e.values
        n, (size, q) = len(values), self.linear.channels.shape
        mixed, in_k = np.zeros((self.linear.n_own, size, q)), np.zeros((size, size, q * q))
        weighted = values * over.weights[:, None]
        with_effects, with_squares = transpose(weighted), transpose(pairs(weighted, values))
        for _, channels, part in self.terms:
            _, k, _, n_nodes = part.in_channels.shape
            if n_nodes == 1 or not k:
                continue
            mean = move.in_channels[:, channels, channels, None].astype(part.in_channels.dtype)
            d = over.cast(part.in_channels - mean).reshape(n, k * k, n_nodes)
            net, shifts = over.cast(move.net[:, channels]), over.cast(move.shifts[:, channels])
            mixed -= _sandwiched(over, shifts, over.layout.times(d, with_effects), net)
            in_k += _sandwiched(over, net, over.layout.times(d, with_squares), net)
        return _Blocks(np.zeros(()), mixed, in_k.reshape(size, size, q, q).swapaxes(1, 2))

    def closed_covariance(self, net_gradient: Array) -> _Blocks:
        """Return what the closed effects, which have no nodes, add to Cov(s).

        Only two kinds of score depend on them. K's is linear in e. A conjugate marker's dispersion
        has one that is quadratic in e, with second derivative B; Isserlis's theorem gives its
        covariances.
        """
        linear, e, total = self.linear, self.e, self.over.total
        n, layout, times = len(net_gradient), self.over.layout, self.over.layout.times
        size, q = linear.channels.shape
        weighted = net_gradient * self.over.weights[:, None]
        products = times(weighted, transpose(net_gradient))
        in_k = total.outer(products, e.closed).reshape(size, size, q, q)
        places, parts = [np.zeros(0, dtype=int)], [layout.zeros(n, 0, size, q)]
        for sums in self.placed.conjugate.values():
            (span, design), (effects, random) = sums.data.fixed[1], sums.data.random[0]
            p, k = design.shape[1], random.shape[1]
            in_b = layout.reshaped(gram(design, sums.precision, pairs(random, random)), p * k, k)
            places.append(np.arange(span.start, span.stop))
            parts.append(layout.zeros(n, p, size, q))
            parts[-1][:, :, effects] = times(in_b, linear.channels[effects]).reshape(n, p, k, q)
        at, in_channels = np.concatenate(places), layout.joined(parts)
        in_e = times(layout.reshaped(transpose(in_channels), len(at) * q, size), linear.channels)
        left, right = times(in_e, e.spread + 0.5 * e.closed), times(in_e, e.closed)
        right = right.reshape(n, len(at), q, q)
        own, mixed = np.zeros((linear.n_own,) * 2), np.zeros((linear.n_own, size, q))
        flat = (layout.reshaped(one, len(at), q * q) for one in (left, transpose(right)))
        own[np.ix_(at, at)] = total.products(*flat)
        with_effects = times(e.values - e.mean, transpose(weighted))
        with_closed = times(layout.reshaped(in_channels, len(at) * size, q), e.closed)
        for factor, values in (with_effects, right), (self.move.net, with_closed):
            k = factor.shape[1]
            swapped = values.reshape(n, len(at), k, q).swapaxes(1, 2)
            by_row = layout.reshaped(swapped, k, len(at) * q)
            mixed[at] += total.stacked(factor, by_row).reshape(size, len(at), q).swapaxes(0, 1)
        return _Blocks(own, mixed, in_k.swapaxes(1, 2))

    def hazard_response(self, events: HazardAtNodes, scores: Array) -> Array:
        """Return dE[r] = E[dr] + Cov(r, s), as (subjects, processes, parameters, points)."""
        linear, move, over, times = self.linear, self.move, self.over, self.over.layout.times
        n, processes, n_points, n_nodes = events.relative.shape
        weighted = events.relative * self.over.weights[:, None, None]
        response = times(scores, transpose(weighted.reshape(n, -1, n_nodes)))
        response = response.reshape(n, -1, processes, n_points)
        for c, predictors in enumerate(events.predictors):
            for own, channels, columns, random, slope in predictors:
                rates = weighted[:, c] if slope is None else weighted[:, c] * slope
                means = rates.sum(axis=2)[:, None]
                response[:, linear.own[c], c][:, own] += columns * means
                if not random.shape[1]:
                    continue
                shifts, net = (
                    transpose(over.cast(part[:, linear.own_channels[c]][:, channels]))
                    for part in (move.shifts, move.net)
                )
                response[:, : linear.n_own, c] -= times(shifts, random * means)
                with_effects = times(self.e.values, transpose(rates))
                in_k = linear.from_entries(times(net, random), with_effects, over)
                response[:, linear.n_own : linear.size, c] += in_k
        return response.swapaxes(1, 2)


def _sandwiched(over: Expectation, left: Array, middle: Array, right: Array) -> Array:
    """Sum L'MR over subjects, for (subjects, k, a) L, (subjects, k, b) R and each of m matrices M.

    Those are symmetric and come as (subjects, k k, m), and the result is (a, b, m).
    """
    (n, k, b), m = right.shape, middle.shape[2]
    half = over.layout.times(transpose(right), middle.reshape(n, k, k * m))
    half = over.layout.reshaped(half.reshape(n, b, k, m).swapaxes(1, 2), k, b * m)
    return over.total.stacked(left, half).reshape(left.shape[2], b, m)


def louis_block(
    placed: Placement,
    linear: LinearForm,
    nodes: Nodes,
    direction_weights: Array,
    total: WeightedSum,
    single: bool,
) -> tuple[LouisTotals, BySlot]:
    """Return a block's information, and its part of the derivatives of the risk-set sums.

    Those are in the linear parameters, and then along some directions of each process's baseline,
    whose (subjects, processes, k, points) integration weights are given.
    """
    over, e = _posterior(placed, linear, nodes, total, single)
    events = placed.hazard.at_nodes(placed.block.hazard, over)
    terms = _terms(placed, linear, events, over)
    identity = _Identity(placed, linear, over, e, terms, _movement(linear, terms, over))

    gradient = identity.channel_gradient()
    by_process = zip(direction_weights.swapaxes(0, 1), events.relative.swapaxes(0, 1), strict=True)
    in_baseline = [over.times(-weights, relative) for weights, relative in by_process]
    scores, net_gradient = identity.scores(gradient, in_baseline)
    scaled = scores[:, : linear.size] * np.sqrt(over.weights)[:, None]
    covariance = total.products(scaled, scaled)

    mean_gradient = over.moments(gradient)
    blocks = identity.expected_curvature(mean_gradient)
    if placed.form.n_closed:
        blocks = _Blocks(*map(np.subtract, blocks, identity.closed_covariance(net_gradient)))
    totals = LouisTotals(
        blocks.assembled(linear) - covariance, total.products(mean_gradient, e.frame)
    )
    if single and not np.isfinite(totals.information).all():  # at far nodes, which have no weight
        return louis_block(placed, linear, nodes, direction_weights, total, single=False)
    return totals, total.at_risk(placed.block.hazard, identity.hazard_response(events, scores))
