"""What a term gives to Louis's identity: its first and second derivatives at the nodes.

A term is a function of its own coefficients theta, which enter its predictors linearly, and of its
*channels* c, through which the random effects enter them. A marker's channels are its effects b,
and a process's are the coefficients of the hazard's random columns. Below, h is minus a second
derivative. Arrays have their nodes running fastest.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._model.families import Curvature
from skjoint._model.linalg import product, transpose, zeros
from skjoint._model.structure import MarkerStructure, size_of
from skjoint._typing import Array


@dataclass(frozen=True)
class Expectation:
    """A block's nodes with their posterior weights, in the precision of the points."""

    points: Array  # (subjects or 1, 1 + dimensions, nodes)
    weights: Array  # (subjects, nodes)
    frame: Array  # (subjects, effects, 1 + dimensions): the mean of b given z
    closed: Array  # (subjects, effects, effects): its covariance given z
    total: WeightedSum

    @cached_property
    def double(self) -> "Expectation":
        """The same in double precision, for a term that needs it."""
        if self.points.dtype == float:
            return self
        weights = self.weights / self.weights.sum(axis=1, keepdims=True, dtype=float)
        return replace(self, points=self.points.astype(float), weights=weights)

    @cached_property
    def _weighted_points(self) -> Array:
        return self.weights[:, :, None] * transpose(self.points)

    def cast(self, values: Array) -> Array:
        """Give values the layout and precision in which they meet arrays over the nodes."""
        return np.ascontiguousarray(values, self.points.dtype)

    def affine(self, maps: Array) -> Array:
        """Evaluate (subjects, k, 1 + dimensions) affine maps at the nodes."""
        maps = self.cast(maps)
        if len(self.points) > 1:
            return maps @ self.points
        flat = maps.reshape(maps.shape[0] * maps.shape[1], maps.shape[2]) @ self.points[0]
        return flat.reshape(*maps.shape[:2], flat.shape[1])

    def moments(self, values: Array) -> Array:
        """Return E[values (1, z)'] for (subjects, k, nodes) values."""
        return values @ self._weighted_points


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
            len(left),
            left.shape[1],
            *right.shape[1:2],
            max(left.shape[2], right.shape[2]),
            dtype=left.dtype,
        )
        np.multiply(left[:, :, None], right[:, None], out=both)
    else:
        both = np.multiply(left[:, :, None], right[:, None], order="C")
    return both.reshape(len(both), left.shape[1] * right.shape[1], both.shape[3])


def within(span: slice, whole: slice) -> slice:
    """Count a span from the start of a larger one."""
    return slice(span.start - whole.start, span.stop - whole.start)


def from_rows(
    marker: MarkerStructure, data: MarkerBlock, moments: Curvature, total: WeightedSum
) -> tuple[Array, Array]:
    """Return ``in_own`` and ``cross``, given each row's E[h (1, z)'] by pair of predictors."""
    size = size_of(marker.fixed)
    n, _, width = moments[0, 0].shape
    in_own, cross = np.zeros((size, size)), np.zeros((n, size, size_of(marker.effects), width))
    for (i, j), values in moments.items():
        for a, b in {(i, j), (j, i)}:
            (span, design), (other_span, other) = data.fixed[a], data.fixed[b]
            own, others = within(span, marker.fixed), within(other_span, marker.fixed)
            in_own[own, others] += total.gram(design, values[:, :, 0], other)
            if b < len(data.random):
                effects, random = data.random[b]
                part = product(pairs(design, random), values)
                part = part.reshape(n, design.shape[1], random.shape[1], width)
                cross[:, own, within(effects, marker.effects)] += part
    return in_own, cross
