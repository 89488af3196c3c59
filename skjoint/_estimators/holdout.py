"""Predicting held-out subjects from what was known at a landmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.nested import cut_cells, holds_arrays
from skjoint._data.ties import last_same_time
from skjoint._data.visits import Visits, read_visits
from skjoint._design.arguments import cause_index
from skjoint._design.training import read_test_set
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._prediction.curves import predict_curves
from skjoint._prediction.histories import Histories
from skjoint._prediction.leakage import warn_if_subjects_are_split
from skjoint._prediction.times import warn_if_beyond
from skjoint._typing import Array


class Holdout:
    """A fitted estimator with subjects to test it on. ``y`` has one record per subject."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> None:
        self._transformers, model = unwrap(estimator)
        self.fit, self._X = model._fitted, X
        self._whole = transform(self._transformers, X)
        self._visits, self._rows, outcomes = read_test_set(
            self._whole, y, self.fit.specification, sample_weight
        )
        self._outcomes = outcomes
        self.ids, self.y = self._rows.ids, outcomes.to_target()
        # By subject, and named as the metrics take them.
        self.follow_up: dict[str, Any] = {"entry": outcomes.entry, "sample_weight": outcomes.weight}
        warn_if_subjects_are_split(self.fit, self._visits, self.y["time"])

    def cause_code(self, cause: int | str) -> int:
        return 1 + cause_index(cause, self.fit.specification.cause_names)

    def _known_at(self, landmark: float) -> Visits:
        """Cut the raw table before it is transformed, or a transformer could look ahead."""
        visits, schema = self._visits, self.fit.specification.schema
        if not self._transformers:
            return visits
        frame = as_pandas(self._X)
        if len(frame) != len(self._rows.subject):
            raise ValueError(
                "The Pipeline changes the number of rows, so histories cannot be cut before it."
            )
        landmark = last_same_time(landmark, self._outcomes.scale)
        times = select_columns(as_pandas(self._whole), [schema.time_col])[schema.time_col]
        if holds_arrays(times):
            cut, order = cut_cells(frame, times, landmark), np.arange(len(self.ids))
        else:
            rows = np.sort(visits.up_to(np.full(len(self.ids), landmark)).source)
            cut = _safe_indexing(self._X, rows)
            # Dropping rows can change the order of first appearance.
            order = np.argsort(
                np.argsort(np.unique(self._rows.subject[rows], return_index=True)[1])
            )
        return read_visits(transform(self._transformers, cut), schema)[0].of_subjects(order)

    def risks(self, landmark: float, horizons: Sequence[float], causes: Sequence[int]) -> Array:
        """Return (subjects, causes, horizons) incidences, NaN for those not at risk."""
        risks = np.full((len(self.ids), len(causes), len(horizons)), np.nan)
        at_risk = np.flatnonzero(self._outcomes.at_risk(landmark))
        times = np.array(horizons, dtype=float)
        if len(at_risk):
            visits = self._known_at(landmark).of_subjects(at_risk)
            histories = Histories.at(self.fit, visits, np.full(len(at_risk), float(landmark)))
            warn_if_beyond(times, histories.follow_up)
            risks[at_risk] = predict_curves(histories, times, slice(None))[:, list(causes)]
        return risks
