"""What a term gives to Louis's identity: its first and second derivatives at the nodes.

A term is a function of its own coefficients theta, which enter its predictors linearly, and of its
*channels* c, through which the random effects enter them. A marker's channels are its effects b,
and a process's are the coefficients of the hazard's random columns. Below, h is minus a second
derivative. Arrays have their nodes running fastest.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._model.families import Curvature
from skjoint._model.linalg import pack, product, transpose, zeros
from skjoint._model.structure import MarkerStructure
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


class Designs(NamedTuple):
    """The designs of a term's linear predictors, each with its place among theta or the channels.

    The predictors that have channels come first.
    """

    fixed: list[tuple[slice, Array]]
    random: list[tuple[slice, Array]]

    @classmethod
    def of_marker(cls, marker: MarkerStructure, data: MarkerBlock) -> "Designs":
        return cls(
            [(within(span, marker.fixed), design) for span, design in data.fixed],
            [(within(span, marker.effects), design) for span, design in data.random],
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of coefficients and of channels."""
        return max(span.stop for span, _ in self.fixed), max(span.stop for span, _ in self.random)


def from_rows(designs: Designs, moments: Curvature, total: WeightedSum) -> tuple[Array, Array]:
    """Return ``in_own`` and ``cross``, given each row's E[h (1, z)'] by pair of predictors."""
    (size, n_channels), (n, _, width) = designs.sizes, moments[0, 0].shape
    in_own, cross = np.zeros((size, size)), np.zeros((n, size, n_channels, width))
    for (i, j), values in moments.items():
        for a, b in {(i, j), (j, i)}:
            (own, design), (others, other) = designs.fixed[a], designs.fixed[b]
            in_own[own, others] += total.gram(design, values[:, :, 0], other)
            if b < len(designs.random):
                channels, random = designs.random[b]
                part = product(pairs(design, random), values)
                cross[:, own, channels] += part.reshape(n, design.shape[1], random.shape[1], width)
    return in_own, cross


def by_chain_rule(
    designs: Designs,
    slopes: list[Array],
    curvature: Iterable[tuple[tuple[int, int], Array]],
    over: Expectation,
) -> Derivatives:
    """Turn (subjects, rows, nodes) derivatives in the predictors into a term's."""
    (size, n_channels), (n, n_nodes) = designs.sizes, over.weights.shape
    scores = np.zeros((n, size, n_nodes), over.points.dtype)
    in_channels = np.zeros((n, n_channels, n_channels, n_nodes), over.points.dtype)
    for (span, design), values in zip(designs.fixed, slopes, strict=True):
        scores[:, span] += over.cast(design) @ values
    random = [(span, over.cast(design)) for span, design in designs.random]
    gradient = [design @ values for (_, design), values in zip(random, slopes, strict=False)]
    moments = {}
    for (i, j), values in curvature:
        moments[i, j] = pack(over.moments(values).astype(float))
        if j < len(random):
            (own, left), (other, right) = random[i], random[j]
            part = (pairs(left, right) @ values).reshape(in_channels[:, own, other].shape)
            in_channels[:, own, other], in_channels[:, other, own] = part, part.swapaxes(1, 2)
    in_own, cross = from_rows(designs, moments, over.total)
    return Derivatives(scores, np.concatenate(gradient, axis=1), in_own, cross, in_channels)
