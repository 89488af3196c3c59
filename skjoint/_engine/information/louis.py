"""One block's part of the observed information, by Louis's identity.

With s and h the score and minus the Hessian were the effects known, the information is
E[h] - Cov(s) over the posterior. The two nearly cancel, so a rule's error would swamp the result.
The identity holds under any change of variable, so the standard effects e are made to move with
the parameters theta and K of ``LinearForm`` as their posterior does:

    e -> e - U d(theta) - W dK e,    (U, W) = (I + K' h_cc K)^-1 K' (h_c,theta, h_cc).

Here c = K e are the channels, and h is at its posterior mean. Little then remains to cancel.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skjoint._engine.information.linear_form import LinearForm
from skjoint._engine.information.node_derivatives import (
    Derivatives,
    Expectation,
    gaussian_derivatives,
    general_derivatives,
    hazard_derivatives,
    pairs,
)
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.placement import Placement
from skjoint._engine.likelihood.posterior import weigh
from skjoint._engine.likelihood.reduction import BySlot, WeightedSum
from skjoint._engine.likelihood.terms.gaussian import RandomVarianceIntegrand
from skjoint._engine.likelihood.terms.general import GeneralIntegrand
from skjoint._model.linalg import gram, join, product, safe_exp, transpose
from skjoint._typing import Array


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


class _Term(NamedTuple):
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


def _apply(moves: sparse.csr_array, values: Array) -> Array:
    """Map the middle axis of (subjects, entries of K, k) values to the parameters."""
    n, size, k = values.shape
    if moves.shape[0] * size < 20 * moves.nnz:
        return moves.toarray() @ values
    flat = moves @ values.swapaxes(0, 1).reshape(size, n * k)
    return np.asarray(flat).reshape(moves.shape[0], n, k).swapaxes(0, 1)


def _columns(placed: Placement) -> Array:
    """Return the design of a process's own coefficients at every point."""
    points = placed.block.hazard.points
    n, size = len(placed.block), points.random.shape[2]
    parts = points.covariates, points.fixed
    return join([np.broadcast_to(part, (n, part.shape[1], size)) for part in parts], 1)


def _effects(placed: Placement, over: Expectation) -> _Effects:
    form = placed.form
    frame = np.ascontiguousarray(product(form.turn, placed.standard_frame))
    closed = np.ascontiguousarray(product(form.turn[:, : form.n_closed], placed.closed.root))
    values = over.affine(frame)
    moments = over.moments(values)
    mean = moments[:, :, :1]
    spread = moments @ transpose(frame) - mean * transpose(mean)
    return _Effects(frame, values, mean, spread, closed @ transpose(closed))


def _terms(
    placed: Placement, linear: LinearForm, e: _Effects, over: Expectation, relative: Array
) -> list[_Term]:
    terms = []
    for at, marker in enumerate(placed.form.structure.markers):
        integrand, root = placed.markers.get(at), linear.channels[marker.effects]
        if isinstance(integrand, GeneralIntegrand):
            derivatives = general_derivatives(marker, integrand, over)
        else:
            is_random = isinstance(integrand, RandomVarianceIntegrand)
            sums = integrand.term.sums if is_random else placed.conjugate[at]  # type: ignore[union-attr]
            frame, closed = placed.frame[:, marker.effects], root @ e.closed @ root.T
            derivatives = gaussian_derivatives(marker, sums, frame, closed, over)
        terms.append(_Term(marker.fixed, marker.effects, derivatives))
    columns, weights = _columns(placed), placed.hazard.term.weights.reshape(relative.shape[:3])
    for c, (own, channels) in enumerate(zip(linear.own, linear.own_channels, strict=True)):
        rates = relative[:, c] * np.ascontiguousarray(weights[:, c, :, None])
        derivatives = hazard_derivatives(placed.block.hazard, c, columns, rates, over)
        terms.append(_Term(own, channels, derivatives))
    return terms


def _movement(linear: LinearForm, terms: list[_Term], over: Expectation) -> _Movement:
    n, loadings, (size, q) = len(over.weights), linear.channels, linear.channels.shape
    cross, in_channels = np.zeros((n, linear.n_own, size)), np.zeros((n, size, size))
    for own, channels, part in terms:
        h = part.in_channels
        cross[:, own, channels] = part.cross[..., 0]
        in_channels[:, channels, channels] = (
            h[..., 0] if h.shape[3] == 1 else np.einsum("nabk,nk->nab", h, over.weights)
        )
    pulled = loadings.T @ in_channels
    inverse = np.linalg.inv(pulled @ loadings + np.eye(q))
    by_own, by_channels = inverse @ transpose(cross @ loadings), inverse @ pulled
    return _Movement(cross, in_channels, by_own, by_channels, np.eye(size) - loadings @ by_channels)


def _expected_curvature(
    linear: LinearForm,
    terms: list[_Term],
    gradient: Array,
    move: _Movement,
    e: _Effects,
    over: Expectation,
) -> tuple[Array, Array, Array]:
    """Return E[h] summed over subjects: theta by theta, theta by K, and K by K.

    ``gradient`` is E[a (1, z)'], where a is the gradient in the channels. The second derivatives
    of c and of the log Jacobian of the change of variable are part of h.
    """
    total, n, (size, q) = over.total, len(gradient), linear.channels.shape
    shifts, w = linear.channels @ move.by_own, move.by_channels
    own = -total.products(move.cross, transpose(shifts))
    with_effects = np.zeros((n, size, linear.n_own, q))  # E[(h_theta,c - U'K'h_cc) e] and its mean
    second = e.spread + e.closed + e.mean * transpose(e.mean)
    in_k = total.outer(move.in_channels @ move.net, second)
    for span, channels, part in terms:
        p, k, width = part.cross.shape[1:]
        own[span, span] += part.in_own
        by_effect = part.cross.reshape(n, p * k, width) @ transpose(e.frame)
        with_effects[:, channels, span] = by_effect.reshape(n, p, k, q).swapaxes(1, 2)
        if part.in_channels.shape[3] > 1:
            h = part.in_channels - move.in_channels[:, channels, channels, None]
            h = h.reshape(n, k * k, h.shape[3]) * over.weights[:, None]
            by_effect = (h @ transpose(e.values)).reshape(n, k, k * q)
            moved = (transpose(shifts[:, channels]) @ by_effect).reshape(n, linear.n_own, k, q)
            with_effects[:, channels] -= moved.swapaxes(1, 2)
            net = move.net[:, channels]
            with_squares = h @ transpose(pairs(e.values, e.values))
            net_squares = net[:, :, None, :, None] * net[:, None, :, None]
            in_k += total.stacked(net_squares.reshape(n, k * k, size * size), with_squares)
    mixed = total.stacked(with_effects.reshape(n, size, linear.n_own * q), move.net)
    mixed += total.outer(transpose(move.by_own), gradient[:, :, 0])
    times_effects = gradient @ transpose(e.frame) - move.in_channels @ linear.channels @ e.closed
    across = total.outer(times_effects, transpose(w))
    across = across + across.T + total.outer(transpose(w), transpose(w))
    in_k = in_k.reshape(size, size, q, q).swapaxes(1, 2) + across.reshape(
        size, q, size, q
    ).swapaxes(1, 3)
    return own, mixed.reshape(linear.n_own, q, size).swapaxes(1, 2), in_k


def _closed_effects(
    placed: Placement,
    linear: LinearForm,
    pull: Array,
    move: _Movement,
    e: _Effects,
    over: Expectation,
) -> tuple[Array, Array, Array]:
    """Return what the closed effects add to the same three blocks.

    Only two kinds of score depend on them. K's is ``pull`` times e. A conjugate marker's
    dispersion has one that is quadratic in e, with second derivative B; Isserlis's theorem gives
    its covariances.
    """
    total, n, (size, q) = over.total, len(pull), linear.channels.shape
    weighted = pull * over.weights[:, None]
    in_k = total.outer(weighted @ transpose(pull), e.closed).reshape(size, size, q, q)
    places, bends = [np.zeros(0, dtype=int)], [np.zeros((n, 0, size, q))]
    for sums in placed.conjugate.values():
        (span, design), (effects, random) = sums.data.fixed[1], sums.data.random[0]
        bend = gram(design, sums.precision, pairs(random, random))
        bend = np.ascontiguousarray(bend).reshape(*bend.shape[:2], *sums.products.shape[1:])
        places.append(np.arange(span.start, span.stop))
        bends.append(np.zeros((*bend.shape[:2], size, q)))
        bends[-1][:, :, effects] = bend @ linear.channels[effects]
    at, in_channels = np.concatenate(places), np.concatenate(bends, axis=1)
    bend = linear.channels.T @ in_channels
    left, right = bend @ (e.spread + 0.5 * e.closed)[:, None], bend @ e.closed[:, None]
    own, mixed = np.zeros((linear.n_own,) * 2), np.zeros((linear.n_own, size, q))
    flat = n, len(at), q * q
    own[np.ix_(at, at)] = total.products(left.reshape(flat), transpose(right).reshape(flat))
    with_effects = weighted @ transpose(e.values - e.mean)
    mixed[at] = total.of(
        with_effects[:, None] @ right
        + transpose(move.net)[:, None] @ in_channels @ e.closed[:, None]
    )
    return -own, -mixed, -in_k.swapaxes(1, 2)


def _hazard_response(
    placed: Placement,
    linear: LinearForm,
    relative: Array,
    scores: Array,
    move: _Movement,
    e: _Effects,
    over: Expectation,
) -> Array:
    """Return dE[r] = E[dr] + Cov(r, s), as (subjects, processes, parameters, points)."""
    n, processes, n_points, n_nodes = relative.shape
    weighted = relative.reshape(n, processes * n_points, n_nodes) * over.weights[:, None]
    response = (scores @ transpose(weighted)).reshape(n, -1, processes, n_points)
    means = weighted.sum(axis=2).reshape(n, 1, processes, n_points)
    with_effects = (e.values @ transpose(weighted)).reshape(n, -1, processes, n_points)
    columns, random = _columns(placed), np.ascontiguousarray(placed.block.hazard.points.random)
    for c, (own, channels) in enumerate(zip(linear.own, linear.own_channels, strict=True)):
        slopes = -transpose(linear.channels[channels] @ move.by_own) @ random
        slopes[:, own] += columns
        response[:, : linear.n_own, c] += slopes * means[:, :, c]
        by_entry = pairs(transpose(move.net[:, channels]) @ random, with_effects[:, :, c])
        response[:, linear.n_own : linear.size, c] += _apply(linear.moves, by_entry)
    return response.swapaxes(1, 2)


def louis_block(
    placed: Placement,
    linear: LinearForm,
    nodes: Nodes,
    direction_weights: Array,
    total: WeightedSum,
) -> tuple[LouisTotals, BySlot]:
    """Return a block's information, and its part of the derivatives of the risk-set sums.

    Those are in the linear parameters, and then along some directions of each process's baseline,
    whose (subjects, processes, k, points) integration weights are given.
    """
    nodes, _, weights, _ = weigh(placed, slice(None), nodes)
    points, weights = (np.ascontiguousarray(one, dtype=float) for one in (nodes.points, weights))
    (n, n_nodes), moves = weights.shape, linear.moves
    over = Expectation(points, weights, weights[:, :, None] * transpose(points), total)
    relative = safe_exp(over.affine(placed.hazard.maps)) * placed.hazard.at_centre[:, :, None]
    relative = relative.reshape(n, len(linear.own), -1, n_nodes)
    e = _effects(placed, over)
    terms = _terms(placed, linear, e, over, relative)
    move = _movement(linear, terms, over)

    gradient = np.zeros((n, len(linear.channels), n_nodes))  # no term reads a frailty directly
    for term in terms:
        gradient[:, term.channels] = term.derivatives.gradient
    in_effects = linear.channels.T @ gradient - e.values
    pull = gradient - transpose(move.by_channels) @ in_effects
    in_baseline = (np.ascontiguousarray(-direction_weights) @ relative).reshape(n, -1, n_nodes)
    parts = [term.derivatives.scores for term in terms]
    scores = np.concatenate([*parts, _apply(moves, pairs(pull, e.values)), in_baseline], axis=1)
    scores[:, : linear.n_own] -= transpose(move.by_own) @ in_effects
    scores -= scores @ weights[:, :, None]
    response = _hazard_response(placed, linear, relative, scores, move, e, over)

    of_gradient = over.moments(gradient)
    blocks = _expected_curvature(linear, terms, of_gradient, move, e, over)
    if placed.form.n_closed:
        closed = _closed_effects(placed, linear, pull, move, e, over)
        blocks = blocks[0] + closed[0], blocks[1] + closed[1], blocks[2] + closed[2]
    side = moves @ blocks[1].reshape(linear.n_own, moves.shape[1]).T
    corner = moves @ (moves @ blocks[2].reshape(moves.shape[1], moves.shape[1])).T
    scaled = scores[:, : linear.size] * np.sqrt(weights)[:, None]
    information = np.block([[blocks[0], side.T], [side, corner]]) - total.products(scaled, scaled)
    totals = LouisTotals(information, total.products(of_gradient, e.frame))
    return totals, total.at_risk(placed.block.hazard, response)
