"""Each marker's expected value over time, on its own scale."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache

import numpy as np

from skjoint._data.columns import is_missing
from skjoint._data.visits import Visits
from skjoint._engine.blocks import Block
from skjoint._engine.standard_form import StandardForm
from skjoint._model.cohort import MarkerData, owners
from skjoint._prediction.histories import Histories
from skjoint._typing import Array


def visits_at(visits: Visits, subject: Array, times: Array, time_col: str) -> Visits:
    """Return new visits, given sorted by subject, each with the covariates last known by then."""
    merged = np.lexsort(
        (np.concatenate([visits.time, times]), np.concatenate([visits.subject, subject]))
    )
    latest = np.empty(len(merged), dtype=int)
    latest[merged] = np.maximum.accumulate(np.where(merged < len(visits.time), merged, 0))
    latest = np.maximum(latest[len(visits.time) :], visits.first[subject])
    columns, everyone = {}, np.arange(len(visits.time))
    for name, column in visits.columns.items():
        known = ~is_missing(column)
        before = np.maximum.accumulate(np.where(known, everyone, -1))[latest]
        after = np.minimum.accumulate(np.where(known, everyone, len(known))[::-1])[::-1][latest]
        fallback = np.where(after <= visits.last[subject], after, latest)
        columns[name] = column[np.where(before >= visits.first[subject], before, fallback)]
    return Visits(visits.ids, subject, times, columns | {time_col: times}, visits.source[latest])


class Trajectories:
    """The markers of some subjects at some times. Quantities run over forecasts, then times."""

    def __init__(self, histories: Histories, times: Array, seed: int | None = None) -> None:
        self._histories, self._times, self._seed = histories, times, seed
        self._rows = lru_cache(maxsize=1)(self._rows_of)
        self._calls: Counter[int] = Counter()  # by block, so that each gets the same numbers

    def _rows_of(self, start: int, stop: int) -> list[MarkerData]:
        n, size, specification = stop - start, len(self._times), self._histories.fit.specification
        own = self._histories.visits.of_subjects(np.arange(start, stop))
        subject, times = owners(np.arange(n + 1) * size), np.tile(self._times, n)
        visits = visits_at(own, subject, times, specification.schema.time_col)
        rows, is_noisy = np.arange(n * size), self._seed is not None
        designs = [marker.planned(visits, rows, is_noisy) for marker in specification.markers]
        if self._histories.plans is None:
            return designs
        plans = self._histories.plans.of_subjects(np.arange(start, stop))
        plans = visits_at(plans, subject, times, specification.schema.time_col)
        return [
            replace(data, given=marker.response.given(plans, rows))
            for marker, data in zip(specification.markers, designs, strict=True)
        ]

    def __call__(self, block: Block, form: StandardForm, effects: Array) -> Array:
        """Return the means at these effects or, given a seed, new measurements around them."""
        start, values = block.subjects.start, []
        self._calls[start] += 1
        rows = self._rows(start, block.subjects.stop)
        for index, (place, data) in enumerate(zip(form.structure.markers, rows, strict=True)):
            at = place.predictors(data, form.parameters.fixed, effects)
            rng = None
            if self._seed is not None:
                rng = np.random.default_rng([self._seed, self._calls[start], index])
            for value in place.family.forecast(at, rng):
                values.append(value.reshape(len(block), len(self._times), -1))
        return np.concatenate(values, axis=1)


def expected_trajectories(histories: Histories, times: Array) -> Array:
    """Return (subjects, forecasts times times) posterior means.

    Only Gaussian markers have effects outside the nodes, and their means are linear in them.
    """
    trajectories, parts = Trajectories(histories, times), []
    size = len(times) * sum(map(len, histories.fit.specification.forecast_names))
    for block, nodes in histories.posteriors(extra_rows=size):
        values = trajectories(block, histories.form, nodes.effects())
        parts.append((values @ nodes.weights[:, :, None])[:, :, 0])
    return histories.assemble(parts)
