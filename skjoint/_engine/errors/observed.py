"""The observed information, with the baseline profiled out."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.errors.linear_form import LinearForm
from skjoint._engine.errors.louis import LouisTotals, louis_block
from skjoint._engine.evaluation import Evaluation, Problem, add_up
from skjoint._engine.nodes import Rule
from skjoint._engine.posterior import place_nodes
from skjoint._engine.reduction import BySlot, RiskSetSums, WeightedSum
from skjoint._typing import Array

_MODE_TOLERANCE = 0.05


class Observed(NamedTuple):
    """The information in the ``Parameters.coordinates``, and how the baseline follows them.

    With A the baseline's own information and X its cross information with the rest, ``profile``
    is I - X' A^-1 X and ``follow`` is A^-1 X.
    """

    profile: Array
    follow: Array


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
    each = baseline.smooth_directions()
    unknown = Observed(
        np.full((problem.structure.n_parameters,) * 2, np.nan),
        np.zeros((len(each), problem.structure.n_parameters)),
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
    along = np.linalg.pinv((within + within.T) / 2, 1e-12, hermitian=True) @ (directions.T @ cross)
    remainder = cross - images @ along
    rest = baseline.solver(expected, expected)(remainder)
    profile = information - cross.T @ directions @ along - remainder.T @ rest
    return Observed((profile + profile.T) / 2, directions @ along + rest)
