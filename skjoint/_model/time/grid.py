"""The time grid, which makes cumulative hazards and risk sets linear in the number of subjects.

A subject's relative hazard is interpolated on a few points in each panel of time. A sum
over slots is then a weighted sum over those points. A *cell* is the part of one interval
of follow-up that lies in one panel.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skjoint._model.cohort import Intervals, offsets_of, owners, ranges
from skjoint._model.time.slots import NO_SLOT, Slots
from skjoint._typing import Array

POINTS_PER_PANEL = 6


@dataclass(frozen=True)
class Cells:
    """Cells by subject. Each covers the slots after ``before``, up to and including ``last``."""

    offsets: Array
    interval: Array
    panel: Array
    before: Array  # (processes, cells), as is the next
    last: Array


class TimeGrid:
    """Panels of time; panel ``k`` holds ``slots.times[edges[k]:edges[k + 1]]``."""

    def __init__(self, slots: Slots, edges: Array, varies_in_time: bool) -> None:
        self.slots, self.edges = slots, edges
        self.n_points = POINTS_PER_PANEL if varies_in_time else 1
        self.is_exact = (np.diff(edges) <= self.n_points) | (not varies_in_time)
        self.panel_of_time = owners(edges)
        panels = [self._panel(slots.times[a:b]) for a, b in pairwise(edges)]
        self.points = np.array([points for points, _ in panels])
        self.time_basis = np.concatenate([basis for _, basis in panels])
        self._basis = self.time_basis[slots.time_index]
        run = slots.curve * len(edges) + self.panel_of_time[slots.time_index]
        self._starts_run = np.append(np.diff(run, prepend=-1) != 0, True)
        self._runs = [slice(a, b) for a, b in pairwise(np.flatnonzero(self._starts_run))]

    @classmethod
    def coarse(cls, slots: Slots, varies_in_time: bool) -> "TimeGrid":
        """Return the grid that a fit starts from."""
        grid = cls(slots, np.array([0, len(slots.times)]), varies_in_time)
        return grid.halved(~grid.is_exact)

    def halved(self, chosen: Array) -> "TimeGrid":
        """Split the chosen panels at the middle of their time span."""
        times = self.slots.times
        chosen = chosen & ~self.is_exact
        first, end = self.edges[:-1][chosen], self.edges[1:][chosen]
        middles = np.searchsorted(times, (times[first] + times[end - 1]) / 2, side="right")
        edges = np.union1d(self.edges, np.clip(middles, first + 1, end - 1))
        return TimeGrid(self.slots, edges, self.n_points > 1)

    def moved_to(self, slots: Slots) -> "TimeGrid":
        """Return the same panels for other slots, and longer ones for any later times."""
        if slots is self.slots:
            return self
        old, last = self.slots.times, slots.times[-1]
        later = old[-1] * 1.25 ** np.arange(np.log(max(last / old[-1], 1)) / np.log(1.25) - 0.1)
        starts = np.searchsorted(slots.times, np.append(old[self.edges[1:-1]], later))
        edges = np.union1d(starts if self.n_points > 1 else 0, [0, len(slots.times)])
        return TimeGrid(slots, edges, self.n_points > 1)

    def reaching_back(self, start: float, end: float) -> "TimeGrid":
        """Give the time before a study's ``start`` panels of its own, doubling in width.

        On a clock of age or calendar year, the first panel would otherwise stretch back to 0.
        """
        if start <= 0 or self.n_points == 1:
            return self
        widths = (end - start) / 4 * (2.0 ** np.arange(np.log2(1 + 4 * start / (end - start))) - 1)
        edges = np.union1d(self.edges, np.searchsorted(self.slots.times, start - widths))
        return TimeGrid(self.slots, edges, varies_in_time=True)

    def _panel(self, times: Array) -> tuple[Array, Array]:
        """Return a panel's points, and their Lagrange basis at its times."""
        size = self.n_points
        if size == 1:
            return times[:1], np.ones((len(times), 1))
        if len(times) <= size:
            return np.pad(times, (0, size - len(times)), mode="edge"), np.eye(len(times), size)
        # The points include both ends, so a step anywhere inside the panel shows in their values.
        unit = -np.cos(np.pi * np.arange(size) / (size - 1))
        width = times[-1] - times[0]
        vandermonde = np.polynomial.chebyshev.chebvander
        at_times = vandermonde(2 * (times - times[0]) / width - 1, size - 1)
        points = times[0] + (unit + 1) / 2 * width
        points[-1] = times[-1]
        return points, at_times @ np.linalg.inv(vandermonde(unit, size - 1))

    def roughness(self, values: Array) -> Array:
        """Return the size of the highest Chebyshev coefficient of values at a panel's points."""
        weights = (-1.0) ** np.arange(self.n_points) / (POINTS_PER_PANEL - 1)
        weights[[0, -1]] /= 2
        return np.abs(np.einsum("...p,p->...", values, weights))

    def cell_errors(self, relative: Array, weights: Array, panel: Array) -> Array:
        """Bound the error that interpolation makes in each of some (subjects, cells).

        The relative hazards and their weights run over processes, then cells, then points.
        """
        by_cell = len(panel), -1, panel.shape[1], self.n_points
        weights = weights.reshape(by_cell)
        masses = weights.sum(axis=3)
        # A cell that ends on the first point needs no others, and a pass may have skipped them.
        is_interpolated = (masses > 0) & weights.all(axis=3)
        errors = np.where(is_interpolated, self.roughness(relative.reshape(by_cell)) * masses, 0)
        return np.where(self.is_exact[panel], 0, errors.sum(axis=1))

    def cells(self, intervals: Intervals) -> Cells:
        """Cut intervals at the panel edges."""
        begin, end = self.slots.rank(intervals.start), self.slots.rank(intervals.stop)
        final = len(self.slots.times) - 1
        first_panel = self.panel_of_time[np.minimum(begin, final)]
        count = np.where(end > begin, self.panel_of_time[end - 1] - first_panel + 1, 0)
        interval = np.repeat(np.arange(len(count)), count)
        panel = ranges(first_panel, count)
        stratum = intervals.stratum[interval]
        low = self.slots.position(stratum, np.maximum(begin[interval], self.edges[panel]))
        high = self.slots.position(stratum, np.minimum(end[interval], self.edges[panel + 1]))
        empty = (high == low) | ~intervals.risks(self.slots.n_processes)[:, interval]
        return Cells(
            offsets=offsets_of(intervals.subject[interval], len(intervals.offsets) - 1),
            interval=interval,
            panel=panel,
            before=np.where(empty | self._starts_run[low], NO_SLOT, low - 1),
            last=np.where(empty, NO_SLOT, high - 1),
        )

    def cumulative_weights(self, masses: Array) -> Array:
        """Accumulate (slots, k) masses into (slots + 1, k, points) weights.

        A cell's weights are the row at its ``last`` minus the row at its ``before``.
        """
        weights = np.zeros((len(masses) + 1, masses.shape[1], self.n_points))
        np.multiply(masses[:, :, None], self._basis[:, None, :], out=weights[:-1])
        for run in self._runs:
            np.cumsum(weights[run], axis=0, out=weights[run])
        return weights

    def risk_set_sums(self, changes: Array) -> Array:
        """Turn (slots + 1, k, points) changes into (slots, k) sums over those at risk.

        ``changes`` holds each cell's values, added at its ``last`` and taken off at its
        ``before``. It is overwritten.
        """
        for run in self._runs:
            backwards = changes[run][::-1]
            np.cumsum(backwards, axis=0, out=backwards)
        return np.einsum("skp,sp->sk", changes[:-1], self._basis)
