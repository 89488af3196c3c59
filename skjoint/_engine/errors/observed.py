"""The observed information, with the baseline profiled out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skjoint._engine.blocks import Partition
from skjoint._engine.errors.linear_form import LinearForm
from skjoint._engine.errors.louis import LouisTotals, louis_block
from skjoint._engine.errors.subject_scores import within_mixtures
from skjoint._engine.evaluation import Evaluation, Problem, add_up
from skjoint._engine.nodes import GradedRule, HermiteRule, Rule, SobolRule, by_rule, fitting_rules
from skjoint._engine.posterior import integrate, place_nodes
from skjoint._engine.reduction import BySlot, RiskSetSums, WeightedSum
from skjoint._model.baselines import Solver
from skjoint._model.slots import runs
from skjoint._typing import Array

_MODE_TOLERANCE = 0.1
_FLAT = 0.1
LEVEL = 1e-2  # a standard error of ten, for parameters that are scaled to about one
_N_DIRECTIONS, _MISSED = (4, 12, 36), 0.005
_SAMPLE, _FEW_NODES = 200, 20_000
_STEIN_ERROR, _SAMPLED_ERROR = 0.005, 0.15


class Observed(NamedTuple):
    """The information in the ``Parameters.coordinates``, and how the baseline follows them.

    With A the baseline's own information and X its cross information with the rest, ``profile``
    is I - X' A^-1 X and ``follow`` is A^-1 X.
    """

    profile: Array
    follow: Array
    in_baseline: Solver  # division by A

    @property
    def is_indefinite(self) -> bool:
        """Whether it curves the wrong way along some direction, by more than rounding."""
        return bool(
            np.isfinite(self.profile).all() and np.linalg.eigvalsh(self.profile)[0] < -LEVEL
        )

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
    form = evaluation.form
    structure, baseline, linear = form.structure, form.baseline, LinearForm(form)
    cumulative = form.grid.cumulative_weights(form.masses[:, None] * baseline.spread(directions))
    modes, weights = evaluation.by_subject("mode"), evaluation.by_subject("weight")

    def of_span(
        partition: Partition, members: Array, own: Rule, span: slice
    ) -> tuple[LouisTotals, BySlot]:
        block = partition.block(span)
        placed = place_nodes(block, form, modes[members[span]], _MODE_TOLERANCE)
        along, total = block.hazard.weights(cumulative), WeightedSum(weights[members[span]])
        return louis_block(placed, linear, own.nodes(span), along, total)

    width = linear.size + structure.n_processes * directions.shape[1]
    rows = width + linear.channels.size
    risk_sets, totals = RiskSetSums(form.grid, width), None
    for members, shared in by_rule(rule, len(problem.cohort)):
        partition = problem.partition
        if len(members) < len(problem.cohort):
            partition = Partition(problem.cohort.take(members), structure, form.grid)
        spans = partition.spans(shared.n_nodes, rows, 2 * linear.channels.size**2)
        for part, at_risk in problem.map(partial(of_span, partition, members, shared), spans):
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


def _linked_strata(problem: Problem) -> tuple[Array, Array]:
    """Group the strata between which subjects move; return each one's group and place in it."""
    intervals, size = problem.cohort.intervals, problem.baseline.slots.n_strata
    if size == 1:
        return np.zeros(1, dtype=int), np.zeros(1, dtype=int)
    first = intervals.stratum[intervals.offsets[:-1]][intervals.subject]
    links = sparse.coo_array((np.ones(len(first)), (first, intervals.stratum)), (size, size))
    group = connected_components(links, directed=False)[1]
    order = np.argsort(group, kind="stable")
    return group, (np.arange(size) - np.searchsorted(group[order], group[order]))[np.argsort(order)]


def _apart(values: Array, labels: Array) -> Array:
    """Give the rows of each label columns of their own."""
    is_own = labels[:, None] == np.arange(labels.max() + 1)
    return (is_own[:, :, None] * values[:, None]).reshape(len(values), -1)


class _BaselineSolver:
    """Division by A, which is exact along directions U, given A U.

    On the remainder A is taken to be the information were the effects known. Groups of strata
    that share no subject are independent, so one column of U serves them all.
    """

    def __init__(self, directions: Array, images: Array, group: Array, complete: Solver) -> None:
        order, self._complete, self._groups = np.argsort(group, kind="stable"), complete, []
        for span in runs(group[order], group.max() + 1):
            rows = order[span] if group.any() else span
            within = directions[rows].T @ images[rows]
            inverse = np.linalg.pinv((within + within.T) / 2, 1e-12, hermitian=True)
            self._groups.append((rows, directions[rows] @ inverse, directions[rows], images[rows]))

    def remainder(self, values: Array) -> Array:
        rest = values.copy()
        for rows, scaled, _, images in self._groups:
            rest[rows] -= images @ (scaled.T @ values[rows])
        return rest

    def __call__(self, values: Array) -> Array:
        solved = self._complete(self.remainder(values))
        for rows, scaled, directions, images in self._groups:
            solved[rows] += scaled @ (directions.T @ values[rows] - images.T @ solved[rows])
        return solved


def _profiled(
    problem: Problem, evaluation: Evaluation, rule: Rule, n_directions: int
) -> tuple[Observed, float]:
    """Return the information, and about what share of it the directions may have missed."""
    baseline, expected = evaluation.form.baseline, evaluation.expected
    complete, (group, place) = baseline.solver(expected, expected), _linked_strata(problem)
    each = baseline.smooth_directions(n_directions)
    shared = _apart(each, place[baseline.stratum])
    information, cross, missing = _whole_information(problem, evaluation, rule, shared)
    directions = _apart(shared, baseline.process)
    if problem.cohort.copies:
        unseen, size = within_mixtures(problem, evaluation), len(information)
        information, cross = information - unseen[:size, :size], cross - unseen[size:, :size]
        missing = missing - unseen[size:, size:] @ directions
    images = baseline.gather(expected[:, None] * baseline.spread(directions)) + missing
    solve = _BaselineSolver(directions, images, group[baseline.stratum], complete)
    follow = solve(cross)
    profile = information - cross.T @ follow
    profile = (profile + profile.T) / 2

    # The effects mimic less of the remainder than of each curve's roughest direction.
    roughest = slice(each.shape[1] - 1, None, each.shape[1])
    curve = baseline.process * len(group) + baseline.stratum
    lost, kept = (
        np.bincount(curve, (directions * part)[:, roughest].sum(axis=1))
        for part in (-missing, images)
    )
    rest = solve.remainder(cross)
    doubt = (rest * np.abs(lost / np.maximum(kept, 1e-100))[curve, None]).T @ complete(rest)
    values, axes = np.linalg.eigh(profile)
    shares = (axes * (doubt @ axes)).sum(axis=0) / np.maximum(np.abs(values), _FLAT)
    return Observed(profile, follow, solve), float(shares.max(initial=0))


def observed_information(
    problem: Problem, evaluation: Evaluation, rules: Sequence[Rule], tolerance: float = _MISSED
) -> Observed:
    """Find the information, usually in one pass, and profile the baseline out.

    A is the information were the effects known, less a smooth part that they can mimic. That part
    is found along a few smooth directions of each curve, and along more if those fall short.
    Much then cancels, so the next of the rules is taken too.
    """
    try:
        for attempt, n_directions in enumerate(_N_DIRECTIONS):
            rule = rules[: 1 + min(attempt, 1)][-1]
            found, missed = _profiled(problem, evaluation, rule, n_directions)
            if not missed > tolerance:
                break
        return found
    except np.linalg.LinAlgError:  # a curvature overflowed, in a fit that diverged
        shape = len(evaluation.parameters.baseline), problem.structure.n_parameters
        unknown = np.full((shape[1], shape[1]), np.nan)
        return Observed(unknown, np.zeros(shape), np.zeros_like)


def _as_fine_as_the_fit(rule: Rule, fitted: Rule, ladder: Sequence[Rule]) -> Rule:
    """Refine a rule for the subjects, such as those with two peaks, who needed that in the fit.

    The fit's last refinement only confirmed the order before it, so that one will do.
    """
    if isinstance(rule, HermiteRule) and isinstance(fitted, GradedRule):
        rungs = np.array([one.order for one in ladder if isinstance(one, HermiteRule)])
        confirmed = rungs[np.maximum(np.searchsorted(rungs, fitted.orders) - 1, 0)]
        return GradedRule(rule.n_dimensions, np.maximum(confirmed, rule.order))
    return rule


def final_information(
    problem: Problem, evaluation: Evaluation, se: str | None, asked: Rule | None = None
) -> Observed:
    """Find the information under the coarsest rule that leaves standard errors good to about 1%.

    That is judged by the rule's mean error in Stein's identities, over a sample of the subjects.
    A sandwich magnifies the errors of the information, so it gets a finer rule. A rule that the
    user ``asked`` for is used if it is finer still.
    """
    cohort, form = problem.cohort, evaluation.form
    rules = ladder = fitting_rules(problem.n_dimensions, len(cohort))
    chosen = np.arange(0, len(cohort), 1 + len(cohort) // _SAMPLE)
    partition = Partition(cohort.take(chosen), problem.structure, form.grid)
    modes = evaluation.by_subject("mode")[chosen]
    placements = [
        place_nodes(partition.block(span), form, modes[span], _MODE_TOLERANCE)
        for span in partition.spans()
    ]
    is_sampled = isinstance(rules[0], SobolRule)
    allowed = (_SAMPLED_ERROR if is_sampled else _STEIN_ERROR) / (5 if se == "robust" else 1)
    # In a small cohort the second rule costs no more than the first.
    is_cheap = len(cohort) * rules[:2][-1].n_nodes < _FEW_NODES
    rules = rules[min(is_sampled or is_cheap, len(rules) - 1) : 3 if is_sampled else 6]
    while len(rules) > 1:
        errors = [integrate(placed, rules[0], single=True).errors for placed in placements]
        if np.abs(np.concatenate(errors)).max(axis=(1, 2)).mean() < allowed:
            break
        rules = rules[1:]
    if asked is not None and asked.n_nodes > rules[0].n_nodes:
        return observed_information(problem, evaluation, [asked])
    rules = [_as_fine_as_the_fit(rule, evaluation.rule, ladder) for rule in rules[:2]]
    return observed_information(problem, evaluation, rules)
