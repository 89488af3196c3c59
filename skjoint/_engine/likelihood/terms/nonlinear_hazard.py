"""The events' factor of the likelihood, when the log hazard is not linear in the effects.

It is that of ``hazard.py``, but events cannot be summed beforehand. So a process has a *row* for
each grid point and for each event, and with d the events and w the weights of a row,

    log likelihood = log baselines + sum over rows of (d log r - w r).

Here log r is a function of linear predictors: its linear part, each signal s, and each coefficient
p m of a function f of one. Its *slopes* in those are 1, sum of p m f'(s), and f(s). A *rate* is r
at a grid point and 1 at an event, so a row's score in a predictor is (d - w) x rate x slope.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.blocks import HazardBlock
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.rules import normal_rule
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.base import AtNodes, Expansion
from skjoint._engine.likelihood.terms.derivatives import Designs, Expectation, by_chain_rule
from skjoint._engine.likelihood.terms.hazard import (
    HazardAtNodes,
    HazardMeans,
    HazardPredictor,
    HazardTerm,
    cumulative_hazard,
    small_growth,
)
from skjoint._model.cohort import HazardPoints
from skjoint._model.linalg import (
    combine,
    gram,
    join,
    matvec,
    pack,
    product,
    safe_exp,
    take,
    transpose,
)
from skjoint._model.nonlinear import BoundSignal, NonlinearPart, evaluate_functions
from skjoint._model.parameters import linear_log_hazard
from skjoint._typing import Array

# A log hazard whose reward at an event is far below the price of the capped r beside it.
_LARGEST_LOG = 1e6


class _Rows(NamedTuple):
    """One process at (subjects, rows, nodes). The lists run over all predictors but the first."""

    at_events: Array  # log r, for the rows of the events
    rates: Array
    slopes: list[Array]
    slope_changes: list[Array]  # their derivatives in their own signals, if those were asked for


def _weighted_sum(coefficients: Array, values: list[Array]) -> Array:
    """Sum (subjects, functions, rows) coefficients times a list of arrays with nodes last."""
    total = coefficients[:, 0, :, None] * values[0]
    for k in range(1, len(values)):
        total += coefficients[:, k, :, None] * values[k]
    return total


def _predictor_of_columns(spans: list[slice]) -> Array:
    owner = np.zeros(max(span.stop for span in spans), dtype=int)
    for at, span in enumerate(spans):
        owner[span] = at
    return owner


@dataclass(frozen=True)
class NonlinearHazardTerm:
    """The ``Term`` of the events, with the methods of ``HazardTerm``."""

    part: NonlinearPart
    design: HazardPoints  # (subjects, columns, rows)
    exposure: Array  # (subjects, processes, points): w
    counts: Array  # (subjects, processes, events): d
    constant: Array  # (subjects,): the log baselines
    offset: Array  # (subjects, processes, rows): the linear part is offset + loadings' u
    loadings: Array  # (subjects, dimensions, processes, rows)
    signals: list[BoundSignal]

    @classmethod
    def of(cls, form: StandardForm, data: HazardBlock) -> "NonlinearHazardTerm":
        structure, parameters, events = form.structure, form.parameters, data.event_rows
        assert structure.nonlinear is not None
        assert events is not None
        exposure = data.weights(form.cumulative_weights)[:, :, 0]
        n, _, n_points = exposure.shape
        design = HazardPoints._make(
            join([np.broadcast_to(one, (n, one.shape[1], n_points)), other], 2)
            for one, other in zip(data.points, events.design, strict=True)
        )
        signals = parameters.signals(structure, design, form.open_factor)
        return cls(
            structure.nonlinear,
            design,
            exposure,
            events.counts,
            form.log_rates[data.event_slots].sum(axis=1),
            *linear_log_hazard(structure, parameters, design, form.open_factor),
            [one._replace(coefficients=pack(one.coefficients)) for one in signals],
        )

    @property
    def weights(self) -> Array:
        return self.exposure.reshape(len(self.exposure), -1)

    @property
    def n_points(self) -> int:
        return int(self.exposure.shape[2])

    @cached_property
    def net(self) -> Array:
        """d - w, as (subjects, processes, rows)."""
        return join([-self.exposure, self.counts], 2)

    @cached_property
    def signal_of_slopes(self) -> list[int]:
        """The signal that each entry of ``_Rows.slopes`` depends on."""
        sizes = [one.coefficients.shape[2] for one in self.signals]
        return [*range(len(sizes)), *np.repeat(np.arange(len(sizes)), sizes).tolist()]

    def rows(
        self, linear: list[Array], signals: list[Array], order: int, subjects: slice | Array
    ) -> list[_Rows]:
        """Evaluate each process from its linear part, which is overwritten, and the signals."""
        pairs = zip(self.signals, signals, strict=True)
        bases = [evaluate_functions(one.functions, values, order) for one, values in pairs]
        coefficients = [take(one.coefficients, subjects) for one in self.signals]
        found = []
        for process, log_relative in enumerate(linear):
            by_order: list[list[Array]] = [[], [], []]
            for own, basis in zip(coefficients, bases, strict=True):
                for k, values in enumerate(basis):
                    by_order[k].append(_weighted_sum(own[:, process], values))
            for contribution in by_order[0]:
                log_relative += contribution
            at_events = np.minimum(log_relative[:, self.n_points :], _LARGEST_LOG)
            log_relative[:, self.n_points :] = 0
            slopes = by_order[1] + [f for basis in bases for f in basis[0]]
            changes = by_order[2] + [f for basis in bases for f in basis[1]]
            found.append(_Rows(at_events, safe_exp(log_relative, log_relative), slopes, changes))
        return found

    def at_effects(self, u: Array) -> tuple[_Rows, Array]:
        """Return ``_Rows`` of (subjects, processes, rows) arrays, and the slopes of log r in u."""
        linear = self.offset + np.einsum("nkcr,nk->ncr", self.loadings, u)
        signals = [(one.offset + combine(one.loadings, u))[:, :, None] for one in self.signals]
        each = self.rows(list(linear.swapaxes(0, 1)[..., None]), signals, 2, slice(None))

        def stacked(parts: tuple[Array, ...]) -> Array:
            return transpose(np.concatenate(parts, axis=2))

        at_events, rates, slopes, changes = zip(*each, strict=True)
        lists = (list(map(stacked, zip(*parts, strict=True))) for parts in (slopes, changes))
        here = _Rows(stacked(at_events), stacked(rates), *lists)
        in_u = self.loadings
        for signal, slope in zip(self.signals, here.slopes, strict=False):
            in_u = in_u + signal.loadings[:, :, None] * slope[:, None]
        return here, in_u

    def increments(self, u: Array) -> Array:
        """Return w r at each point."""
        return self.weights * self.at_effects(u)[0].rates[:, :, : self.n_points].reshape(len(u), -1)

    def _by_point(self, values: Array) -> Array:
        """Turn (subjects, k, processes, rows) values into (subjects, k, processes x points)."""
        return values[..., : self.n_points].reshape(*values.shape[:2], self.weights.shape[1])

    def expand(self, u: Array) -> Expansion:
        here, in_u = self.at_effects(u)
        scores = self.net * here.rates
        increments = -scores[:, :, : self.n_points].reshape(len(u), -1)
        value = (self.counts * here.at_events).sum(axis=(1, 2)) - np.abs(increments.sum(axis=1))
        at_points = self._by_point(in_u)
        curvature = gram(at_points, increments, at_points)
        coupling = np.zeros_like(curvature)
        for signal, change in zip(self.signals, here.slope_changes, strict=False):
            own = -(scores * change).sum(axis=1)
            curvature += gram(signal.loadings, np.maximum(own, 0), signal.loadings)
            coupling += gram(signal.loadings, np.minimum(own, 0), signal.loadings)
        gradient = np.einsum("nkcr,ncr->nk", in_u, scores)
        return Expansion(self.constant + value, gradient, curvature, coupling)

    def slopes(self, form: StandardForm, data: HazardBlock, u: Array) -> tuple[Array, Array]:
        """Return the derivatives of log r in the fixed effects and in u, with rows last."""
        here, in_u = self.at_effects(u)
        slopes = np.stack([np.ones_like(here.rates), *here.slopes], axis=2)
        owner = _predictor_of_columns(self.part.fixed_predictors)
        features = slopes[:, :, owner] * self.design.fixed[:, None]
        in_fixed = (transpose(form.fixed_slopes) @ features).swapaxes(1, 2)
        return self._by_point(in_fixed), self._by_point(in_u)

    def along(self, frame: Array) -> "NonlinearHazardIntegrand":
        def as_map(offset: Array, loadings: Array) -> Array:
            maps = product(transpose(loadings), frame)
            maps[:, :, 0] += offset
            return maps

        processes = range(self.offset.shape[1])
        linear = np.zeros((len(frame), frame.shape[2]))
        linear[:, 0] = self.constant
        return NonlinearHazardIntegrand(
            self,
            frame,
            [as_map(self.offset[:, c], self.loadings[:, :, c]) for c in processes],
            [as_map(one.offset, one.loadings) for one in self.signals],
            linear,
        )


@dataclass(frozen=True)
class NonlinearHazardIntegrand:
    """Its moments are those of rate x slope, by process, then by predictor, then by row."""

    term: NonlinearHazardTerm
    frame: Array
    linear_maps: list[Array]  # (subjects, rows, 1 + dimensions) for each process
    signal_maps: list[Array]
    linear: Array

    largest_unit = np.inf

    @property
    def n_rows(self) -> int:
        n_arrays = len(self.term.part.fixed_predictors) * (2 + len(self.linear_maps))
        return int(self.linear_maps[0].shape[1] * n_arrays)

    def allows_single(self, subjects: slice | Array) -> bool:
        """Never, since the powers of a signal nearly cancel."""
        return False

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes:
        term = self.term
        linear, signals = (
            [nodes.affine(take(one, subjects)) for one in maps]
            for maps in (self.linear_maps, self.signal_maps)
        )
        each = term.rows(linear, signals, 1, subjects)
        exposure, counts = take(term.exposure, subjects), take(term.counts, subjects)
        rewards, prices = [], []
        for c, own in enumerate(each):
            rewards.append(nodes.total(own.at_events, counts[:, c]))
            prices.append(cumulative_hazard(nodes, own.rates[:, : term.n_points], exposure[:, c]))

        def moments(weights: Array) -> Array:
            parts = []
            for own in each:
                by_slope = [nodes.moments(own.rates * slope, weights) for slope in own.slopes]
                parts += [nodes.moments(own.rates, weights), *by_slope]
            return join(parts, 1)

        return AtNodes(np.sum(rewards, axis=0) - np.sum(prices, axis=0), moments)

    def normal_moments(self, order: int) -> Array:
        nodes, weights = normal_rule(self.frame.shape[1], order)
        return self.at(slice(None), nodes).moments(np.tile(weights, (len(self.frame), 1)))

    def _by_predictor(self, moments: Array) -> Array:
        """Return (subjects, processes, predictors, rows, 1 + dimensions) moments."""
        n, processes, n_rows = self.term.net.shape
        return moments.reshape(n, processes, -1, n_rows, moments.shape[2])

    def gradient(self, moments: Array, of_points: Array) -> Array:
        term, signals = self.term, self.term.signals
        scores = self._by_predictor(moments)[:, :, : 1 + len(signals)]
        scores = scores * term.net[:, :, None, :, None]
        parts = [product(term.loadings[:, :, c], scores[:, c, 0]) for c in range(scores.shape[1])]
        for at, signal in enumerate(signals, 1):
            parts.append(product(signal.loadings, scores[:, :, at].sum(axis=1)))
        return np.asarray(sum(parts))

    def means(self, moments: Array, stein_errors: Array) -> HazardMeans:
        """Return the means after moving every node by the rule's error in E[g].

        That drift is small, so its effect is taken from the derivatives at z = 0.
        """
        drift = stein_errors[:, :, 0]
        term, part, moments = self.term, self.term.part, self._by_predictor(moments)
        n, n_points, shift = len(drift), term.n_points, matvec(self.frame[:, :, 1:], drift)
        centre, in_u = term.at_effects(self.frame[:, :, 0])
        growth = small_growth(np.einsum("nkcr,nk->ncr", in_u, shift))
        growth[:, :, n_points:] = 1
        moves = [combine(one.loadings, shift)[:, None] for one in term.signals]
        means = moments[..., 0] * growth[:, :, None]
        changes = zip(centre.slope_changes, term.signal_of_slopes, strict=True)
        for at, (change, signal) in enumerate(changes, 1):
            means[:, :, at] += means[:, :, 0] * change * moves[signal]
        fixed, random = (
            means[:, :, _predictor_of_columns(spans)] * design[:, None]
            for spans, design in (
                (part.fixed_predictors, term.design.fixed),
                (part.random_predictors, term.design.random),
            )
        )
        relative = (moments[:, :, 0] * growth[..., None])[:, :, :n_points]
        return HazardMeans(
            pack(relative.reshape(n, -1, moments.shape[4])),
            np.einsum("nckr,ncr->nck", fixed, term.net),
            fixed[..., :n_points],
            random[..., :n_points],
        )

    def _designs(self) -> Designs:
        """A process's coefficients are those of the covariates, then of the fixed columns."""
        design, part = self.term.design, self.term.part
        columns, first = join([design.covariates, design.fixed], 1), design.covariates.shape[1]
        spans = [slice(first + one.start, first + one.stop) for one in part.fixed_predictors]
        spans[0] = slice(0, spans[0].stop)
        return Designs(
            [(span, columns[:, span]) for span in spans],
            [(span, design.random[:, span]) for span in part.random_predictors],
        )

    def _curvature(self, own: _Rows, net: Array) -> Iterator[tuple[tuple[int, int], Array]]:
        """Yield w r x slope_i x slope_j - (d - w) x rate x (the second derivative of log r)."""
        scores = net[:, :, None] * own.rates
        increments = -scores
        increments[:, self.term.n_points :] = 0
        slopes: list[Array | float] = [1.0, *own.slopes]
        for i, j in combinations_with_replacement(range(len(slopes)), 2):
            values = increments * slopes[i] * slopes[j]
            if i and self.term.signal_of_slopes[j - 1] == i - 1:
                values -= scores * own.slope_changes[j - 1]
            yield (i, j), values

    def at_nodes(self, data: HazardBlock, over: Expectation) -> HazardAtNodes:
        term, designs, points = self.term, self._designs(), slice(self.term.n_points)
        linear, signals = (list(map(over.affine, m)) for m in (self.linear_maps, self.signal_maps))
        each = term.rows(linear, signals, 2, slice(None))
        derivatives, predictors = [], []
        for own, net in zip(each, term.net.swapaxes(0, 1), strict=True):
            scores = net[:, :, None] * own.rates
            slopes = [scores, *(scores * slope for slope in own.slopes)]
            derivatives.append(by_chain_rule(designs, slopes, self._curvature(own, net), over))
            random = designs.random + [(slice(0, 0), term.design.random[:, :0])] * len(slopes)
            factors = [None, *(slope[:, points] for slope in own.slopes)]
            predictors.append(
                [
                    HazardPredictor(span, channels, x[:, :, points], z[:, :, points], slope)
                    for (span, x), (channels, z), slope in zip(
                        designs.fixed, random, factors, strict=False
                    )
                ]
            )
        relative = np.stack([own.rates[:, points] for own in each], axis=1)
        return HazardAtNodes(over.cast(relative), derivatives, predictors)


def hazard_term(form: StandardForm, data: HazardBlock) -> HazardTerm | NonlinearHazardTerm:
    """Return the events' term. This is the one place that chooses between the two."""
    return (NonlinearHazardTerm if form.structure.nonlinear else HazardTerm).of(form, data)
