"""Rules that are made for each subject's posterior.

Nearly all that is not normal in a posterior lies along one or two directions, so its axes are first
turned to those. With few dimensions each axis then gets its own Gauss-Hermite order, which is
raised while the rule misses Stein's identities along it: dimension-adaptive quadrature. With many,
the first axes get heavier tails. The result is frozen, so that the likelihood stays smooth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.placement import Centre
from skjoint._engine.likelihood.posterior import Group, Integrals
from skjoint._engine.likelihood.rules import (
    ORDERS,
    Rule,
    SobolRule,
    StretchedSobolRule,
    graded_rule,
)
from skjoint._model.linalg import eigen, join, product, take, transpose, zeros
from skjoint._typing import Array

MOST_DIMENSIONS = 4  # for a product rule; beyond, as many Sobol points were as accurate
_MOST_NODES = 6000  # for one subject, past which no order is raised
# A node buys more accuracy for a subject who has few. Past this many, the tolerance grows with
# their square root.
_MANY_NODES = 200
# With no more measurements than this, either of two that disagree may be the outlier. Each then has
# a peak of its own, far from the other. Only in one dimension can a rule afford to look for it.
_FEW_ROWS = 6
_PROBE = 1.5  # posterior deviations from the mode, at which the curvature is compared with its own
_WITH_THE_WORST = 0.3  # of a subject's largest error, which may well be the cause of smaller ones
# An outer axis's order, and the share of its error that shows on an inner axis which has a cliff.
_ENOUGH_FOR_OUTER, _TRACE = 29, 0.01
_UNMOVED = 0.1  # of an error; a higher order along the axis that causes it takes most of it away
# The change in a scaled parameter after which a rule is tailored again. Low orders need their axes
# to be right: stale ones have cost 0.06 standard errors along a ridge. Sobol points hardly do.
# For a parameter beyond 2, the limit grows with it.
_STALE_ORDERS, _STALE_SAMPLE = 0.08, 0.5
_GROUP_COST = 60_000  # Python's overhead for a group of subjects, in array elements at the nodes


@dataclass(frozen=True)
class Orders:
    """Each subject's Gauss-Hermite order along each axis."""

    values: Array  # (subjects, dimensions)

    @cached_property
    def _distinct(self) -> tuple[Array, list[Rule], Array]:
        """The distinct rows, their rules, and each subject's place among them."""
        codes = np.ravel_multi_index(tuple(self.values.T), self.values.max(axis=0) + 1)
        _, first, place = np.unique(codes, return_index=True, return_inverse=True)
        rows = self.values[first]
        return rows, [graded_rule(tuple(row)) for row in rows.tolist()], place

    @cached_property
    def n_nodes(self) -> int:
        """The mean over the subjects."""
        _, rules, place = self._distinct
        return round(float(np.array([rule.n_nodes for rule in rules])[place].mean()))

    def groups(self, subjects: slice = slice(None)) -> Iterator[Group]:
        """Yield the positions, among these subjects, of those who share their orders."""
        _, rules, place = self._distinct
        present = np.flatnonzero(np.bincount(place[subjects]))
        for at in present:
            members = np.flatnonzero(place[subjects] == at) if len(present) > 1 else slice(None)
            yield members, rules[at]

    def merged(self, overhead: float) -> "Orders":
        """Raise a small group's orders to those of another, if that adds under so many nodes."""
        rows, rules, place = self._distinct
        sizes = np.array([rule.n_nodes for rule in rules])
        counts = np.bincount(place)
        target = np.arange(len(rows))
        for at in np.argsort(sizes):
            is_finer = (rows >= rows[at]).all(axis=1) & (sizes > sizes[at])
            extra = np.where(is_finer, (sizes - sizes[at]) * counts[at], np.inf)
            if extra.min() < overhead:
                target[target == at] = finer = extra.argmin()
                counts[finer] += counts[at]
        return Orders(rows[target][place])


@dataclass(frozen=True)
class TailoredRule:
    """Axes for each subject, with its own orders along them or a rule that all share."""

    axes: Array  # (subjects, inner, inner): the turn of the inner coordinates of z
    along: Orders | Rule
    unmet: float = 0  # the sum of the errors that no order within the limits could remove
    request: "Tailoring | None" = None  # that would make it afresh
    made_at: Array | None = None  # the scaled parameters, but for the baseline's

    @classmethod
    def joined(cls, parts: Sequence["TailoredRule"]) -> "TailoredRule":
        orders = [one.along.values for one in parts if isinstance(one.along, Orders)]
        along = Orders(np.vstack(orders)) if orders else parts[0].along
        return cls(join([one.axes for one in parts], 0), along, sum(one.unmet for one in parts))

    @property
    def n_nodes(self) -> int:
        return self.along.n_nodes

    def staleness(self, parameters: Array) -> float:
        """Return how far scaled parameters are from its own, over how far they may be."""
        if self.made_at is None:
            return 0.0
        limit = _STALE_ORDERS if isinstance(self.along, Orders) else _STALE_SAMPLE
        change = np.abs(parameters - self.made_at) / np.maximum(np.abs(parameters) / 2, 1)
        return float(change.max(initial=0) / limit)

    def integrals(self, centre: Centre, single: bool) -> Integrals:
        subjects, along = centre.block.subjects, self.along
        groups = along.groups(subjects) if isinstance(along, Orders) else [(slice(None), along)]
        return Integrals(centre.placed(self.axes[subjects]), single).fill(groups)


def least_normal_axes(centre: Centre) -> Array:
    """Return axes for the inner coordinates of z, the least normal first.

    With C_k the change in the whitened curvature from the mode to a point along the k-th axis,
    they are the eigenvectors of sum_k C_k^2: the leading ones of the third derivatives' tensor.
    """
    mode, markers = centre.mode, centre.form.structure.markers
    root = mode.root[:, :, : mode.root.shape[2] - centre.form.n_outer]
    n, _, n_inner = root.shape
    if n_inner == 1:
        return np.ones((n, 1, 1))
    terms = [term for at, term in centre.markers.items() if not markers[at].reduces_to_sums]

    def curvature(u: Array) -> Array:
        total = centre.hazard.expand(u).curvature
        for part in (term.expand(u) for term in terms):
            total += part.curvature if part.coupling is None else part.curvature + part.coupling
        return product(transpose(root), product(total, root))

    at_mode = curvature(mode.u)
    squares = zeros(n, n_inner, n_inner)
    for k in range(n_inner):
        for step in -_PROBE, _PROBE:
            change = np.nan_to_num(curvature(mode.u + step * root[:, :, k]) - at_mode).clip(
                -1e100, 1e100
            )
            squares += product(change, change)
    return eigen(squares)[1][:, :, ::-1]


def _known_or_found(axes: Array | None, centre: Centre) -> Array:
    return least_normal_axes(centre) if axes is None else axes[centre.block.subjects]


def _sizes(orders: Array) -> Array:
    return orders.prod(axis=1, keepdims=True, dtype=float)


def _by_axis(errors: Array, is_unmoved: Array) -> Array:
    """Charge each error in Stein's identities, E[g_a (1, z)], to the axis a of its gradient.

    Nested nodes move along an inner axis b with the outer a, so b can cause the error in
    E[g_a z_b]. One that a higher order along a has left unmoved is therefore charged to b.
    """
    passed_on = errors * is_unmoved
    passed_on[:, :, 0] = 0
    return np.maximum((errors - passed_on).max(axis=2), passed_on[:, :, 1:].max(axis=1))


def _sparing_outer_axes(errors: Array, orders: Array, n_outer: int) -> Array:
    """Charge the errors of outer axes that are fine already to the least normal inner one.

    With the inner axes integrated out a log variance's posterior is smooth. If it seems rough, that
    is a cliff crossing the inner nodes, as when all of a subject's values are censored.
    """
    is_outer = np.arange(orders.shape[1]) >= orders.shape[1] - n_outer
    may_have_cliff = (errors[:, :1] > _TRACE * errors) & (orders[:, :1] < ORDERS[-2])
    passed_on = errors * (is_outer & (orders >= _ENOUGH_FOR_OUTER) & may_have_cliff)
    errors = errors - passed_on
    errors[:, 0] = np.maximum(errors[:, 0], passed_on.max(axis=1))
    return errors


def _to_raise(excess: Array, orders: Array) -> Array:
    """Flag the (subjects, axes) to refine: those with the worst errors, while there is room."""
    sizes = _sizes(orders)
    errors = excess * (orders < ORDERS[-1]) * (sizes < _MOST_NODES)
    share = np.where(sizes > _MOST_NODES / 5, 1, _WITH_THE_WORST)  # near the limit, one by one
    return (errors > 0) & (errors >= share * errors.max(axis=1, keepdims=True))


@dataclass(frozen=True)
class ProductTailoring:
    """A request for product rules whose errors in Stein's identities are within a tolerance."""

    tolerance: float
    least_order: int = 2
    coarser: Array | None = None  # the orders to start from
    axes: Array | None = None  # if they are known already

    def after(self, *rules: TailoredRule) -> "ProductTailoring":
        """Start from the highest orders of some earlier rules, or afresh."""
        orders = [rule.along.values for rule in rules if isinstance(rule.along, Orders)]
        return replace(self, coarser=np.max(orders, axis=0) if orders else None)

    def with_axes_of(self, rule: TailoredRule) -> "ProductTailoring":
        """Keep the axes of a rule that was made at nearly the same parameters."""
        return replace(self, axes=rule.axes)

    def like(self, rule: TailoredRule) -> "ProductTailoring":
        """Start everyone from the orders that most subjects of another cohort needed."""
        assert isinstance(rule.along, Orders)
        return replace(self, coarser=np.quantile(rule.along.values, [0.4], axis=0, method="lower"))

    def _first_orders(self, centre: Centre) -> Array:
        if self.coarser is not None:
            orders = np.broadcast_to(take(self.coarser, centre.block.subjects), centre.mode.u.shape)
            return np.maximum(orders, self.least_order, order="C")
        n, size = centre.mode.u.shape
        orders = np.full((n, size), self.least_order, dtype=ORDERS.dtype)
        # On a line the ladder's first rule has 5 nodes, and the same again would check nothing.
        orders[:, 0] = 3 if size > 1 else 7
        for marker, data in zip(centre.form.structure.markers, centre.block.markers, strict=True):
            n_rows = data.present.sum(axis=1)
            if not marker.family.is_log_concave:  # a second peak shows only to nodes that reach it
                orders[n_rows > 0] = np.maximum(orders[n_rows > 0], [7, *[3] * (size - 1)])
            if marker.family.expects_outliers and size == 1:
                orders[(n_rows > 0) & (n_rows <= _FEW_ROWS)] = ORDERS[-2]
        orders[:, size - centre.form.n_outer :] = 5  # a log variance is always skewed
        return orders

    def _excess(self, errors: Array, orders: Array) -> Array:
        """Return the (subjects, axes) errors that are beyond the tolerance, and 0 for the rest."""
        allowed = self.tolerance * np.sqrt(np.maximum(1, _sizes(orders) / _MANY_NODES))
        return np.where(errors > allowed, errors, 0)

    def carry_out(self, centre: Centre, single: bool) -> tuple[Integrals, TailoredRule]:
        """Return a block's integrals, and the rule that they took."""
        axes, orders = _known_or_found(self.axes, centre), self._first_orders(centre)
        integrals = Integrals(centre.placed(axes), single).fill(Orders(orders).groups())
        errors = integrals.errors()
        excess = self._excess(errors.max(axis=2), orders)
        while (is_raised := _to_raise(excess, orders)).any():
            changed = np.flatnonzero(is_raised.any(axis=1))
            raised = ORDERS[np.searchsorted(ORDERS, orders[changed]) + is_raised[changed]]
            finer = Orders(raised).merged(_GROUP_COST / integrals.placed.n_rows)
            orders[changed] = finer.values
            integrals.fill((changed[members], rule) for members, rule in finer.groups())
            before, errors = errors, integrals.errors()
            is_unmoved = np.abs(errors - before) < _UNMOVED * errors
            is_unmoved &= is_raised[:, :, None]
            by_axis = _sparing_outer_axes(_by_axis(errors, is_unmoved), orders, centre.form.n_outer)
            excess = self._excess(by_axis, orders)
        return integrals, TailoredRule(axes, Orders(orders), float(excess.max(axis=1).sum()))

    def rule_for(self, centre: Centre) -> TailoredRule:
        return self.carry_out(centre, single=True)[1]


@dataclass(frozen=True)
class SampleTailoring:
    """A request for Sobol points that are stretched along each subject's least normal axes."""

    plain: SobolRule
    axes: Array | None = None

    def after(self, *rules: TailoredRule) -> "SampleTailoring":
        """Keep the last earlier rule's axes, which is all there is to build on, or start afresh."""
        return self.with_axes_of(rules[-1]) if rules else replace(self, axes=None)

    def with_axes_of(self, rule: TailoredRule) -> "SampleTailoring":
        """Keep the axes of a rule that was made at nearly the same parameters."""
        return replace(self, axes=rule.axes)

    def _stretched(self, centre: Centre) -> Rule:
        return StretchedSobolRule(self.plain, centre.form.n_outer)

    def rule_for(self, centre: Centre) -> TailoredRule:
        return TailoredRule(_known_or_found(self.axes, centre), self._stretched(centre))

    def carry_out(self, centre: Centre, single: bool) -> tuple[Integrals, TailoredRule]:
        """Return a block's integrals, and the rule that they took."""
        rule = self.rule_for(centre)
        integrals = Integrals(centre.placed(rule.axes), single)
        return integrals.fill([(slice(None), self._stretched(centre))]), rule


Tailoring = ProductTailoring | SampleTailoring
