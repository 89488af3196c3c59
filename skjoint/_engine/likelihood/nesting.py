"""Nested quadrature for a marker whose precision has random effects.

Such a posterior is a funnel: at high precision the mean effects fit the measurements closely, and
at low precision they are as wide as the prior. No one frame suits both. Given the log precision,
though, the mean effects are normal, or nearly so. The *outer* coordinates of z, which are the last,
fix the precision, and at each of their nodes the *inner* ones are centred and scaled afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.terms.base import Expansion
from skjoint._model.linalg import (
    LONG_ENOUGH,
    combine,
    join,
    low_rank_eigen,
    outer,
    pack,
    product,
    product_by_subject,
    take,
    transpose,
)
from skjoint._typing import Array

_WIDEST = 12.0  # change in a log precision that is followed; any map gives a valid rule
_FEW_NODES = 48  # up to which arrays are fastest with their subjects running fastest


@dataclass(frozen=True)
class Nest:
    """How one marker's mean effects follow t, its log precision less that at z = 0.

    Along an inner axis on which the marker gives the share g of the curvature at t = 0, the
    posterior given the outer coordinates has

        precision = 1 + (exp(t) - 1) g,    mean = ((exp(t) - 1) p - c) / precision.

    Here p is the marker's gradient along the axis at t = 0, and c is what the frame has already
    allowed for. Both are affine in the outer coordinates, as t is.
    """

    axes: Array  # (subjects, inner, k), orthonormal
    shares: Array  # (subjects, k)
    maps: Array  # (subjects, 1 + 2 k, 1 + outer): t, then p, then c

    @classmethod
    def of(
        cls, marker: Expansion, direction: Array, root: Array, n_outer: int, n_axes: int
    ) -> "Nest":
        """Take the marker's expansion at z = 0, and the log precision's ``direction`` in u."""
        n_inner = root.shape[2] - n_outer
        inner, in_outer = root[:, :, :n_inner], combine(root[:, :, n_inner:], direction)
        curvature = product(transpose(inner), product(marker.curvature, root))
        shares, axes = low_rank_eigen(np.nan_to_num(curvature[:, :, :n_inner]), n_axes)
        shares = shares.clip(0, 0.999)
        gradient = combine(axes, combine(inner, marker.gradient))
        slopes = -product(transpose(axes), curvature[:, :, n_inner:])
        t = join([0 * in_outer[:, :1], in_outer], 1)
        maps = t[:, None], join([gradient[:, :, None], slopes], 2), outer(gradient, t)
        return cls(axes, shares, join(maps, 1))


def nested(nests: Sequence[Nest], subjects: slice | Array, nodes: Nodes) -> Nodes:
    """Move some subjects' nodes by each marker's map in turn, and weight them by its Jacobian."""
    if not nests:
        return nodes
    n = len(take(nests[0].shares, subjects))
    n_nodes = nodes.points.shape[2]
    is_packed = n >= LONG_ENOUGH and n_nodes <= _FEW_NODES and len(nodes.points) == 1
    lay_out, multiply = (pack, product) if is_packed else (np.ascontiguousarray, product_by_subject)

    def own(values: Array) -> Array:
        return lay_out(take(values, subjects).astype(nodes.points.dtype))

    first_outer = 1 + nests[0].axes.shape[1]
    outer_points = np.delete(nodes.points, slice(1, first_outer), axis=1)
    inner, log_weights = nodes.points[:, 1:first_outer], nodes.log_weights
    points = np.broadcast_to(nodes.points, (n, *nodes.points.shape[1:]))
    points = pack(points) if is_packed else points.copy()
    for nest in nests:
        axes, k = own(nest.axes), nest.axes.shape[2]
        values = multiply(own(nest.maps), outer_points)
        growth = np.expm1(values[:, :1].clip(-_WIDEST, _WIDEST))
        variances = 1 / (1 + growth * own(nest.shares)[:, :, None])
        moves = (growth * values[:, 1 : 1 + k] - values[:, 1 + k :]) * variances
        moves += (np.sqrt(variances) - 1) * multiply(transpose(axes), inner)
        inner = points[:, 1:first_outer]
        inner += multiply(axes, moves)
        log_weights = log_weights + 0.5 * np.log(variances).sum(axis=1)
    return Nodes(points, log_weights)
