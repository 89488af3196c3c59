"""Predicting held-out subjects from what was known at a landmark."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.nested import cut_cells, holds_arrays
from skjoint._data.reordering import Reordering, cell_times, row_times
from skjoint._data.targets import Outcomes
from skjoint._data.ties import last_same_time
from skjoint._data.visits import Rows, Visits
from skjoint._estimators.wrappers import follow_subjects, transform, unwrap_predictor
from skjoint._typing import Array


def _is_cut_from(cut: Visits, whole: Visits, landmark: float) -> bool:
    """Say whether these are the visits up to the landmark, or else those at the first time."""
    kept = whole.time <= np.maximum(whole.time[whole.first], landmark)[whole.subject]
    return np.array_equal(cut.subject, whole.subject[kept]) and np.allclose(
        cut.time, whole.time[kept], rtol=1e-6, atol=1e-9 * np.abs(whole.time).max()
    )


class NewSubjects:
    """A fitted dynamic predictor, perhaps in a Pipeline or a search, with subjects to predict.

    They are numbered by first appearance in X, whatever a Pipeline's steps do to its rows.
    """

    _scale = 0.0  # against which noise in the times is judged

    def __init__(self, estimator: Any, X: Any) -> None:
        self._transformers, self.model = unwrap_predictor(estimator)
        self.overview = self.model._overview()
        self._X = X
        self.whole = transform(self._transformers, X)
        self._moved = None
        if self._transformers:
            self._visits, rows = self.model._read(self.whole)
            self._moved = Reordering.of(as_pandas(X), rows)

    def _in_order(self, visits: Visits, rows: Rows) -> tuple[Visits, Rows]:
        if self._moved is None:
            return visits, rows
        return visits.of_subjects(self._moved.positions), self._moved.before

    def read(self) -> tuple[Visits, Rows]:
        """Return the visits as the model sees them, and the rows of X."""
        return self._in_order(*self.model._read(self.whole))

    def read_test_set(self, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        """Return the same with the outcomes, from y and weights that go with X."""
        if self._moved is None:
            return self.model._read_test_set(self.whole, y, sample_weight)
        followed = follow_subjects(self._moved, y, sample_weight)
        visits, rows, outcomes = self.model._read_test_set(self.whole, *followed)
        return *self._in_order(visits, rows), outcomes.take(self._moved.positions)

    def _cuts(self, moved: Reordering, landmark: float) -> Iterator[tuple[Any, Array]]:
        """Yield X as it may have been at the landmark, with the subject of each of its rows."""
        frame = as_pandas(self._X)
        time_col = self.overview.schema.time_col
        times = select_columns(as_pandas(self.whole), [time_col])[time_col]
        subject = moved.before.subject
        if holds_arrays(times):
            for cells in cell_times(frame, moved, times, time_col):
                yield cut_cells(frame, cells, landmark), subject
            return
        for time in row_times(frame, moved, times, time_col):
            first = pd.Series(time).groupby(subject).transform("min").to_numpy()
            kept = np.flatnonzero((time <= np.maximum(first, landmark)) & (subject >= 0))
            yield _safe_indexing(self._X, kept), subject[kept]

    def known_at(self, chosen: Array, landmark: float) -> tuple[Any, Array]:
        """Return the model's table, and the positions in it of the chosen subjects.

        The raw table is cut before it is transformed, or a transformer could look ahead. Only the
        transformed table need have the model's times, so a cut counts once it is seen to be right.
        """
        if not self._transformers:
            return self.whole, chosen
        moved = self._moved
        if moved is None or len(moved.before.subject) != len(moved.after.subject):
            raise ValueError(
                "The Pipeline changes the number of rows, so histories cannot be cut before it."
            )
        landmark = last_same_time(landmark, self._scale)
        whole = self._visits.of_subjects(moved.positions)
        for raw, subject in self._cuts(moved, landmark):
            table = transform(self._transformers, raw)
            visits, rows = self.model._read(table)
            again = Reordering.of(as_pandas(raw), rows)
            if again is None or len(rows.ids) != len(whole.ids):
                continue
            # Dropping rows can change the order of first appearance.
            positions = np.zeros(len(whole.ids), dtype=int)
            positions[subject[subject >= 0]] = again.positions[again.before.subject[subject >= 0]]
            # Cells that were moved to other subjects are cut by their own times.
            if rows.has_moved_cells or _is_cut_from(visits.of_subjects(positions), whole, landmark):
                return table, positions[chosen]
        raise ValueError(
            "The rows of X cannot be matched with those that the Pipeline makes of them, so "
            "histories cannot be cut before it. Sort the rows and compute the times beforehand."
        )

    def incidences(self, chosen: Array, landmark: float, times: Array) -> Array:
        """Return (chosen subjects, 1 + causes, times): survival, then each cause's incidence."""
        return self.model._incidences(*self.known_at(chosen, landmark), landmark, times)


class Holdout(NewSubjects):
    """Subjects with outcomes to test a predictor on. ``y`` has one record per subject."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> None:
        super().__init__(estimator, X)
        _, rows, outcomes = self.read_test_set(y, sample_weight)
        self._outcomes, self._scale = outcomes, outcomes.scale
        self.ids = rows.ids
        self.y = outcomes.to_target()
        # By subject, and named as the metrics take them.
        self.follow_up: dict[str, Any] = {"entry": outcomes.entry, "sample_weight": outcomes.weight}

    def risks(self, landmark: float, horizons: Sequence[float], causes: Sequence[int]) -> Array:
        """Return (subjects, causes, horizons) incidences, NaN for those not at risk."""
        risks = np.full((len(self.ids), len(causes), len(horizons)), np.nan)
        at_risk = np.flatnonzero(self._outcomes.at_risk(landmark))
        if len(at_risk):
            times = np.array(horizons, dtype=float)
            risks[at_risk] = self.incidences(at_risk, landmark, times)[:, list(causes)]
        return risks
