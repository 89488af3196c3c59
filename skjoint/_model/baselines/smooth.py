"""Baselines whose log is a combination of a few functions of time.

Integrals over time become sums over slots at quadrature nodes. The pieces between nodes end
wherever a subject's follow-up starts or stops, so that no subject needs part of one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from skjoint._model.baselines.base import LARGEST_LOG_RATE, Baseline, Solver
from skjoint._model.cohort import Cohort
from skjoint._model.time.quadrature import gauss_legendre
from skjoint._model.time.slots import Slots
from skjoint._storage.stored import Stored
from skjoint._typing import Array

_PIECES = 128  # over follow-up, before any subject's times cut them
_GROWTH = 1.03  # of the pieces beyond follow-up
_NEWTON_STEPS = 20


class Basis(ABC):
    """The functions of time that make up the log of one baseline."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The labels of the parameters as ``to_user`` gives them."""

    @property
    @abstractmethod
    def constant(self) -> Array:
        """The coefficients that give the function 1."""

    @abstractmethod
    def columns(self, times: Array) -> Array:
        """Return the (times, functions) values."""

    @property
    def jumps(self) -> Array:
        """The times at which the hazard is not continuous."""
        return np.zeros(0)

    @property
    def cuts(self) -> Array:
        """The times that no piece of an integral may straddle."""
        return self.jumps

    def to_user(self, values: Array) -> Array:
        """Turn coefficients, on the last axis, into the parameters that are reported."""
        return values

    def objection(self, values: Array) -> str | None:
        """Say why these coefficients describe no distribution, if they do not."""
        return None

    def moved(self, values: Array, deviation: Array) -> Array:
        """Add a draw of the coefficients' errors, without leaving the proper values."""
        return values + deviation


class CurveEvents(NamedTuple):
    """What the training data hold on one process in one stratum."""

    name: str
    times: Array  # of its events, sorted, with an interval-censored one at its midpoint
    bounds: Array  # (events, 2) of those intervals
    weights: Array
    n_events: int  # with whole weights read as copies
    start: float  # the first time at which anyone is at risk
    end: float  # and the last
    spells: Array  # (spells, 2) of time at risk, which run to the end of an event's interval
    spell_weights: Array


class SmoothForm(Stored, BaseEstimator, ABC):
    """A kind of smooth baseline, as the user asks for it."""

    _name: ClassVar[str]
    _is_flexible: ClassVar[bool] = False  # enough to take up any smooth main effect of time

    @abstractmethod
    def _basis(self, events: CurveEvents) -> Basis:
        """Choose the functions for one curve."""


@dataclass(frozen=True)
class CurveBasis:
    process: int
    stratum: int
    basis: Basis


def _quadrature(cuts: Array, span: float) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights, with fewer in pieces that are short."""
    low, width = cuts[:-1], np.diff(cuts)
    size = np.maximum(width / span, 0.02 * width / cuts[1:])
    orders = 1 + (size > 2e-4) + (size > 4e-3)
    rules = [gauss_legendre(low[orders == k], width[orders == k], k) for k in (1, 2, 3)]
    nodes, weights = (np.concatenate(parts, axis=None) for parts in zip(*rules, strict=True))
    return nodes, weights


def _poisson_regression(columns: Array, counts: Array, exposure: Array, constant: Array) -> Array:
    """Maximise sum(counts x log rate - exposure x rate), by Newton's steps from a constant rate.

    A step is halved until it gains. With few events a whole one can reach a Weibull shape below 0,
    whose hazard has no finite integral.
    """

    def log_likelihood(values: Array) -> float:
        log_rates = columns @ values
        return float(
            counts @ log_rates - exposure @ np.exp(np.minimum(log_rates, LARGEST_LOG_RATE))
        )

    values = np.log((counts.sum() + 1e-3) / (exposure.sum() + 1e-300)) * constant
    for _ in range(_NEWTON_STEPS):
        expected = exposure * np.exp(np.minimum(columns @ values, LARGEST_LOG_RATE))
        gradient = (counts - expected) @ columns
        step = np.linalg.lstsq((columns.T * expected) @ columns, gradient, rcond=1e-13)[0]
        if not gradient @ step > 1e-3:  # twice the gain still to come
            break
        before = log_likelihood(values)
        gaining = (
            share
            for share in 0.5 ** np.arange(30)
            if log_likelihood(values + share * step) > before
        )
        values = values + next(gaining, 0) * step
    return np.asarray(values)


@dataclass(frozen=True)
class SmoothBaseline(Baseline):
    """The curves' coefficients one after another. An event has a slot of no width."""

    curves: list[CurveBasis]  # sorted by process and stratum
    span: tuple[float, float]  # of follow-up in the training data
    slots: Slots
    slot_widths: Array
    is_smooth = True

    @classmethod
    def of(
        cls,
        curves: list[CurveBasis],
        span: tuple[float, float],
        cohort: Cohort,
        shape: tuple[int, int],
    ) -> "SmoothBaseline":
        """Return one with slots for a cohort, whose (processes, strata) have this shape."""
        nothing = np.zeros(0, dtype=int)
        empty = cls(
            curves, span, Slots(np.zeros(0), nothing, nothing, nothing, *shape), np.zeros(0)
        )
        return empty.for_cohort(cohort)

    def for_cohort(self, cohort: Cohort) -> "SmoothBaseline":
        return self._for_cohort(cohort, _PIECES)

    def refined(self, cohort: Cohort) -> "SmoothBaseline":
        return self._for_cohort(cohort, 3 * _PIECES)

    def _for_cohort(self, cohort: Cohort, n_pieces: int) -> "SmoothBaseline":
        intervals, events = cohort.intervals, cohort.events
        bounds = np.column_stack([np.maximum(intervals.start, 0), np.maximum(intervals.stop, 0)])
        cuts = {code: bounds[intervals.stratum == code].ravel() for code in self._strata}
        return self._with_slots(
            cuts, (events.process, intervals.stratum[events.interval], events.time), n_pieces
        )

    def covering(self, times: Array) -> "SmoothBaseline":
        times = np.append(np.maximum(times[np.isfinite(times)], 0), [0, self.span[1]])
        nothing = np.zeros(0, dtype=int)
        return self._with_slots(dict.fromkeys(self._strata, times), (nothing, nothing, np.zeros(0)))

    @cached_property
    def _strata(self) -> set[int]:
        return {curve.stratum for curve in self.curves}

    def _with_slots(
        self, cuts: dict[int, Array], events: tuple[Array, Array, Array], n_pieces: int = _PIECES
    ) -> "SmoothBaseline":
        start, end = self.span
        parts = [(*events, np.zeros(len(events[0])))]
        last = max(own.max(initial=end) for own in cuts.values())
        beyond = end * _GROWTH ** np.arange(np.log(last / end) / np.log(_GROWTH))
        even = np.concatenate(
            [np.linspace(0, start, n_pieces // 4), np.linspace(start, end, n_pieces), beyond]
        )
        for curve in self.curves:
            needed = cuts[curve.stratum] if len(cuts[curve.stratum]) else np.array(self.span)
            edges = np.concatenate([needed, even, curve.basis.cuts]).clip(
                needed.min(), needed.max()
            )
            nodes, weights = _quadrature(np.unique(edges), end - start)
            codes = (np.full(len(nodes), code) for code in (curve.process, curve.stratum))
            parts.append((*codes, nodes, weights))  # type: ignore[arg-type]
        process, stratum, time, width = map(np.concatenate, zip(*parts, strict=True))
        slots, slot = Slots.of(process, stratum, time, self.slots.n_processes, self.slots.n_strata)
        return SmoothBaseline(self.curves, self.span, slots, np.bincount(slot, width))

    @property
    def widths(self) -> Array:
        return self.slot_widths

    @cached_property
    def _sizes(self) -> list[int]:
        return [len(curve.basis.constant) for curve in self.curves]

    @cached_property
    def process(self) -> Array:
        return np.repeat([curve.process for curve in self.curves], self._sizes)

    @cached_property
    def stratum(self) -> Array:
        return np.repeat([curve.stratum for curve in self.curves], self._sizes)

    @property
    def n_reported(self) -> int:
        return len(self.process)

    @cached_property
    def parts(self) -> list[tuple[slice, slice, Array]]:
        """Each curve's slots, its parameters and its block of B."""
        slots = self.slots
        firsts = np.cumsum([0, *self._sizes])
        parts = []
        for at, curve in enumerate(self.curves):
            code = curve.process * slots.n_strata + curve.stratum
            rows = slice(*np.searchsorted(slots.curve, [code, code + 1]))
            columns = curve.basis.columns(slots.times[slots.time_index[rows]])
            parts.append((rows, slice(firsts[at], firsts[at + 1]), columns))
        return parts

    def is_proper(self, values: Array) -> bool:
        pairs = zip(self.curves, self.parts, strict=True)
        return not any(curve.basis.objection(values[own]) for curve, (_, own, _) in pairs)

    def moved(self, values: Array, deviation: Array) -> Array:
        pairs = zip(self.curves, self.parts, strict=True)
        return np.concatenate(
            [curve.basis.moved(values[own], deviation[own]) for curve, (_, own, _) in pairs]
        )

    def spread(self, values: Array) -> Array:
        result = np.zeros((len(self.slots), *values.shape[1:]))
        for rows, own, columns in self.parts:
            result[rows] = columns @ values[own]
        return result

    def gather(self, values: Array) -> Array:
        return np.concatenate([columns.T @ values[rows] for rows, _, columns in self.parts])

    def solver(self, expected: Array, counts: Array) -> Solver:
        """Invert B' diag(expected) B, raised where many more events are seen than expected."""
        inverses = []
        for rows, _, columns in self.parts:
            shortfall = np.sqrt(max(counts[rows].sum() / (abs(expected[rows].sum()) + 1e-300), 1))
            information = np.nan_to_num((columns.T * expected[rows]) @ columns * shortfall)
            values, axes = np.linalg.eigh(information)
            values = np.maximum(np.abs(values), 1e-13 * np.abs(values).max() + 1e-300)
            inverses.append((axes / values) @ axes.T)
        inverse = inverses[0] if len(inverses) == 1 else sparse.block_diag(inverses, format="csr")
        return lambda values: inverse @ values

    def best_fit(self, counts: Array, at_risk: Array) -> Array:
        exposure = np.maximum(at_risk, 0) * self.widths
        fits = [
            _poisson_regression(columns, counts[rows], exposure[rows], curve.basis.constant)
            for (rows, _, columns), curve in zip(self.parts, self.curves, strict=True)
        ]
        return np.concatenate(fits)

    def smooth_directions(self, count: int) -> Array:
        """Return all of them, since they are few."""
        return np.vstack([np.eye(size, max(self._sizes) + 1) for size in self._sizes])
