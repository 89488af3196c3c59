"""The information along a few weak directions, by central differences of the score.

Louis's identity needs the posterior's second moments of the scores, which converge slowly where a
steep hazard makes a cliff. The score needs only their means, and has Stein's corrections. Along a
direction v of the parameters, with the baseline following,

    I v = (score(theta - h v) - score(theta + h v)) / 2h.

Under the same fine rule, Louis's identity left the errors of two random fits 20% off, and this 1%
and 5%.
"""

from dataclasses import replace

import numpy as np

from skjoint._engine.information.observed import LEVEL, Observed
from skjoint._engine.likelihood.evaluation import Evaluation, Problem, UsedRule
from skjoint._typing import Array

# In scaled parameters. Single precision's noise is far smaller, and 0.003 gave the same errors.
_STEP = 0.01
_MOST_ERRORS = 0.1  # the same in standard errors, within which the likelihood is quadratic
_MODE_TOLERANCE = 1e-4  # in posterior deviations, so that the nodes move smoothly with the step
_DOUBTFUL = 0.15  # the change in a direction's curvature from one rule to the next
_MOST_DIRECTIONS = 3  # which cost about as much as Louis's identity would


def _score_change(
    problem: Problem, at: Evaluation, rule: UsedRule, found: Observed, direction: Array
) -> Array:
    """Return I v, or NaN if a pass broke down."""
    curvature = max(direction @ found.profile @ direction, LEVEL)
    length = min(_STEP, _MOST_ERRORS / np.sqrt(curvature))
    step = length * np.append(direction, -found.follow @ direction)
    below, above = (
        problem.evaluate(parameters, rule, at, _MODE_TOLERANCE, at.curvatures)
        for parameters in (at.parameters.moved(problem.structure, one) for one in (-step, step))
    )
    if not np.isfinite(below.log_likelihood + above.log_likelihood):
        return np.full(len(direction), np.nan)
    return found.profiled(below.gradient - above.gradient) / (2 * length)


def checked_by_differences(
    problem: Problem, at: Evaluation, rule: UsedRule, coarser: Observed, found: Observed
) -> Observed:
    """Replace the information that was found, along the axes where a coarser one's differs."""
    values, axes = np.linalg.eigh(found.profile)
    changes = np.abs(np.diag(axes.T @ coarser.profile @ axes) - values)
    changes /= np.maximum(np.abs(values), LEVEL)
    in_axes = np.diag(values)
    for k in np.argsort(-changes)[: np.clip((changes > _DOUBTFUL).sum(), 1, _MOST_DIRECTIONS)]:
        in_axes[k] = in_axes[:, k] = _score_change(problem, at, rule, found, axes[:, k]) @ axes
    if not np.isfinite(in_axes).all():
        return found
    return replace(found, profile=axes @ in_axes @ axes.T)
