"""Recognising estimates that run off to infinity or sit on the boundary."""

from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.optimise.boundaries import boundaries_reached, boundary_predictors, level_axes
from skjoint._engine.optimise.update import Update
from skjoint._model.cohort import Cohort
from skjoint._model.covariance import VARIANCE_FLOOR
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

# All on the scale of a linear predictor, where 20 is a factor of 500 million.
_LARGE_SHIFT = 20.0
_OVERFLOWING_SHIFT = 500.0
_LARGEST_MEAN_VARIANCE = 300.0
_LARGEST_DISPERSION_VARIANCE = 25.0
_MOST_DEVIATIONS = 5  # of one subject's effect, were the variance at its limit
# A sampling variance this large means that the likelihood is flat: the score is small only
# because the parameter is on its way to infinity.
FLAT = 1e3
_UNRELIABLE = 1e-4


def _column_products(cohort: Cohort) -> Array:
    """Return the mean cross-products of the hazard's random columns, over some of the events."""
    events = cohort.events
    some = slice(None, None, 1 + len(events.time) // 1000)
    columns = cohort.hazard_design(events.interval[some, None], events.time[some, None]).random
    return np.asarray(columns[:, :, 0].T @ columns[:, :, 0] / len(columns))


class Watchdog:
    """Finds a direction, over all parameters but the baseline, in which the fit is diverging."""

    def __init__(self, problem: Problem, rough: Parameters) -> None:
        self.structure, self._origin = problem.structure, rough.fixed
        self._problem = problem
        self._column_products = _column_products(problem.cohort)
        self._on_link_scale = np.zeros(self.structure.n_fixed, dtype=bool)
        self._variances: list[tuple[slice, Array, float]] = []
        for marker, data in zip(self.structure.markers, problem.cohort.markers, strict=True):
            if not marker.family.in_marker_units:
                self._watch(
                    marker.mean, marker.mean_effects, data.mean_random, _LARGEST_MEAN_VARIANCE
                )
            if marker.family.dispersion_on_link_scale:
                effects, limit = marker.dispersion_effects, _LARGEST_DISPERSION_VARIANCE
                self._watch(marker.dispersion, effects, data.dispersion_random, limit)

    def _watch(self, fixed: slice, effects: slice, design: Array, limit: float) -> None:
        self._on_link_scale[fixed] = True
        self._variances.append((effects, design.T @ design / len(design), limit))

    def _hazard_scales(self, parameters: Parameters) -> Array:
        """Return the rough standard deviation of what each hazard coefficient multiplies.

        It is 1 for a covariate, and sqrt(trace(G M D M')) for an association with loadings M on b,
        where G holds the cross-products of the columns that M loads.
        """
        structure, loadings = self.structure, self.structure.random_loadings
        moved = self._column_products @ loadings @ parameters.covariance
        variances = np.abs((moved * loadings).sum(axis=(1, 2)))
        if structure.nonlinear:  # those terms are scaled as covariates are
            variances += structure.nonlinear.term_loadings.any(axis=1)
        scales = np.concatenate([np.ones(structure.n_covariates), np.sqrt(variances)])
        return np.broadcast_to(scales, structure.in_hazard.shape)[structure.in_hazard]

    def hazard_spreads(self, evaluation: Evaluation) -> Array:
        """Return the same for all the associations of each process together."""
        loadings = evaluation.form.random_loadings
        moved = self._column_products @ loadings @ evaluation.parameters.covariance
        return np.sqrt(np.abs((moved * loadings).sum(axis=(1, 2))))

    def _excuse_boundaries(self, shifts: Array) -> None:
        """Clear the large shifts that lead only towards a simpler family."""
        for marker, data in zip(self.structure.markers, self._problem.cohort.markers, strict=True):
            for boundary, _, span, design in boundary_predictors(marker, data):
                is_large = np.abs(shifts[span]).max() > _LARGE_SHIFT
                if is_large and (boundary.side * design @ shifts[span]).min() > -_LARGE_SHIFT:
                    shifts[span] = 0

    def out_of_bounds(self, update: Update) -> Array | None:
        """Check the parameters' sizes.

        A large hazard coefficient may be real. One that runs off loses its information as it goes,
        so it is also within a standard error or two of zero.
        """
        structure, parameters = self.structure, update.evaluation.parameters
        shifts = np.zeros(structure.n_parameters)
        shifts[structure.spans.fixed] = (parameters.fixed - self._origin) * self._on_link_scale
        self._excuse_boundaries(shifts)
        hazard = parameters.hazard[structure.in_hazard]
        shifts[structure.spans.hazard] = hazard * self._hazard_scales(parameters)
        means = update.evaluation.by_subject("mean")
        for effects, products, limit in self._variances:
            # One subject's effect can run off first, and rounding then ruins its likelihood.
            furthest = (means[:, effects] ** 2 @ np.diag(products)).max()
            spread = (products * parameters.covariance[effects, effects]).sum()
            if spread > limit or furthest > _MOST_DEVIATIONS**2 * limit:
                variances = np.zeros(structure.n_effects)
                variances[effects] = np.diag(parameters.covariance)[effects]
                direction = np.zeros(structure.n_parameters)
                direction[structure.spans.covariance] = np.diag(variances)[
                    structure.covariance.free
                ]
                return direction
        limits = np.full(len(shifts), _LARGE_SHIFT)
        span = structure.spans.hazard
        limits[span][hazard**2 > 4 * update.variances[span]] = _OVERFLOWING_SHIFT
        return shifts if (np.abs(shifts) > limits).any() else None

    def flat_direction(self, update: Update) -> Array | None:
        """Once the score is small, find an axis v of the information with v'Iv < 1 / FLAT."""
        structure, parameters = self.structure, update.evaluation.parameters
        sizes = np.abs(parameters.hazard[structure.in_hazard]) * self._hazard_scales(parameters)
        # An association with an effect of no variance is flat too, but stays moderate; the
        # warning of a singular fit covers it.
        associations = np.eye(len(sizes))[:, structure.is_association & (sizes < 5)]
        level = level_axes(self._problem, boundaries_reached(self._problem, update.evaluation))
        excused = level[structure.spans.fixed], associations
        for span, block, own in zip(structure.spans, update.curvatures, excused, strict=False):
            flat = (block.values < 1 / FLAT) & (((own.T @ block.axes) ** 2).sum(axis=0) < 0.01)
            if flat.any():
                direction = np.zeros(structure.n_parameters)
                direction[span] = block.axes[:, flat.argmax()]
                return direction
        return None


class Singularity(NamedTuple):
    effects: Array  # flags those that take part in a combination of no variance
    rank: int  # of their covariance


def singular_effects(evaluation: Evaluation) -> Singularity:
    """Find the combinations of the random effects that have no variance.

    That is an a with a'Da near zero, or one of whose variance the data explain almost nothing.
    """
    form = evaluation.form
    shares, axes = np.linalg.eigh(
        evaluation.curvatures.information.reliability / evaluation.totals.weight
    )
    unseen = form.inverse_factor.T @ axes[:, shares < _UNRELIABLE]
    lost = form.axes[:, form.deviations**2 < 10 * VARIANCE_FLOOR]
    null = np.abs(np.hstack([unseen, lost]))
    effects = (null > 0.1 * null.max(axis=0, initial=0)).any(axis=1)
    return Singularity(effects, len(effects) - max(unseen.shape[1], lost.shape[1]))
