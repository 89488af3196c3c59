"""The deterministic fits: climb under one rule after another until the answer stops moving."""

from dataclasses import replace

import numpy as np

from skjoint._engine.information.choice import final_information
from skjoint._engine.information.observed import Observed
from skjoint._engine.likelihood.evaluation import AskedRule, Evaluation, UsedRule
from skjoint._engine.likelihood.tailoring import TailoredRule
from skjoint._engine.optimise.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.optimise.defect_correction import climb_cheaply
from skjoint._engine.optimise.ladder import Ladder, Move, first_rule
from skjoint._engine.optimise.pilot import PILOT_STEP, lent_information, pilot_problem
from skjoint._engine.optimise.progress import LARGE, Ending, Frailty, Run
from skjoint._engine.optimise.ridges import has_lost_frailty, has_runaway_frailty, is_losing_frailty
from skjoint._engine.optimise.shrinkage import choose_strengths
from skjoint._engine.optimise.start import carry_over
from skjoint._engine.optimise.thinning import (
    is_negligible,
    thinned,
    thinning_error,
    thinning_orders,
)
from skjoint._engine.optimise.update import Update

# In standard errors.
_ROUGH = 0.3  # from the maximum: near enough to compare two rules
_CLOSE = 0.1  # from the maximum: near enough for the information to give the standard errors
_MISLEADING = 0.4  # a rule's error, beyond which it is no guide to a finer rule's maximum
_UNSETTLED = 0.3  # the finest rule's error, beyond which the fit is not called converged
# Sampling error is far above the usual tolerance, so iterating down to that would buy nothing.
_SAMPLING_TOLERANCE_FACTOR = 10
_MISJUDGED = 10  # times the tolerance: borrowed curvatures made the score look smaller than it is
_PILOT_ITERATIONS = 60
_AS_LIKELY = 0.25  # in the log likelihood: too little for the copies to have caused a divergence
_PENALTY_ROUNDS = 8  # at most; two or three nearly always do


def _move(ascent: Ascent, before: Update) -> Move:
    """Say how far a change of rule, at the same parameters, has moved the maximum."""
    change, variances = ascent.update.gradient - before.gradient, ascent.update.variances
    step = ascent.solve(change)
    # The rough variances are too small along a ridge. The step's whole length bounds it there.
    largest = np.abs(step[: len(variances)] / np.sqrt(variances)).max(initial=0)
    gain = ascent.evaluation.log_likelihood - before.evaluation.log_likelihood
    return Move(min(largest, np.sqrt(abs(change @ step))), abs(gain))


class _Climb:
    """One attempt at the maximum. Its steps say whether they arrived; ``run`` says why not."""

    def __init__(self, run: Run, rules: list[AskedRule], start: Evaluation) -> None:
        self.run, self.problem = run, run.problem
        run.foot = start.log_likelihood, start.parameters
        self.ascent = Ascent(self.problem, start, run.held)
        if isinstance(start.rule, TailoredRule):
            run.take_newton_steps_by(start.rule)
        self.ladder = Ladder(rules, len(self.problem.cohort), [start.rule], [], run.stands_for)
        self._guides: list[UsedRule] = []  # coarser rules under which a root was found

    def _climb(self, tolerance: float) -> bool:
        return climb_cheaply(self.run, self.ascent, self._guides, tolerance, tolerance < _ROUGH)

    def _step_up(self, fresh: bool = False) -> None:
        """Switch to the next rule, and note how far that moves the fit."""
        ascent, before = self.ascent, self.ascent.update
        ascent.switch(self.ladder.next_rule(), fresh)
        self.ladder.used.append(ascent.evaluation.rule)
        self.ladder.moves.append(_move(ascent, before))

    def settle_penalty(self) -> bool:
        """Choose any open strengths and climb in turn, until that hardly moves the estimates."""
        run, ascent, penalty = self.run, self.ascent, self.problem.penalty
        for _ in range(_PENALTY_ROUNDS if penalty and penalty.is_open.any() else 0):
            if not self._climb(_CLOSE) and run.ending is not Ending.STALLED:
                return False
            information = run.rough_information(ascent.evaluation)
            if not information.is_finite:
                break
            before = ascent.evaluation
            self.problem.penalty, move = choose_strengths(before, information, run.held)
            ascent.go_back(replace(before, penalty=self.problem.penalty))
            change = ascent.evaluation.penalty_matrix - before.penalty_matrix
            ascent.use_newton(information.plus(change, self.problem.structure.spans.hazard), True)
            if move < _CLOSE:
                break
        return True

    def settle_rule(self) -> bool:
        """Go up the ladder until the fit hardly moves."""
        while not (self.ladder.is_at_top or self.ladder.is_settled):
            arrived = self._climb(max(_ROUGH, self.run.tolerance))
            if not arrived and self.run.ending is not Ending.STALLED:
                return False
            if not arrived:  # a coarse rule may have no root where a finer one has
                self.ascent.go_back(self.ascent.highest)
            self._guides.append(self.ascent.evaluation.rule)
            self._step_up()
            if not arrived or self.ladder.moves[-1].estimates > _MISLEADING:
                self._guides.clear()
                self.run.take_newton_steps_by(self.ascent.evaluation.rule)
        return True

    def _refresh(self) -> None:
        """Find the curvatures where the climb stands, if they were borrowed from elsewhere."""
        here = self.ascent.evaluation
        if here.curvatures.parameters is not here.parameters:
            self.ascent.switch(here.rule, fresh=True)

    def _may_be_misled_by_rule(self) -> bool:
        """Say whether the climb stalled or a frailty's association ran off, below the top rung.

        Along a level profile, a small error in the rule can hide the maximum.
        """
        ending, here = self.run.ending, self.ascent.evaluation
        has_run_off = ending is Ending.LOSING_FRAILTY and has_runaway_frailty(here)
        return (has_run_off or ending is Ending.STALLED) and not self.ladder.is_at_top

    def _converge(self) -> bool:
        ascent, tolerance = self.ascent, self.run.tolerance
        arrived = self._climb(tolerance)
        if not arrived and self.run.has_stalled_on_ridge(ascent.evaluation):
            ascent.hold(self.run.held)
            arrived = self._climb(tolerance)
        if not arrived and self._may_be_misled_by_rule():
            ascent.go_back(ascent.highest)
            self._step_up(fresh=True)
            self.run.take_newton_steps_by(ascent.evaluation.rule)
            arrived = self._climb(tolerance)
        if arrived and ascent.renew_rule():
            arrived = self._climb(tolerance)
        self._refresh()
        if arrived and ascent.distance > _MISJUDGED * tolerance:
            ascent.go_back(ascent.evaluation)
            arrived = self._climb(tolerance)
            self._refresh()
        return arrived

    def _find_information(self, least: UsedRule | None) -> Observed:
        run = self.run
        run.information = final_information(self.problem, self.ascent.evaluation, run.se, least)
        run.finds_ridge(self.ascent.evaluation, run.information)
        return run.information

    def finish(self) -> bool:
        """Converge under the present rule, and find the information if it is wanted."""
        run = self.run
        if run.se not in ("observed", "robust"):
            return self._converge()
        if len(self.problem.cohort) >= LARGE:  # the information then saves the last few passes
            if not self._climb(_CLOSE):
                return False
            self.ascent.use_newton(self._find_information(run.asked))
            return self._converge()
        if not self._converge():
            return False
        information = self._find_information(run.asked)
        of_free = information.holding(self.problem.structure.hazard_positions(run.held))
        if not of_free.is_indefinite or self.ladder.is_at_top:
            return True
        # Along a direction that the data barely determine, a rule's small error can move the root
        # as far as a saddle.
        self._step_up(fresh=True)
        arrived = self._converge()
        self._find_information(self.ascent.evaluation.rule)
        return arrived


def _after_pilot(run: Run, rules: list[AskedRule]) -> _Climb | None:
    """Begin a large fit from a pilot's estimates and information, under the rule that it chose."""
    problem = run.problem
    # Copies do not count: a sixteenth of a few hundred subjects would be no guide.
    is_large = run.start is None and problem.cohort.n_subjects >= LARGE / 2
    if not is_large or (small := pilot_problem(problem)) is None:
        return None
    pilot = Run(small, _PILOT_ITERATIONS, stands_for=run.stands_for * PILOT_STEP)
    pilot.frailty = run.frailty
    try:
        of_pilot = _attempt(pilot, rules, _ROUGH)
    except Breakdown:
        return None
    if pilot.ending is not Ending.CONVERGED:
        return None
    found = of_pilot.ascent.evaluation
    start = carry_over(problem, found.parameters, small.baseline.slots, found.form.masses)
    confirmed = of_pilot.ladder.rules_confirmed
    try:
        climb = _Climb(run, confirmed, evaluate_on_fine_grid(problem, start, confirmed[0], None))
    except Breakdown:  # some subject outside the pilot was too extreme for its estimates
        return None
    run.start = start
    information = final_information(small, found, se=None)
    climb.ascent.use_newton(lent_information(information, small, problem, climb.ascent.evaluation))
    return climb


def _attempt(run: Run, rules: list[AskedRule], tolerance: float) -> _Climb:
    climb = _after_pilot(run, rules) or _Climb(run, rules, run.first_pass(rules[0]))
    run.tolerance = tolerance * (_SAMPLING_TOLERANCE_FACTOR if climb.ladder.is_sampled else 1)
    run.information = None
    run.asked = climb.ladder.used[0] if len(rules) == 1 else None
    try:
        if climb.settle_penalty() and climb.settle_rule() and climb.finish():
            is_settled = climb.ladder.final_error < _UNSETTLED
            run.ending = Ending.CONVERGED if is_settled else Ending.UNSETTLED_INTEGRAL
    except Breakdown:
        run.ending = Ending.STALLED
    if run.ending not in (Ending.DIVERGED, Ending.LOSING_FRAILTY):
        run.still_finite(run.watchdog.flat_direction(climb.ascent.update))
    return climb


def _holding_a_lost_frailty(run: Run, rules: list[AskedRule], tolerance: float) -> Evaluation:
    """Fit, and if the recurrences show no frailty, fit again with its associations held at zero.

    They would otherwise grow as its variance shrinks, along a ridge on which the frailty is that of
    a single terminal event, which the data cannot show.
    """
    start, structure = run.start, run.problem.structure
    found = _attempt(run, rules, tolerance).ascent.evaluation
    if run.frailty is not Frailty.WATCHED or not is_losing_frailty(found):
        return found
    has_run_away = has_runaway_frailty(found)
    run.forget(0)
    run.frailty = Frailty.HELD
    kept = structure.hazard_matrix(~structure.is_of_frailty)
    run.start = start and replace(start, hazard=start.hazard * kept)
    found = _attempt(run, rules, tolerance).ascent.evaluation
    if has_run_away or has_lost_frailty(found):
        return found
    run.forget(0)
    run.frailty, run.start = Frailty.FREE, start  # the recurrences show one after all
    return _attempt(run, rules, tolerance).ascent.evaluation


def fit_by_rules(run: Run, rules: list[AskedRule], tolerance: float) -> Evaluation:
    """Maximise the likelihood, using as many of the rules, coarse to fine, as it takes.

    Interval-censored events begin with a few copies. If all of them would move the fit, twice as
    many are chosen to suit the estimates, and only then does the fit get them all.
    """
    whole = run.problem
    for order in thinning_orders(whole):
        if (thin := thinned(whole, run.start or run.rough, order)) is None:
            break
        run.use_problem(thin)
        found = _holding_a_lost_frailty(run, rules, tolerance)
        whole.penalty = thin.penalty
        error = thinning_error(whole, thin, found)
        is_near, has_converged = error.estimates < _MISLEADING, run.ending is Ending.CONVERGED
        if run.ending is Ending.DIVERGED:  # where standard errors are no yardstick
            is_near |= error.log_likelihood < _AS_LIKELY
        is_hopeless = is_near and not has_converged and run.ending is not Ending.STALLED
        if is_negligible(error, run.stands_for) or is_hopeless:
            return found
        run.forget(len(run.history) if is_near else 0)
        run.use_problem(whole)
        if not is_near:
            break
        run.start = found.parameters
        if has_converged and isinstance(found.rule, TailoredRule) and found.rule.request:
            rules = [found.rule.request]  # a coarser one would lead away again
    return _holding_a_lost_frailty(run, rules, tolerance)


def choose_penalty(run: Run) -> None:
    """Settle any open strengths by a rough exact fit, for a method that cannot choose them."""
    problem = run.problem
    if problem.penalty and problem.penalty.is_open.any():
        fit_by_rules(run, [first_rule(problem.n_dimensions, len(problem.cohort))], _ROUGH / 10)
        run.forget(0)
        run.foot = run.information = run.asked = None
