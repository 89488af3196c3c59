"""The observed information, with the baseline profiled out."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.blocks import Partition
from skjoint._engine.errors.linear_form import LinearForm
from skjoint._engine.errors.louis import LouisTotals, louis_block
from skjoint._engine.evaluation import Evaluation, Problem, add_up
from skjoint._engine.nodes import Rule, SobolRule, fitting_rules
from skjoint._engine.posterior import integrate, place_nodes
from skjoint._engine.reduction import BySlot, RiskSetSums, WeightedSum
from skjoint._model.baselines import Solver
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

_MODE_TOLERANCE = 0.1
_FLAT = 0.1
_SAMPLE = 200
_STEIN_ERROR, _SAMPLED_ERROR = 0.004, 0.15


class Observed(NamedTuple):
    """The information in the ``Parameters.coordinates``, and how the baseline follows them.

    With A the baseline's own information and X its cross information with the rest, ``profile``
    is I - X' A^-1 X and ``follow`` is A^-1 X.
    """

    profile: Array
    follow: Array
    in_baseline: Solver  # division by A
    parameters: Parameters  # at which it was found

    def newton(self) -> Solver | None:
        """Return division by the whole information, unless that is not positive definite."""
        if not np.isfinite(self.profile).all() or np.linalg.eigvalsh(self.profile)[0] < _FLAT:
            return None
        inverse, size = np.linalg.inv(self.profile), len(self.profile)

        def solve(gradient: Array) -> Array:
            step = inverse @ (gradient[:size] - gradient[size:] @ self.follow)
            return np.append(step, self.in_baseline(gradient[size:]) - self.follow @ step)

        return solve


def _whole_information(
    problem: Problem, evaluation: Evaluation, rule: Rule, directions: Array
) -> tuple[Array, Array, Array]:
    """Return I and X, and what A lacks of the complete information along some directions."""
    form, partition = evaluation.form, problem.partition
    structure, baseline, linear = form.structure, form.baseline, LinearForm(form)
    cumulative = form.grid.cumulative_weights(form.masses[:, None] * baseline.spread(directions))
    modes, weights = evaluation.by_subject("mode"), evaluation.by_subject("weight")

    def of_span(subjects: slice) -> tuple[LouisTotals, BySlot]:
        block = partition.block(subjects)
        placed = place_nodes(block, form, modes[subjects], _MODE_TOLERANCE)
        along, total = block.hazard.weights(cumulative), WeightedSum(weights[subjects])
        return louis_block(placed, linear, rule.nodes(subjects), along, total)

    width = linear.size + structure.n_processes * directions.shape[1]
    rows = width + linear.channels.size
    risk_sets, totals = RiskSetSums(form.grid, width), None
    for part, at_risk in problem.map(of_span, partition.spans(rule.n_nodes, rows)):
        totals = add_up(totals, part)
        risk_sets.add(at_risk)
    assert totals is not None
    cross = baseline.gather(form.masses[:, None] * risk_sets.finish())
    information = linear.information(
        totals.information, evaluation.totals.hazard_scores, totals.channel_scores
    )
    own = structure.spans.covariance
    information[own, own] += structure.covariance.bend_of_ties(
        form.parameters.root, evaluation.covariance_gradient
    )
    return information, cross[:, : linear.size] @ linear.jacobian, cross[:, linear.size :]


def observed_information(problem: Problem, evaluation: Evaluation, rule: Rule) -> Observed:
    """Find the information in one pass, and profile the baseline out.

    A is the information were the effects known, less a smooth part that they can mimic. It is
    exact along a few smooth directions U, and on the remainder that part is neglected.
    """
    baseline, expected = evaluation.form.baseline, evaluation.expected
    each, in_complete = baseline.smooth_directions(), baseline.solver(expected, expected)
    size = problem.structure.n_parameters
    unknown = Observed(
        np.full((size, size), np.nan),
        np.zeros((len(each), size)),
        in_complete,
        evaluation.parameters,
    )
    try:
        information, cross, missing = _whole_information(problem, evaluation, rule, each)
    except np.linalg.LinAlgError:  # a curvature overflowed, in a fit that diverged
        return unknown
    is_own = baseline.process[:, None] == np.arange(problem.structure.n_processes)
    directions = (is_own[:, :, None] * each[:, None]).reshape(len(each), -1)
    images = baseline.gather(expected[:, None] * baseline.spread(directions)) + missing
    within = directions.T @ images
    if not np.isfinite(within).all():
        return unknown
    inverse = np.linalg.pinv((within + within.T) / 2, 1e-12, hermitian=True)

    def in_baseline(values: Array) -> Array:
        along = inverse @ (directions.T @ values)
        rest = in_complete(values - images @ along)
        return directions @ (along - inverse @ (images.T @ rest)) + rest

    follow = in_baseline(cross)
    profile = information - cross.T @ follow
    return Observed((profile + profile.T) / 2, follow, in_baseline, evaluation.parameters)


def final_information(problem: Problem, evaluation: Evaluation, se: str | None) -> Observed:
    """Find the information under the coarsest rule that leaves standard errors good to about 1%.

    That is judged by the rule's mean error in Stein's identities, over a sample of the subjects.
    A sandwich magnifies the errors of the information, so it gets a finer rule.
    """
    cohort, form = problem.cohort, evaluation.form
    rules = fitting_rules(problem.n_dimensions, len(cohort))
    chosen = np.arange(0, len(cohort), 1 + len(cohort) // _SAMPLE)
    partition = Partition(cohort.take(chosen), problem.structure, form.grid)
    modes = evaluation.by_subject("mode")[chosen]
    placements = [
        place_nodes(partition.block(span), form, modes[span], _MODE_TOLERANCE)
        for span in partition.spans()
    ]
    is_sampled = isinstance(rules[0], SobolRule)
    allowed = (_SAMPLED_ERROR if is_sampled else _STEIN_ERROR) / (5 if se == "robust" else 1)
    for rule in rules[is_sampled : 3 if is_sampled else 5]:
        errors = [integrate(placed, rule, single=True).errors for placed in placements]
        if np.abs(np.concatenate(errors)).max(axis=(1, 2), initial=0).mean() < allowed:
            break
    return observed_information(problem, evaluation, rule)
