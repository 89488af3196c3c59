"""Finding the dispersions and shapes that have run to where a family becomes a simpler one.

The likelihood levels off on the way, so the climb ends by itself at some large value. That is
a maximum like any other, and no divergence: only that value and its standard error mean nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._model.cohort import MarkerData
from skjoint._model.families import Boundary
from skjoint._model.structure import MarkerStructure, size_of
from skjoint._typing import Array

# Less information than this is a standard error above 10 for the log of a quantity such as the
# share of extra zeros, which is then within a tenth of a standard error of zero.
_NO_INFORMATION = 1e-2
_UNMOVED = 0.05  # a row's share of the largest change that a direction makes in a predictor


class Reached(NamedTuple):
    """A boundary that a marker's estimates have reached."""

    marker: int
    boundary: Boundary
    axes: Array  # (parameters, directions) along which nothing changes any more; orthonormal
    share: float  # of the marker's measurements that these directions concern


def boundary_predictors(
    marker: MarkerStructure, data: MarkerData
) -> Iterator[tuple[Boundary, int, slice, Array]]:
    """Yield each boundary with its predictor's number, its coefficients' place and its design."""
    family = marker.family
    for boundary in family.boundaries:
        if boundary.block == "dispersion":
            yield boundary, 1, marker.dispersion, data.dispersion_fixed
        else:
            (design,) = family.shape_designs(data.y, size_of(marker.shape))
            yield boundary, 1 + family.has_dispersion, marker.shape, design


def boundaries_reached(problem: Problem, evaluation: Evaluation) -> list[Reached]:
    """Find where the measurements' scores have vanished, on the side of a simpler family."""
    structure, fixed, found = problem.structure, evaluation.parameters.fixed, []
    pairs = zip(structure.markers, problem.cohort.markers, strict=True)
    for number, (marker, data) in enumerate(pairs):
        if not marker.family.boundaries:
            continue
        at = marker.predictors(data, fixed, evaluation.by_subject("mean"))
        slopes = marker.family.evaluate(data.y, at)[1]
        weights = problem.cohort.prior_weights[data.subject]
        for boundary, predictor, span, design in boundary_predictors(marker, data):
            squares = np.nan_to_num(weights * slopes[predictor] ** 2, nan=1.0, posinf=1.0)
            values, axes = np.linalg.eigh((design.T * squares) @ design)
            axes = axes[:, values < _NO_INFORMATION]
            moves = np.linalg.norm(design @ axes, axis=1)
            moved = moves > _UNMOVED * moves.max()
            if moved.any() and (boundary.side * design[moved] @ fixed[span] > 0).all():
                whole = np.zeros((structure.n_parameters, axes.shape[1]))
                whole[span] = axes
                share = 1.0 if axes.shape[1] == design.shape[1] else float(moved.mean())
                found.append(Reached(number, boundary, whole, share))
    return found


def level_axes(problem: Problem, reached: list[Reached]) -> Array:
    """Put all the boundaries' directions side by side."""
    return np.hstack([np.zeros((problem.structure.n_parameters, 0)), *(r.axes for r in reached)])
