"""Each marker's expected value over time, on its own scale."""

from collections import Counter
from functools import lru_cache

import numpy as np

from skjoint._data.visits import Visits
from skjoint._engine.likelihood.blocks import Block
from skjoint._engine.likelihood.posterior import Posterior
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._model.cohort import MarkerData, owners
from skjoint._prediction.histories import Histories
from skjoint._prediction.planned import latest_rows, planned_data, planned_given, visits_like
from skjoint._prediction.rules import prediction_rules, reserve_rules, widest_spread
from skjoint._typing import Array


def visits_at(visits: Visits, subject: Array, times: Array, time_col: str) -> Visits:
    """Return new visits, given sorted by subject, each with the covariates last known by then."""
    return visits_like(visits, latest_rows(visits, subject, times), times, time_col)


def visits_on_grid(visits: Visits, times: Array, time_col: str) -> Visits:
    """Return a new visit of every subject at each of these times."""
    n = len(visits.ids)
    return visits_at(visits, owners(np.arange(n + 1) * len(times)), np.tile(times, n), time_col)


class Trajectories:
    """The markers of some subjects. Quantities run over forecasts, then their marker's times."""

    def __init__(
        self, histories: Histories, times: dict[int, Array], seed: int | None = None
    ) -> None:
        self._histories = histories
        self._times = times  # by the position of each marker that is wanted
        self._seed = seed
        self._rows = lru_cache(maxsize=1)(self._rows_of)
        self._calls: Counter[int] = Counter()  # by block, so that each gets the same numbers

    def _rows_of(self, start: int, stop: int) -> dict[int, MarkerData]:
        histories = self._histories
        specification = histories.fit.specification
        time_col = specification.schema.time_col
        own = histories.visits.of_subjects(np.arange(start, stop))
        plans = histories.plans.of_subjects(np.arange(start, stop)) if histories.plans else own
        is_noisy = self._seed is not None
        rows = {}
        for index, times in self._times.items():
            marker = specification.markers[index]
            planned = visits_on_grid(own, times, time_col)
            given = planned_given(marker.response, plans, planned, time_col, is_noisy)
            rows[index] = planned_data(marker, planned, given, is_noisy)
        return rows

    def __call__(self, block: Block, form: StandardForm, effects: Array) -> Array:
        """Return the means at these effects or, given a seed, new measurements around them."""
        start, values = block.subjects.start, []
        self._calls[start] += 1
        for index, data in self._rows(start, block.subjects.stop).items():
            place = form.structure.markers[index]
            at = place.predictors(data, form.parameters.fixed, effects)
            rng = None
            if self._seed is not None:
                rng = np.random.default_rng([self._seed, self._calls[start], index])
            for value in place.family.forecast(at, rng):
                values.append(value.reshape(len(block), len(self._times[index]), -1))
        return np.concatenate(values, axis=1)

    def spreads(self, block: Block, posterior: Posterior) -> Array:
        """Return the posterior deviation of the log odds behind each quantity, or 0 without any."""
        names, values = self._histories.fit.specification.forecast_names, []
        for index, data in self._rows(block.subjects.start, block.subjects.stop).items():
            place = posterior.placed.form.structure.markers[index]
            design = data.mean_random.reshape(len(block), len(self._times[index]), -1)
            covariance = posterior.covariance[:, place.mean_effects, place.mean_effects]
            variances = np.abs((design @ covariance * design).sum(axis=2))
            values += [np.sqrt(variances) * place.family.is_bounded] * len(names[index])
        return np.concatenate(values, axis=1)


def expected_trajectories(histories: Histories, times: dict[int, Array]) -> Array:
    """Return (subjects, quantities) posterior means, in the order of ``Trajectories``.

    Only Gaussian markers have effects outside the nodes, and their means are linear in them. Each
    mean comes from the first rule that can follow it, whatever else is asked for.
    """
    names = histories.fit.specification.forecast_names
    size = sum(len(own) * len(names[index]) for index, own in times.items())
    dimensions = quadrature_dimensions(histories.form.structure)
    means = np.empty((len(histories.order), size))
    is_open = np.ones(means.shape, dtype=bool)
    for level, rule in enumerate([prediction_rules(dimensions)[-1], *reserve_rules(dimensions)]):
        if not len(pending := np.flatnonzero(is_open.any(axis=1))):
            break
        some = histories.take(pending) if level else histories
        trajectories = Trajectories(some, times)
        for block, nodes in some.posteriors(size, rule):
            values = trajectories(block, some.form, nodes.effects()) @ nodes.weights[:, :, None]
            rows = pending[block.subjects]
            means[rows] = np.where(is_open[rows], values[:, :, 0], means[rows])
            spreads = trajectories.spreads(block, nodes.posterior)
            is_open[rows] &= spreads > widest_spread(dimensions, level)
    return histories.assemble([means])
