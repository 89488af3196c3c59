"""EM accelerated by limited-memory quasi-Newton corrections (Jamshidian and Jennrich, 1997)."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skjoint._engine.information.observed import Observed
from skjoint._engine.likelihood.evaluation import (
    AskedRule,
    Curvatures,
    Evaluation,
    Problem,
    UsedRule,
)
from skjoint._engine.likelihood.rules import ModeRule
from skjoint._engine.likelihood.tailoring import TailoredRule
from skjoint._engine.optimise.update import Update
from skjoint._model.baselines import Solver
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

_MEMORY = 30  # pairs of steps and score changes; a dozen were too few for 185 parameters
_MAX_TRIALS = 8  # of one step, each at most 0.6 times the last
# In parameters that are scaled to about one.
_LONGEST_STEP = 4.0  # further, and the hazards would overflow more often than not
# Standard errors from the maximum, beyond which a step that follows a shortened one is at most so
# many times as long. Nearer, that only slows the way along a ridge.
_FAR_OFF, _REGROWTH = 10, 1.5
_SHORT_STEP = 0.04  # after which a rule that is tailored now will do to the end
_STALE = 0.1  # the change after which curvatures are found afresh
_BASELINE_LEEWAY = 5  # times that for a smooth baseline, which moves the other curvatures less
# A panel is halved when the root sum of squares of its subjects' highest Chebyshev terms, in
# expected events, passes this. The error that remains is some hundred times smaller.
_PANEL_TOLERANCE = 0.05
_MOST_STALENESS = 10  # of a tailored rule, while the maximum is still far off


class Breakdown(ArithmeticError):
    """The likelihood cannot be computed at the given parameters."""


def evaluate_on_fine_grid(
    problem: Problem,
    parameters: Parameters,
    rule: AskedRule,
    near: Evaluation | None,
    borrowed: Curvatures | None = None,
) -> Evaluation:
    """Evaluate, halving panels of the time grid until it is fine enough."""
    while True:
        evaluation = problem.evaluate(parameters, rule, near, borrowed=borrowed)
        if not refine_grid(problem, evaluation):
            if not np.isfinite(evaluation.log_likelihood):
                raise Breakdown
            return evaluation


def refine_grid(problem: Problem, evaluation: Evaluation) -> bool:
    """Halve the panels that are too wide for this evaluation, and say if there were any."""
    allowed = _PANEL_TOLERANCE**2 * max(1, problem.cohort.n_subjects / 1000)
    rough = evaluation.totals.panel_errors > allowed
    # Errors from a pass that broke down everywhere would split the grid without end.
    if not rough.any() or not np.isfinite(evaluation.totals.log_likelihood):
        return False
    problem.use_grid(problem.grid.halved(rough))
    return True


class Ascent:
    """Climbs the likelihood, keeping what it has learnt of the curvature when the rule changes."""

    def __init__(
        self,
        problem: Problem,
        start: Evaluation,
        held: Array | None = None,
        mode_tolerance: float | None = None,
        updates: Callable[..., Update] = Update,
    ) -> None:
        self._updates = updates
        self._mode_tolerance = mode_tolerance
        self._newton: Solver | None = None
        self.problem = problem
        self._held = held
        self._radius = _LONGEST_STEP  # of the trust region
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self.update = updates(start, held=held)
        self.direction = self.update.solve(self.update.gradient)
        self.highest = start  # the likeliest point under the present rule

    def _update(self, evaluation: Evaluation) -> Update:
        return self._updates(evaluation, held=self._held, previous=self.update)

    def _settle(self, update: Update) -> None:
        self.update = update
        self.direction = self.solve(update.gradient)

    @property
    def evaluation(self) -> Evaluation:
        return self.update.evaluation

    def switch(self, rule: AskedRule, fresh: bool = False) -> None:
        """Re-evaluate the current parameters under another rule, and with fresh curvatures."""
        here = self.evaluation
        borrowed = None if fresh else here.curvatures
        self.restart(evaluate_on_fine_grid(self.problem, here.parameters, rule, here, borrowed))

    def renewed(self, rule: UsedRule, leeway: float = 1) -> AskedRule:
        """Return a rule, or the request to tailor it again if the climb has left it behind."""
        if not isinstance(rule, TailoredRule) or rule.request is None:
            return rule
        structure = self.problem.structure
        here = self.evaluation.parameters.coordinates(structure)[: structure.n_parameters]
        return rule.request if rule.staleness(here) > leeway else rule

    def renew_rule(self, leeway: float = 1) -> bool:
        """Tailor the present rule again if it is stale, and say whether it was."""
        rule = self.renewed(self.evaluation.rule, leeway)
        if is_stale := rule is not self.evaluation.rule and self.evaluation.correction is None:
            self.switch(rule, fresh=True)
        return is_stale

    def restart(self, evaluation: Evaluation) -> None:
        self._settle(self._update(evaluation))
        self.highest = evaluation

    def go_back(self, evaluation: Evaluation) -> None:
        """Return to an earlier point, and forget what was learnt on the way from it."""
        self._pairs.clear()
        self._newton = None
        self.restart(evaluation)

    def hold(self, held: Array) -> None:
        """Keep the hazard coefficients with these flags where they are."""
        self._held = held
        self.update = self._updates(self.evaluation, held=held)
        self.go_back(self.evaluation)

    def use_newton(self, information: Observed | None, damped: bool = False) -> None:
        """Scale the steps by the observed information from here on, if it is of use."""
        if information is None or not information.is_finite:
            return
        if self._held is not None:
            information = information.holding(self.problem.structure.hazard_positions(self._held))
        self._pairs.clear()
        self._newton = information.newton(self.update.gradient if damped else None)
        self._settle(self.update)

    def correct_defect_of(self, coarse: UsedRule) -> None:
        """Go on under a cheaper rule, corrected so that here it gives the present one's score."""
        fine = self.evaluation
        cheap = self.problem.evaluate(fine.parameters, coarse, fine, borrowed=fine.curvatures)
        if np.isfinite(cheap.log_likelihood):
            self.restart(replace(cheap, correction=cheap.correction_to(fine)))

    def _evaluate(self, parameters: Parameters, fresh: bool) -> Evaluation:
        here, structure = self.evaluation, self.problem.structure
        old, new = (one.coordinates(structure) for one in (here.curvatures.parameters, parameters))
        reported = structure.n_parameters + self.problem.baseline.n_reported
        change = np.abs(new - old)[:reported]
        change[structure.n_parameters :] /= _BASELINE_LEEWAY
        fresh |= self._newton is None and change.max(initial=0) > _STALE
        borrowed = None if fresh else here.curvatures
        trial = self.problem.evaluate(parameters, here.rule, here, self._mode_tolerance, borrowed)
        return replace(trial, correction=here.correction)

    def solve(self, gradient: Array) -> Array:
        """Divide a gradient by the best available curvature: the two-loop recursion of L-BFGS."""
        remainder = gradient.copy()
        shares = []
        for moved, change, product in reversed(self._pairs):
            shares.append(moved @ remainder / product)
            remainder -= shares[-1] * change
        step = (self._newton or self.update.solve)(remainder)
        for (moved, change, product), share in zip(self._pairs, reversed(shares), strict=True):
            step += (share - change @ step / product) * moved
        if self._held is not None:  # exactly, whatever rounding has left
            step[self.problem.structure.hazard_positions(self._held)] = 0
        return step

    @property
    def slack(self) -> float:
        """The fall in the log likelihood that the error of the rule could explain."""
        by_subject = 2e-2 if isinstance(self.evaluation.rule, ModeRule) else 1e-3
        return 0.3 + by_subject * len(self.problem.cohort)

    @property
    def is_newton(self) -> bool:
        return self._newton is not None

    @property
    def distance(self) -> float:
        """How many standard errors remain to the maximum."""
        by_step = float(np.sqrt(abs(self.update.gradient @ self.direction)))
        # Near a variance of zero, the rough curvatures would make a correction seem huge.
        if self._newton and self.evaluation.correction is not None:
            return by_step
        return max(self.update.distance, by_step)

    def step(self, fresh: bool = False) -> bool:
        """Take one step, and say whether any could be found. ``fresh`` is as in ``switch``."""
        found = self._search(self.direction, fresh)
        if found is None and (self._pairs or self._newton):
            self._pairs.clear()
            self._newton = None
            found = self._search(self.update.solve(self.update.gradient), fresh=True)
        if found is None:
            return False
        update, moved = found
        change = self.update.gradient - update.gradient
        product = float(moved @ change)
        if product > 1e-3 * abs(moved @ self.update.gradient):
            self._pairs.append((moved, change, product))
        self._settle(update)
        self.highest = max(self.highest, self.evaluation, key=lambda one: one.log_likelihood)
        if refine_grid(self.problem, self.evaluation):
            correction = self.evaluation.correction
            self.switch(self.evaluation.rule, fresh=True)  # a rough grid's curvatures can be wild
            self.restart(replace(self.evaluation, correction=correction))
        ahead = np.abs(self.direction[: self.problem.structure.n_parameters]).max(initial=0)
        self.renew_rule(1 if ahead < _SHORT_STEP else _MOST_STALENESS)
        return True

    def _search(self, direction: Array, fresh: bool) -> tuple[Update, Array] | None:
        """Shorten a step until it is an improvement."""
        here, structure = self.evaluation, self.problem.structure
        longest = np.abs(direction[: structure.n_parameters]).max(initial=0)
        length = self._radius / max(longest, self._radius)
        origin = here.parameters.coordinates(structure)
        for n_failed in range(_MAX_TRIALS):
            parameters = here.parameters.moved(structure, length * direction)
            trial = self._evaluate(parameters, fresh)
            shrink = 0.25
            if np.isfinite(trial.log_likelihood):
                update = self._update(trial)
                moved = parameters.coordinates(structure) - origin
                before, after = self.update.gradient @ moved, update.gradient @ moved
                if self._improves(trial, before, after):
                    is_wary = n_failed and self._newton is None and update.distance > _FAR_OFF
                    regrown = max(_REGROWTH * length * longest, _SHORT_STEP)
                    self._radius = regrown if is_wary else _LONGEST_STEP
                    return update, moved
                if after < 0 < before:
                    shrink = float(np.clip(before / (before - after), 0.1, 0.6))
            length *= shrink
        return None

    def _improves(self, trial: Evaluation, slope_before: float, slope_after: float) -> bool:
        """Judge a step by the likelihood and by the slopes at its two ends.

        Under a coarse rule the score is not quite the gradient of the computed likelihood. It is
        the score that must reach zero, so near the end the slopes decide, and the likelihood
        only guards against a real fall from the highest point so far.
        """
        gain = trial.log_likelihood - self.highest.log_likelihood
        return gain > self.slack or (slope_before + slope_after > 0 and gain > -self.slack)
