"""Choosing the rule under which the observed information is found.

Its errors matter as a share of itself, so a large cohort needs no finer rule than a small one. They
are magnified where the unseen effects take most of the information, since much then cancels, and
where little is left. The settings were measured against far finer rules, on small random fits.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from skjoint._engine.information.differences import checked_by_differences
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
from skjoint._typing import Array

_LEAST_ORDER = 3  # a variance's score is quadratic in z, so its own variance needs fourth moments
# Of two tries and then of the differences. A sandwich magnifies the errors too, and starts finer.
_TOLERANCES = np.array([0.004, 0.0005, 0.00006])
_DRAWS = (128, 512)
_MANY_DIMENSIONS = 8  # beyond which the second try takes twice the draws
# A variance over the one that ignores the links between blocks, beyond which to try again.
_INFLATED, _INFLATED_WHEN_SAMPLED = 5, 4
_VAGUE = 1.0  # the same for a variance itself, in parameters that are scaled to about one
# Changes in a standard error from one try to the next, of which over half can remain. Beyond the
# first it is checked by differences, and beyond the second it is reported as rough.
_WORTH_CHECKING, _SETTLED = 0.03, 0.1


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


def _moved(before: Observed, found: Observed, limit: float) -> Array:
    """Flag the standard errors that differ between two tries."""
    if not (before.is_finite and found.is_finite):
        return np.zeros(len(found.profile), dtype=bool)
    ratios = np.sqrt(np.diag(found.inverse(LEVEL)) / np.diag(before.inverse(LEVEL)))
    return np.asarray(np.abs(ratios - 1) > limit)


def _rules(problem: Problem, evaluation: Evaluation, se: str | None) -> Iterator[TailoredRule]:
    """Tailor each try's rule when it is wanted.

    All take the fit's axes. The first may be coarser than the fit's rule, but no later one is.
    """
    known = [evaluation.rule] if isinstance(evaluation.rule, TailoredRule) else []
    for number, request in enumerate(_requests(problem, evaluation, se)):
        request = request.after(*known) if number else request
        rule = problem.tailor(request.with_axes_of(known[0]) if known else request, evaluation)
        known.append(rule)
        yield rule


def final_information(
    problem: Problem, evaluation: Evaluation, se: str | None, least: UsedRule | None = None
) -> Observed:
    """Find the information under the coarsest rule that will do, or ``least`` if that is finer.

    A second try follows if much of it cancels. If that moves the standard errors, the score's
    differences settle them, unless the nodes are sampled and so too noisy for that.
    """
    if problem.n_dimensions == 0:
        return observed_information(problem, evaluation, ModeRule(0))
    is_sampled = problem.n_dimensions > MOST_DIMENSIONS
    limit = _INFLATED_WHEN_SAMPLED if is_sampled else _INFLATED
    tries: list[Observed] = []
    rules = _rules(problem, evaluation, se)
    for rule in islice(rules, 2):
        if least is not None and least.n_nodes > rule.n_nodes:
            return observed_information(problem, evaluation, with_fourth_moments(least))
        tries.append(observed_information(problem, evaluation, rule))
        if not _much_cancels(tries[0], evaluation, limit):
            break
    if len(tries) == 1:
        return tries[0]
    if not is_sampled and _moved(tries[0], tries[1], _WORTH_CHECKING).any():
        tries.append(checked_by_differences(problem, evaluation, next(rules), *tries))
    is_unsettled = _moved(tries[-2], tries[-1], _SETTLED)
    return replace(tries[-1], unsettled=tuple(np.flatnonzero(is_unsettled)))
