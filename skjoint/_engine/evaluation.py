"""The E-step: one pass over the blocks, giving the likelihood, scores and curvatures."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from skjoint._engine.blocks import Block, Partition
from skjoint._engine.nodes import Rule
from skjoint._engine.posterior import TIGHT, Posterior
from skjoint._engine.standard_form import StandardForm
from skjoint._model.cohort import Cohort
from skjoint._model.grid import TimeGrid
from skjoint._model.linalg import (
    combine,
    congruence,
    copy,
    join,
    matvec,
    product,
    total_product,
    transpose,
    zeros,
)
from skjoint._model.parameters import Parameters, Structure
from skjoint._typing import Array

In = TypeVar("In")
Out = TypeVar("Out")

# Quadrature needs its nodes only roughly centred.
_LOOSE = 0.02


class SubjectResults(NamedTuple):
    """What a pass keeps for each subject of a block."""

    mode: Array
    mean: Array
    variance: Array
    excess: Array
    fixed_scores: Array
    hazard_scores: Array
    relative_hazard: Array  # (subjects, causes, points)


class Totals(NamedTuple):
    """What a pass sums over subjects."""

    log_likelihood: Array
    fixed_scores: Array
    hazard_scores: Array
    excess: Array
    fixed_information: Array  # net of what the random effects can absorb
    mode_response: Array  # (effects, fixed): how the modes move with the fixed effects
    hazard_information: Array  # from the posterior means of the features
    hazard_spread: Array  # from their posterior spread
    precision_products: Array  # of the lower triangles of each subject's marginal precision
    reliability: Array  # the share of the prior covariance of ``u`` that the data remove
    panel_errors: Array  # squared interpolation errors in the cumulative hazards
    # The rest serve the approximate EM alone.
    complete_information: Array  # in the fixed effects, were the random effects known
    score_correction: Array  # what was taken off ``fixed_scores``
    skew: Array  # the mode of ``u`` times the gap from there to its mean


@dataclass(frozen=True)
class Evaluation:
    """The result of one pass."""

    form: StandardForm
    rule: Rule
    blocks: list[Block]
    subjects: list[SubjectResults]
    totals: Totals
    at_risk: Array  # (slots, causes): expected relative hazards summed over the risk set
    risk_means: Array  # (slots, causes, features): means of the features under those weights

    @property
    def parameters(self) -> Parameters:
        return self.form.parameters

    @cached_property
    def log_likelihood(self) -> float:
        """The log likelihood, or minus infinity where the arithmetic broke down."""
        counts = self.form.grid.events.counts
        is_finite = all(np.isfinite(part).all() for part in (*self.totals, self.risk_means))
        if not is_finite or not ((self.at_risk > 0) | (counts == 0)).all():
            return -np.inf
        log_jumps = np.log(self.parameters.jumps + (counts == 0))
        return float(self.totals.log_likelihood + np.vdot(counts, log_jumps))

    def by_subject(self, name: str) -> Array:
        """Concatenate one field of ``SubjectResults`` over the blocks."""
        return join([getattr(part, name) for part in self.subjects], 0)


def _evaluate_block(
    block: Block, form: StandardForm, rule: Rule, start: Array | None, tolerance: float
) -> tuple[SubjectResults, Totals, tuple[Array, Array]]:
    structure, n = form.structure, len(block)
    posterior = Posterior(block, form, rule, start, tolerance)
    mean, covariance, hazard = posterior.mean, posterior.covariance, posterior.hazard

    information = np.zeros((structure.n_fixed, structure.n_fixed))
    cross = zeros(n, structure.n_fixed, structure.n_effects)
    scores = zeros(n, structure.n_fixed)
    for term in posterior.markers:
        own = term.effects
        scores[:, term.marker.fixed] = term.scores(mean[:, own], covariance[:, own, own])
        term.add_information(information, cross)
    whitened, correction = posterior.response(cross)
    scores -= correction
    if structure.fixed_loadings.shape[1]:
        hazard.add_information(information, cross)
        whitened, _ = posterior.response(cross)
    root = posterior.mode.uncoupled_root
    gap = matvec(posterior.mode.root, combine(posterior.mode.root, posterior.gradient))

    learned = product(-root, transpose(root))
    learned += np.eye(structure.n_effects)
    rows, columns = np.tril_indices(structure.n_effects)
    precisions = congruence(learned, form.inverse_factor)[:, rows, columns]

    at_points, hazard_scores = hazard.moments(posterior.weighted, mean, posterior.drift)
    relative = copy(at_points[:, :, 0])
    totals = Totals(
        posterior.log_likelihood.sum(),
        scores.sum(axis=0),
        hazard_scores.sum(axis=0),
        posterior.excess.sum(axis=0),
        information - total_product(whitened, whitened),
        -form.factor @ total_product(root, whitened),
        *hazard.coefficient_information(at_points, covariance),
        np.dot(precisions.T, precisions),
        learned.sum(axis=0),
        _panel_errors(block, form.grid, relative, hazard.weights),
        information,
        correction.sum(axis=0),
        np.dot(posterior.mode.u.T, gap),
    )
    mode, variance = copy(posterior.weighted.frame[:, :, 0]), np.einsum("nkk->nk", covariance)
    kept = SubjectResults(
        mode, mean, copy(variance), posterior.excess, scores, hazard_scores, relative
    )
    return kept, totals, block.hazard.risk_set_changes(at_points.reshape(n, -1, relative.shape[2]))


def _panel_errors(block: Block, grid: TimeGrid, relative: Array, weights: Array) -> Array:
    if grid.is_exact.all():
        return np.zeros(len(grid.is_exact))
    by_cell = *relative.shape[:2], -1, grid.n_points
    masses = weights.reshape(by_cell).sum(axis=3)
    errors = (grid.roughness(relative.reshape(by_cell)) * masses).sum(axis=1)
    totals = np.bincount(block.hazard.panel.ravel(), errors.ravel() ** 2, len(grid.is_exact))
    return np.where(grid.is_exact, 0, totals)


class Problem:
    """A cohort and a model structure, ready to be evaluated at any parameters."""

    def __init__(
        self, cohort: Cohort, structure: Structure, grid: TimeGrid, pool: Executor | None = None
    ) -> None:
        self.cohort, self.structure, self._pool = cohort, structure, pool
        self.events = grid.events
        self.use_grid(grid)

    def use_grid(self, grid: TimeGrid) -> None:
        self.grid = grid
        self._partition = Partition(self.cohort, self.structure, grid)
        self._blocks: list[Block] = []
        self._n_nodes = 0

    def map(self, function: Callable[[In], Out], items: Iterable[In]) -> Iterator[Out]:
        """Apply a function on the threads, in order, so that sums do not depend on their number."""

        def quietly(item: In) -> Out:
            # A far-off trial may overflow; it is then recognised by its likelihood and rejected.
            with np.errstate(all="ignore"):
                return function(item)

        return self._pool.map(quietly, items) if self._pool else map(quietly, items)

    def _blocks_for(self, rule: Rule) -> list[Block]:
        if rule.n_nodes != self._n_nodes:
            spans = self._partition.spans(rule.n_nodes)
            if spans != [block.subjects for block in self._blocks]:
                self._blocks = list(self.map(self._partition.block, spans))
            self._n_nodes = rule.n_nodes
        return self._blocks

    def evaluate(
        self,
        parameters: Parameters,
        rule: Rule,
        near: Evaluation | None = None,
        tolerance: float | None = None,
    ) -> Evaluation:
        """Make one pass, searching for the modes from those of a ``near`` evaluation."""
        structure, blocks = self.structure, self._blocks_for(rule)
        form = StandardForm(structure, parameters, self.grid)
        modes = near.by_subject("mode") if near else None
        limit = tolerance or (_LOOSE if rule.n_dimensions else TIGHT)

        def of_block(block: Block) -> tuple[SubjectResults, Totals, tuple[Array, Array]]:
            start = None if modes is None else modes[block.subjects]
            return _evaluate_block(block, form, rule, start, limit)

        results = self.map(of_block, blocks)
        n_slots = len(self.events.counts)
        width = 1 + structure.in_hazard.shape[1] + structure.fixed_loadings.shape[1]
        changes = np.zeros((n_slots + 1, structure.n_causes * width, self.grid.n_points))
        subjects, totals = [], None
        with np.errstate(all="ignore"):
            for kept, part, (slots, change) in results:
                subjects.append(kept)
                totals = part if totals is None else Totals(*map(np.add, totals, part))
                changes[slots] += change
            sums = self.grid.risk_set_sums(changes).reshape(n_slots, structure.n_causes, width)
            at_risk = sums[:, :, 0]
            risk_means = np.where(
                self.events.counts[:, :, None] > 0, sums[:, :, 1:] / sums[:, :, :1], 0
            )
        assert totals is not None
        return Evaluation(form, rule, blocks, subjects, totals, at_risk, risk_means)
