"""The events' factor of the likelihood.

With r the relative hazard, and weights w that sum a baseline's masses over a subject's follow-up,

    log likelihood = sum over events of (log baseline + log r) - sum over points j of w_j r_j.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import HazardBlock
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.base import AtNodes, Expansion, RowsInUse
from skjoint._engine.likelihood.terms.derivatives import Derivatives, Expectation, pairs
from skjoint._model.linalg import (
    combine,
    dot,
    gram,
    join,
    matvec,
    pack,
    product,
    safe_exp,
    take,
    transpose,
)
from skjoint._model.parameters import by_process, linear_log_hazard
from skjoint._typing import Array

# Changes in the log hazard for one posterior deviation. Past the first, a hazard that is negligible
# at the mode can matter at other nodes. Past the second, single precision loses too many digits.
_STEEP, _TOO_STEEP = 6, 200
_NEGLIGIBLE = 1e-6  # expected events in a cell
_LEAST_LOG_RATIO = -30  # in single precision, where denormal numbers would slow every product
_LEAST_SHARE = 0.03  # of sum |w| r. Where a posterior has its mass, sum w r is about half or more


class HazardMeans(NamedTuple):
    """The posterior means that the hazard's scores need, corrected by Stein's identities.

    All but the first follow from it if the log hazard is linear, and are then None. A column's
    *feature* f is the derivative of log r in that column's coefficient.
    """

    relative: Array  # (subjects, processes x points, 1 + dimensions): E[r (1, z)]
    fixed_scores: Array | None = None  # (subjects, processes, fixed columns)
    fixed: Array | None = None  # (subjects, processes, fixed columns, points): E[r f]
    random: Array | None = None  # the same for the random columns


class HazardPredictor(NamedTuple):
    """A linear predictor within one process's log r, at the points."""

    own: slice  # its places among the process's coefficients and channels
    channels: slice
    columns: Array
    random: Array
    slope: Array | None  # (subjects, points, nodes): the derivative of log r in it, unless 1


class HazardAtNodes(NamedTuple):
    """What Louis's identity needs of the events. The lists run over the processes."""

    relative: Array  # (subjects, processes, points, nodes)
    derivatives: list[Derivatives]
    predictors: list[list[HazardPredictor]]


def small_growth(change: Array) -> Array:
    """Return exp(change) to the second order, for a change in log r that should be small."""
    change = np.clip(change, -1, 1)
    return np.asarray(1 + change * (1 + change / 2))


def cumulative_hazard(nodes: Nodes, rates: Array, weights: Array) -> Array:
    """Return sum w r at the nodes, or a large number where its terms cancel.

    Some weights are negative. At a far node r can be too steep for the grid, and huge terms can
    then cancel by chance. Such a node would seem likely, and its huge score would spoil the errors.
    """
    total = nodes.total(rates, weights)
    if not (weights < 0).any():
        return total
    return np.asarray(np.maximum(np.abs(total), nodes.total(rates, _LEAST_SHARE * np.abs(weights))))


def _exponentiated(log_ratios: Array) -> Array:
    """Return the ratios in the place of their logs."""
    least = _LEAST_LOG_RATIO if log_ratios.dtype == np.float32 else -np.inf
    return safe_exp(log_ratios, out=log_ratios, least=least)


def _over_events(design: Array, coefficients: Array) -> Array:
    """Apply (processes, columns, k) coefficients to a design that is summed over events."""
    n, processes, columns = design.shape
    flat = coefficients.reshape(processes * columns, coefficients.shape[2])
    return matvec(flat.T, design.reshape(n, processes * columns))


@dataclass(frozen=True)
class HazardTerm:
    """The ``Term`` of the events. Its rows are the grid points of each process in turn."""

    weights: Array  # (subjects, rows)
    offset: Array  # (subjects, rows): log r is offset + loadings' u
    loadings: Array  # (subjects or 1, dimensions, rows)
    event_offset: Array  # (subjects,): the same for the sum over the events
    event_loadings: Array  # (subjects, dimensions)
    points_in_cell: int

    @classmethod
    def of(cls, form: StandardForm, data: HazardBlock) -> "HazardTerm":
        structure, parameters, events = form.structure, form.parameters, data.at_events
        weights = data.weights(form.cumulative_weights)[:, :, 0]
        n, rows = len(weights), weights[0].size
        offset, loadings = linear_log_hazard(structure, parameters, data.points, form.open_factor)
        at_events = _over_events(
            events.covariates, parameters.hazard[:, : structure.n_covariates, None]
        ) + _over_events(events.fixed, form.fixed_loadings @ parameters.fixed[:, None])
        return cls(
            weights.reshape(n, rows),
            pack(np.broadcast_to(pack(offset), weights.shape)).reshape(n, rows),
            pack(loadings).reshape(*loadings.shape[:2], rows),
            at_events[:, 0] + form.log_rates[data.event_slots].sum(axis=1),
            _over_events(events.random, form.random_loadings @ form.open_factor),
            form.grid.n_points,
        )

    def increments(self, u: Array) -> Array:
        """Return w r at each point."""
        return self.weights * safe_exp(self.offset + combine(self.loadings, u))

    def expand(self, u: Array) -> Expansion:
        increments = self.increments(u)
        # Interpolation fails only where the hazard is very steep, and may then turn it negative.
        value = self.event_offset + dot(self.event_loadings, u) - np.abs(increments.sum(axis=1))
        gradient = self.event_loadings - matvec(self.loadings, increments)
        return Expansion(value, gradient, gram(self.loadings, increments, self.loadings))

    def slopes(self, form: StandardForm, data: HazardBlock, u: Array) -> tuple[Array, Array]:
        """Return the derivatives of log r in the fixed effects and in u, with rows last."""
        design = by_process(form.fixed_loadings, data.points.fixed)
        design = np.broadcast_to(design, (*design.shape[:3], data.points.random.shape[2]))
        return design.reshape(*design.shape[:2], self.weights.shape[1]), self.loadings

    def _log_units(self, log_relative: Array) -> Array:
        """Raise the log of any r that is negligible in its cell to where it just is."""
        by_cell = self.weights.reshape(len(self.weights), -1, self.points_in_cell)
        masses = np.abs(by_cell).sum(axis=2)
        least = np.log(_NEGLIGIBLE / np.where(masses > 0, masses, 1))
        return np.asarray(np.maximum(log_relative, np.repeat(least, self.points_in_cell, axis=1)))

    def along(self, frame: Array) -> "HazardIntegrand":
        maps, linear = product(transpose(self.loadings), frame), combine(frame, self.event_loadings)
        linear[:, 0] += self.event_offset
        at_centre = maps[:, :, 0] + self.offset
        maps[:, :, 0] = 0
        steepness = np.abs(maps).max(axis=(1, 2))
        if (is_steep := steepness > _STEEP).any():
            log_units = np.where(is_steep[:, None], self._log_units(at_centre), at_centre)
            maps[:, :, 0], at_centre[:] = at_centre - log_units, log_units
        units = safe_exp(at_centre)
        return HazardIntegrand(self, units, self.weights * units, maps, linear, steepness)


@dataclass(frozen=True)
class HazardIntegrand:
    """Its moments are those of r over a unit for each point, and so moderate however large r is.

    The unit is r(z = 0). For a steep hazard it is never negligible, so that a ratio which
    overflows single precision always leaves its node without weight.
    """

    term: HazardTerm
    units: Array  # (subjects, rows)
    increments: Array  # w times the unit
    maps: Array  # (subjects, rows, 1 + dimensions): the log of the ratio as a map of z
    linear: Array
    steepness: Array  # (subjects,): the largest slope in those maps

    @property
    def n_rows(self) -> int:
        return int(self.maps.shape[1])

    def allows_single(self, subjects: slice | Array) -> bool:
        return not (self.steepness[subjects] > _TOO_STEEP).any()

    @property
    def largest_unit(self) -> float:
        return float(self.units.max())

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes:
        maps, increments = take(self.maps, subjects), take(self.increments, subjects)
        rows = RowsInUse(take(self.term.weights, subjects), nodes)
        ratios = _exponentiated(nodes.affine(rows.of(maps)))
        cumulative = cumulative_hazard(nodes, ratios, rows.of(increments))
        return AtNodes(-cumulative, lambda weights: rows.padded(nodes.moments(ratios, weights)))

    def normal_moments(self, order: int) -> Array:
        """Use E[exp(c + l'z) (1, z)] = exp(c + l'l / 2) (1, l)."""
        shifts = self.maps[:, :, 1:]
        mean = safe_exp(self.maps[:, :, :1] + 0.5 * (shifts**2).sum(axis=2, keepdims=True))
        return join([mean, mean * shifts], 2)

    def gradient(self, moments: Array, of_points: Array) -> Array:
        expected = product(self.term.loadings, moments * self.increments[:, :, None])
        return self.term.event_loadings[:, :, None] * of_points[:, None] - expected

    def means(self, moments: Array, stein_errors: Array) -> HazardMeans:
        """Return the means, less what they share of the rule's errors in Stein's identities.

        With (e, E) those errors and l the slope of log r in z, every node moves by e, and E[r z]
        gains E[r] l'E. The covariance's score has the same correction. So the two still cancel
        along a ridge on which an association grows as its effects' variance shrinks.
        """
        change = product(self.maps[:, :, 1:], stein_errors)
        means = moments * (self.units * small_growth(change[:, :, 0]))[:, :, None]
        means[:, :, 1:] += means[:, :, :1] * change[:, :, 1:]
        return HazardMeans(means)

    def at_nodes(self, data: HazardBlock, over: Expectation) -> HazardAtNodes:
        n, processes, _ = data.last.shape
        relative = _exponentiated(over.affine(self.maps))
        relative *= over.cast(self.units)[:, :, None]
        relative = relative.reshape(n, processes, -1, relative.shape[2])
        columns, random = data.columns, data.points.random
        spans = slice(0, columns.shape[1]), slice(0, random.shape[1])
        return HazardAtNodes(
            relative,
            [self._derivatives(data, c, relative[:, c], over) for c in range(processes)],
            [[HazardPredictor(*spans, over.cast(columns), over.cast(random), None)]] * processes,
        )

    def _derivatives(
        self, data: HazardBlock, process: int, relative: Array, over: Expectation
    ) -> Derivatives:
        """Differentiate one process's part, given its r as (subjects, points, nodes)."""
        (n, n_points, n_nodes), columns, random = relative.shape, data.columns, data.points.random
        weights = self.term.weights.reshape(n, -1, n_points)[:, process, :, None]
        rates = relative * over.cast(weights)
        k = random.shape[1]
        moments = pack(over.moments(rates), float)
        cross = product(pairs(columns, random), moments)
        return Derivatives(
            over.times(-columns, rates),
            over.cast(data.at_events.random[:, process, :, None]) - over.times(random, rates),
            over.total.gram(columns, moments[:, :, 0], columns),
            over.layout.reshaped(cross, columns.shape[1], k, moments.shape[2]),
            over.times(pairs(random, random), rates).reshape(n, k, k, n_nodes),
        )
