"""Choosing the rule under which the observed information is found.

Its errors matter as a share of itself, so a large cohort needs no finer rule than a small one. They
are magnified where the unseen effects take most of the information, since much then cancels, and
where little is left. The settings were measured against far finer rules, on small random fits.
"""

from dataclasses import replace

import numpy as np

from skjoint._engine.information.observed import LEVEL, Observed, observed_information
from skjoint._engine.likelihood.evaluation import Evaluation, Problem, UsedRule
from skjoint._engine.likelihood.rules import ModeRule, SobolRule, StretchedSobolRule
from skjoint._engine.likelihood.tailoring import (
    MOST_DIMENSIONS,
    Orders,
    ProductTailoring,
    SampleTailoring,
    TailoredRule,
    Tailoring,
)
from skjoint._engine.optimise.update import Update

_LEAST_ORDER = 3  # a variance's score is quadratic in z, so its own variance needs fourth moments
# Of each try in turn. A sandwich magnifies the errors too, and starts finer.
_TOLERANCES = np.array([0.004, 0.0005, 0.00006])
_DRAWS = (128, 512)
_MANY_DIMENSIONS = 8  # beyond which the second try takes twice the draws
# A variance over the one that ignores the links between blocks, beyond which to try again.
_INFLATED, _INFLATED_WHEN_SAMPLED = 5, 4
_VAGUE = 1.0  # the same for a variance itself, in parameters that are scaled to about one
_SETTLED = 0.1  # a change in a standard error from one try to the next, of which a fifth remains


def with_fourth_moments(rule: UsedRule) -> UsedRule:
    """Raise any orders that do for the scores, but not for the information."""
    if isinstance(rule, TailoredRule) and isinstance(rule.along, Orders):
        return replace(rule, along=Orders(rule.along.values.clip(_LEAST_ORDER)))
    return rule


def for_steps(rule: UsedRule) -> UsedRule:
    """Adapt a fit's rule to the rough information, which needs no more draws than the final one."""
    if isinstance(rule, TailoredRule) and isinstance(along := rule.along, StretchedSobolRule):
        plain = replace(along.plain, n_nodes=min(along.n_nodes, _DRAWS[-1]))
        return replace(rule, along=replace(along, plain=plain))
    return with_fourth_moments(rule)


def _requests(problem: Problem, evaluation: Evaluation, se: str | None) -> list[Tailoring]:
    if problem.n_dimensions <= MOST_DIMENSIONS:
        # The copies of late entrants are subtracted, which is one more way to cancel.
        is_delicate = se == "robust" or (problem.cohort.weights < 0).any()
        tolerances = _TOLERANCES / (4 if is_delicate else 1, 1, 1)
        return [ProductTailoring(tolerance, _LEAST_ORDER) for tolerance in tolerances]
    few = _DRAWS[0] * (2 if se == "robust" else 1)
    many = _DRAWS[1] * (2 if se == "robust" or problem.n_dimensions > _MANY_DIMENSIONS else 1)
    # If the fit itself needed many draws, few will not do.
    draws = [many] if evaluation.rule.n_nodes > _DRAWS[1] else [few, many]
    shape = len(problem.cohort), problem.n_dimensions
    return [SampleTailoring(SobolRule.seeded(*shape, size)) for size in draws]


def _much_cancels(found: Observed, evaluation: Evaluation, limit: float) -> bool:
    if not found.is_finite:
        return False
    variances = np.diag(found.inverse())
    is_doubtful = (variances > _VAGUE) | (variances > limit * Update(evaluation).variances)
    return found.is_indefinite or bool(is_doubtful.any())


def _has_moved(before: Observed, found: Observed) -> bool:
    if not (before.is_finite and found.is_finite):
        return False
    ratios = np.sqrt(np.diag(found.inverse(LEVEL)) / np.diag(before.inverse(LEVEL)))
    return bool(np.abs(ratios - 1).max(initial=0) > _SETTLED)


def final_information(
    problem: Problem, evaluation: Evaluation, se: str | None, least: UsedRule | None = None
) -> Observed:
    """Find the information under the coarsest rule that will do, or ``least`` if that is finer."""
    if problem.n_dimensions == 0:
        return observed_information(problem, evaluation, ModeRule(0))
    limit = _INFLATED if problem.n_dimensions <= MOST_DIMENSIONS else _INFLATED_WHEN_SAMPLED
    before = None
    for request in _requests(problem, evaluation, se):
        if isinstance(evaluation.rule, TailoredRule):
            request = replace(request, axes=evaluation.rule.axes)
        rule = problem.tailor(request, evaluation)
        if least is not None and least.n_nodes > rule.n_nodes:
            return observed_information(problem, evaluation, with_fourth_moments(least))
        found = observed_information(problem, evaluation, rule)
        if not (_has_moved(before, found) if before else _much_cancels(found, evaluation, limit)):
            break
        before = found
    return found
