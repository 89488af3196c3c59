"""Each process's hazard over steps of time, for given values of the random effects.

A step is a run of the baseline's times. Its hazard is a weighted sum over the points of the time
grid, however many times it holds. Without a grid each time is a step, and nothing is interpolated.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._model.cohort import Cohort
from skjoint._model.linalg import safe_exp
from skjoint._model.parameters import linear_log_hazard, nonlinear_log_hazard
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import NO_SLOT
from skjoint._typing import Array

EXACT_UP_TO = 1000  # events; in a study this small, every event time is a step
PIECE = 2**18  # array elements, few enough to stay in the cache

# Building these would otherwise be most of the cost of predicting one subject.
_FINER: WeakKeyDictionary[StandardForm, StandardForm] = WeakKeyDictionary()
_TABLES: WeakKeyDictionary[StandardForm, Array] = WeakKeyDictionary()


def on_finer_grid(form: StandardForm) -> StandardForm:
    """Return the same parameters with every panel of the time grid halved."""
    if form not in _FINER:
        grid = form.grid.halved(~form.grid.is_exact)
        _FINER[form] = StandardForm(form.structure, form.parameters, form.baseline, grid)
    return _FINER[form]


def _rank_weights(form: StandardForm) -> Array:
    """Return the cumulative weights of each mass times the rank of its time."""
    if form not in _TABLES:
        moments = form.masses * (form.grid.slots.time_index + 0.5)
        _TABLES[form] = form.grid.cumulative_weights(moments[:, None])
    return _TABLES[form]


class Increments(NamedTuple):
    """Some consecutive steps. Subjects have an axis of length one where they all agree."""

    steps: slice
    hazards: Array  # (processes, steps, subjects, nodes)
    masses: Array  # (processes, steps, subjects), of the baseline
    # The same two, with each time weighted by its place in the step, from -1/2 to 1/2.
    late_hazards: Array | None = None
    late_masses: Array | None = None
    relative: Array | None = None  # (processes, points, subjects, nodes), if it was interpolated


def _weighted(weights: Array, relative: Array) -> Array:
    """Apply (processes, steps, subjects or 1, points) weights to the relative hazards."""
    processes, points, n, nodes = relative.shape
    weights = weights.astype(relative.dtype)
    if weights.shape[3] == 1:
        return weights * relative
    if weights.shape[2] == 1:
        flat = weights[:, :, 0] @ relative.reshape(processes, points, -1)
        return flat.reshape(processes, -1, n, nodes)
    result = np.empty((processes, weights.shape[1], n, nodes), relative.dtype)
    np.matmul(weights.swapaxes(1, 2), relative.swapaxes(1, 2), out=result.swapaxes(1, 2))
    return result


class Steps:
    """Steps from the earliest landmark to the last of some ``cuts``, which are ranks of times.

    A subject has no hazard before its own landmark. With ``cuts=None`` every time is a step.
    Only the first ``n_processes`` are followed, if that is given.
    """

    def __init__(
        self,
        form: StandardForm,
        first: int,
        last: int,
        cuts: Array | None,
        n_processes: int | None = None,
    ) -> None:
        self.form, self.n_processes = form, n_processes or form.structure.n_processes
        self.grid: TimeGrid | None = None if cuts is None else form.grid
        if cuts is None:
            self.cuts = np.arange(first, last + 1)
        else:
            self.cuts = np.unique(np.clip(np.concatenate([cuts, form.grid.edges]), first, last))

    def __len__(self) -> int:
        return len(self.cuts) - 1

    def _log_hazard_maps(self, cohort: Cohort, interval: Array, times: Array) -> Array:
        """Return the linear terms of log r as (subjects, processes, times, 1 + effects) maps."""
        design = cohort.hazard_design(interval[:, None], times[None])
        offset, loadings = linear_log_hazard(self.form.structure, self.form.parameters, design)
        n = max(len(offset), len(loadings))
        maps = np.empty((n, offset.shape[1], len(times), 1 + loadings.shape[1]))
        maps[..., 0] = offset
        maps[..., 1:] = loadings.transpose(0, 2, 3, 1)
        return maps[:, : self.n_processes]

    def increments(
        self, cohort: Cohort, subjects: Array, effects: Array, with_timing: bool = False
    ) -> Iterator[Increments]:
        """Yield the steps in order, in the precision of (subjects, effects, nodes) ``effects``."""
        form, grid, slots = self.form, self.grid, self.form.grid.slots
        n, _, n_nodes = effects.shape
        affine = np.concatenate([np.ones((n, 1, n_nodes), effects.dtype), effects], axis=1)
        interval = cohort.intervals.last[subjects]
        stratum, start = cohort.intervals.stratum[interval], slots.rank(cohort.end[subjects])
        if np.ptp(stratum) == 0 and np.ptp(start) == 0:
            stratum, start = stratum[:1], start[:1]

        def relative_hazards(maps: Array, times: Array) -> Array:
            values = np.empty((*maps.shape[1:3], n, n_nodes), effects.dtype)
            rows = values.reshape(-1, n, n_nodes).swapaxes(0, 1)
            np.matmul(
                maps.astype(effects.dtype).reshape(len(maps), rows.shape[1], -1), affine, rows
            )
            if form.structure.nonlinear:
                points = cohort.hazard_design(interval[:, None], times[None])
                rest = nonlinear_log_hazard(form.structure, form.parameters, points, effects)
                values += rest[:, : self.n_processes].clip(-1e30, 1e30).transpose(1, 2, 0, 3)
            return safe_exp(values, out=values)

        def position(rank: Array) -> Array:
            return slots.position(stratum, rank)[: self.n_processes]

        def runs(begin: int, end: int) -> Iterator[tuple[slice, Array, Array]]:
            """Yield runs of steps, their cuts, and each curve's first slot past each cut."""
            width = max(16, PIECE // (n * n_nodes * self.n_processes))
            for low in range(begin, end, width):
                cuts = self.cuts[low : min(low + width, end) + 1]
                reached = np.maximum(cuts[:, None], np.minimum(start, cuts[-1]))
                yield slice(low, low + len(cuts) - 1), cuts, position(reached)

        if grid is None:
            for steps, cuts, at in runs(0, len(self)):
                masses = form.masses.take(at[:, :-1], mode="clip") * np.diff(at, axis=1)
                times = slots.times[cuts[:-1]]
                relative = relative_hazards(self._log_hazard_maps(cohort, interval, times), times)
                yield Increments(steps, _weighted(masses[..., None], relative), masses)
            return
        if not len(self):
            return
        panels, firsts = np.unique(grid.panel_of_time[self.cuts[:-1]], return_index=True)
        maps = self._log_hazard_maps(cohort, interval, grid.points[panels].ravel())
        for panel, own, (begin, end) in zip(
            panels, np.split(maps, len(panels), axis=2), pairwise([*firsts, len(self)]), strict=True
        ):
            relative = relative_hazards(own, grid.points[panel])
            opening = position(grid.edges[panel, None, None])
            for steps, cuts, at in runs(begin, end):
                rows = np.where(at > opening, at - 1, NO_SLOT)
                weights = np.diff(form.cumulative_weights[rows, 0], axis=1)
                hazards = _weighted(weights, relative)
                np.maximum(hazards, 0, out=hazards)  # a steep hazard can interpolate below zero
                timing: tuple[Array | None, Array | None] = None, None
                if with_timing:
                    low = np.maximum(cuts[:-1, None], start)[..., None]
                    count = np.maximum(cuts[1:, None, None] - low, 1)
                    late = np.diff(_rank_weights(form)[rows, 0], axis=1)
                    late = (late - (low + count / 2) * weights) / count
                    timing = _weighted(late, relative), late.sum(axis=3)
                interpolated = relative if grid.n_points > 1 else None
                yield Increments(steps, hazards, weights.sum(axis=3), *timing, interpolated)
