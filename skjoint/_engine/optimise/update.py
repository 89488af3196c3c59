"""The M-step, as a gradient and a block-wise curvature to divide it by.

Plain EM divides by the information that known random effects would give, and crawls. Here the
fixed effects and the covariance use the information that the data really hold, which gives a
Fisher scoring step.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._model.baselines import Solver
from skjoint._model.time.slots import runs
from skjoint._typing import Array

# The share of the features' posterior spread that counts as information. EM counts it all and
# Fisher scoring none; a little keeps steps short when the data say nothing of an effect.
_SPREAD_SHARE = 0.15
_NEAR_ROOT = 0.01


class Curvature:
    """One block of the information, with steps no longer than ``reach`` along any of its axes."""

    values: Array
    axes: Array

    def __init__(self, information: "Array | Curvature", gradient: Array, reach: float) -> None:
        if isinstance(information, Curvature):
            self.values, self.axes = information.values, information.axes
        else:
            values, self.axes = np.linalg.eigh(information)
            self.values = np.maximum(values, 1e-12 + 1e-14 * values.max(initial=0))
        along = gradient @ self.axes
        self.damped = np.maximum(self.values, np.abs(along) / reach)
        self.squared_distance = float(along**2 @ (1 / self.values))

    def solve(self, vector: Array) -> Array:
        return self.axes @ (vector @ self.axes / self.damped)

    @property
    def variances(self) -> Array:
        return self.axes**2 @ (1 / self.values)


class Update:
    """The gradient at an evaluation, and an approximate inverse information to apply to it.

    The baseline is profiled out of the hazard's coefficients, and then follows their step.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        *,
        held: Array | None = None,
        spread_share: float = _SPREAD_SHARE,
        previous: "Update | None" = None,
    ) -> None:
        """``held`` flags the hazard's coefficients that are not to move.

        A ``previous`` update lends its blocks, if they rest on the same sums and a near root.
        """
        self.evaluation: Evaluation = evaluation
        self._root: Array = evaluation.parameters.root
        self._lent: list[Curvature] | None = None
        if (
            previous
            and previous.evaluation.curvatures is evaluation.curvatures
            and np.abs(previous._root - self._root).max(initial=0) < _NEAR_ROOT
        ):
            self._root, self._lent = previous._root, previous.curvatures
        self.structure = evaluation.form.structure
        self._spread_share = spread_share
        structure = self.structure
        self._process, self._term = np.nonzero(structure.in_hazard)
        self._is_free = np.ones(len(self._term), dtype=bool) if held is None else ~held
        self._by_process = runs(evaluation.form.baseline.process, structure.n_processes)
        self.gradient = evaluation.gradient.copy()
        self.gradient[structure.spans.hazard] *= self._is_free

    @cached_property
    def curvatures(self) -> list[Curvature]:
        """Blocks for the fixed effects, the hazard coefficients and the covariance's root."""
        spans, information = self.structure.spans, self.evaluation.curvatures.information
        size = np.abs(self.evaluation.parameters.root).max(initial=0)
        blocks: Sequence[Array | Curvature] = self._lent or (
            information.complete - information.absorbed,
            self._hazard_information(),
            self._root_information(),
        )
        return [
            Curvature(blocks[0], self.gradient[spans.fixed], 1.5),
            Curvature(blocks[1], self.profiled(self.gradient), 2.0),
            Curvature(blocks[2], self.gradient[spans.covariance], 0.3 + 0.5 * size),
        ]

    @cached_property
    def _in_baseline(self) -> Solver:
        evaluation = self.evaluation
        return evaluation.form.baseline.solver(evaluation.expected, evaluation.counts)

    def _hazard_information(self) -> Array:
        """Return sum w E[r f f'] with the baseline profiled out: a Schur complement."""
        evaluation, process, term = self.evaluation, self._process, self._term
        information, in_baseline = evaluation.curvatures.information, evaluation.curvatures.between
        whole = information.hazard + self._spread_share * information.hazard_spread
        entries = process[:, None], term[:, None], term
        matrix = (whole[entries] - in_baseline[entries]) * (process[:, None] == process)
        matrix += evaluation.penalty_matrix
        return matrix * np.outer(self._is_free, self._is_free) + np.diag(~self._is_free)

    def _root_information(self) -> Array:
        evaluation, pattern = self.evaluation, self.structure.covariance
        fisher = pattern.fisher_information(evaluation.curvatures.information.precision_products)
        # Where a variance is pressed towards zero, that pressure is all the curvature there is.
        values, axes = np.linalg.eigh(evaluation.covariance_gradient * pattern.is_free)
        pressure = (axes * np.maximum(-values, 0)) @ axes.T
        jacobian = evaluation.form.root_jacobian
        return jacobian.T @ fisher @ jacobian + pattern.curvature_of_square(
            evaluation.parameters.root, pressure
        )

    def profiled(self, vector: Array) -> Array:
        """Return a gradient's hazard part for a baseline that follows the coefficients."""
        spans, means = self.structure.spans, self.evaluation.curvatures.feature_means
        carried = np.array([vector[spans.baseline][own] @ means[own] for own in self._by_process])
        return (vector[spans.hazard] - carried[self._process, self._term]) * self._is_free

    def baseline_step(self, vector: Array, hazard_step: Array) -> Array:
        """Return the step in the baseline that goes with a step in the hazard coefficients."""
        step = self._in_baseline(vector[self.structure.spans.baseline])
        for own, row in zip(
            self._by_process, self.structure.hazard_matrix(hazard_step), strict=True
        ):
            step[own] -= self.evaluation.curvatures.feature_means[own, : len(row)] @ row
        return step

    def solve(self, vector: Array) -> Array:
        """Divide a gradient by the information."""
        (fixed, hazard, root), spans = self.curvatures, self.structure.spans
        hazard_step = hazard.solve(self.profiled(vector)) * self._is_free
        return np.concatenate(
            [
                fixed.solve(vector[spans.fixed]),
                hazard_step,
                root.solve(vector[spans.covariance]),
                self.baseline_step(vector, hazard_step),
            ]
        )

    @cached_property
    def distance(self) -> float:
        """The score's length in standard errors."""
        own = self.gradient[self.structure.spans.baseline]
        squares = sum(block.squared_distance for block in self.curvatures)
        return float(np.sqrt(abs(own @ self._in_baseline(own)) + squares))

    @cached_property
    def variances(self) -> Array:
        """Rough sampling variances of all but the baseline."""
        return np.concatenate([block.variances for block in self.curvatures])
