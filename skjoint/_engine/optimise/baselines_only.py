"""Maximising over the baselines, and a few directions of the hazard, with all else held."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._engine.optimise.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.optimise.divergence import FLAT
from skjoint._engine.optimise.ladder import default_rules
from skjoint._engine.optimise.progress import Ending, Run
from skjoint._engine.optimise.update import Curvature, Update
from skjoint._typing import Array

_ROUGH = 0.3  # standard errors from the maximum, under any rule but the last


class _HeldUpdate(Update):
    """An update along (hazard coefficients, k) orthonormal axes, and in the baseline."""

    def __init__(self, axes: Array, evaluation: Evaluation, **options: Any) -> None:
        super().__init__(evaluation, **options)
        self._axes, spans = axes, self.structure.spans
        self.gradient[spans.fixed] = self.gradient[spans.covariance] = 0
        self.gradient[spans.hazard] = self.gradient[spans.hazard] @ axes @ axes.T

    @cached_property
    def curvatures(self) -> list[Curvature]:
        information = self._axes.T @ self._hazard_information() @ self._axes
        return [Curvature(information, self.profiled(self.gradient) @ self._axes, 2.0)]

    def solve(self, vector: Array) -> Array:
        step, spans = np.zeros(len(vector)), self.structure.spans
        along = self.curvatures[0].solve(self.profiled(vector) @ self._axes)
        step[spans.hazard] = self._axes @ along
        step[spans.baseline] = self.baseline_step(vector, step[spans.hazard])
        return step


def fit_baselines(run: Run, axes: Array, tolerance: float) -> Evaluation:
    """Climb from ``run.start``, under a cheap rule and then the one that usually ends a fit."""
    problem, rules = run.problem, default_rules(run.problem, run.stands_for)[:3]
    assert run.start is not None
    first = evaluate_on_fine_grid(problem, run.start, rules[0], None)
    ascent = Ascent(problem, first, updates=partial(_HeldUpdate, axes))
    try:
        for rule, enough in (rules[0], _ROUGH), (rules[-1], tolerance):
            ascent.switch(rule, fresh=True)
            while ascent.distance > enough and len(run.history) < run.max_iter and ascent.step():
                run.note(ascent.update, ascent.distance)
        ascent.switch(ascent.evaluation.rule, fresh=True)
    except Breakdown:
        run.ending = Ending.STALLED
        return ascent.evaluation
    is_flat = ascent.update.curvatures[0].values.min(initial=np.inf) < 1 / FLAT
    if ascent.distance < 30 * tolerance and not is_flat:
        run.ending = Ending.CONVERGED
    elif len(run.history) < run.max_iter:
        run.ending = Ending.STALLED
    return ascent.evaluation
