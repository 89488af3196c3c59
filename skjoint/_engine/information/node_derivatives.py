"""Each term's first and second derivatives at the nodes, for Louis's identity.

A term is a function of its own coefficients theta, which enter its predictors linearly, and of its
*channels* c, through which the random effects enter them. A marker's channels are its effects b,
and a process's are the coefficients of the hazard's random columns. Below, h is minus a second
derivative. Arrays have their nodes running fastest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import HazardBlock, MarkerBlock
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._engine.likelihood.terms.gaussian import SumOfSquares
from skjoint._engine.likelihood.terms.general import GeneralIntegrand
from skjoint._model.families import Curvature
from skjoint._model.linalg import gram, join, pack, product, transpose, zeros
from skjoint._model.structure import MarkerStructure, size_of
from skjoint._typing import Array


@dataclass(frozen=True)
class Expectation:
    """A block's nodes with their posterior weights."""

    points: Array  # (subjects or 1, 1 + dimensions, nodes)
    weights: Array  # (subjects, nodes)
    weighted_points: Array  # (subjects, nodes, 1 + dimensions)
    total: WeightedSum

    def affine(self, maps: Array) -> Array:
        """Evaluate (subjects, k, 1 + dimensions) affine maps at the nodes."""
        maps = np.ascontiguousarray(maps)
        if len(self.points) > 1:
            return maps @ self.points
        flat = maps.reshape(maps.shape[0] * maps.shape[1], maps.shape[2]) @ self.points[0]
        return flat.reshape(*maps.shape[:2], flat.shape[1])

    def moments(self, values: Array) -> Array:
        """Return E[values (1, z)'] for (subjects, k, nodes) values."""
        return values @ self.weighted_points


class Derivatives(NamedTuple):
    """One term's, with the closed effects at their mean given z."""

    scores: Array  # (subjects, theta, nodes), give or take a constant
    gradient: Array  # (subjects, channels, nodes)
    in_own: Array  # (theta, theta): E[h] summed over subjects
    cross: Array  # (subjects, theta, channels, 1 + dimensions): E[h (1, z)']
    in_channels: Array  # (subjects, channels, channels, nodes or 1): h


def pairs(left: Array, right: Array) -> Array:
    """Multiply each of (n, a, k) columns by each of (n, b, k), giving (n, a b, k)."""
    if left.strides[0] == left.itemsize and len(left) > 1:  # subjects run fastest
        both = zeros(
            len(left), left.shape[1], *right.shape[1:2], max(left.shape[2], right.shape[2])
        )
        np.multiply(left[:, :, None], right[:, None], out=both)
    else:
        both = np.multiply(left[:, :, None], right[:, None], order="C")
    return both.reshape(len(both), left.shape[1] * right.shape[1], both.shape[3])


def _within(span: slice, whole: slice) -> slice:
    return slice(span.start - whole.start, span.stop - whole.start)


def _from_rows(
    marker: MarkerStructure, data: MarkerBlock, moments: Curvature, total: WeightedSum
) -> tuple[Array, Array]:
    """Return ``in_own`` and ``cross``, given each row's E[h (1, z)'] by pair of predictors."""
    size, (n, _, width) = size_of(marker.fixed), moments[0, 0].shape
    in_own, cross = np.zeros((size, size)), np.zeros((n, size, size_of(marker.effects), width))
    for (i, j), values in moments.items():
        for a, b in {(i, j), (j, i)}:
            (span, design), (other_span, other) = data.fixed[a], data.fixed[b]
            own, others = _within(span, marker.fixed), _within(other_span, marker.fixed)
            in_own[own, others] += total.gram(design, values[:, :, 0], other)
            if b < len(data.random):
                effects, random = data.random[b]
                part = product(pairs(design, random), values)
                part = part.reshape(n, design.shape[1], random.shape[1], width)
                cross[:, own, _within(effects, marker.effects)] += part
    return in_own, cross


def general_derivatives(
    marker: MarkerStructure, integrand: GeneralIntegrand, over: Expectation
) -> Derivatives:
    """Apply the chain rule to a family's derivatives at every row and node."""
    data, family, (n, n_nodes) = integrand.term.data, marker.family, over.weights.shape
    y, at = integrand.predictors(np.asarray, *map(over.affine, integrand.maps))
    slopes = family.evaluate(y, at)[1]
    curvature = {
        pair: np.broadcast_to(values, at.eta.shape)
        for pair, values in family.curvature(y, at).items()
    }
    size, n_effects = size_of(marker.fixed), size_of(marker.effects)
    scores, in_channels = np.zeros((n, size, n_nodes)), np.zeros((n, n_effects, n_effects, n_nodes))
    for (span, design), values in zip(data.fixed, slopes, strict=True):
        scores[:, _within(span, marker.fixed)] += np.ascontiguousarray(design) @ values
    random = [(_within(span, marker.effects), np.ascontiguousarray(z)) for span, z in data.random]
    gradient = [design @ values for (_, design), values in zip(random, slopes, strict=False)]
    for (i, j), values in curvature.items():
        if j < len(random):
            (own, left), (other, right) = random[i], random[j]
            part = (pairs(left, right) @ values).reshape(in_channels[:, own, other].shape)
            in_channels[:, own, other], in_channels[:, other, own] = part, part.swapaxes(1, 2)
    moments = {pair: pack(over.moments(values)) for pair, values in curvature.items()}
    in_own, cross = _from_rows(marker, data, moments, over.total)
    return Derivatives(scores, np.concatenate(gradient, axis=1), in_own, cross, in_channels)


def gaussian_derivatives(
    marker: MarkerStructure, sums: SumOfSquares, frame: Array, closed: Array, over: Expectation
) -> Derivatives:
    """Find the same from sums over the rows, since each error is linear in (1, b).

    ``frame`` maps z to the marker's effects, and ``closed`` is their covariance given z.
    """
    data, precision, shifts = sums.data, sums.precision, marker.has_random_dispersion
    (_, x), (_, w), z = *data.fixed, data.random[0][1]
    (n, n_nodes), k = over.weights.shape, z.shape[1]
    effects = over.affine(frame)
    terms = np.concatenate([np.ones((n, 1, n_nodes)), effects[:, :k]], axis=1)
    scaled = terms * np.exp(-effects[:, k:]) if shifts else terms
    squares = pairs(scaled, terms)
    errors = join([sums.residual[:, None], -z], 1)  # e = errors' (1, b)
    error_pairs = pairs(errors, errors)

    def summed(design: Array, parts: Array, values: Array) -> Array:
        return np.ascontiguousarray(gram(design, precision, parts)) @ values

    in_mean = summed(join([x, z], 1), errors, scaled)
    in_dispersion = summed(0.5 * join([w, data.present[:, None]], 1), error_pairs, squares)
    scores = np.concatenate([in_mean[:, : x.shape[1]], in_dispersion[:, :-1]], axis=1)
    gradient, in_channels = in_mean[:, x.shape[1] :], np.ascontiguousarray(sums.products)[..., None]
    if shifts:
        half_squares, pull = in_dispersion[:, -1], gradient
        in_scale = half_squares - 0.5 * data.present.sum(axis=1)[:, None]
        gradient, products = np.concatenate([pull, in_scale[:, None]], axis=1), in_channels
        in_channels = np.empty((n, k + 1, k + 1, n_nodes))
        in_channels[:, :k, :k] = products * scaled[:, :1, None]
        in_channels[:, :k, k] = in_channels[:, k, :k] = pull
        in_channels[:, k, k] = half_squares

    of_squares = pack(over.moments(squares)).reshape(n, k + 1, k + 1, -1)
    of_terms = of_squares[:, 0].copy(order="K")
    of_squares[:, 1:, 1:, 0] += closed[:, :k, :k]
    rows = precision[:, :, None]
    moments = {
        (0, 0): rows * of_terms[:, :1],
        (0, 1): rows * product(transpose(errors), of_terms),
        (1, 1): 0.5
        * rows
        * product(transpose(error_pairs), of_squares.reshape(n, (k + 1) ** 2, -1)),
    }
    return Derivatives(
        scores, gradient, *_from_rows(marker, data, moments, over.total), in_channels
    )


def hazard_derivatives(
    data: HazardBlock, process: int, columns: Array, rates: Array, over: Expectation
) -> Derivatives:
    """Differentiate sum over events of log r - sum over points of w r, for one process.

    ``rates`` is w r at each point and node, and ``columns`` the design of its theta.
    """
    n, n_columns = len(rates), data.points.random.shape[1]
    random = np.ascontiguousarray(data.points.random)
    moments = pack(over.moments(rates))
    cross = product(pairs(columns, data.points.random), moments)
    return Derivatives(
        np.ascontiguousarray(-columns) @ rates,
        data.at_events.random[:, process, :, None] - random @ rates,
        over.total.gram(columns, moments[:, :, 0], columns),
        np.ascontiguousarray(cross).reshape(n, columns.shape[1], n_columns, moments.shape[2]),
        (pairs(random, random) @ rates).reshape(n, n_columns, n_columns, rates.shape[2]),
    )
