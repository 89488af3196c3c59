"""Survival, cumulative incidence and cumulative hazard from the landmark on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skjoint._engine.standard_form import StandardForm
from skjoint._model.cohort import Cohort
from skjoint._model.hazard import log_relative_hazard
from skjoint._model.linalg import transpose
from skjoint._prediction.histories import Histories
from skjoint._prediction.steps import RunningSums, Steps, boundaries
from skjoint._prediction.times import rank_among
from skjoint._threads import one_blas_thread
from skjoint._typing import Array

_CHUNK = 2**18  # array elements, few enough to stay in the cache
# The largest exponent and the smallest number that each precision can safely work with.
_RANGES = {np.float64: (150.0, 1e-300), np.float32: (40.0, 1e-30)}


def _accumulate(values: Array) -> None:
    """Sum (subjects, steps, nodes) values along the steps, in place."""
    if values[:, 0].size < 1000:
        np.cumsum(values, axis=1, out=values)
        return
    for step in range(1, values.shape[1]):  # several times faster than cumsum on a middle axis
        values[:, step] += values[:, step - 1]


class Walk:
    """Walks subjects forward to some times, under one value of the parameters."""

    def __init__(self, form: StandardForm, cohort: Cohort, times: Array, by_cause: bool) -> None:
        self.form, self.cohort = form, cohort
        self._splits = by_cause and form.structure.n_processes > 1
        slots = form.grid.slots
        wanted, lowest = rank_among(times, slots.times), int(slots.rank(cohort.end.min()))
        self.cuts, is_exact = boundaries(form, wanted, lowest, self._splits)
        self.wanted = np.searchsorted(self.cuts, wanted)
        # Merging steps costs more accuracy than single precision does, which is far faster.
        self._precision: Any = np.float64 if is_exact else np.float32
        self._baseline = RunningSums.of(form)
        self.rows = 6 * min(len(self.cuts), 32) + len(self.cuts) // 20  # its size, per node

    def _hazards(self, interval: Array, steps: Steps, effects: Array) -> list[Array]:
        """Return each cause's (subjects, steps, nodes) hazard jumps."""
        form, (limit, _), hazards = self.form, _RANGES[self._precision], []
        for cause in range(form.structure.n_processes):
            if cause < steps.times.shape[1]:
                points = self.cohort.hazard_design(interval[:, None], steps.times[:, cause])
                offset, loadings = log_relative_hazard(form.structure, form.parameters, points)
            own = np.ascontiguousarray(transpose(loadings[:, :, cause]), self._precision)
            relative = own @ effects + offset[:, cause, :, None].astype(self._precision, order="C")
            np.exp(np.clip(relative, -limit, limit, out=relative), out=relative)
            hazards.append(
                relative * steps.mass[:, cause, :, None].astype(self._precision, order="C")
            )
        return hazards

    def _falls_by_cause(
        self, hazards: list[Array], total: Array, fall: Array, lead: Array | None
    ) -> Iterator[Array]:
        """Share each fall in survival among the causes, in proportion to their jumps."""
        fall /= total + _RANGES[self._precision][1]
        if lead is not None:
            damped, lead = fall * (1 / (1 + total / 2)), lead.astype(self._precision, order="C")
        for cause, hazard in enumerate(hazards):
            share = fall * hazard
            for other in range(len(hazards)):
                if lead is not None and other != cause:
                    share -= damped * hazard * hazards[other] * lead[:, other, cause, :, None]
            yield share

    def curves(self, subjects: slice, effects: Array, weights: Array | None) -> Array:
        """Return (subjects, 1 + causes, cuts, nodes) survival, then its fall by cause.

        With ``weights`` the nodes are averaged, and the last axis has length one. Unless the
        causes were asked for, the falls are all put down to the first, and only at wanted cuts.
        """
        cohort, precision = self.cohort, self._precision
        n, _, n_nodes = effects.shape
        effects = effects.astype(precision)
        column = None if weights is None else weights[:, :, None].astype(precision, order="C")

        def collapse(values: Array) -> Array:
            return values if column is None else values @ column

        interval = cohort.intervals.last[subjects]
        stratum, landmarks = cohort.intervals.stratum[interval], cohort.end[subjects]
        n_rows = 1 + (self.form.structure.n_processes if self._splits else 1)
        result = np.zeros((n, n_rows, len(self.cuts), n_nodes if weights is None else 1))
        result[:, 0], so_far = 1, np.zeros((n, 1, n_nodes), precision)
        width = max(16, _CHUNK // (n * n_nodes))
        for start in range(0, len(self.cuts) - 1, width):
            steps = self._baseline.steps(
                self.cuts[start : start + width + 1], stratum, landmarks, self._splits
            )
            hazards = self._hazards(interval, steps, effects)
            total = sum(hazards[1:], hazards[0])
            alive = np.concatenate([so_far, total], axis=1)
            _accumulate(alive)
            so_far, out = alive[:, -1:].copy(), start + 1 + np.arange(total.shape[1])
            if not self._splits:
                out = out[np.isin(out, self.wanted)]
                alive = alive[:, np.append(0, out - start)]
            # Weights sum to one only to rounding, yet survival must be 1 until the first jump.
            begun = alive[:, 1:, :1] > 0
            np.exp(
                np.maximum(np.negative(alive, out=alive), -_RANGES[precision][0], out=alive),
                out=alive,
            )
            result[:, 0, out] = np.where(begun, collapse(alive[:, 1:]), 1)
            if self._splits:
                shares = self._falls_by_cause(
                    hazards, total, alive[:, :-1] - alive[:, 1:], steps.lead
                )
                result[:, 1:, out] = np.stack([collapse(share) for share in shares], axis=1)
        result[:, 0] = np.minimum.accumulate(result[:, 0], axis=1)
        # Rescaled to the fall in survival, so that rounding cannot spoil the sum.
        falls = np.maximum(result[:, 1:], 0)
        falls[:, 0] += falls.sum(axis=1) == 0
        result[:, 1:] = (
            falls
            / falls.sum(axis=1, keepdims=True)
            * np.abs(np.diff(result[:, :1], axis=2, prepend=1))
        )
        return result


def probabilities(curves: Array) -> Array:
    """Add the falls of ``Walk.curves`` up into cumulative incidences, in place."""
    curves[:, 1:] = np.minimum(np.cumsum(curves[:, 1:], axis=2), 1)
    return curves


def _cumulative_hazards(curves: Array) -> Array:
    """Turn survival into its minus log, and split each rise among the causes as they share it."""
    total = np.abs(np.log(curves[:, :1]))
    falls = curves[:, 1:]
    shares = falls / (falls.sum(axis=1, keepdims=True) + 1e-300)
    return np.concatenate(
        [total, np.cumsum(np.diff(total, axis=2, prepend=0) * shares, axis=2)], axis=1
    )


@one_blas_thread()
def predict_curves(
    histories: Histories, times: Array, outcomes: int | slice, hazard: bool = False
) -> Array:
    """Return chosen rows of the (subjects, 1 + causes, times) curves; row 0 is for any cause."""
    walk = Walk(histories.fit.form, histories.cohort, times, by_cause=outcomes != 0)
    parts = []
    for block, nodes in histories.posteriors(extra_rows=walk.rows):
        curves = walk.curves(block.subjects, nodes.effects(), nodes.weights)
        curves = (_cumulative_hazards if hazard else probabilities)(curves[..., 0])
        parts.append(curves[:, outcomes][..., walk.wanted])
    return histories.assemble(parts)


@one_blas_thread()
def predict_risk(histories: Histories, cause: int) -> Array:
    """Return the expected log relative hazard of a cause, counted from zero, at the landmarks."""
    fit, cohort = histories.fit, histories.cohort
    parts = []
    for block, nodes in histories.posteriors():
        times = cohort.end[block.subjects]
        points = cohort.hazard_design(cohort.intervals.last[block.subjects, None], times[:, None])
        offset, loadings = log_relative_hazard(fit.form.structure, fit.parameters, points)
        reference = fit.specification.reference_log_hazard(
            fit.parameters.fixed, fit.parameters.hazard, times
        )
        random = (loadings[:, :, cause, 0] * nodes.posterior.mean).sum(axis=1)
        parts.append(offset[:, cause, 0] + reference[:, cause] + random)
    return histories.assemble(parts)


@one_blas_thread()
def predict_effects(histories: Histories) -> tuple[Array, Array]:
    """Return the posterior means and standard deviations of the random effects."""
    parts = [
        np.stack([posterior.mean, np.sqrt(np.einsum("nkk->nk", posterior.covariance))], axis=1)
        for posterior in (nodes.posterior for _, nodes in histories.posteriors())
    ]
    both = histories.assemble(parts) * histories.fit.specification.effect_scales
    return both[:, 0], both[:, 1]
