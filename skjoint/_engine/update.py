"""The M-step, as a gradient and a block-wise curvature to divide it by.

Plain EM divides by the information that known random effects would give, and crawls. Here the
fixed effects and the covariance use the information that the data really hold, which gives a
Fisher scoring step.
"""

from functools import cached_property

import numpy as np

from skjoint._engine.coordinates import Coordinates
from skjoint._engine.evaluation import Evaluation
from skjoint._typing import Array

# The share of the features' posterior spread that counts as information. EM counts it all and
# Fisher scoring none; a little keeps steps short when the data say nothing of an effect.
_SPREAD_SHARE = 0.15


class Curvature:
    """One block of the information, with steps no longer than ``reach`` along any of its axes."""

    def __init__(self, information: Array, gradient: Array, reach: float) -> None:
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
    """The gradient at an evaluation, and an approximate inverse information to apply to it."""

    def __init__(
        self,
        evaluation: Evaluation,
        coordinates: Coordinates,
        *,
        hold_association: bool = False,
        spread_share: float = _SPREAD_SHARE,
    ) -> None:
        self.evaluation, self.coordinates = evaluation, coordinates
        form, totals = evaluation.form, evaluation.totals
        self.structure = structure = form.structure
        self._spread_share = spread_share
        self._free = structure.in_hazard.copy()
        if hold_association:
            self._free[:, structure.n_covariates :] = False
        width = structure.in_hazard.shape[1]
        self._risk_means = evaluation.risk_means[:, :, :width]
        self._expected = evaluation.parameters.jumps * np.where(
            coordinates.jumped, evaluation.at_risk, 0
        )
        self._counts = coordinates.at_jumps(form.grid.events.counts)
        self.covariance_gradient = form.covariance_gradient(totals.excess) * structure.in_covariance
        self.jacobian = structure.pattern.jacobian(evaluation.parameters.root)
        through_hazard = np.einsum(
            "cm,cmk->k", totals.hazard_scores[:, width:], form.fixed_loadings
        )
        self.gradient = np.concatenate(
            [
                totals.fixed_scores + through_hazard,
                (totals.hazard_scores[:, :width] * self._free)[structure.in_hazard],
                structure.pattern.flatten(self.covariance_gradient) @ self.jacobian,
                self._counts - coordinates.at_jumps(self._expected),
            ]
        )

    @cached_property
    def curvatures(self) -> list[Curvature]:
        """Blocks for the fixed effects, the hazard coefficients and the covariance's root."""
        fixed, _, root = self.structure.spans
        size = np.abs(self.evaluation.parameters.root).max(initial=0)
        return [
            Curvature(self.evaluation.totals.fixed_information, self.gradient[fixed], 1.5),
            Curvature(self._hazard_information(), self.profiled(self.gradient), 2.0),
            Curvature(self._root_information(), self.gradient[root], 0.3 + 0.5 * size),
        ]

    @cached_property
    def jump_curvature(self) -> Array:
        """The logarithmic mean of observed and expected events, which gives Breslow's update."""
        ratio = np.log(self.coordinates.at_jumps(self._expected) / self._counts)
        ratio = np.where(np.abs(ratio) < 1e-12, 1e-12, ratio)
        return self._counts * np.expm1(ratio) / ratio

    def _hazard_information(self) -> Array:
        """Return the information in the hazard coefficients with the baseline profiled out."""
        totals, in_hazard = self.evaluation.totals, self.structure.in_hazard
        means = self._risk_means.transpose(1, 2, 0)
        between = (means * self._expected.T[:, None]) @ means.transpose(0, 2, 1)
        by_cause = totals.hazard_information + self._spread_share * totals.hazard_spread - between
        cause, term = np.nonzero(in_hazard)
        free = self._free[in_hazard]
        linked = (cause[:, None] == cause) & free[:, None] & free
        return by_cause[cause[:, None], term[:, None], term] * linked + np.diag(~free)

    def _root_information(self) -> Array:
        coordinates, size = self.coordinates, self.structure.n_effects
        index = np.zeros((size, size), dtype=int)
        lower = np.tril_indices(size)
        index[lower] = index[lower[::-1]] = np.arange(len(lower[0]))
        fisher = 0.5 * coordinates.bilinear_form(self.evaluation.totals.precision_products, index)
        # Where a variance is pressed towards zero, that pressure is all the curvature there is.
        values, axes = np.linalg.eigh(self.covariance_gradient)
        pressure = (axes * np.maximum(-values, 0)) @ axes.T
        bend = self.structure.pattern.bend(self.evaluation.parameters.root, pressure)
        return self.jacobian.T @ fisher @ self.jacobian + bend

    def profiled(self, vector: Array) -> Array:
        """Return a gradient's hazard part for a baseline that follows the coefficients."""
        in_jumps = self.coordinates.over_slots(vector[self.structure.n_parameters :])
        carried = (in_jumps.T[:, None] @ self._risk_means.transpose(1, 0, 2))[:, 0]
        in_hazard = self.structure.in_hazard
        return (vector[self.structure.spans[1]] - carried[in_hazard]) * self._free[in_hazard]

    def jump_step(self, vector: Array, hazard_step: Array) -> Array:
        """Return the step in the log jumps that goes with a step in the hazard coefficients."""
        steps = self.structure.hazard_matrix(hazard_step)[:, :, None]
        carried = (self._risk_means.transpose(1, 0, 2) @ steps)[:, :, 0].T
        own = vector[self.structure.n_parameters :] / self.jump_curvature
        return own - self.coordinates.at_jumps(carried)

    def solve(self, vector: Array) -> Array:
        """Divide a gradient by the information."""
        fixed, hazard, root = self.curvatures
        spans = self.structure.spans
        hazard_step = hazard.solve(self.profiled(vector)) * self._free[self.structure.in_hazard]
        return np.concatenate(
            [
                fixed.solve(vector[spans[0]]),
                hazard_step,
                root.solve(vector[spans[2]]),
                self.jump_step(vector, hazard_step),
            ]
        )

    @cached_property
    def distance(self) -> float:
        """The score's length in standard errors."""
        in_jumps = self.gradient[self.structure.n_parameters :] ** 2 @ (1 / self.jump_curvature)
        return float(np.sqrt(in_jumps + sum(block.squared_distance for block in self.curvatures)))

    @cached_property
    def variances(self) -> Array:
        """Rough sampling variances of all but the jumps."""
        return np.concatenate([block.variances for block in self.curvatures])
