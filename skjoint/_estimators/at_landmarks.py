"""What is shared by the predictors that are fitted at a few chosen landmarks."""

from copy import copy, deepcopy
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skjoint._data.frames import as_pandas
from skjoint._data.targets import Outcomes
from skjoint._data.ties import same_time
from skjoint._data.visits import Visits
from skjoint._estimators.dynamic import DynamicPredictor
from skjoint._messages import few
from skjoint._prediction.asked_curves import asked_curves
from skjoint._prediction.histories import read_landmarks
from skjoint._prediction.ranking import event_quantiles
from skjoint._prediction.times import check_horizon, read_times, step_functions
from skjoint._typing import Array


class AtLandmarks(DynamicPredictor):
    """A dynamic predictor with the joint models' methods, at the landmarks given to ``fit``."""

    landmarks_: Array
    unique_times_: Array
    _event_times: list[Array]  # of the training set, by cause
    _event_weights: list[Array] | None = None  # theirs, unless stored before they were kept

    def _describe_training(
        self, X: Any, outcomes: Outcomes, landmarks: Array, n_causes: int
    ) -> dict[str, Any]:
        """Return the fitted attributes that every subclass has."""
        seen = outcomes.take(outcomes.weights > 0)
        by_cause = [seen.take(seen.event == code) for code in range(1, n_causes + 1)]
        names = np.array([str(name) for name in as_pandas(X).columns], dtype=object)
        return {
            "landmarks_": landmarks,
            "unique_times_": np.unique(seen.time),
            "_event_times": [own.time for own in by_cause],
            "_event_weights": [own.weights for own in by_cause],
            "feature_names_in_": names,
            "n_features_in_": len(names),
        }

    def _fitted_landmark(self, landmark: float) -> float:
        """Return the fitted landmark that this one is, give or take noise."""
        matches = self.landmarks_[same_time(self.landmarks_, landmark, 0.0)]
        if not len(matches):
            raise ValueError(
                f"This {type(self).__name__} was fitted at the landmarks {few(self.landmarks_)}, "
                f"and cannot predict at {landmark:g}. Add that time to landmarks= and fit again."
            )
        return float(matches[0])

    def _landmarks_of(self, X: Any, landmark: Any) -> Array:
        """Return each subject's landmark."""
        check_is_fitted(self)
        landmark = self.landmark if landmark is None else landmark
        if landmark is None and len(self.landmarks_) > 1:
            raise ValueError(f"Give landmark=, as one of {few(self.landmarks_)}.")
        landmark = self.landmarks_[0] if landmark is None else landmark
        visits = self._read(X)[0]
        landmarks = read_landmarks(landmark, visits, self._id_column())
        self._check_new_subjects(visits, landmarks)
        return landmarks

    def _check_new_subjects(self, visits: Visits, landmarks: Array) -> None:
        """Refuse what is a mistake in a prediction, though chance may put it in a test fold."""

    def _from_own_landmarks(
        self, X: Any, landmarks: Array, times: Array, chosen: Array | None = None
    ) -> Array:
        """Return the incidences of the chosen subjects, or of all, each from its own landmark."""
        chosen = np.arange(len(landmarks)) if chosen is None else chosen
        curves = np.empty((len(chosen), 1 + len(self._event_times), len(times)))
        for landmark in np.unique(landmarks[chosen]):
            shares_it = landmarks[chosen] == landmark
            curves[shares_it] = self._incidences(X, chosen[shares_it], landmark, times)
        return curves

    def _usual_horizon(self, landmark: float, code: int) -> float:
        """Return the upper quartile of the cause's training events after the landmark."""
        times = self._event_times[code - 1]
        weights = self._event_weights[code - 1] if self._event_weights else np.ones(len(times))
        return float(event_quantiles(times, weights, landmark, np.array([0.75]))[0])

    def _scoring_landmarks(self, visits: Visits, landmark: Any) -> Array:
        middle = self.landmarks_[(len(self.landmarks_) - 1) // 2]
        return np.full(
            len(visits.ids), self._fitted_landmark(middle if landmark is None else landmark)
        )

    def _ranking(
        self, X: Any, chosen: Array, landmarks: Array, horizon: float | None, code: int
    ) -> Array:
        horizon = self._usual_horizon(landmarks[0], code) if horizon is None else horizon
        return self._incidences(X, chosen, landmarks[0], np.array([horizon], float))[:, code, 0]

    def _risk_scores(self, X: Any, chosen: Array, landmark: float, code: int) -> Array:
        """Return what ``predict`` gives without a horizon."""
        return self._ranking(X, chosen, np.array([landmark]), None, code)

    def _risks(self, X: Any, landmark: Any, horizon: float | None, code: int) -> Array:
        landmarks = self._landmarks_of(X, landmark)
        if horizon is not None:
            check_horizon(horizon, landmarks)
            return self._from_own_landmarks(X, landmarks, np.array([horizon], float))[:, code, 0]
        scores = np.empty(len(landmarks))
        for one in np.unique(landmarks):
            chosen = np.flatnonzero(landmarks == one)
            scores[chosen] = self._risk_scores(X, chosen, one, code)
        return scores

    def _curves(
        self, X: Any, as_array: bool, landmark: Any, times: Any, outcomes: int | slice
    ) -> Array:
        landmarks = self._landmarks_of(X, landmark)
        axis = self.unique_times_ if times is None else read_times(times)
        if as_array:
            return self._from_own_landmarks(X, landmarks, axis)[:, outcomes]
        axis = np.union1d(axis, [0])
        values = self._from_own_landmarks(X, landmarks, axis)[:, outcomes]
        if times is None and not self._overview().is_smooth:
            return step_functions(axis, values, np.full(len(landmarks), axis[-1]))
        model, table = copy(self), deepcopy(X)  # the curves outlive a refit, or an edit of X

        def predict(chosen: Array, others: Array) -> Array:
            return model._from_own_landmarks(table, landmarks, others, chosen)[:, outcomes]

        return asked_curves(axis, values, predict, self.unique_times_)
