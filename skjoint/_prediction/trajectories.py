"""Each marker's expected value over time, on its own scale."""

import numpy as np

from skjoint._data.columns import is_missing
from skjoint._data.visits import Visits
from skjoint._design.markers import Predictor
from skjoint._engine.blocks import Block
from skjoint._engine.standard_form import StandardForm
from skjoint._model.cohort import owners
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
    """The markers of some subjects at some times. Quantities run over markers, then times."""

    def __init__(self, histories: Histories, times: Array, seed: int | None = None) -> None:
        self._histories, self._times, self._seed = histories, times, seed
        self._specification = histories.fit.specification
        self._block: Block | None = None
        self._calls = 0

    def _prepare(self, block: Block) -> None:
        n, size = len(block), len(self._times)
        own = self._histories.visits.of_subjects(
            np.arange(block.subjects.start, block.subjects.stop)
        )
        subject, times = owners(np.arange(n + 1) * size), np.tile(self._times, n)
        visits = visits_at(own, subject, times, self._specification.schema.time_col)

        def designs(predictor: Predictor) -> list[Array]:
            return [
                part.reshape(n, size, part.shape[1])
                for part in predictor.arrays(visits, np.arange(n * size))
            ]

        noisy = self._seed is not None
        self._designs = [
            (designs(marker.mean), designs(marker.dispersion) if noisy else [])
            for marker in self._specification.markers
        ]
        self._block, self._calls = block, 0

    def __call__(self, block: Block, form: StandardForm, effects: Array) -> Array:
        """Return the means at these effects or, given a seed, new measurements around them."""
        if block is not self._block:
            self._prepare(block)
        fixed = form.parameters.fixed
        values: list[Array] = []
        self._calls += 1
        for place, ((x, z), spread) in zip(form.structure.markers, self._designs, strict=True):
            value = place.family.mean(
                (x @ fixed[place.mean])[:, :, None] + z @ effects[:, place.mean_effects]
            )
            if self._seed is not None:
                w, v = spread
                zeta = (w @ fixed[place.dispersion])[:, :, None] + v @ effects[
                    :, place.dispersion_effects
                ]
                rng = np.random.default_rng([self._seed, self._calls, len(values)])
                value = place.family.sample(rng, value, zeta)
            values.append(value)
        return np.concatenate(values, axis=1)


def expected_trajectories(histories: Histories, times: Array) -> Array:
    """Return (subjects, markers times times) posterior means.

    Only Gaussian markers have effects outside the nodes, and their means are linear in them.
    """
    trajectories, parts = Trajectories(histories, times), []
    size = len(times) * len(histories.fit.specification.markers)
    for block, posterior in histories.posteriors(extra_rows=size):
        values = trajectories(block, posterior.form, posterior.effects_at_nodes())
        parts.append((values @ posterior.weighted.weights[:, :, None])[:, :, 0])
    return histories.assemble(parts)
