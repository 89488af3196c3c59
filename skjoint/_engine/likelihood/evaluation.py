"""The E-step: one pass over the blocks, giving the likelihood, scores and curvatures."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skjoint._engine.likelihood.blocks import Block, Partition
from skjoint._engine.likelihood.placement import LOOSE, TIGHT, Centre, find_centre
from skjoint._engine.likelihood.posterior import Posterior, integrate
from skjoint._engine.likelihood.reduction import BySlot, RiskSetSums, WeightedSum, event_counts
from skjoint._engine.likelihood.rules import ModeRule, Rule
from skjoint._engine.likelihood.scores import (
    features_at_points,
    hazard_scores,
    marker_scores,
    relative_hazards,
)
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._engine.likelihood.step_information import StepInformation, step_information
from skjoint._engine.likelihood.tailoring import TailoredRule, Tailoring
from skjoint._model.baselines import Baseline
from skjoint._model.baselines.base import LARGEST_LOG_RATE
from skjoint._model.cohort import Cohort
from skjoint._model.linalg import EXPONENT_LIMIT, copy, join
from skjoint._model.parameters import Parameters
from skjoint._model.penalty import Penalty
from skjoint._model.structure import Structure
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import runs
from skjoint._typing import Array

In = TypeVar("In")
Out = TypeVar("Out")

# What a pass integrated by, and what it may be asked to.
UsedRule = Rule | TailoredRule
AskedRule = UsedRule | Tailoring

_CAPPED = np.exp(EXPONENT_LIMIT - 1)
# Measurements. Beyond so many, each pass pads them afresh: a third less memory, a fifth more time.
_MOST_KEPT = 4_000_000


class SubjectResults(NamedTuple):
    """What a pass keeps for each subject of a block."""

    weight: Array
    log_likelihood: Array
    mode: Array
    mean: Array
    excess: Array
    fixed_scores: Array
    hazard_scores: Array
    relative_hazard: Array  # (subjects, processes, points)
    random_features: Array | None  # as ``HazardMeans.random``


class Totals(NamedTuple):
    """What a pass sums over subjects."""

    weight: Array  # of the real subjects
    log_likelihood: Array
    fixed_scores: Array
    hazard_scores: Array
    excess: Array
    panel_errors: Array  # squared interpolation errors in the cumulative hazards
    n_capped: Array  # relative hazards that reached the limit of the exponential


class Curvatures(NamedTuple):
    """What scales a step. It changes slowly, so a pass may borrow it from an earlier one."""

    parameters: Parameters  # at which it was found
    information: StepInformation
    feature_means: Array  # (baseline parameters, features), as from ``regress_on_baseline``
    between: Array  # (processes, features, features): the information that the baseline takes


class Correction(NamedTuple):
    """What a fine rule adds to a coarse one's results, taken to be constant nearby."""

    gradient: Array  # in all but the covariance
    # In the covariance's root. In the covariance itself, a rule's error grows without bound as a
    # variance nears zero.
    root_gradient: Array


@dataclass(frozen=True)
class Evaluation:
    """The result of one pass."""

    form: StandardForm
    rule: UsedRule
    blocks: list[Block]  # which may be lean
    subjects: list[SubjectResults]
    totals: Totals
    counts: Array  # (slots,) events seen
    expected: Array  # (slots,) the baseline's mass times the sum of E[r] over the risk set
    curvatures: Curvatures
    penalty: Penalty | None
    correction: Correction | None = None

    @property
    def parameters(self) -> Parameters:
        return self.form.parameters

    @cached_property
    def penalty_matrix(self) -> Array:
        """The curvature of the penalty in the free hazard coefficients, which is zero without."""
        size = int(self.form.structure.in_hazard.sum())
        return self.penalty.matrix if self.penalty else np.zeros((size, size))

    @property
    def _coefficients(self) -> Array:
        return np.asarray(self.parameters.hazard[self.form.structure.in_hazard])

    @cached_property
    def log_likelihood(self) -> float:
        """The log likelihood less any penalty, or minus infinity if the arithmetic broke down."""
        parts = *self.totals, *self.curvatures.information, self.expected, self.curvatures.between
        is_empty = (self.expected <= 0) & (self.counts * self.form.baseline.widths > 0)
        # A hazard that was cut short of overflow would earn an event's reward without its price.
        is_capped = self.totals.n_capped or self.form.log_rates.max() > LARGEST_LOG_RATE
        if is_empty.any() or is_capped or not all(np.isfinite(part).all() for part in parts):
            return -np.inf
        price = self._coefficients @ self.penalty_matrix @ self._coefficients / 2
        return float(self.totals.log_likelihood - price)

    @cached_property
    def covariance_gradient(self) -> Array:
        """The gradient in each entry of the covariance, free or not."""
        gradient = self.form.covariance_gradient(self.totals.excess)
        if self.correction is None:
            return gradient
        return gradient + self.form.from_root_gradient(self.correction.root_gradient)

    @cached_property
    def gradient(self) -> Array:
        """The score, in the order of ``Parameters.coordinates``."""
        form, totals = self.form, self.totals
        structure, width = form.structure, form.structure.in_hazard.shape[1]
        pattern = structure.covariance
        in_hazard = np.einsum("cm,cmk->k", totals.hazard_scores[:, width:], form.fixed_slopes)
        gradient = np.concatenate(
            [
                totals.fixed_scores + in_hazard,
                totals.hazard_scores[:, :width][structure.in_hazard]
                - self.penalty_matrix @ self._coefficients,
                pattern.flatten(self.covariance_gradient) @ form.root_jacobian,
                form.baseline.gather(self.counts - self.expected),
            ]
        )
        return gradient + self.correction.gradient if self.correction else gradient

    def correction_to(self, fine: "Evaluation") -> Correction:
        """Return what would turn this pass's gradient into that of another at the same point."""
        plain = replace(self, correction=None)
        gradient = fine.gradient - plain.gradient
        gradient[self.form.structure.spans.covariance] = 0
        return Correction(
            gradient,
            self.form.to_root_gradient(fine.covariance_gradient - plain.covariance_gradient),
        )

    def by_subject(self, name: str) -> Array:
        """Concatenate one field of ``SubjectResults`` over the blocks."""
        return join([getattr(part, name) for part in self.subjects], 0)


def regress_on_baseline(form: StandardForm, expected: Array, sums: Array) -> tuple[Array, Array]:
    """Regress features on the baseline, given their (slots, k) sums of E[r f] over the risk sets.

    Return the coefficients, which under Breslow's baseline are the features' means in each risk
    set, and the cross information from which they come.
    """
    cross = form.baseline.gather(form.masses[:, None] * sums)
    return form.baseline.solver(expected, expected)(cross), cross


class _BlockResult(NamedTuple):
    subjects: SubjectResults
    totals: Totals
    information: StepInformation | None
    at_risk: BySlot
    events: BySlot


def _integrate(
    centre: Centre, rule: AskedRule, single: bool
) -> tuple[Posterior, TailoredRule | None]:
    """Return a block's posterior, and its part of a rule that is being tailored."""
    if isinstance(rule, Tailoring):
        integrals, tailored = rule.carry_out(centre, single)
        return integrals.posterior(), tailored
    if isinstance(rule, TailoredRule):
        return rule.integrals(centre, single).posterior(), None
    return integrate(centre.placed(), rule, single), None


def _evaluate_block(posterior: Posterior, with_curvatures: bool) -> _BlockResult:
    block = posterior.placed.block
    shares, log_likelihood = np.ones(len(block)), posterior.log_likelihood
    if block.copies:  # the time of an interval-censored event is one more thing unseen
        shares, log_likelihood = block.copies.shares(log_likelihood)
    weights = block.weights * shares
    total = WeightedSum(weights)
    markers, hazards = marker_scores(posterior), hazard_scores(posterior)
    relative = copy(relative_hazards(posterior))
    information = None
    at_points = relative[:, :, None]
    if with_curvatures:
        features = features_at_points(posterior)
        information = step_information(posterior, markers, features, total)
        at_points = join([at_points, features], 2)
    kept = SubjectResults(
        total.weights,
        posterior.log_likelihood,
        copy(posterior.placed.frame[:, :, 0]),
        posterior.mean,
        posterior.excess,
        markers.scores,
        hazards,
        relative,
        posterior.hazard.random,
    )
    summed = 1.0 * (weights > 0), log_likelihood, markers.scores, hazards, kept.excess
    return _BlockResult(
        kept,
        Totals._make(
            [
                *map(total.of, summed),
                _panel_errors(posterior, relative, shares),
                _n_capped(posterior, relative),
            ]
        ),
        information,
        total.at_risk(block.hazard, at_points),
        total.events(block.hazard),
    )


def _n_capped(posterior: Posterior, relative: Array) -> Array:
    is_used = posterior.placed.hazard.term.weights.reshape(relative.shape) != 0
    return np.asarray(np.count_nonzero((relative > _CAPPED) & is_used))


def _panel_errors(posterior: Posterior, relative: Array, shares: Array) -> Array:
    """Sum each panel's squared errors, counting a subject's copies by their shares."""
    grid, panel = posterior.placed.form.grid, posterior.placed.block.hazard.panel
    if grid.is_exact.all():
        return np.zeros(len(grid.is_exact))
    errors = grid.cell_errors(relative, posterior.placed.hazard.term.weights, panel)
    return np.bincount(panel.ravel(), (shares[:, None] * errors**2).ravel(), len(grid.is_exact))


def _curvatures(
    form: StandardForm, information: StepInformation, expected: Array, sums: Array
) -> Curvatures:
    means, cross = regress_on_baseline(form, expected, sums)
    by_process = runs(form.baseline.process, form.structure.n_processes)
    between = np.array([cross[own].T @ means[own] for own in by_process])
    return Curvatures(form.parameters, information, means, between)


def add_up(first: Any, second: Any) -> Any:
    """Add two named tuples of arrays, of which the first, or both, may be None."""
    return second if first is None else second._make(map(np.add, first, second))


@dataclass(eq=False)
class Problem:
    """A cohort and a model, ready to be evaluated at any parameters. Its grid may be refined."""

    cohort: Cohort
    structure: Structure
    baseline: Baseline
    grid: TimeGrid
    pool: Executor | None = None
    single: bool = False  # whether nodes may be in single precision: noise of about 1e-5 SE
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        self.n_dimensions = quadrature_dimensions(self.structure)
        self.use_grid(self.grid)

    def use_grid(self, grid: TimeGrid) -> None:
        self.grid, self.partition = grid, Partition(self.cohort, self.structure, grid)
        self._blocks: list[Block] = []

    def map(self, function: Callable[[In], Out], items: Iterable[In]) -> Iterator[Out]:
        """Apply a function on the threads, in order, so that sums do not depend on their number."""

        def quietly(item: In) -> Out:
            # A far-off trial may overflow; it is then recognised by its likelihood and rejected.
            with np.errstate(all="ignore"):
                return function(item)

        return self.pool.map(quietly, items) if self.pool else map(quietly, items)

    def tailor(self, request: Tailoring, near: Evaluation) -> TailoredRule:
        """Tailor a rule at the parameters of an evaluation, without finding the scores."""

        def of_block(position: int) -> TailoredRule:
            block = self.partition.with_markers(near.blocks[position])
            centre = find_centre(block, near.form, near.subjects[position].mode, LOOSE)
            return request.rule_for(centre)

        return TailoredRule.joined(list(self.map(of_block, range(len(near.blocks)))))

    def evaluate(
        self,
        parameters: Parameters,
        rule: AskedRule,
        near: Evaluation | None = None,
        tolerance: float | None = None,
        borrowed: Curvatures | None = None,
    ) -> Evaluation:
        """Make one pass, searching for the modes from those of a ``near`` evaluation."""
        structure = self.structure
        if not self._blocks:
            is_huge = sum(len(marker.y) for marker in self.cohort.markers) > _MOST_KEPT
            gather = partial(self.partition.block, lean=is_huge)
            self._blocks = list(self.map(gather, self.partition.spans()))
        form = StandardForm(structure, parameters, self.baseline, self.grid)
        modes = near.by_subject("mode") if near else None
        limit = tolerance or (TIGHT if isinstance(rule, ModeRule) else LOOSE)

        def of_block(block: Block) -> tuple[_BlockResult, TailoredRule | None]:
            start = None if modes is None else modes[block.subjects]
            centre = find_centre(self.partition.with_markers(block), form, start, limit)
            posterior, tailored = _integrate(centre, rule, self.single)
            return _evaluate_block(posterior, borrowed is None), tailored

        n_features = (
            0 if borrowed else structure.in_hazard.shape[1] + structure.fixed_loadings.shape[1]
        )
        risk_sets = RiskSetSums(self.grid, 1 + n_features)
        subjects = []
        events = []
        rules: list[TailoredRule] = []
        totals: Any = None
        information: Any = None
        with np.errstate(all="ignore"):
            for part, tailored in self.map(of_block, self._blocks):
                rules += [tailored] if tailored else []
                subjects.append(part.subjects)
                events.append(part.events)
                risk_sets.add(part.at_risk)
                totals = add_up(totals, part.totals)
                information = add_up(information, part.information)
            sums = risk_sets.finish()
            counts, expected = event_counts(events, len(sums)), form.masses * sums[:, 0]
            curvatures = borrowed or _curvatures(form, information, expected, sums[:, 1:])
        if isinstance(rule, Tailoring):
            made_at = parameters.coordinates(structure)[: structure.n_parameters]
            rule = replace(TailoredRule.joined(rules), request=rule.after(), made_at=made_at)
        results = subjects, totals, counts, expected, curvatures
        return Evaluation(form, rule, self._blocks, *results, self.penalty)
