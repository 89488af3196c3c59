"""What a term gives to Louis's identity: its first and second derivatives at the nodes.

A term is a function of its own coefficients theta, which enter its predictors linearly, and of its
*channels* c, through which the random effects enter them. A marker's channels are its effects b,
and a process's are the coefficients of the hazard's random columns. Below, h is minus a second
derivative.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.reduction import WeightedSum
from skjoint._engine.likelihood.terms.layout import Layout
from skjoint._model.families import Curvature
from skjoint._model.linalg import is_packed, pack, product, transpose, zeros
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array


@dataclass(frozen=True)
class Expectation:
    """A block's nodes with their posterior weights, in the precision of the points."""

    layout: Layout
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
        return transpose(self.layout.of(self.weights[:, None] * self.points))

    def cast(self, values: Array) -> Array:
        """Give values the layout and precision in which they meet arrays over the nodes."""
        return self.layout.of(values, self.points.dtype)

    def times(self, left: Array, values: Array) -> Array:
        """Multiply (subjects or 1, a, k) matrices of any layout by (subjects, k, nodes) values."""
        return self.layout.times(self.cast(left), values)

    def affine(self, maps: Array) -> Array:
        """Evaluate (subjects, k, 1 + dimensions) affine maps at the nodes."""
        return self.times(maps, self.points)

    def mean(self, values: Array) -> Array:
        """Return the (subjects, k, 1) means of (subjects, k, nodes) values."""
        return self.layout.times(values, self.weights[:, :, None])

    def moments(self, values: Array) -> Array:
        """Return E[values (1, z)'] for (subjects, k, nodes) values."""
        return self.layout.times(values, self._weighted_points)


class Derivatives(NamedTuple):
    """One term's, with the closed effects at their mean given z."""

    scores: Array  # (subjects, theta, nodes), give or take a constant
    gradient: Array  # (subjects, channels, nodes)
    in_own: Array  # (theta, theta): E[h] summed over subjects
    cross: Array  # (subjects, theta, channels, 1 + dimensions): E[h (1, z)']
    in_channels: Array  # (subjects, channels, channels, nodes or 1): h


def pairs(left: Array, right: Array) -> Array:
    """Multiply each of (n, a, k) columns by each of (n, b, k), giving (n, a b, k)."""
    if is_packed(left):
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


def _from_rows(designs: Designs, moments: Curvature, over: Expectation) -> tuple[Array, Array]:
    """Return ``in_own`` and ``cross``, given each row's E[h (1, z)'] by pair of predictors."""
    (size, n_channels), (n, _, width) = designs.sizes, moments[0, 0].shape
    in_own, cross = np.zeros((size, size)), over.layout.zeros(n, size, n_channels, width)
    for (i, j), values in moments.items():
        for a, b in {(i, j), (j, i)}:
            (own, design), (others, other) = designs.fixed[a], designs.fixed[b]
            in_own[own, others] += over.total.gram(design, values[:, :, 0], other)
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
    layout, dtype = over.layout, over.points.dtype
    scores = layout.zeros(n, size, n_nodes, dtype=dtype)
    in_channels = layout.zeros(n, n_channels, n_channels, n_nodes, dtype=dtype)
    for (span, design), values in zip(designs.fixed, slopes, strict=True):
        scores[:, span] += over.times(design, values)
    random = [(span, over.cast(design)) for span, design in designs.random]
    gradient = [over.times(z, values) for (_, z), values in zip(random, slopes, strict=False)]
    moments = {}
    for (i, j), values in curvature:
        moments[i, j] = pack(over.moments(values), float)
        if j < len(random):
            (own, left), (other, right) = random[i], random[j]
            part = over.times(pairs(left, right), values).reshape(in_channels[:, own, other].shape)
            in_channels[:, own, other], in_channels[:, other, own] = part, part.swapaxes(1, 2)
    in_own, cross = _from_rows(designs, moments, over)
    return Derivatives(scores, layout.joined(gradient, dtype), in_own, cross, in_channels)
