"""Fitting one marker's mixed model, without the events or the other markers."""

import numpy as np

from skjoint._design.associations.separate import MixedFit
from skjoint._design.markers import Marker, measured_rows
from skjoint._design.specification import covariance_pattern, place_markers
from skjoint._design.training import TrainingSet
from skjoint._engine.likelihood.evaluation import Problem
from skjoint._engine.optimise.ascent import Breakdown
from skjoint._engine.optimise.exact import fit_by_rules
from skjoint._engine.optimise.ladder import default_rules
from skjoint._engine.optimise.progress import Run
from skjoint._model.baselines import Breslow
from skjoint._model.cohort import Cohort, Events, HazardPoints, Intervals
from skjoint._model.structure import Structure, size_of
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import EventCounts

_ITERATIONS, _TOLERANCE = 60, 0.01  # the result only places knots and sets scales


def fit_alone(marker: Marker, training: TrainingSet) -> MixedFit:
    """Run the engine with one event for everyone at time 1, on which nothing depends."""
    visits, weights = training.visits, training.outcomes.weights
    data = marker.data(visits, measured_rows(marker.response.expression, visits, training.limits))
    offsets, ones = np.arange(len(weights) + 1), np.ones(len(weights))
    first, nothing = np.zeros(len(weights), dtype=int), np.zeros((1, 0, 1))
    cohort = Cohort(
        [data],
        Intervals(offsets, 0 * ones, ones, first),
        Events(offsets, offsets[:-1], ones, first),
        weights / weights.mean(),
        lambda interval, times: HazardPoints(nothing, nothing, nothing),
    )
    (place,) = place_markers([marker])
    n_fixed, n_effects = size_of(place.fixed), size_of(place.effects)
    structure = Structure(
        [place],
        np.zeros((0, 0, n_fixed)),
        np.zeros((0, 0, n_effects)),
        np.zeros((1, 0), dtype=bool),
        covariance_pattern([marker], np.zeros(n_effects)),
        varies_in_time=False,
    )
    baseline = Breslow.of(EventCounts.of(cohort, 1, 1))
    grid = TimeGrid.coarse(baseline.slots, varies_in_time=False)
    problem = Problem(cohort, structure, baseline, grid, single=True)
    try:
        with np.errstate(all="ignore"):
            found = fit_by_rules(Run(problem, _ITERATIONS), default_rules(problem), _TOLERANCE)
    except Breakdown:
        raise ValueError(
            f"The likelihood of {marker.name} overflows at the starting values. Look for extreme "
            "values in it and its covariates, or transform them."
        ) from None
    return MixedFit(found.parameters.fixed, found.parameters.covariance, found.by_subject("mean"))
