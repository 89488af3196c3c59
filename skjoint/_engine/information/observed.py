"""The observed information, with the baseline profiled out."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skjoint._engine.information.linear_form import LinearForm
from skjoint._engine.information.louis import LouisTotals, louis_block
from skjoint._engine.information.subject_scores import within_mixtures
from skjoint._engine.likelihood.blocks import Block, padded_runs
from skjoint._engine.likelihood.evaluation import (
    Evaluation,
    Problem,
    SubjectResults,
    UsedRule,
    add_up,
)
from skjoint._engine.likelihood.placement import LOOSE, find_centre
from skjoint._engine.likelihood.posterior import Group
from skjoint._engine.likelihood.reduction import BySlot, RiskSetSums, WeightedSum
from skjoint._engine.likelihood.rules import Rule
from skjoint._engine.likelihood.tailoring import Orders, TailoredRule
from skjoint._model.baselines import Solver
from skjoint._model.linalg import take
from skjoint._model.time.slots import runs
from skjoint._typing import Array

# Curvatures, for parameters that are scaled to about one.
_FLAT = 0.1  # the least that a step or a share is divided by
LEVEL = 1e-2  # a standard error of ten: below this, the sign is left to rounding
_REACH = 0.4  # in those parameters: about as far as a likelihood stays quadratic
# For each curve of the baseline. Twelve nearly always do, and four save time in a large cohort.
_N_DIRECTIONS, _MANY_SUBJECTS = (4, 12, 36), 5000
_MISSED = 0.005  # the share of the information that they may miss
_PIECE = 2**22  # array elements held at once
_GROUP_COST = 10_000  # the overhead of a group of subjects with a rule of their own, in nodes


@dataclass(frozen=True)
class Observed:
    """The information in the ``Parameters.coordinates``, and how the baseline follows them.

    With A the baseline's own information and X its cross information with the rest, ``profile``
    is I - X' A^-1 X and ``follow`` is A^-1 X.
    """

    profile: Array
    follow: Array
    in_baseline: Solver  # division by A
    unsettled: tuple[int, ...] = ()  # coordinates whose standard errors the finest rule still moved

    @cached_property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.profile).all())

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.profile)

    @property
    def least_curvature(self) -> float:
        """The least eigenvalue, or NaN if the information overflowed."""
        return float(self._eigen[0].min(initial=np.inf)) if self.is_finite else np.nan

    @property
    def is_indefinite(self) -> bool:
        """Whether it curves the wrong way along some direction, by more than rounding."""
        return self.least_curvature < -LEVEL

    def inverse(self, least: Array | float = _FLAT) -> Array:
        """Invert, counting each curvature by its size, and as no less than ``least``."""
        values, axes = self._eigen
        return np.asarray((axes / np.maximum(np.abs(values), least)) @ axes.T)

    def profiled(self, gradient: Array) -> Array:
        """Return the gradient in all but the baseline, as the baseline follows."""
        size = len(self.profile)
        return np.asarray(gradient[:size] - gradient[size:] @ self.follow)

    def plus(self, curvature: Array, span: slice) -> "Observed":
        """Return it with more curvature in some of the parameters."""
        profile = self.profile.copy()
        profile[span, span] += curvature
        return Observed(profile, self.follow, self.in_baseline)

    def holding(self, positions: Array) -> "Observed":
        """Return that of the other parameters, with a curvature of one for these."""
        if not len(positions):
            return self
        is_free = np.isin(np.arange(len(self.profile)), positions, invert=True)
        profile = self.profile * np.outer(is_free, is_free) + np.diag(~is_free)
        return Observed(profile, self.follow * is_free, self.in_baseline)

    def newton(self, gradient: Array | None = None) -> Solver:
        """Return division by the whole information.

        A curvature of the wrong sign counts by its size, so that a step still goes uphill, and
        none counts as flat: the saddle-free form of Newton's method. Given the present gradient,
        weak curvatures are also raised to keep the step within ``_REACH`` along each axis.
        """
        slopes = 0 if gradient is None else np.abs(self.profiled(gradient) @ self._eigen[1])
        inverse = self.inverse(np.maximum(slopes / _REACH, _FLAT))

        def solve(gradient: Array) -> Array:
            step = inverse @ self.profiled(gradient)
            return np.append(step, self.in_baseline(gradient[len(step) :]) - self.follow @ step)

        return solve


def _pieces(
    problem: Problem, block: Block, rule: UsedRule, rows: int, size: int
) -> Iterator[tuple[Array, Rule]]:
    """Yield some of a block's subjects who share a rule, since all their nodes are held at once."""
    along = rule.along if isinstance(rule, TailoredRule) else rule
    groups: Iterable[Group]
    if isinstance(along, Orders):
        groups = Orders(along.values[block.subjects]).merged(_GROUP_COST).groups()
    else:
        groups = [(slice(None), along)]
    for members, shared in groups:
        chosen = np.arange(len(block))[members]
        cost = problem.partition.costs(block.subjects, shared.n_nodes, rows)[chosen]
        yield from ((chosen[run], shared) for run in padded_runs(cost, size))


def _whole_information(
    problem: Problem, evaluation: Evaluation, rule: UsedRule, directions: Array
) -> tuple[Array, Array, Array]:
    """Return I and X, and what A lacks of the complete information along some directions."""
    form = evaluation.form
    structure, baseline, linear = form.structure, form.baseline, LinearForm(form)
    cumulative = form.grid.cumulative_weights(form.masses[:, None] * baseline.spread(directions))
    width = linear.size + structure.n_processes * directions.shape[1]
    # A piece whose sums are large arrays had better be as large itself.
    sizes = width + linear.channels.size, max(_PIECE, 2 * linear.channels.size**2)

    def of_piece(
        whole: Block, kept: SubjectResults, piece: tuple[Array, Rule]
    ) -> tuple[LouisTotals, BySlot]:
        chosen, shared = piece
        block, subjects = whole.take(chosen), whole.subjects.start + chosen
        axes = take(rule.axes, subjects) if isinstance(rule, TailoredRule) else None
        placed = find_centre(block, form, take(kept.mode, chosen), LOOSE).placed(axes)
        nodes = shared.nodes(slice(subjects[0], subjects[-1] + 1))
        along = block.hazard.weights(cumulative)
        total = WeightedSum(kept.weight[chosen])
        return louis_block(
            placed, linear, nodes, along, total, problem.single and linear.allows_single
        )

    risk_sets = RiskSetSums(form.grid, width)
    totals = None
    for lean, kept in zip(evaluation.blocks, evaluation.subjects, strict=True):
        block = problem.partition.with_markers(lean)
        pieces = _pieces(problem, block, rule, *sizes)
        for part, at_risk in problem.map(partial(of_piece, block, kept), pieces):
            totals = add_up(totals, part)
            risk_sets.add(at_risk)
    assert totals is not None
    cross = risk_sets.finish()
    del risk_sets  # in a huge cohort, each of these arrays counts
    cross = baseline.gather(np.multiply(cross, form.masses[:, None], out=cross))
    information = linear.information(
        totals.information, evaluation.totals.hazard_scores, totals.channel_scores
    )
    information[structure.spans.hazard, structure.spans.hazard] += evaluation.penalty_matrix
    own = structure.spans.covariance
    information[own, own] += structure.covariance.curvature_of_ties(
        form.parameters.root, evaluation.covariance_gradient
    )
    return information, cross[:, : linear.size] @ linear.jacobian, cross[:, linear.size :].copy()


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


def _by_columns(function: Solver, values: Array, out: Array) -> Array:
    """Apply a linear map to a few columns at a time, since a huge cohort has many rows."""
    width = max(1, _PIECE // max(len(values), 1))
    for start in range(0, values.shape[1], width):
        out[:, start : start + width] = function(values[:, start : start + width])
    return out


class _BaselineSolver:
    """Division by A, which is exact along directions U, given A U.

    On the remainder A is taken to be the information were the effects known. Groups of strata
    that share no subject are independent, so one column of U serves them all.
    """

    def __init__(self, directions: Array, images: Array, group: Array, complete: Solver) -> None:
        order = np.argsort(group, kind="stable")
        self._complete = complete
        self._groups = []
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
        if values.ndim == 1:
            return self._solve(values)
        return _by_columns(self._solve, values, np.empty(values.shape))

    def _solve(self, values: Array) -> Array:
        solved = self._complete(self.remainder(values))
        for rows, scaled, directions, images in self._groups:
            solved[rows] += scaled @ (directions.T @ values[rows] - images.T @ solved[rows])
        return solved


def _profiled(
    problem: Problem, evaluation: Evaluation, rule: UsedRule, n_directions: int
) -> tuple[Observed, float]:
    """Return the information, and about what share of it the directions may have missed."""
    baseline, expected = evaluation.form.baseline, evaluation.expected
    complete = baseline.solver(expected, expected)
    group, place = _linked_strata(problem)
    each = baseline.smooth_directions(n_directions)
    shared = _apart(each, place[baseline.stratum])
    information, cross, missing = _whole_information(problem, evaluation, rule, shared)
    directions = _apart(shared, baseline.process)
    if problem.cohort.copies:
        unseen = within_mixtures(problem, evaluation)
        size = len(information)
        information, cross = information - unseen[:size, :size], cross - unseen[size:, :size]
        missing = missing - unseen[size:, size:] @ directions
    images = baseline.gather(expected[:, None] * baseline.spread(directions)) + missing
    solve = _BaselineSolver(directions, images, group[baseline.stratum], complete)
    follow = solve(cross)
    profile = information - cross.T @ follow
    profile = (profile + profile.T) / 2

    # The effects can stand in for less of the remainder than of each curve's roughest direction.
    roughest = slice(each.shape[1] - 1, None, each.shape[1])
    curve = baseline.process * len(group) + baseline.stratum
    lost, kept = (
        np.bincount(curve, (directions * part)[:, roughest].sum(axis=1))
        for part in (-missing, images)
    )
    share = np.abs(lost / np.maximum(kept, 1e-100))[curve, None]
    rest = _by_columns(solve.remainder, cross, out=cross)
    doubt = _by_columns(lambda part: rest.T @ (share * complete(part)), rest, profile.copy())
    values, axes = np.linalg.eigh(profile)
    shares = (axes * (doubt @ axes)).sum(axis=0) / np.maximum(np.abs(values), _FLAT)
    return Observed(profile, follow, solve), float(shares.max(initial=0))


def observed_information(
    problem: Problem, evaluation: Evaluation, rule: UsedRule, tolerance: float = _MISSED
) -> Observed:
    """Find the information, usually in one pass, and profile the baseline out.

    A is the information were the effects known, less a smooth part that they can stand in for. That
    part is found along a few smooth directions of each curve, and along more if those fall short.
    """
    try:
        for n_directions in _N_DIRECTIONS[len(problem.cohort) < _MANY_SUBJECTS :]:
            found, missed = _profiled(problem, evaluation, rule, n_directions)
            if not missed > tolerance:
                break
        return found
    except np.linalg.LinAlgError:  # a curvature overflowed, in a fit that diverged
        shape = len(evaluation.parameters.baseline), problem.structure.n_parameters
        unknown = np.full((shape[1], shape[1]), np.nan)
        return Observed(unknown, np.zeros(shape), np.zeros_like)
