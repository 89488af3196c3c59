"""The progress of one fit, and the stages that all methods share."""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from skjoint._engine.information.choice import for_steps
from skjoint._engine.information.observed import Observed, observed_information
from skjoint._engine.likelihood.evaluation import AskedRule, Evaluation, Problem, UsedRule
from skjoint._engine.likelihood.rules import ModeRule
from skjoint._engine.optimise.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.optimise.divergence import Watchdog
from skjoint._engine.optimise.ladder import first_rule
from skjoint._engine.optimise.ridges import (
    FAR_OUT,
    Ridge,
    association_sizes,
    find_ridge,
    find_separation,
    is_losing_frailty,
)
from skjoint._engine.optimise.stalls import PATIENCE, Trail
from skjoint._engine.optimise.start import faithful_grid, rough_parameters
from skjoint._engine.optimise.update import Update
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

LARGE = 20_000  # subjects, from which a pass costs far more than the work between passes
_SEPARATE_FIT_STEPS = 15  # at most; they only make a start
_NEWTON_FROM = 5.0  # standard errors from the maximum
_NEAR = 0.5  # the same, within which the estimates show where they are heading
_CLEARLY_WRONG = -0.3  # a curvature there. Along a ridge it can be a little below zero
_NEWTON_PASSES = 7  # the information's cost, and that of the steps that follow it
# Times the tolerance, within which the next pass may be the last, which needs fresh curvatures.
_LAST_STEP = 3
_LAST_NEWTON_STEP = 15, 100  # under a rough information, and under the final one
_MANY_NODES = 150  # beside which the curvatures add under a tenth to a pass


class Ending(Enum):
    CONVERGED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()
    STOPPED_SHORT = auto()
    DIVERGED = auto()
    UNSETTLED_INTEGRAL = auto()
    IMPROPER_BASELINE = auto()  # which the verdict then refuses
    LOSING_FRAILTY = auto()  # only ever followed by another attempt
    # The rest are found by the verdict on a finished fit.
    BELOW_START = auto()
    ROUGH_GRID = auto()
    UNDETERMINED_BASELINE = auto()


class Frailty(Enum):
    """What a climb does about a frailty whose variance goes to zero."""

    WATCHED = auto()  # it ends
    HELD = auto()  # it keeps the frailty's associations at zero
    FREE = auto()  # nothing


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
        se: str | None = None,
        stands_for: float = 1,
    ) -> None:
        self.se = se
        # Times its own subjects, in a pilot or under frequency weights.
        self.stands_for = stands_for
        self.tolerance = 0.0  # what the fit must reach in the end
        self._next_newton = 0  # the first iteration at which the information may be found again
        self.asked: UsedRule | None = None  # the one rule, if the user fixed it
        self.information: Observed | None = None  # if it was found on the way, near the end
        self.max_iter, self._report = max_iter, report
        faithful_grid(problem)
        self.rough = rough_parameters(problem)
        self.start = start
        self.use_problem(problem)
        self.history: list[Iteration] = []
        self.ending = Ending.OUT_OF_ITERATIONS
        self.divergence: Array | None = None
        self.frailty = Frailty.WATCHED
        self.ridges = list[Ridge]()
        self._n_improper = 0  # iterations in a row
        self._next_ridge = FAR_OUT  # the size of an association at which to look for one
        # The likelihood and the parameters from which a climb to the maximum set out.
        self.foot: tuple[float, Parameters] | None = None

    @property
    def held(self) -> Array:
        """Flags for the hazard coefficients that are not to move."""
        of_frailty = self.problem.structure.is_of_frailty & (self.frailty is Frailty.HELD)
        return np.any([of_frailty, *(ridge.leader for ridge in self.ridges)], axis=0)

    def use_problem(self, problem: Problem) -> None:
        """Go on with this one, which has the same subjects and parameters."""
        self.problem, self.watchdog = problem, Watchdog(problem, self.rough)
        # For the information that rescues a slow climb, which need only be rough.
        self._newton_rule: UsedRule = first_rule(problem.n_dimensions, len(problem.cohort))

    def first_pass(self, rule: AskedRule) -> Evaluation:
        """Evaluate the given start, or the separate fits if there is none or it overflows."""
        if self.start is not None:
            with suppress(Breakdown):  # it was made for other subjects, copies or panels
                return evaluate_on_fine_grid(self.problem, self.start, rule, None)
            self.start = None
        separate = self._separate_fits()
        return evaluate_on_fine_grid(self.problem, separate.parameters, rule, separate)

    def _separate_fits(self) -> Evaluation:
        """Fit the mixed and Cox models roughly, without association."""
        rule = ModeRule(self.problem.n_dimensions, 3)
        first = evaluate_on_fine_grid(self.problem, self.rough, rule, None)
        associations = self.problem.structure.is_association
        ascent = Ascent(self.problem, first, held=associations, mode_tolerance=0.1)
        near_enough = 0.15 * np.sqrt(len(self.problem.cohort))
        for _ in range(_SEPARATE_FIT_STEPS):
            before = ascent.evaluation
            if ascent.distance < near_enough or not ascent.step():
                break
            # Laplace's score is not the slope of its likelihood, and can stop being a guide to it.
            if ascent.evaluation.log_likelihood < before.log_likelihood:
                return before
            if self.watchdog.out_of_bounds(ascent.update) is not None:
                return before  # the fit proper will say what diverges
        return ascent.evaluation

    def note(self, update: Update, distance: float) -> None:
        """Add an iteration to the history."""
        evaluation = update.evaluation
        values = evaluation.parameters.reported(self.problem.structure, self.problem.baseline)
        iteration = Iteration(evaluation.log_likelihood, distance, evaluation.rule.n_nodes, values)
        self.history.append(iteration)
        if self._report:
            self._report(iteration)

    def record(self, update: Update, distance: float) -> bool:
        """Note an iteration, and say whether the parameters are still within bounds."""
        self.note(update, distance)
        is_proper = self.problem.baseline.is_proper(update.evaluation.parameters.baseline)
        self._n_improper = 0 if is_proper else self._n_improper + 1
        if self._n_improper > PATIENCE / 2:
            self.ending = Ending.IMPROPER_BASELINE
            return False
        return self.still_finite(self.watchdog.out_of_bounds(update))

    def amend(self, update: Update, distance: float, keep: int) -> None:
        """Replace the last iteration, unless it is among the first ``keep``, by a truer pass."""
        if len(self.history) > keep:
            found = update.evaluation
            self.history[-1] = self.history[-1]._replace(
                log_likelihood=found.log_likelihood, distance=distance, n_nodes=found.rule.n_nodes
            )

    def forget(self, keep: int) -> None:
        """Drop all but the first ``keep`` iterations, with any ending that the others came to."""
        del self.history[keep:]
        self.ending, self.divergence, self._next_newton = Ending.OUT_OF_ITERATIONS, None, 0
        if not keep:
            self.ridges, self._next_ridge, self._n_improper = [], FAR_OUT, 0
            self.use_problem(self.problem)

    def still_finite(self, divergence: Array | None) -> bool:
        """End the run if the watchdog found a direction."""
        if divergence is not None:
            self.ending, self.divergence = Ending.DIVERGED, divergence
        return divergence is None

    def _trail(self, first: int) -> Trail:
        steps = self.history[first:]
        likelihoods = np.array([step.log_likelihood for step in steps])
        return Trail(likelihoods, np.array([step.distance for step in steps]))

    def take_newton_steps_by(self, rule: UsedRule) -> None:
        """Find any further rough information under a finer rule, and without waiting."""
        self._newton_rule, self._next_newton = rule, 0

    def rough_information(self, evaluation: Evaluation) -> Observed:
        """Return the observed information, well enough to take steps by."""
        return observed_information(self.problem, evaluation, for_steps(self._newton_rule), np.inf)

    def _information_for_steps(self, ascent: Ascent) -> Observed:
        """Find it again under the climb's own rule, if a coarser one sees no maximum so near it."""
        here, found = ascent.evaluation, self.rough_information(ascent.evaluation)
        is_coarser = self._newton_rule.n_nodes < here.rule.n_nodes
        if is_coarser and ascent.distance < _NEAR and found.least_curvature < _CLEARLY_WRONG:
            self.take_newton_steps_by(here.rule)
            return self.rough_information(here)
        return found

    def _is_crawling(self, ascent: Ascent, first: int) -> bool:
        """Say whether Newton's steps would save more passes than the information costs."""
        problem, history = self.problem, self.history
        if len(history) < max(first + 3, self._next_newton) or ascent.distance > _NEWTON_FROM:
            return False
        if len(problem.cohort) >= LARGE or isinstance(ascent.evaluation.rule, ModeRule):
            return False
        cost = _NEWTON_PASSES + problem.structure.n_parameters / 30
        rate = np.sqrt(history[-1].distance / history[-3].distance)
        return bool(ascent.distance * rate**cost > self.tolerance)

    def _is_further_out(self, ascent: Ascent) -> bool:
        """Say whether an association has grown enough to look for a ridge, or to look again."""
        size = association_sizes(ascent.evaluation, self.held).max(initial=0)
        if is_further := bool(size > self._next_ridge and ascent.distance < _NEAR):
            self._next_ridge = 1.3 * size
            self.take_newton_steps_by(ascent.evaluation.rule)
        return is_further

    def finds_ridge(self, evaluation: Evaluation, information: Observed) -> bool:
        """Note a ridge, if the fit stands on one more."""
        spreads = self.watchdog.hazard_spreads(evaluation)
        ridge = find_ridge(evaluation, information, self.held, spreads)
        self.ridges += [ridge] if ridge else []
        return ridge is not None

    def _finds_separation(self, evaluation: Evaluation, information: Observed) -> bool:
        """End the run, if an association is on its way to infinity."""
        spreads = self.watchdog.hazard_spreads(evaluation)
        return not self.still_finite(find_separation(evaluation, information, self.held, spreads))

    def has_stalled_on_ridge(self, evaluation: Evaluation) -> bool:
        """Look once more after a stall, since a profile is misjudged until the score is small."""
        sizes = association_sizes(evaluation, self.held)
        if self.ending is not Ending.STALLED or sizes.max(initial=0) < FAR_OUT:
            return False
        return self.finds_ridge(evaluation, self.rough_information(evaluation))

    def _may_be_last(self, ascent: Ascent) -> bool:
        """Say whether to find the curvatures in the next pass, or risk one more for them."""
        if ascent.evaluation.rule.n_nodes > _MANY_NODES:
            return True
        reach = _LAST_NEWTON_STEP[self.information is not None] if ascent.is_newton else _LAST_STEP
        return ascent.distance < reach * self.tolerance

    def climb(self, ascent: Ascent, tolerance: float, is_final: bool = True) -> bool:
        """Iterate until the score is within ``tolerance`` standard errors of zero."""
        first = len(self.history)
        while ascent.distance > tolerance:
            trail = self._trail(first)
            if is_final and trail.is_at_noise_floor(tolerance):
                break
            if len(self.history) >= self.max_iter:
                self.ending = Ending.OUT_OF_ITERATIONS
                return False
            may_be_on_ridge = is_final and self._is_further_out(ascent)
            if may_be_on_ridge or self._is_crawling(ascent, first):
                information = self._information_for_steps(ascent)
                if is_final and self._finds_separation(ascent.evaluation, information):
                    return False
                if is_final and self.finds_ridge(ascent.evaluation, information):
                    ascent.hold(self.held)
                ascent.use_newton(information, damped=True)
                self._next_newton = int(1.3 * len(self.history)) + _NEWTON_PASSES
            is_last = is_final and tolerance == self.tolerance and self._may_be_last(ascent)
            is_corrected = ascent.evaluation.correction is not None
            is_lost = trail.is_descending() if is_final else trail.is_misled(is_corrected)
            if is_lost or trail.has_levelled_off() or not ascent.step(fresh=is_last):
                self.ending = Ending.STALLED
                return False
            if not self.record(ascent.update, ascent.distance):
                return False
            if (
                self.frailty is Frailty.WATCHED
                and ascent.distance < _NEAR
                and is_losing_frailty(ascent.evaluation)
            ):
                self.ending = Ending.LOSING_FRAILTY
                return False
        return True
