"""Walking subjects forward through steps, with estimates of the errors that the steps cause."""

from typing import NamedTuple

import numpy as np

from skjoint._model.cohort import Cohort
from skjoint._model.grid import TimeGrid
from skjoint._model.linalg import EXPONENT_LIMIT
from skjoint._prediction.steps import Increments, Steps
from skjoint._typing import Array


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
    so_far, (grid_error, split_variance, inner_error) = np.zeros_like(chances), np.zeros((3, n))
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
        fall, cuts = alive[:-1] - alive[1:], steps.cuts[part.steps.start : part.steps.stop + 1]
        if n_causes > 1:
            falls[:, part.steps] = collapse(_falls_by_cause(part, total, fall))
        if steps.grid is None:
            continue
        count, bounded = np.diff(cuts)[:, None], np.minimum(total, 3)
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
