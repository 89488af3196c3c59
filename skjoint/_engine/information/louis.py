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
from skjoint._model.linalg import gram, product, transpose
from skjoint._typing import Array

# Beyond this, products of relative hazards could overflow in single precision.
_LARGEST_SINGLE = 1e8
# Of a posterior, beside the prior. Single precision costs a standard error 0.4% at 0.001, and 10%
# at a tenth of that.
_NARROWEST_SINGLE = 0.005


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


def _posterior(
    placed: Placement, nodes: Nodes, total: WeightedSum, single: bool
) -> tuple[Expectation, _Effects]:
    form, hazard = placed.form, placed.hazard
    roots = placed.mode.root, placed.closed.root
    single &= all(np.einsum("nkk->nk", root).min(initial=1) > _NARROWEST_SINGLE for root in roots)
    found = weigh(placed, slice(None), nodes, single)
    single &= hazard.allows_single(slice(None)) and hazard.largest_at_centre < _LARGEST_SINGLE
    points = np.ascontiguousarray(found.nodes.points, np.float32 if single else float)
    weights = np.ascontiguousarray(found.weights, points.dtype)
    weights /= weights.sum(axis=1, keepdims=True)

    def covariance_given_z(factor: Array) -> Array:
        root = product(factor[:, : form.n_closed], placed.closed.root)
        return product(root, transpose(root))

    over = Expectation(points, weights, placed.frame, covariance_given_z(form.factor), total)
    frame = np.ascontiguousarray(product(form.turn, placed.standard_frame))
    closed = np.ascontiguousarray(covariance_given_z(form.turn))
    values = over.affine(frame)
    mean = values @ weights[:, :, None]
    spread = over.moments(values - mean) @ transpose(frame)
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
    n = len(over.weights)
    loadings = linear.channels
    size, q = linear.channels.shape
    cross, in_channels = np.zeros((n, linear.n_own, size)), np.zeros((n, size, size))
    for own, channels, part in terms:
        h = part.in_channels
        weights = (over if h.dtype == over.weights.dtype else over.double).weights
        cross[:, own, channels] = part.cross[..., 0]
        in_channels[:, channels, channels] = (
            h[..., 0] if h.shape[3] == 1 else np.einsum("nabk,nk->nab", h, weights)
        )
    in_effects = loadings.T @ in_channels
    inverse = np.linalg.inv(in_effects @ loadings + np.eye(q))
    by_own, by_channels = inverse @ transpose(cross @ loadings), inverse @ in_effects
    return _Movement(cross, in_channels, by_own, by_channels, np.eye(size) - loadings @ by_channels)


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
        n, n_nodes = self.over.weights.shape
        gradient = np.zeros((n, len(self.linear.channels), n_nodes), self.over.weights.dtype)
        for term in self.terms:
            gradient[:, term.channels] = term.derivatives.gradient
        return gradient

    def scores(self, gradient: Array, in_baseline: Array) -> tuple[Array, Array]:
        """Return the centred scores at the nodes, ending with those given, and a - W'g."""
        linear, over, move, values = self.linear, self.over, self.move, self.e.values
        in_effects = over.cast(linear.channels.T) @ gradient - values
        net_gradient = gradient - over.cast(transpose(move.by_channels)) @ in_effects
        parts = [term.derivatives.scores for term in self.terms]
        parts += [linear.from_entries(net_gradient, values), in_baseline]
        scores = np.concatenate(parts, axis=1, dtype=values.dtype)
        scores[:, : linear.n_own] -= over.cast(transpose(move.by_own)) @ in_effects
        scores -= scores @ over.weights[:, :, None]
        return scores, net_gradient

    def expected_curvature(self, gradient: Array) -> _Blocks:
        """Return E[h], given E[a (1, z)'].

        The second derivatives of c and of the log Jacobian of the change of variable are part of h.
        """
        linear, move, e, over = self.linear, self.move, self.e, self.over
        total = over.total
        n = len(gradient)
        size, q = linear.channels.shape
        cast = over.cast
        shifts, w = linear.channels @ move.by_own, transpose(move.by_channels)
        own = -total.products(move.cross, transpose(shifts))
        second = e.spread + e.closed + e.mean * transpose(e.mean)
        in_k = total.outer(move.in_channels @ move.net, second)
        # E[(h_theta,c - U'K'h_cc) e], with the first h_cc taken from its mean
        with_effects = np.zeros((n, size, linear.n_own, q))
        squares = None
        for span, channels, part in self.terms:
            p, k, width = part.cross.shape[1:]
            own[span, span] += part.in_own
            by_effect = part.cross.reshape(n, p * k, width) @ transpose(e.frame)
            with_effects[:, channels, span] = by_effect.reshape(n, p, k, q).swapaxes(1, 2)
            if part.in_channels.shape[3] == 1 or not k:
                continue
            # This term's curvature varies over the nodes.
            h = part.in_channels - move.in_channels[:, channels, channels, None].astype(
                part.in_channels.dtype
            )
            h = cast(h.reshape(n, k * k, h.shape[3])) * over.weights[:, None]
            by_effect = (h @ transpose(e.values)).reshape(n, k, k * q)
            moved = (cast(transpose(shifts[:, channels])) @ by_effect).reshape(
                n, linear.n_own, k, q
            )
            with_effects[:, channels] -= moved.swapaxes(1, 2)
            squares = transpose(pairs(e.values, e.values)) if squares is None else squares
            net = cast(move.net[:, channels])
            in_k += _sandwiched(total, net, (h @ squares).reshape(n, k, k, q * q))
        mixed = total.stacked(with_effects.reshape(n, size, linear.n_own * q), move.net)
        mixed += total.outer(transpose(move.by_own), gradient[:, :, 0])
        times_effects = (
            gradient @ transpose(e.frame) - move.in_channels @ linear.channels @ e.closed
        )
        across = total.outer(times_effects, w)
        across = (across + across.T + total.outer(w, w)).reshape(size, q, size, q)
        in_k = in_k.reshape(size, size, q, q).swapaxes(1, 2) + across.swapaxes(1, 3)
        return _Blocks(own, mixed.reshape(linear.n_own, q, size).swapaxes(1, 2), in_k)

    def closed_covariance(self, net_gradient: Array) -> _Blocks:
        """Return what the closed effects, which have no nodes, add to Cov(s).

        Only two kinds of score depend on them. K's is linear in e. A conjugate marker's dispersion
        has one that is quadratic in e, with second derivative B; Isserlis's theorem gives its
        covariances.
        """
        linear, e, total = self.linear, self.e, self.over.total
        n = len(net_gradient)
        size, q = linear.channels.shape
        weighted = net_gradient * self.over.weights[:, None]
        in_k = total.outer(weighted @ transpose(net_gradient), e.closed).reshape(size, size, q, q)
        places, parts = [np.zeros(0, dtype=int)], [np.zeros((n, 0, size, q))]
        for sums in self.placed.conjugate.values():
            (span, design), (effects, random) = sums.data.fixed[1], sums.data.random[0]
            in_b = np.ascontiguousarray(gram(design, sums.precision, pairs(random, random)))
            in_b = in_b.reshape(*in_b.shape[:2], *sums.products.shape[1:])
            places.append(np.arange(span.start, span.stop))
            parts.append(np.zeros((*in_b.shape[:2], size, q)))
            parts[-1][:, :, effects] = in_b @ linear.channels[effects]
        at, in_channels = np.concatenate(places), np.concatenate(parts, axis=1)
        in_e = linear.channels.T @ in_channels  # B
        left, right = in_e @ (e.spread + 0.5 * e.closed)[:, None], in_e @ e.closed[:, None]
        own, mixed = np.zeros((linear.n_own,) * 2), np.zeros((linear.n_own, size, q))
        flat = n, len(at), q * q
        own[np.ix_(at, at)] = total.products(left.reshape(flat), transpose(right).reshape(flat))
        with_effects = weighted @ transpose(e.values - e.mean)
        mixed[at] = total.of(
            with_effects[:, None] @ right
            + transpose(self.move.net)[:, None] @ in_channels @ e.closed[:, None]
        )
        return _Blocks(own, mixed, in_k.swapaxes(1, 2))

    def hazard_response(self, events: HazardAtNodes, scores: Array) -> Array:
        """Return dE[r] = E[dr] + Cov(r, s), as (subjects, processes, parameters, points)."""
        linear, move, cast = self.linear, self.move, self.over.cast
        n, processes, n_points, n_nodes = events.relative.shape
        weighted = events.relative * self.over.weights[:, None, None]
        response = scores @ transpose(weighted.reshape(n, -1, n_nodes))
        response = response.reshape(n, -1, processes, n_points)
        for c, predictors in enumerate(events.predictors):
            for own, channels, columns, random, slope in predictors:
                rates = weighted[:, c] if slope is None else weighted[:, c] * slope
                means = rates.sum(axis=2)[:, None]
                response[:, linear.own[c], c][:, own] += columns * means
                if not random.shape[1]:
                    continue
                loadings = linear.channels[linear.own_channels[c]][channels]
                by_own = cast(transpose(loadings @ move.by_own)) @ random
                response[:, : linear.n_own, c] -= by_own * means
                net = cast(transpose(move.net[:, linear.own_channels[c]][:, channels])) @ random
                in_k = linear.from_entries(net, self.e.values @ transpose(rates))
                response[:, linear.n_own : linear.size, c] += in_k
        return response.swapaxes(1, 2)


def _sandwiched(total: WeightedSum, net: Array, middle: Array) -> Array:
    """Sum Q'MQ over subjects, for (subjects, k, size) Q and each of (subjects, k, k, m) M."""
    (n, k, size), m = net.shape, middle.shape[3]
    half = transpose(net)[:, None] @ middle
    return total.stacked(net, half.reshape(n, k, size * m)).reshape(size * size, m)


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
    over, e = _posterior(placed, nodes, total, single)
    n, n_nodes = over.weights.shape
    events = placed.hazard.at_nodes(placed.block.hazard, over)
    terms = _terms(placed, linear, events, over)
    identity = _Identity(placed, linear, over, e, terms, _movement(linear, terms, over))

    gradient = identity.channel_gradient()
    in_baseline = (over.cast(-direction_weights) @ events.relative).reshape(n, -1, n_nodes)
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
