"""The progress of one fit, and the stages that all methods share."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from skjoint._engine.ascent import Ascent, evaluate_on_fine_grid
from skjoint._engine.divergence import Watchdog
from skjoint._engine.evaluation import Evaluation, Problem
from skjoint._engine.nodes import ModeRule
from skjoint._engine.start import faithful_grid, rough_parameters
from skjoint._engine.update import Update
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

_SEPARATE_FIT_STEPS = 15
_LAST_STEP = 3  # times the tolerance: the next pass may be the last, which needs fresh curvatures


class Ending(Enum):
    CONVERGED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()
    STOPPED_SHORT = auto()
    DIVERGED = auto()
    UNSETTLED_INTEGRAL = auto()


class Iteration(NamedTuple):
    log_likelihood: float
    distance: float
    n_nodes: int
    values: Array  # of ``Parameters.to_vector``


class Run:
    """One fit of a problem, from rough values or from ``start``."""

    def __init__(
        self,
        problem: Problem,
        max_iter: int,
        start: Parameters | None = None,
        report: Callable[[Iteration], None] | None = None,
    ) -> None:
        self.problem, self.max_iter, self._report = problem, max_iter, report
        faithful_grid(problem)
        self._rough, self.start = rough_parameters(problem), start
        self.watchdog = Watchdog(problem, self._rough)
        self.history: list[Iteration] = []
        self.ending = Ending.OUT_OF_ITERATIONS
        self.divergence: Array | None = None

    def starting_point(self) -> tuple[Parameters, Evaluation | None]:
        """Return the given start, or else fit the mixed and Cox models without association."""
        if self.start is not None:
            return self.start, None
        rule = ModeRule(self.problem.n_dimensions, 3)
        first = evaluate_on_fine_grid(self.problem, self._rough, rule, None)
        ascent = Ascent(self.problem, first, hold_association=True, mode_tolerance=0.1)
        near_enough = 0.15 * np.sqrt(len(self.problem.cohort))
        for _ in range(_SEPARATE_FIT_STEPS):
            diverging = self.watchdog.out_of_bounds(ascent.update) is not None
            if diverging or ascent.distance < near_enough or not ascent.step():
                break
        return ascent.evaluation.parameters, ascent.evaluation

    def record(self, update: Update, distance: float) -> bool:
        """Note an iteration, and say whether the parameters are still within bounds."""
        evaluation = update.evaluation
        values = evaluation.parameters.to_vector(self.problem.structure)
        iteration = Iteration(evaluation.log_likelihood, distance, evaluation.rule.n_nodes, values)
        self.history.append(iteration)
        if self._report:
            self._report(iteration)
        return self.still_finite(self.watchdog.out_of_bounds(update))

    def amend(self, update: Update, distance: float, keep: int) -> None:
        """Replace the last iteration, unless it is among the first ``keep``, by a truer pass."""
        if len(self.history) > keep:
            found = update.evaluation
            self.history[-1] = self.history[-1]._replace(
                log_likelihood=found.log_likelihood, distance=distance, n_nodes=found.rule.n_nodes
            )

    def still_finite(self, divergence: Array | None) -> bool:
        """End the run if the watchdog found a direction."""
        if divergence is not None:
            self.ending, self.divergence = Ending.DIVERGED, divergence
        return divergence is None

    def _is_on_a_ridge(self, first: int, patience: int) -> bool:
        """Say whether the last ``patience`` iterations since ``first`` gained nothing."""
        if len(self.history) - first <= patience:
            return False
        return self.history[-1].log_likelihood - self.history[-1 - patience].log_likelihood < 0.01

    def climb(self, ascent: Ascent, tolerance: float, is_final: bool = True) -> bool:
        """Iterate until the score is within ``tolerance`` standard errors of zero."""
        patience = 60 if is_final else 15
        first = len(self.history)
        while ascent.distance > tolerance:
            if len(self.history) >= self.max_iter:
                self.ending = Ending.OUT_OF_ITERATIONS
                return False
            is_last = is_final and ascent.distance < _LAST_STEP * tolerance
            if self._is_on_a_ridge(first, patience) or not ascent.step(fresh=is_last):
                self.ending = Ending.STALLED
                return False
            if not self.record(ascent.update, ascent.distance):
                return False
        return True
