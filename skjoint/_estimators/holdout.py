"""Predicting held-out subjects from what was known at a landmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.nested import cut_cells, holds_arrays
from skjoint._data.ties import last_same_time
from skjoint._design.arguments import cause_index
from skjoint._estimators.wrappers import transform, unwrap_predictor
from skjoint._typing import Array


class Subjects:
    """A fitted dynamic predictor, perhaps in a Pipeline or a search, with subjects to predict."""

    _scale = 0.0  # against which noise in the times is judged

    def __init__(self, estimator: Any, X: Any) -> None:
        self._transformers, self.model = unwrap_predictor(estimator)
        self.overview, self._X = self.model._overview(), X
        self.whole = transform(self._transformers, X)

    def known_at(self, chosen: Array, landmark: float) -> tuple[Any, Array]:
        """Return the model's table, and the positions in it of the chosen subjects.

        The raw table is cut before it is transformed, or a transformer could look ahead.
        """
        if not self._transformers:
            return self.whole, chosen
        visits, rows = self.model._read(self.whole)
        frame, time_col = as_pandas(self._X), self.overview.schema.time_col
        if len(frame) != len(rows.subject):
            raise ValueError(
                "The Pipeline changes the number of rows, so histories cannot be cut before it."
            )
        landmark = last_same_time(landmark, self._scale)
        times = select_columns(as_pandas(self.whole), [time_col])[time_col]
        if holds_arrays(times):
            return transform(self._transformers, cut_cells(frame, times, landmark)), chosen
        kept = np.sort(visits.up_to(np.full(len(rows.ids), landmark)).source)
        # Dropping rows can change the order of first appearance.
        order = np.argsort(np.argsort(np.unique(rows.subject[kept], return_index=True)[1]))
        return transform(self._transformers, _safe_indexing(self._X, kept)), order[chosen]

    def incidences(self, chosen: Array, landmark: float, times: Array) -> Array:
        """Return (chosen subjects, 1 + causes, times): survival, then each cause's incidence."""
        return self.model._incidences(*self.known_at(chosen, landmark), landmark, times)


class Holdout(Subjects):
    """Subjects with outcomes to test a predictor on. ``y`` has one record per subject."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> None:
        super().__init__(estimator, X)
        _, rows, outcomes = self.model._read_test_set(self.whole, y, sample_weight)
        self._outcomes, self._scale = outcomes, outcomes.scale
        self.ids, self.y = rows.ids, outcomes.to_target()
        # By subject, and named as the metrics take them.
        self.follow_up: dict[str, Any] = {"entry": outcomes.entry, "sample_weight": outcomes.weight}

    def cause_code(self, cause: int | str) -> int:
        return 1 + cause_index(cause, self.overview.cause_names)

    def risks(self, landmark: float, horizons: Sequence[float], causes: Sequence[int]) -> Array:
        """Return (subjects, causes, horizons) incidences, NaN for those not at risk."""
        risks = np.full((len(self.ids), len(causes), len(horizons)), np.nan)
        at_risk = np.flatnonzero(self._outcomes.at_risk(landmark))
        if len(at_risk):
            times = np.array(horizons, dtype=float)
            risks[at_risk] = self.incidences(at_risk, landmark, times)[:, list(causes)]
        return risks
