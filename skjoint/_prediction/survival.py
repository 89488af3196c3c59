"""Survival and incidence given the random effects, in a model without states.

With one state a product of transition matrices is the exponential of a sum. That allows a few long
steps in single precision, with estimates of the errors that they cause.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._model.cohort import Cohort
from skjoint._model.linalg import EXPONENT_LIMIT
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import even_cuts
from skjoint._prediction.steps import PIECE, Increments, Steps, on_finer_grid
from skjoint._typing import Array

FEW_STEPS, MANY_STEPS = 8, 512  # over all of follow-up
_TOLERANCE = 8e-5  # in a probability
_GRID_TOLERANCE = 1e-3  # that estimate is the last term kept, far above the first one left out


class Walked(NamedTuple):
    """The rises in minus the log of survival, and each subject's errors in probability."""

    rises: Array  # (causes or 1, steps, subjects, nodes or 1)
    grid_error: Array  # from interpolating the relative hazard
    split_error: Array  # in sharing a step's fall among the causes
    inner_error: Array  # inside a step, if its rise is spread like its baseline


def _accumulate(values: Array) -> None:
    """Sum along the first axis, in place."""
    if values[0].size < 500:
        np.cumsum(values, axis=0, out=values)
        return
    for step in range(1, len(values)):  # several times faster than cumsum
        values[step] += values[step - 1]


def _falls_by_cause(part: Increments, total: Array, fall: Array) -> Array:
    """Share each fall in survival among the causes, overwriting their hazards.

    They share it in proportion to their hazards, except that a cause whose hazard comes later in
    the step than the others' finds fewer survivors.
    """
    shares, late = part.hazards, part.late_hazards
    reciprocal = 1 / (total + np.finfo(total.dtype).tiny ** 0.5)
    if late is not None:
        late -= shares * (late.sum(axis=0) * reciprocal)
        late *= np.minimum(total, 3)  # beyond which nearly all fail within the step
        shares -= late
    shares *= fall * reciprocal
    return shares


def _drift(grid: TimeGrid, cuts: Array, relative: Array | None) -> Array | float:
    """Estimate how far a log relative hazard moves within each of one panel's steps."""
    if relative is None:
        return 0.0
    times, points = grid.slots.times, grid.points[grid.panel_of_time[cuts[0]]]
    share = (times[cuts[1:] - 1] - times[cuts[:-1]]) / (np.ptp(points) or 1)
    swing = np.log(relative.max(axis=1) + 1e-30) - np.log(relative.min(axis=1) + 1e-30)
    return np.asarray(share[:, None, None] * swing.max(axis=0))


def walk(
    steps: Steps,
    cohort: Cohort,
    subjects: Array,
    effects: Array,
    weights: Array | None,
    split: bool,
    look_inside: bool,
) -> Walked:
    """Follow (subjects, effects, nodes) values, and average the nodes if they have weights.

    The causes are told apart only with ``split``; ``look_inside`` adds the inner error.
    """
    (n, _, n_nodes), grid = effects.shape, steps.form.grid
    floor = -EXPONENT_LIMIT if effects.itemsize == 8 else -40.0
    chances = np.full((n, n_nodes), 1 / n_nodes) if weights is None else weights
    chances = np.ascontiguousarray(chances, effects.dtype)

    def mean(values: Array) -> Array:
        return np.einsum("...nm,nm->...n", values, chances)

    def collapse(values: Array) -> Array:
        return values if weights is None else mean(values)[..., None]

    n_causes = steps.n_processes if split else 1
    survival = np.ones((len(steps) + 1, n, n_nodes if weights is None else 1))
    falls = np.ones((n_causes, *survival[1:].shape))
    so_far = np.zeros_like(chances)
    grid_error, split_variance, inner_error = np.zeros((3, n))
    for part in steps.increments(cohort, subjects, effects, with_timing=n_causes > 1):
        total = part.hazards.sum(axis=0)
        alive = np.concatenate([so_far[None], total])
        _accumulate(alive)
        so_far, begun = alive[-1].copy(), alive[1:, :, :1] > 0
        np.exp(np.maximum(np.negative(alive, out=alive), floor, out=alive), out=alive)
        # Weights sum to one only to rounding, yet survival must be 1 until the first jump.
        survival[1:][part.steps] = np.where(begun, collapse(alive[1:]), 1)
        if part.relative is not None:
            panel = grid.panel_of_time[steps.cuts[part.steps.start]]
            if not grid.is_exact[panel]:
                roughness = grid.roughness(np.moveaxis(part.relative, 1, -1))
                missed = (roughness * part.masses.sum(axis=1)[..., None]).sum(axis=0)
                grid_error += mean(alive[0] * np.minimum(missed, 1))
        if not split:
            continue
        fall = alive[:-1] - alive[1:]
        cuts = steps.cuts[part.steps.start : part.steps.stop + 1]
        if n_causes > 1:
            falls[:, part.steps] = collapse(_falls_by_cause(part, total, fall))
        if steps.grid is None:
            continue
        count = np.diff(cuts)[:, None]
        bounded = np.minimum(total, 3)
        decline = fall * bounded
        if look_inside:
            inner = mean(decline + fall * _drift(grid, cuts, part.relative))
            inner_error = np.maximum(inner_error, (inner * (count > 1)).max(axis=0) / 8)
        if part.late_masses is not None:
            # What is left comes from how unevenly the causes mix, by chance and by trend.
            trend = np.ptp(part.late_masses / np.maximum(part.masses, 1e-300), axis=0)
            unevenness = (count > 1) * (count**-0.5 + trend)
            split_variance += ((unevenness * mean(decline * bounded) / 50) ** 2).sum(axis=0)
    rises = np.diff(np.maximum.accumulate(-np.log(survival), axis=0), axis=0)
    falls = np.maximum(falls, 0)
    falls[0] += falls.sum(axis=0) == 0
    return Walked(
        np.abs(rises) * (falls / falls.sum(axis=0)),
        grid_error,
        np.sqrt(split_variance),
        inner_error,
    )


@dataclass(frozen=True)
class Survival:
    """The curves at some times, under one value of the parameters.

    Subjects for whom the steps or the grid prove too coarse are walked again with finer ones.
    """

    form: StandardForm
    cohort: Cohort
    wanted: Array  # the ranks of the times among the baseline's
    by_cause: bool
    as_hazards: bool
    n_steps: int | None  # None for every time
    n_causes: int
    is_frozen: bool = False  # in double precision and never refined, so smooth in the parameters

    @property
    def _interpolates(self) -> bool:
        return self.n_steps is not None and len(self.wanted) > self.n_steps >= MANY_STEPS

    @property
    def _splits(self) -> bool:
        return self._interpolates or (self.by_cause and self.n_causes > 1)

    @cached_property
    def _steps(self) -> Steps:
        slots = self.form.grid.slots
        first = int(slots.rank(self.cohort.end.min()))
        last, cuts = max(first, int(self.wanted.max())), self.wanted
        if self.n_steps is None:
            adds_up = not self._splits and not self.form.structure.varies_in_time
            return Steps(self.form, first, last, cuts if adds_up else None, self.n_causes)
        if self._splits:
            even = even_cuts(slots.times, self.n_steps)
            cuts = even if self._interpolates else np.append(even, cuts)
        return Steps(self.form, first, last, cuts, self.n_causes)

    @cached_property
    def _with_finer_grid(self) -> "Survival":
        return replace(self, form=on_finer_grid(self.form))

    @cached_property
    def _with_more_steps(self) -> "Survival":
        n_steps = 3 * (self.n_steps or 0)
        return replace(self, n_steps=n_steps if n_steps < len(self.form.grid.slots.times) else None)

    def __call__(self, subjects: Array, effects: Array, weights: Array | None) -> Array:
        """Return (subjects, 1 + causes, times, nodes) curves; row 0 is for any cause.

        With ``weights`` the nodes are averaged, and the last axis has length one. The rows of the
        causes mean nothing unless they were asked for.
        """
        (n, _, n_nodes), steps = effects.shape, self._steps
        # Single precision is far faster, and costs less accuracy than long steps do.
        precision = (
            float if self.n_steps is None or self.as_hazards or self.is_frozen else np.float32
        )
        rows = self.n_causes * (min(len(steps) + 1, 16) if self._splits else 6)
        size = max(1, min(PIECE // (n_nodes * rows), 8 * PIECE // len(self.wanted)))
        n_rows = 1 + (self.n_causes if self.by_cause else 0)
        result = np.empty((n, n_rows, len(self.wanted), n_nodes if weights is None else 1))
        is_rough, is_long = np.zeros((2, n), bool)
        for start in range(0, n, size):
            own = slice(start, start + size)
            chances = None if weights is None else weights[own]
            values = effects[own].astype(precision)
            walked = walk(
                steps, self.cohort, subjects[own], values, chances, self._splits, self._interpolates
            )
            if not self.is_frozen:
                is_rough[own] = walked.grid_error > _GRID_TOLERANCE
                is_long[own] = walked.split_error + walked.inner_error > _TOLERANCE
            if not (is_rough[own] | is_long[own]).all():
                result[own] = self._read(walked.rises, subjects[own])[:, :n_rows]
        for again, is_grid in ((is_rough, True), (is_long & ~is_rough, False)):
            if again.any():
                finer = self._with_finer_grid if is_grid else self._with_more_steps
                chances = None if weights is None else weights[again]
                result[again] = finer(subjects[again], effects[again], chances)
        return result

    @cached_property
    def _cuts(self) -> tuple[Array, Array]:
        """The ranks at which the curves are computed, and where the wanted ones are among them."""
        cuts = self._steps.cuts
        wanted = np.clip(self.wanted, cuts[0], cuts[-1])
        is_cut = np.zeros(cuts[-1] + 1, bool)
        is_cut[cuts] = is_cut[wanted] = True
        return np.flatnonzero(is_cut), np.cumsum(is_cut)[wanted] - 1

    def _spread(self, rises: Array, subjects: Array) -> Array:
        """Spread each step's rises over its parts, in proportion to the baseline's masses."""
        slots, intervals, cuts = self.form.grid.slots, self.cohort.intervals, self._cuts[0]
        stratum = intervals.stratum[intervals.last[subjects]]
        start = slots.rank(self.cohort.end[subjects])
        firsts = np.searchsorted(cuts, self._steps.cuts)
        result = np.empty((*rises.shape[:2], len(cuts) - 1, rises.shape[3]))
        for code in np.unique(stratum):
            own, rows = slots.stratum == code, np.flatnonzero(stratum == code)
            masses = np.zeros((slots.n_processes, len(slots.times)))
            masses[slots.process[own], slots.time_index[own]] = self.form.masses[own]
            ahead = np.arange(cuts[-1]) >= start[rows, None, None]
            parts = np.add.reduceat(masses[: self.n_causes, : cuts[-1]] * ahead, cuts[:-1], axis=2)
            totals = np.add.reduceat(parts, firsts[:-1], axis=2)
            rates = rises[rows] / np.where(totals > 0, totals, np.inf)[..., None]
            result[rows] = np.repeat(rates, np.diff(firsts), axis=2) * parts[..., None]
        return result

    def _read(self, rises: Array, subjects: Array) -> Array:
        """Turn the rises over the steps into curves at the wanted times."""
        rises = rises.transpose(2, 0, 1, 3)
        cuts, wanted = self._cuts
        total = rises.sum(axis=1, keepdims=True)
        if not self.as_hazards:  # the causes' rises become their incidences'
            reached = np.cumsum(total, axis=2)
            rises = rises / (total + 1e-300) * np.exp(total - reached) * -np.expm1(-total)
        if len(cuts) > len(self._steps.cuts):
            rises = self._spread(rises, subjects)
        curves = np.zeros((len(rises), 1 + rises.shape[1], len(cuts), rises.shape[3]))
        np.cumsum(rises, axis=2, out=curves[:, 1:, 1:])
        if self.as_hazards:
            curves[:, 0] = curves[:, 1:].sum(axis=1)
        else:  # summed from the end, so that a small survival keeps its digits
            curves[:, 0, :-1] = rises.sum(axis=1)
            curves[:, 0, -1] = np.exp(-total.sum(axis=(1, 2)))
            alive = np.cumsum(curves[:, 0, ::-1], axis=1)[:, ::-1]
            curves[:, 0] = alive / alive[:, :1]
        curves = curves.take(wanted, axis=2)
        return curves if self.as_hazards else np.minimum(curves, 1, out=curves)
