"""Survival, cumulative incidence and cumulative hazard from the landmark on."""

import numpy as np

from skjoint._engine.blocks import BLOCK_SIZE
from skjoint._engine.linalg import transpose
from skjoint._engine.setting import Setting
from skjoint._model.cohort import Cohort
from skjoint._model.families import EXPONENT_LIMIT
from skjoint._model.hazard import log_relative_hazard
from skjoint._prediction.histories import Histories
from skjoint._prediction.steps import Baseline, Steps, boundaries
from skjoint._typing import Array

_TINY = 1e-300


class Walk:
    """Walks subjects forward to some times, under one value of the parameters."""

    def __init__(self, setting: Setting, cohort: Cohort, times: Array, by_cause: bool) -> None:
        self.setting, self.cohort, self.by_cause = setting, cohort, by_cause
        events = setting.grid.events
        wanted, lowest = events.rank(times), int(events.rank(cohort.time.min()))
        self.cuts = boundaries(setting, wanted, lowest, by_cause)
        self.wanted = np.searchsorted(self.cuts, wanted)
        self._baseline = Baseline(setting, by_cause)

    def _hazards(self, segment: Array, steps: Steps, effects: Array) -> list[Array]:
        """Return each cause's (subjects, steps, nodes) hazard jumps."""
        hazards = []
        for cause in range(self.setting.structure.n_causes):
            if cause < steps.times.shape[1]:
                points = self.cohort.hazard_design(segment[:, None], steps.times[:, cause])
                offset, loadings = log_relative_hazard(
                    self.setting.structure, self.setting.parameters, points
                )
            relative = transpose(loadings[:, :, cause]) @ effects + offset[:, cause, :, None]
            np.exp(np.minimum(relative, EXPONENT_LIMIT, out=relative), out=relative)
            hazards.append(relative * steps.mass[:, cause, :, None])
        return hazards

    def curves(self, subjects: slice, effects: Array, weights: Array | None) -> Array:
        """Return (subjects, 1 + causes or 1, cuts, nodes) survival, then its fall by cause.

        With ``weights`` the nodes are averaged, and the last axis has length one.
        """

        def collapse(values: Array) -> Array:
            return values if weights is None else values @ weights[:, :, None]

        cohort, n_causes = self.cohort, self.setting.structure.n_causes
        n, _, n_nodes = effects.shape
        segment = cohort.segments.last[subjects]
        shape = n, 1 + n_causes * self.by_cause, len(self.cuts), n_nodes if weights is None else 1
        result, so_far = np.zeros(shape), np.zeros((n, 1, n_nodes))
        width = max(1, BLOCK_SIZE // (8 * n * n_nodes))
        for start in range(0, len(self.cuts) - 1, width):
            cuts, out = self.cuts[start : start + width + 1], slice(start + 1, start + width + 1)
            steps = self._baseline.steps(
                cuts, cohort.segments.stratum[segment], cohort.time[subjects]
            )
            hazards = self._hazards(segment, steps, effects)
            total = sum(hazards[1:], hazards[0])
            cumulative = np.cumsum(np.concatenate([so_far, total], axis=1), axis=1)
            so_far = cumulative[:, -1:].copy()
            alive = np.exp(
                np.maximum(np.negative(cumulative, out=cumulative), -300), out=cumulative
            )
            # Weights sum to one only to rounding, yet survival must be 1 until the first jump.
            result[:, 0, out] = np.where(
                alive[:, 1:].min(axis=2, keepdims=True) < 1, collapse(alive[:, 1:]), 1
            )
            if not self.by_cause:
                continue
            fall = alive[:, :-1] - alive[:, 1:]
            if n_causes == 1:
                result[:, 1, out] = collapse(fall)
                continue
            # The causes share each fall in proportion to their jumps.
            fall /= total + _TINY
            for cause, hazard in enumerate(hazards):
                share = fall * hazard
                if steps.lead is not None:
                    others = (c for c in range(n_causes) if c != cause)
                    ahead = sum(hazards[c] * steps.lead[:, c, cause, :, None] for c in others)
                    share *= 1 - ahead / (1 + total / 2)
                result[:, 1 + cause, out] = collapse(share)
        result[:, 0, 0] = 1
        result[:, 0] = np.minimum.accumulate(result[:, 0], axis=1)
        np.maximum(result, 0, out=result)
        return result


def probabilities(curves: Array) -> Array:
    """Add the falls of ``Walk.curves`` up into cumulative incidences, in place."""
    curves[:, 1:] = np.minimum(np.cumsum(curves[:, 1:], axis=2), 1)
    return curves


def _cumulative_hazards(curves: Array) -> Array:
    """Turn survival into its minus log, and split each rise among the causes as they share it."""
    total = np.abs(np.log(curves[:, :1]))
    falls = curves[:, 1:]
    shares = falls / (falls.sum(axis=1, keepdims=True) + _TINY)
    return np.concatenate(
        [total, np.cumsum(np.diff(total, axis=2, prepend=0) * shares, axis=2)], axis=1
    )


def predict_curves(
    histories: Histories, times: Array, outcomes: int | slice, hazard: bool = False
) -> Array:
    """Return chosen rows of the (subjects, 1 + causes, times) curves; row 0 is for any cause."""
    walk = Walk(histories.fit.setting, histories.cohort, times, by_cause=outcomes != 0)
    parts = []
    for block, posterior in histories.posteriors(extra_rows=min(len(walk.cuts), 64)):
        curves = walk.curves(
            block.subjects, posterior.effects_at_nodes(), posterior.weighted.weights
        )
        curves = (_cumulative_hazards if hazard else probabilities)(curves[..., 0])
        parts.append(curves[:, outcomes][..., walk.wanted])
    return histories.assemble(parts)


def predict_risk(histories: Histories, cause: int) -> Array:
    """Return the expected log relative hazard of a cause, counted from zero, at the landmarks."""
    fit, cohort = histories.fit, histories.cohort
    parts = []
    for block, posterior in histories.posteriors():
        times = cohort.time[block.subjects]
        points = cohort.hazard_design(cohort.segments.last[block.subjects, None], times[:, None])
        offset, loadings = log_relative_hazard(fit.setting.structure, fit.parameters, points)
        reference = fit.specification.reference_log_hazard(
            fit.parameters.fixed, fit.parameters.hazard, times
        )
        random = (loadings[:, :, cause, 0] * posterior.mean).sum(axis=1)
        parts.append(offset[:, cause, 0] + reference[:, cause] + random)
    return histories.assemble(parts)


def predict_effects(histories: Histories) -> tuple[Array, Array]:
    """Return the posterior means and standard deviations of the random effects."""
    parts = [
        np.stack([posterior.mean, np.sqrt(np.einsum("nkk->nk", posterior.covariance))], axis=1)
        for _, posterior in histories.posteriors()
    ]
    both = histories.assemble(parts) * histories.fit.specification.effect_scales
    return both[:, 0], both[:, 1]
