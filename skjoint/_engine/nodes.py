"""Integration rules: weighted points for a standard normal, later moved to each posterior."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Literal, Protocol

import numpy as np
from scipy import special

from skjoint._model.linalg import LONG_ENOUGH, combine, matvec, product, transpose
from skjoint._typing import Array

MAX_NODES = 2**18
# Posteriors have heavier tails than their curvature suggests, so samples are spread wider.
WIDENING = 1.1
_BITS = 16
# What low orders miss is mostly heavy tails. High orders therefore change variable by a sinh,
# which packs the inner nodes closer and sends the outer ones much further.
_STRETCHED_FROM, _FULLY_STRETCHED, _STRETCH = 11, 17, 0.35


@dataclass(frozen=True)
class Nodes:
    """Points ``z`` under a leading row of ones, so that affine maps are matrix products.

    Arrays over the nodes take the precision of the points.
    """

    points: Array  # (subjects or 1, 1 + dimensions, nodes)
    log_weights: Array  # (subjects or 1, nodes), divided by the standard normal kernel

    @classmethod
    def of(cls, z: Array, log_weights: Array) -> "Nodes":
        return cls(np.concatenate([np.ones((len(z), 1, z.shape[2])), z], axis=1), log_weights)

    @property
    def n_dimensions(self) -> int:
        return int(self.points.shape[1]) - 1

    @cached_property
    def single(self) -> "Nodes":
        """The same in single precision, whose exponentials are five times faster."""
        return self._converted(np.float32)

    @cached_property
    def double(self) -> "Nodes":
        return self._converted(np.float64)

    def _converted(self, dtype: type) -> "Nodes":
        return Nodes(*(part.astype(dtype, copy=False) for part in (self.points, self.log_weights)))

    @cached_property
    def _products(self) -> Array:
        shared = self.points[0]
        return (shared[:, None] * shared[None]).reshape(-1, shared.shape[1])

    def _is_packed(self, n: int) -> bool:
        """Say whether arrays over nodes have their subjects running fastest, or their nodes."""
        return len(self.points) == 1 and n >= max(LONG_ENOUGH, self.points.shape[2])

    def _laid_out(self, values: Array) -> Array:
        order: Literal["K", "C"] = "K" if self._is_packed(len(values)) else "C"
        return values.astype(self.points.dtype, order, copy=False)

    def affine(self, coefficients: Array) -> Array:
        """Evaluate (n, rows, 1 + dimensions) affine maps at the nodes."""
        maps, (n, rows, size) = self._laid_out(coefficients), coefficients.shape
        if self._is_packed(n):
            return product(maps, self.points)
        if len(self.points) > 1:
            return maps @ self.points
        return (maps.reshape(n * rows, size) @ self.points[0]).reshape(
            n, rows, self.points.shape[2]
        )

    def quadratic(self, forms: Array) -> Array:
        """Evaluate (n, 1 + dimensions, 1 + dimensions) quadratic forms at the nodes."""
        if len(self.points) > 1:
            return np.einsum("nkm,nkm->nm", self.affine(forms), self.points)
        flat = self._laid_out(forms.reshape(len(forms), -1))
        return (
            matvec(self._products.T, flat) if self._is_packed(len(flat)) else flat @ self._products
        )

    def total(self, values: Array, row_weights: Array) -> Array:
        """Sum (n, rows, nodes) values over the rows, with (n, rows) weights."""
        if self._is_packed(len(values)):
            return combine(values, self._laid_out(row_weights))
        return (self._laid_out(row_weights)[:, None] @ values)[:, 0]

    def second_moments(self, weights: Array) -> Array:
        """Return the weighted sums of the points' outer products."""
        weights, size = self._laid_out(weights), self.points.shape[1]
        if len(self.points) > 1:
            return (self.points * weights[:, None]) @ transpose(self.points)
        if self._is_packed(len(weights)):
            return matvec(self._products, weights).reshape(len(weights), size, size)
        return (weights @ self._products.T).reshape(len(weights), size, size)

    def moments(self, values: Array, weights: Array) -> Array:
        """Return the weighted sums of (n, rows, nodes) values times the points.

        The values may be overwritten.
        """
        weights, (n, rows, _) = self._laid_out(weights), values.shape
        if self._is_packed(n):
            values *= weights[:, None]
            return product(values, transpose(self.points))
        if rows > 2 * self.points.shape[1]:
            return values @ transpose(self.points * weights[:, None])
        values *= weights[:, None]
        return values @ transpose(self.points)


class Rule(Protocol):
    """A source of nodes for any run of subjects."""

    @property
    def n_dimensions(self) -> int: ...

    @property
    def n_nodes(self) -> int: ...

    def nodes(self, subjects: slice) -> Nodes: ...


@cache
def hermite(order: int, n_dimensions: int) -> tuple[Array, Array]:
    """Return product Gauss-Hermite points (dimensions, nodes) and weights that sum to one."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.indices((order,) * n_dimensions).reshape(n_dimensions, order**n_dimensions)
    product = reduce(np.multiply, (weights / weights.sum())[index], np.ones(index.shape[1]))
    # The corners are many and weigh next to nothing. The bar falls as the order rises, since
    # high orders are there for heavy tails.
    kept = product > 10.0 ** -(5 + order / 3)
    return points[index[:, kept]], product[kept] / product[kept].sum()


@dataclass(frozen=True)
class ModeRule:
    """Laplace's approximation: a normal around the mode.

    Expectations under it use ``row_order`` points along each predictor.
    """

    n_dimensions: int
    row_order: int = 5
    n_nodes = 1

    def nodes(self, subjects: slice) -> Nodes:
        return Nodes.of(np.zeros((1, self.n_dimensions, 1)), np.zeros((1, 1)))


@dataclass(frozen=True)
class HermiteRule:
    """Gauss-Hermite quadrature with ``order`` points in each dimension."""

    n_dimensions: int
    order: int

    @property
    def n_nodes(self) -> int:
        return len(hermite(self.order, self.n_dimensions)[1])

    def nodes(self, subjects: slice) -> Nodes:
        return self._nodes

    @cached_property
    def _nodes(self) -> Nodes:
        z, weights = hermite(self.order, self.n_dimensions)
        log_weights = np.log(weights) + 0.5 * (z**2).sum(axis=0)
        if self.order >= _STRETCHED_FROM:
            stretch = _STRETCH * min(self.order / _FULLY_STRETCHED, 1)
            shrink = 1 - 0.43 * stretch
            log_weights += np.log(shrink * np.cosh(stretch * z)).sum(axis=0)
            z = shrink * np.sinh(stretch * z) / stretch
        return Nodes.of(z[None], log_weights[None])


@cache
def _normal_quantiles() -> Array:
    return np.asarray(special.ndtri((np.arange(2**_BITS) + 0.5) / 2**_BITS), dtype=np.float32)


@cache
def _sobol_digits(n_dimensions: int, log_size: int) -> Array:
    from scipy.stats import qmc  # slow to import, and most fits never sample

    points = qmc.Sobol(n_dimensions, seed=0).random_base2(log_size)
    return np.ascontiguousarray(points.T * 2**_BITS).astype(np.uint16)


def _importance_nodes(normal: Array, antithetic: bool) -> Nodes:
    """Weight standard normal draws (subjects, dimensions, draws) as a widened proposal."""
    n, dimensions, draws = normal.shape
    size = 2 * draws if antithetic else draws
    points = np.empty((n, 1 + dimensions, size), np.float32)
    points[:, 0] = 1
    np.multiply(normal, WIDENING, out=points[:, 1:, :draws])
    log_weights = 0.5 * np.einsum("nkm,nkm->nm", normal, normal)
    log_weights += float(dimensions * np.log(WIDENING) - np.log(size))
    if antithetic:
        np.multiply(normal, -WIDENING, out=points[:, 1:, draws:])
        log_weights = np.tile(log_weights, 2)
    return Nodes(points, log_weights)


@dataclass(frozen=True)
class SobolRule:
    """Antithetic Sobol points, with a digital shift for each subject or one for all."""

    shifts: Array  # (subjects or 1, dimensions)
    n_nodes: int

    @classmethod
    def seeded(cls, n_sets: int, n_dimensions: int, n_nodes: int, seed: int = 0) -> "SobolRule":
        rng = np.random.default_rng(seed)
        shifts = rng.integers(2**_BITS, size=(n_sets, n_dimensions), dtype=np.uint16)
        return cls(shifts, n_nodes + n_nodes % 2)

    @property
    def n_dimensions(self) -> int:
        return int(self.shifts.shape[1])

    def nodes(self, subjects: slice) -> Nodes:
        pairs = self.n_nodes // 2
        digits = _sobol_digits(self.n_dimensions, (pairs - 1).bit_length())[:, :pairs]
        shifts = self.shifts if len(self.shifts) == 1 else self.shifts[subjects]
        return _importance_nodes(_normal_quantiles().take(digits ^ shifts[:, :, None]), True)


@dataclass(frozen=True)
class RandomRule:
    """Pseudo-random draws, seeded by block so that threads cannot change them."""

    n_dimensions: int
    n_nodes: int
    antithetic: bool
    seed: int

    def nodes(self, subjects: slice) -> Nodes:
        rng = np.random.default_rng([self.seed, subjects.start])
        draws = (self.n_nodes + 1) // 2 if self.antithetic else self.n_nodes
        shape = (subjects.stop - subjects.start, self.n_dimensions, draws)
        return _importance_nodes(rng.standard_normal(shape, np.float32), self.antithetic)


@dataclass(frozen=True)
class GradedRule:
    """A Gauss-Hermite order for each subject, since most need far fewer nodes than the worst."""

    n_dimensions: int
    orders: Array

    @cached_property
    def n_nodes(self) -> int:
        """The mean over the subjects."""
        counts = np.bincount(self.orders)
        sizes = [
            counts[k] * _hermite_rule(self.n_dimensions, k).n_nodes for k in np.flatnonzero(counts)
        ]
        return int(sum(sizes) // len(self.orders))

    def nodes(self, subjects: slice) -> Nodes:
        """Return nodes that are fine enough for all of them."""
        return _hermite_rule(self.n_dimensions, int(self.orders[subjects].max())).nodes(subjects)


_hermite_rule = cache(HermiteRule)


def by_rule(rule: Rule, n_subjects: int) -> Iterator[tuple[Array, Rule]]:
    """Yield the subjects who share a rule that is not graded, with that rule."""
    if not isinstance(rule, GradedRule):
        yield np.arange(n_subjects), rule
        return
    for order in np.unique(rule.orders):
        yield np.flatnonzero(rule.orders == order), _hermite_rule(rule.n_dimensions, order)


def pieces(rule: Rule, subjects: slice, size: int) -> Iterator[tuple[slice | Array, Nodes]]:
    """Yield positions among these subjects with their nodes, about ``size`` nodes at a time."""
    first, n = subjects.start, subjects.stop - subjects.start
    if not isinstance(rule, GradedRule):
        step = max(1, size // rule.n_nodes)
        for start in range(0, n, step):
            stop = min(start + step, n)
            yield slice(start, stop), rule.nodes(slice(first + start, first + stop))
        return
    for members, own in by_rule(GradedRule(rule.n_dimensions, rule.orders[subjects]), n):
        step = max(1, size // own.n_nodes)
        for start in range(0, len(members), step):
            yield members[start : start + step], own.nodes(subjects)


_FITTING_ORDERS = {
    1: (5, 7, 11, 17, 27, 45),
    2: (3, 5, 7, 9, 13, 19, 29, 45),
    3: (3, 5, 7, 9, 13, 19, 27),
    4: (3, 4, 5, 7, 9, 13),
}
_FITTING_DRAWS = (64, 256, 1024, 4096)
_PREDICTION_ORDERS = {1: (7, 11, 41), 2: (7, 11, 17), 3: (7, 11)}


def fitting_rules(n_dimensions: int, n_subjects: int) -> list[Rule]:
    """Return the ladder of rules, coarse to fine, that the exact fit climbs."""
    if n_dimensions == 0:
        return [ModeRule(0)]
    if n_dimensions in _FITTING_ORDERS:
        return [_hermite_rule(n_dimensions, order) for order in _FITTING_ORDERS[n_dimensions]]
    # Errors of one shared set would add up over subjects; with a set each they average out.
    return [SobolRule.seeded(n_subjects, n_dimensions, draws) for draws in _FITTING_DRAWS]


def prediction_rules(n_dimensions: int) -> list[Rule]:
    """Return rules from coarse to fine, each the same for all, so that a batch changes nothing."""
    if n_dimensions == 0:
        return [ModeRule(0)]
    if n_dimensions in _PREDICTION_ORDERS:
        return [_hermite_rule(n_dimensions, order) for order in _PREDICTION_ORDERS[n_dimensions]]
    return [SobolRule.seeded(1, n_dimensions, 2048)]


def heavy_tail_rules(n_dimensions: int) -> list[Rule]:
    """Return a rule, if there is one, for the few whom the finest of those does not serve."""
    orders = {2: [45], 3: [23]}.get(n_dimensions, [])
    return [_hermite_rule(n_dimensions, order) for order in orders]
