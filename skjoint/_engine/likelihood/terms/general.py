"""Markers of any family: the sum over rows of log f(y | eta, zeta), evaluated at every node."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.rules import hermite
from skjoint._engine.likelihood.terms.base import AtNodes, Expansion, RowScores, RowsInUse
from skjoint._engine.likelihood.terms.derivatives import (
    Derivatives,
    Designs,
    Expectation,
    by_chain_rule,
)
from skjoint._model.families import Curvature, Family, Predictors
from skjoint._model.linalg import combine, dot, gram, join, matvec, product, take, transpose, zeros
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array

# In single precision the predictors are clipped so that nothing overflows: the mean's to a range
# that its family gives. The posterior must lie within both, to so many of its standard deviations.
_DISPERSION_RANGE, _DEVIATIONS = 15, 5
# The most that rounding may change a subject's log density, and a slope as a share of its spread.
_DENSITY_NOISE, _SLOPE_NOISE = 3e-4, 1e-4
_SMALL_COUNT = 300  # below which a family that has only a mean is always within those


@dataclass(frozen=True)
class GeneralTerm:
    """The ``Term`` of a marker. Its random predictors are ``fixed_part + design' factor u``."""

    family: Family
    data: MarkerBlock
    fixed_part: Predictors
    factors: list[Array]  # (effects, dimensions) for each design in ``data.random``

    @classmethod
    def of(
        cls, marker: MarkerStructure, data: MarkerBlock, fixed: Array, factor: Array
    ) -> "GeneralTerm":
        eta = combine(data.fixed[0][1], fixed[marker.mean])
        if "offset" in data.given:
            eta += data.given["offset"]
        zeta = np.zeros((1, 1))
        if marker.family.has_dispersion:
            zeta = combine(data.fixed[1][1], fixed[marker.dispersion])
        fixed_part = Predictors(eta, zeta, fixed[marker.shape], data.given)
        return cls(marker.family, data, fixed_part, [factor[own] for own, _ in data.random])

    @property
    def random(self) -> list[tuple[Array, Array]]:
        """Each random predictor's design and factor."""
        return [(z, factor) for (_, z), factor in zip(self.data.random, self.factors, strict=True)]

    def predictors(self, u: Array) -> Predictors:
        shifts = [combine(design, matvec(factor, u)) for design, factor in self.random]
        zeta = self.fixed_part.zeta + shifts[1] if len(shifts) > 1 else self.fixed_part.zeta
        return self.fixed_part._replace(eta=self.fixed_part.eta + shifts[0], zeta=zeta)

    def gradient(self, slopes: list[Array]) -> Array:
        """Turn (subjects, rows, k) derivatives in the predictors into (subjects, dimensions, k)."""
        first, *others = (
            product(factor.T, product(design, own))
            for (design, factor), own in zip(self.random, slopes, strict=False)
        )
        return sum(others, first)

    def _in_effects(self, by_predictor: Curvature) -> Array:
        random, size = self.random, self.factors[0].shape[1]
        total = zeros(len(self.data.y), size, size)
        for (i, j), weights in by_predictor.items():
            if j < len(random):
                (left, left_factor), (right, right_factor) = random[i], random[j]
                part = product(left_factor.T, product(gram(left, weights, right), right_factor))
                total += part if i == j else part + transpose(part)
        return total

    def expand(self, u: Array) -> Expansion:
        data = self.data
        family = self.family
        at = self.predictors(u)
        density, slopes = family.evaluate(data.y, at)
        exact = family.curvature(data.y, at)
        curvature = self._in_effects(family.information(data.y, at, exact))
        is_exact = family.is_log_concave and len(self.factors) == 1
        return Expansion(
            data.constant + dot(density, data.present),
            self.gradient([values[:, :, None] for values in slopes])[:, :, 0],
            curvature,
            None if is_exact else self._in_effects(exact) - curvature,
        )

    def along(self, frame: Array) -> "GeneralIntegrand":
        maps = [
            product(transpose(design), product(factor, frame)) for design, factor in self.random
        ]
        for coefficients, offset in zip(maps, self.fixed_part, strict=False):
            coefficients[:, :, 0] += offset
        linear = zeros(len(frame), frame.shape[2])
        linear[:, 0] = self.data.constant
        return GeneralIntegrand(self, maps, self.predictors(frame[:, :, 0]), linear)


@dataclass(frozen=True)
class GeneralIntegrand:
    """Its moments are those of each row's derivatives, one predictor after another."""

    term: GeneralTerm
    maps: list[Array]  # (subjects, rows, 1 + dimensions): the random predictors as maps of z
    at_centre: Predictors
    linear: Array

    @property
    def n_rows(self) -> int:
        return int(self.maps[0].shape[1] * (2 + len(self.term.data.fixed)))

    @property
    def _single_ranges(self) -> tuple[float, float]:
        return self.term.family.single_range, _DISPERSION_RANGE

    @cached_property
    def _rounding(self) -> list[Array] | None:
        """What single precision loses of each row's density and slopes at z = 0, unless too much.

        Rows share much of their rounding, as in a function of the dispersion alone. That would add
        up over a cohort, so it is put back.
        """
        for maps, limit in zip(self.maps, self._single_ranges, strict=False):
            spread = np.sqrt(np.einsum("nrk,nrk->nr", maps[:, :, 1:], maps[:, :, 1:]))
            if not (np.abs(maps[:, :, 0]) + _DEVIATIONS * spread).max() < limit:
                return None
        family, present = self.term.family, self.term.data.present
        if len(self.term.data.fixed) == 1 and self.term.data.y.max() < _SMALL_COUNT:
            return []

        def at_centre(dtype: type) -> list[Array]:
            random: list[Array] = [maps[:, :, :1].astype(dtype) for maps in self.maps]
            density, slopes = family.evaluate(*self.predictors(np.asarray, *random))
            return [values[:, :, 0] * present for values in (density, *slopes)]

        exact = at_centre(np.float64)
        losses = list(map(np.subtract, exact, at_centre(np.float32)))
        is_safe = dot(losses[0], losses[0]).max() < _DENSITY_NOISE**2 and all(
            np.linalg.norm(loss) <= _SLOPE_NOISE * np.linalg.norm(slopes)
            for loss, slopes in zip(losses[1:], exact[1:], strict=True)
        )
        return losses if is_safe else None

    def allows_single(self, subjects: slice | Array) -> bool:
        return self._rounding is not None

    def predictors(
        self, select: Callable[[Array], Array], eta: Array, zeta: Array | None = None
    ) -> tuple[Array, Predictors]:
        """Return selected measurements and their predictors, with a last axis for nodes."""
        known = self.at_centre

        def rows(values: Array) -> Array:
            return select(values)[:, :, None].astype(eta.dtype, copy=False)

        if eta.dtype == np.float32:
            for values, limit in zip((eta, zeta), self._single_ranges, strict=True):
                if values is not None:
                    np.clip(values, -limit, limit, out=values)
        given = {name: rows(values) for name, values in known.given.items()}
        zeta = rows(known.zeta) if zeta is None else zeta
        return rows(self.term.data.y), Predictors(eta, zeta, known.shape.astype(eta.dtype), given)

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes:
        present = take(self.term.data.present, subjects)
        rows = RowsInUse(present, nodes)

        def select(values: Array) -> Array:
            return rows.of(take(values, subjects))

        random = [nodes.affine(select(coefficients)) for coefficients in self.maps]
        density, slopes = self.term.family.evaluate(*self.predictors(select, *random))
        log_values = nodes.total(density, rows.of(present))
        losses = (nodes.points.dtype == np.float32 and self._rounding) or []
        if losses:
            log_values += take(losses[0], subjects).sum(axis=1, keepdims=True)

        def moments(weights: Array) -> Array:
            parts = [rows.padded(nodes.moments(one, weights)) for one in slopes]
            # A random predictor's rounding differs from node to node, and averages out.
            for part, loss in list(zip(parts, losses[1:], strict=False))[len(self.maps) :]:
                part[:, :, 0] += take(loss, subjects)
            return join(parts, 1)

        return AtNodes(log_values, moments)

    def normal_moments(self, order: int) -> Array:
        """Average the derivatives over the normal distribution of each row's predictors."""
        z, weights = hermite(order, len(self.maps))
        spreads = [coefficients[:, :, 1:] for coefficients in self.maps]
        deviation = np.sqrt(np.maximum((spreads[0] ** 2).sum(axis=2), 1e-300))
        columns = [[self.at_centre.eta, deviation]]
        if len(spreads) > 1:
            along = (spreads[0] * spreads[1]).sum(axis=2) / deviation
            across = np.sqrt(np.maximum((spreads[1] ** 2).sum(axis=2) - along**2, 0))
            columns.append([self.at_centre.zeta, along, across])
        points = np.vstack([np.ones_like(weights), z])
        random = [
            product(join([part[:, :, None] for part in parts], 2), points[: len(parts)])
            for parts in columns
        ]
        slopes = self.term.family.evaluate(*self.predictors(np.asarray, *random))[1]
        means = join([product(values, weights[:, None]) for values in slopes], 1)
        return join([means, zeros(*means.shape[:2], spreads[0].shape[2])], 2)

    def _by_predictor(self, moments: Array) -> list[Array]:
        return np.split(moments, len(self.term.data.fixed), axis=1)

    def gradient(self, moments: Array, of_points: Array) -> Array:
        return self.term.gradient(self._by_predictor(moments))

    def row_scores(self, moments: Array, mode: Array) -> RowScores:
        family, y, at = self.term.family, self.term.data.y, self.term.predictors(mode)
        slopes = [own[:, :, 0] for own in self._by_predictor(moments)]
        return RowScores(slopes, family.information(y, at, family.curvature(y, at)))

    def derivatives(self, marker: MarkerStructure, over: Expectation) -> Derivatives:
        """Apply the chain rule to a family's derivatives at every row and node."""
        if over.points.dtype == np.float32 and self._rounding is None:
            over = over.double
        family, designs = marker.family, Designs.of_marker(marker, self.term.data)
        y, at = self.predictors(np.asarray, *map(over.affine, self.maps))
        curvature = [
            (pair, np.broadcast_to(values, at.eta.shape))
            for pair, values in family.curvature(y, at).items()
        ]
        return by_chain_rule(designs, family.evaluate(y, at)[1], curvature, over)
