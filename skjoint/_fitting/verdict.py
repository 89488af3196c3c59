"""The one verdict on a finished fit, whether of all the data, a bootstrap replicate or a fold.

A climb that stopped at a small score may still be wrong: the curvature that made it look small, the
grid that gave its likelihood, or the data's grip on a parameter may have failed.
"""

from typing import NamedTuple

import numpy as np

from skjoint._design.specification import Specification
from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._engine.optimise.audit import grid_error, open_in_baseline
from skjoint._engine.optimise.progress import Ending, Run
from skjoint._engine.optimise.update import Update
from skjoint._typing import Array

# In standard errors, and at least thirty times the tolerance. The curvatures that measure a score
# are rough, and this is to catch those that were wrong by orders of magnitude.
_LARGEST_SCORE = 0.3
# In the log likelihood of up to 1,000 subjects. A sound grid moves it by a hundredth of this.
_LARGEST_CHANGE = 0.3


class Verdict(NamedTuple):
    """How a fit ended, and the positions of any parameters of the baseline that it leaves open."""

    ending: Ending
    undetermined: Array = np.zeros(0, dtype=int)

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED


def _is_below_start(run: Run, evaluation: Evaluation, allowed: float) -> bool:
    """Compare with the separate fits, under the last rule if the first one leaves any doubt."""
    if run.foot is None or evaluation.log_likelihood > run.foot[0] - allowed:
        return False
    start = run.problem.evaluate(run.foot[1], evaluation.rule, evaluation)
    return evaluation.log_likelihood < start.log_likelihood - allowed


def _has_score(run: Run, evaluation: Evaluation) -> bool:
    """Say whether a method that climbs to the maximum has stopped away from it."""
    limit = max(_LARGEST_SCORE, 30 * run.tolerance)
    return run.foot is not None and not Update(evaluation, held=run.held).distance < limit


def judge(specification: Specification, run: Run, evaluation: Evaluation) -> Verdict:
    """Return the verdict, or raise ``ValueError`` if the estimates describe no distribution."""
    problem = run.problem
    names = specification.processes.names, specification.strata.labels
    specification.baseline.check(evaluation.parameters.baseline, *names)
    if run.ending is Ending.DIVERGED:
        return Verdict(run.ending)
    is_open = open_in_baseline(problem, evaluation)
    if is_open.any() and run.ending is not Ending.OUT_OF_ITERATIONS:
        positions = problem.structure.n_parameters + np.flatnonzero(is_open)
        return Verdict(Ending.UNDETERMINED_BASELINE, positions)
    if run.ending is not Ending.CONVERGED:
        return Verdict(run.ending)
    allowed = _LARGEST_CHANGE * max(1, np.sqrt(len(problem.cohort) / 1000))
    if _has_score(run, evaluation):
        return Verdict(Ending.STALLED)
    if _is_below_start(run, evaluation, allowed):
        return Verdict(Ending.BELOW_START)
    if grid_error(problem, evaluation) > allowed:
        return Verdict(Ending.ROUGH_GRID)
    return Verdict(Ending.CONVERGED)
