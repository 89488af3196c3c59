"""Dimension-adaptive quadrature: each subject gets its own axes, and an order along each.

Nearly all that is not normal in a posterior lies along one or two directions. The axes are turned
to those. An axis then has its order raised for as long as the rule misses Stein's identities along
it by more than a tolerance. The result is frozen, so that the likelihood is smooth in the parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.placement import Centre
from skjoint._engine.likelihood.posterior import Group, Integrals, Posterior, stein_errors
from skjoint._engine.likelihood.rules import HermiteRule, hermite_rule
from skjoint._model.linalg import eigen, join, product, transpose, zeros
from skjoint._typing import Array

MOST_DIMENSIONS = 4  # beyond which Sobol points are as accurate for their number
_ORDERS = np.array([2, 3, 5, 7, 9, 13, 19, 29, 45], dtype=np.uint8)
_MOST_NODES = 6000  # for one subject, past which no order is raised
# A node buys more accuracy for a subject who has few. Past this many, the tolerance grows with their
# square root.
_MANY_NODES = 200
_PROBE = 1.5  # posterior deviations from the mode, at which the curvature is compared with its own
_WITH_THE_WORST = 0.3  # of a subject's largest error, which may well be the cause of smaller ones
_GROUP_COST = 60_000  # Python's overhead for a group of subjects, in array elements at the nodes


def _rule(orders: Array) -> HermiteRule:
    return hermite_rule(tuple(orders.tolist()))


def _patterns(orders: Array) -> tuple[Array, Array]:
    """Return the distinct rows of orders, and each subject's place among them."""
    as_bytes = np.ascontiguousarray(orders).view(f"V{orders.shape[1]}")[:, 0]
    _, first, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    return orders[first], place


def merged(orders: Array, overhead: float) -> Array:
    """Raise the orders of small groups to those of others, if it adds under ``overhead`` nodes."""
    patterns, place = _patterns(orders)
    sizes = np.array([_rule(pattern).n_nodes for pattern in patterns])
    counts, target = np.bincount(place), np.arange(len(patterns))
    for at in np.argsort(sizes):
        is_finer = (patterns >= patterns[at]).all(axis=1) & (sizes > sizes[at])
        extra = np.where(is_finer, (sizes - sizes[at]) * counts[at], np.inf)
        if extra.min() < overhead:
            target[target == at] = finer = extra.argmin()
            counts[finer] += counts[at]
    return patterns[target][place]


def _groups(patterns: Array, place: Array, subjects: Array | None = None) -> Iterator[Group]:
    present = np.flatnonzero(np.bincount(place))
    for at in present:
        if subjects is not None:
            yield subjects[place == at], _rule(patterns[at])
        else:
            yield (
                slice(None) if len(present) == 1 else np.flatnonzero(place == at),
                _rule(patterns[at]),
            )


@dataclass(frozen=True)
class TailoredRule:
    """A product Gauss-Hermite rule for each subject."""

    axes: Array  # (subjects, inner, inner): the turn of the inner coordinates of z
    orders: Array  # (subjects, dimensions)

    @classmethod
    def joined(cls, parts: Sequence["TailoredRule"]) -> "TailoredRule":
        return cls(join([one.axes for one in parts], 0), np.vstack([one.orders for one in parts]))

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return _patterns(self.orders)

    @cached_property
    def n_nodes(self) -> int:
        """The mean over the subjects."""
        patterns, place = self._distinct
        return round(np.bincount(place) @ [_rule(one).n_nodes for one in patterns] / len(place))

    def groups(self, subjects: slice) -> Iterator[Group]:
        """Yield the positions, among these subjects, of those who share their orders."""
        patterns, place = self._distinct
        return _groups(patterns, place[subjects])

    def integrate(self, centre: Centre, single: bool) -> Posterior:
        subjects = centre.block.subjects
        placed = centre.placed(self.axes[subjects])
        return Integrals(placed, single).fill(self.groups(subjects)).posterior()


def least_normal_axes(centre: Centre) -> Array:
    """Return axes for the inner coordinates of z, the least normal first.

    With C_k the change in the whitened curvature from the mode to a point along the k-th axis,
    they are the eigenvectors of sum_k C_k^2: the leading ones of the third derivatives' tensor.
    """
    mode, structure = centre.mode, centre.form.structure
    root = mode.root[:, :, : mode.root.shape[2] - centre.form.n_outer]
    (n, _, n_inner), markers = root.shape, centre.markers.items()
    terms = [
        centre.hazard,
        *(one for at, one in markers if not structure.markers[at].reduces_to_sums),
    ]
    if n_inner == 1:
        return np.ones((n, 1, 1))

    def curvature(u: Array) -> Array:
        parts = [part for term in terms for part in term.expand(u)[2:] if part is not None]
        return product(transpose(root), product(sum(parts[1:], parts[0]), root))

    at_mode, squares = curvature(mode.u), zeros(n, n_inner, n_inner)
    for k in range(n_inner):
        for step in (-_PROBE, _PROBE):
            change = curvature(mode.u + step * root[:, :, k]) - at_mode
            squares += product(change, change)
    return eigen(np.nan_to_num(squares, posinf=1e300, neginf=-1e300))[1][:, :, ::-1]


@dataclass(frozen=True)
class Tailoring:
    """A request for a rule whose errors in Stein's identities are within a tolerance."""

    tolerance: float
    least_order: int = 2
    coarser: TailoredRule | None = None  # whose orders to start from

    def _first_orders(self, centre: Centre) -> Array:
        if self.coarser is not None:
            return np.maximum(self.coarser.orders[centre.block.subjects], self.least_order)
        orders = np.full(centre.mode.u.shape, self.least_order, dtype=np.uint8)
        orders[:, 0] = 3
        orders[:, orders.shape[1] - centre.form.n_outer :] = 5  # a log variance is always skewed
        return orders

    def _to_raise(self, integrals: Integrals, orders: Array) -> Array:
        """Flag the (subjects, axes) along which the rule is too coarse, and can be refined."""
        errors = np.abs(stein_errors(integrals.placed, integrals.moments)[1]).max(axis=2)
        errors *= orders < _ORDERS[-1]
        sizes = orders.prod(axis=1, keepdims=True, dtype=float)
        allowed = self.tolerance * np.sqrt(np.maximum(1, sizes / _MANY_NODES))
        share = np.where(sizes > _MOST_NODES / 5, 1, _WITH_THE_WORST)
        is_among_worst = errors >= share * errors.max(axis=1, keepdims=True)
        return (errors > allowed) & is_among_worst & (sizes < _MOST_NODES)

    def carry_out(self, centre: Centre, single: bool) -> tuple[Integrals, TailoredRule]:
        """Return a block's integrals, and the rule that they took."""
        axes, orders = least_normal_axes(centre), self._first_orders(centre)
        integrals = Integrals(centre.placed(axes), single).fill(_groups(*_patterns(orders)))
        while (is_raised := self._to_raise(integrals, orders)).any():
            changed = np.flatnonzero(is_raised.any(axis=1))
            raised = _ORDERS[np.searchsorted(_ORDERS, orders[changed]) + is_raised[changed]]
            orders[changed] = merged(raised, _GROUP_COST / integrals.n_rows)
            integrals.fill(_groups(*_patterns(orders[changed]), changed))
        return integrals, TailoredRule(axes, orders)
