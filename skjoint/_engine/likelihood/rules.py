"""Integration rules: weighted points for a standard normal, later moved to each posterior."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import special

from skjoint._engine.likelihood.nodes import Nodes
from skjoint._typing import Array

MAX_NODES = 2**18
# Gauss-Hermite nodes close up only as the root of their number, which is too slow for a cliff or a
# narrow second peak. Beyond this order an axis has the trapezoidal rule in s, where z = sinh(s).
MAX_ORDER, _SPAN = 100, 6.0
# Posteriors have heavier tails than their curvature suggests, so samples are spread wider.
WIDENING = 1.1
_BITS = 16
# What low orders miss is mostly heavy tails. High orders therefore change variable by a sinh,
# which packs the inner nodes closer and sends the outer ones much further.
_STRETCHED_FROM, _FULLY_STRETCHED, _STRETCH = 11, 17, 0.35
# The steps by which a subject's order along an axis rises.
ORDERS = np.array([2, 3, 5, 7, 9, 13, 19, 29, 45, 127, 255, 1023], dtype=np.uint16)
# On six models of three and four dimensions this halved the nodes of the finer rules, and moved the
# estimates by under 0.003 standard errors. At 0.03 they moved by 0.007.
_GRADE = 0.01


class Rule(Protocol):
    """A source of nodes for any run of subjects."""

    @property
    def n_dimensions(self) -> int: ...

    @property
    def n_nodes(self) -> int: ...

    def nodes(self, subjects: slice) -> Nodes: ...


@cache
def _on_a_line(order: int) -> tuple[Array, Array]:
    if order > MAX_ORDER:
        return np.linspace(-_SPAN, _SPAN, order), np.full(order, 1 / order)
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    return points, weights / weights.sum()


def _stretched(points: Array, order: int) -> tuple[Array, Array | float]:
    """Change the variable along an axis of high order; return also the log of the Jacobian."""
    if order > MAX_ORDER:
        width = 2 * _SPAN * order / (order - 1) / np.sqrt(2 * np.pi)
        return np.sinh(points), np.log(width * np.cosh(points)) - 0.5 * points**2
    if order < _STRETCHED_FROM:
        return points, 0.0
    stretch = _STRETCH * min(order / _FULLY_STRETCHED, 1)
    shrink = 1 - 0.43 * stretch
    return shrink * np.sinh(stretch * points) / stretch, np.log(shrink * np.cosh(stretch * points))


@cache
def _graded_line(order: int) -> Array:
    """Return rows of points, of log weights as in ``Nodes``, and of weights over the largest."""
    points, weights = _on_a_line(order)
    stretched, log_jacobian = _stretched(points, order)
    log_weights = np.log(weights) + 0.5 * points**2 + log_jacobian
    return np.array([stretched, log_weights, weights / weights.max()])


def _least_weight(orders: tuple[int, ...]) -> float:
    """Return the weight below which a product's many corners are left out.

    It falls as the order rises, since high orders are there for heavy tails.
    """
    return float(10.0 ** -(5 + min(max(orders, default=0), MAX_ORDER) / 3))


def _product(orders: tuple[int, ...]) -> tuple[Array, Array]:
    """Return product Gauss-Hermite points (dimensions, nodes) and weights that sum to one."""
    points = np.zeros((0, 1))
    weights = np.ones(1)
    for line, line_weights in map(_on_a_line, orders):
        earlier, own = np.nonzero(np.outer(weights, line_weights) > _least_weight(orders))
        points = np.vstack([points[:, earlier], line[own]])
        weights = weights[earlier] * line_weights[own]
    return points, weights / weights.sum()


@cache
def hermite(order: int, n_dimensions: int) -> tuple[Array, Array]:
    """Return the points and weights of one order in every dimension."""
    return _product((order,) * n_dimensions)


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
    """Gauss-Hermite quadrature with an order for each dimension."""

    orders: tuple[int, ...]

    @property
    def n_dimensions(self) -> int:
        return len(self.orders)

    @property
    def n_nodes(self) -> int:
        return int(self._nodes.points.shape[2])

    def nodes(self, subjects: slice) -> Nodes:
        return self._nodes

    @cached_property
    def _nodes(self) -> Nodes:
        z, weights = _product(self.orders)
        log_weights = np.log(weights) + 0.5 * (z**2).sum(axis=0)
        for at, order in enumerate(self.orders):
            z[at], log_jacobian = _stretched(z[at], order)
            log_weights += log_jacobian
        return Nodes.of(z[None], log_weights[None])


class GradedRule(HermiteRule):
    """A product rule whose later axes have lower orders where the earlier ones weigh little.

    The axes are taken from the highest order down. Most nodes of a high order are far out, where an
    error along another axis counts for little. Each factor of ``_GRADE`` in the weight so far
    therefore lowers the next order by one step. Unlike a sparse grid's, all weights are positive.
    """

    @cached_property
    def _nodes(self) -> Nodes:
        z, log_weights, shares = np.zeros((self.n_dimensions, 1)), np.zeros(1), np.ones(1)
        for at in np.argsort(self.orders, kind="stable")[::-1]:
            n_steps = (np.log(shares) / np.log(_GRADE)).astype(int)
            orders = ORDERS[np.maximum(np.searchsorted(ORDERS, self.orders[at]) - n_steps, 0)]
            lines = [_graded_line(order) for order in orders.tolist()]
            points, own_log_weights, own_shares = np.concatenate(lines, axis=1)
            z = np.repeat(z, orders, axis=1)
            z[at] = points
            log_weights = np.repeat(log_weights, orders) + own_log_weights
            shares = np.repeat(shares, orders) * own_shares
            kept = shares > 10 * _least_weight(self.orders)
            z, log_weights, shares = z[:, kept], log_weights[kept], shares[kept]
        return Nodes.of(z[None], log_weights[None])


hermite_rule = lru_cache(maxsize=512)(HermiteRule)
graded_rule = lru_cache(maxsize=512)(GradedRule)


class FifthDegreeRule(HermiteRule):
    """The points of a product of order 3 that leave at most two axes, reweighted (Stroud, 1971).

    It is as exact for polynomials, with 25 points for 81 in four dimensions. In five or more, some
    weights would be negative.
    """

    @cached_property
    def _nodes(self) -> Nodes:
        d = self.n_dimensions
        z = _product(self.orders)[0]
        n_axes = (np.abs(z) > 1).sum(axis=0)
        weights = np.array([1 + d * (d - 7) / 18, (4 - d) / 18, 1 / 36, 0, 0])[n_axes]
        z, weights = z[:, weights > 0], weights[weights > 0]
        return Nodes.of(z[None], (np.log(weights) + 0.5 * (z**2).sum(axis=0))[None])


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

    def draws(self, subjects: slice) -> Array:
        """Return (subjects, dimensions, pairs) standard normal points, one of each pair."""
        pairs = self.n_nodes // 2
        digits = _sobol_digits(self.n_dimensions, (pairs - 1).bit_length())[:, :pairs]
        shifts = self.shifts if len(self.shifts) == 1 else self.shifts[subjects]
        return _normal_quantiles().take(digits ^ shifts[:, :, None])

    def nodes(self, subjects: slice) -> Nodes:
        return _importance_nodes(self.draws(subjects), antithetic=True)


@dataclass(frozen=True)
class StretchedSobolRule:
    """Sobol points for axes that run from the least normal to the most.

    The k-th is spread as (1 + 0.15 / k) sinh(s z) / s, with s = 0.45 / k^0.7. So the first axes get
    heavy tails, and the last lose no points to them. On four models of 5 to 16 dimensions this gave
    a third to two thirds of the error of plain points. The outer coordinates count as the first.
    """

    plain: SobolRule
    n_outer: int

    @property
    def n_dimensions(self) -> int:
        return self.plain.n_dimensions

    @property
    def n_nodes(self) -> int:
        return self.plain.n_nodes

    def nodes(self, subjects: slice) -> Nodes:
        normal = self.plain.draws(subjects)
        k = np.arange(1, 1 + self.n_dimensions, dtype=np.float32)[:, None]
        widths, stretches = 1 + 0.15 / k, 0.45 / k**0.7
        half = 0.5 * np.exp(stretches * normal)  # NumPy's own sinh takes five times as long
        sinh = half - 0.25 / half
        log_weights = 0.5 * (normal**2).sum(axis=1) + np.log((2 * half - sinh).prod(axis=1))
        log_weights += float(np.log(widths).sum() - np.log(self.n_nodes))
        z = np.roll(sinh * (widths / stretches), -self.n_outer, axis=1)
        return Nodes.of(np.concatenate([z, -z], axis=2), np.tile(log_weights, 2))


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


@cache
def normal_rule(n_dimensions: int, order: int) -> tuple[Nodes, Array]:
    """Return a few nodes and their weights, to average a smooth function over a standard normal."""
    rule: Rule = hermite_rule((min(order, 9),) * n_dimensions)
    if n_dimensions > 4:
        rule = SobolRule.seeded(1, n_dimensions, 64)
    elif n_dimensions > 2:
        rule = FifthDegreeRule((3,) * n_dimensions)
    nodes = rule.nodes(slice(0, 1)).double
    return nodes, special.softmax(nodes.log_weights[0] - 0.5 * (nodes.points[0] ** 2).sum(axis=0))
