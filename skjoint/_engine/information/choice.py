"""Choosing the rule under which the observed information is found."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from skjoint._engine.information.observed import Observed, observed_information
from skjoint._engine.likelihood.blocks import Partition
from skjoint._engine.likelihood.evaluation import Evaluation, Problem, UsedRule
from skjoint._engine.likelihood.placement import LOOSE, place_nodes
from skjoint._engine.likelihood.posterior import integrate
from skjoint._engine.likelihood.rules import ModeRule, SobolRule
from skjoint._engine.likelihood.tailoring import MOST_DIMENSIONS, TailoredRule, Tailoring

# Errors in Stein's identities that leave the standard errors good to about 1%, as measured on the
# reference fits. They do not depend on the size of the cohort.
_TAILORED_ERROR = 0.008  # for any subject
_SAMPLED_ERROR = 0.15  # on average; most of it is noise that cancels between subjects
_FOR_A_SANDWICH = 4  # times stricter, since that magnifies the errors of the information
_FEW_DRAWS, _MANY_DRAWS = 256, 1024
_SAMPLE = 200  # subjects
_LEAST_ORDER = 3  # a variance's score is quadratic in z, so its own variance needs fourth moments


def _tailored(problem: Problem, evaluation: Evaluation, tolerance: float) -> Iterator[UsedRule]:
    rule = None
    for request in Tailoring(tolerance, _LEAST_ORDER), Tailoring(tolerance / 4, _LEAST_ORDER):
        rule = problem.tailor(replace(request, coarser=rule), evaluation)
        yield rule


def _sampled(problem: Problem, evaluation: Evaluation, allowed: float) -> Iterator[UsedRule]:
    cohort, form = problem.cohort, evaluation.form
    rule = SobolRule.seeded(len(cohort), problem.n_dimensions, _FEW_DRAWS)
    chosen = np.arange(0, len(cohort), 1 + len(cohort) // _SAMPLE)
    partition = Partition(cohort.take(chosen), problem.structure, form.grid)
    modes, errors = evaluation.by_subject("mode")[chosen], []
    for span in partition.spans():
        placed = place_nodes(partition.block(span), form, modes[span], LOOSE)
        errors.append(integrate(placed, rule, single=True).errors)
    if np.abs(np.concatenate(errors)).max(axis=(1, 2)).mean() < allowed:
        yield rule
    yield replace(rule, n_nodes=_MANY_DRAWS)


def final_information(
    problem: Problem, evaluation: Evaluation, se: str | None, least: UsedRule | None = None
) -> Observed:
    """Find the information under the coarsest rule that will do, or ``least`` if that is finer."""
    strictness = _FOR_A_SANDWICH if se == "robust" else 1
    if problem.n_dimensions == 0:
        return observed_information(problem, evaluation, [ModeRule(0)])
    if problem.n_dimensions > MOST_DIMENSIONS:
        rules = _sampled(problem, evaluation, _SAMPLED_ERROR / strictness)
    else:
        rules = _tailored(problem, evaluation, _TAILORED_ERROR / strictness)
    first = next(rules)
    if least is not None and least.n_nodes > first.n_nodes:
        if isinstance(least, TailoredRule):
            least = replace(least, orders=np.maximum(least.orders, _LEAST_ORDER))
        return observed_information(problem, evaluation, [least])
    return observed_information(problem, evaluation, chain([first], rules))
