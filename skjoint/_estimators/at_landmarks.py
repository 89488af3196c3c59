"""The public predictions of estimators that are fitted at a few chosen landmarks."""

from copy import copy, deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skjoint._concordance import harrell_concordance
from skjoint._data.frames import as_pandas
from skjoint._data.frequencies import one_subject, quantiles_of_copies
from skjoint._data.targets import Outcomes
from skjoint._data.ties import same_time
from skjoint._data.visits import Visits
from skjoint._design.arguments import cause_index
from skjoint._estimators.dynamic import DynamicPredictor
from skjoint._messages import check_number, few
from skjoint._prediction.asked_curves import asked_curves
from skjoint._prediction.histories import read_landmarks
from skjoint._prediction.times import read_times, step_functions
from skjoint._storage.stored import Stored
from skjoint._typing import Array


class AtLandmarks(DynamicPredictor, Stored, BaseEstimator):
    """A dynamic predictor with the joint models' methods, at the landmarks given to ``fit``."""

    landmark: float | None
    horizon: float | None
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

    def _curves(self, X: Any, landmarks: Array, times: Array, chosen: Array | None = None) -> Array:
        """Return the incidences of the chosen subjects, or of all, each from its own landmark."""
        chosen = np.arange(len(landmarks)) if chosen is None else chosen
        curves = np.empty((len(chosen), 1 + len(self._event_times), len(times)))
        for landmark in np.unique(landmarks[chosen]):
            shares_it = landmarks[chosen] == landmark
            curves[shares_it] = self._incidences(X, chosen[shares_it], landmark, times)
        return curves

    def _code(self, cause: int | str) -> int:
        return 1 + cause_index(cause, self._overview().cause_names)

    def _horizon(self, horizon: float | None, landmark: float, code: int) -> Array:
        """Check a horizon, or take the upper quartile of the cause's later training events."""
        horizon = self.horizon if horizon is None else horizon
        if horizon is None:
            times = self._event_times[code - 1]
            weights = self._event_weights[code - 1] if self._event_weights else np.ones(len(times))
            later = times > landmark
            if not later.any():
                return np.array([landmark], dtype=float)
            copies = weights[later] / one_subject(weights)
            return quantiles_of_copies(times[later], copies, np.array([0.75]), np.ceil)
        check_number("horizon", horizon, -1e300, 1e300)
        if horizon <= landmark:
            raise ValueError(
                f"The horizon ({horizon:g}) must be after the landmark ({landmark:g}). Both are "
                "times on the study's clock."
            )
        return np.array([horizon], dtype=float)

    def _risk_scores(self, X: Any, chosen: Array, landmark: float, code: int) -> Array:
        """Return what ``predict`` gives without a horizon."""
        return self._incidences(X, chosen, landmark, self._horizon(None, landmark, code))[
            :, code, 0
        ]

    def predict(
        self,
        X: Any,
        *,
        landmark: ArrayLike | None = None,
        horizon: float | None = None,
        cause: int | str = 1,
    ) -> Array:
        """Return the probability of the cause in (landmark, horizon], or else a risk score.

        Parameters
        ----------
        X : data frame
            Visits, long or nested. Those after the landmark are ignored.
        landmark : float or array-like of shape (n_subjects,), optional
            Among the fitted landmarks; by default the estimator's own, or the only one.
        horizon : float, optional
            A time on the study's clock; by default the estimator's own. Without one, the scores
            rank subjects who share a landmark.
        cause : int or str, default=1
            The cause, by code or by name.

        Returns
        -------
        ndarray of shape (n_subjects,)
            Higher is worse. Subjects are in order of first appearance.
        """
        landmarks, code = self._landmarks_of(X, landmark), self._code(cause)
        if horizon is not None or self.horizon is not None:
            times = self._horizon(horizon, landmarks.max(), code)
            return self._curves(X, landmarks, times)[:, code, 0]
        scores = np.empty(len(landmarks))
        for one in np.unique(landmarks):
            chosen = np.flatnonzero(landmarks == one)
            scores[chosen] = self._risk_scores(X, chosen, one, code)
        return scores

    def _outcome_curves(
        self, X: Any, as_array: bool, landmark: Any, times: Any, outcomes: int | slice
    ) -> Array:
        landmarks = self._landmarks_of(X, landmark)
        axis = self.unique_times_ if times is None else read_times(times)
        if as_array:
            return self._curves(X, landmarks, axis)[:, outcomes]
        axis = np.union1d(axis, [0])
        values = self._curves(X, landmarks, axis)[:, outcomes]
        if times is None and not self._overview().is_smooth:
            return step_functions(axis, values, np.full(len(landmarks), axis[-1]))
        model, table = copy(self), deepcopy(X)  # the curves outlive a refit, or an edit of X

        def predict(chosen: Array, others: Array) -> Array:
            return model._curves(table, landmarks, others, chosen)[:, outcomes]

        return asked_curves(axis, values, predict, self.unique_times_)

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        cause: int | str | None = None,
    ) -> Array:
        """Predict event-free survival from the landmark, or one cause's cumulative incidence.

        Parameters
        ----------
        X, landmark
            As in :meth:`predict`.
        return_array : bool, default=False
            Whether to return an array instead of step functions.
        times : array-like, optional
            Where to evaluate, on the study's clock; by default ``unique_times_``. Step functions
            hold these times, and compute any earlier one when they are called there.
        cause : int or str, optional
            Return this cause's cumulative incidence instead of survival.

        Returns
        -------
        ndarray
            One step function per subject, or an array of shape (n_subjects, n_times).
        """
        outcome = 0 if cause is None else self._code(cause)
        return self._outcome_curves(X, return_array, landmark, times, outcome)

    def predict_cumulative_incidence(
        self,
        X: Any,
        return_array: bool = True,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        cause: int | str | None = None,
    ) -> Array:
        """Predict survival and every cause's cumulative incidence, which sum to one.

        Parameters
        ----------
        X, landmark, times
            As in :meth:`predict_survival_function`.
        return_array : bool, default=True
            If false, step functions take the place of the last axis.
        cause : int or str, optional
            Return this cause alone, without the second axis.

        Returns
        -------
        ndarray of shape (n_subjects, 1 + n_causes, n_times)
            Survival first, then the causes.
        """
        outcomes = slice(None) if cause is None else self._code(cause)
        return self._outcome_curves(X, return_array, landmark, times, outcomes)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        landmark: float | None = None,
        horizon: float | None = None,
        cause: int | str = 1,
    ) -> float:
        """Return Harrell's concordance of the predicted incidence, among those at risk.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`.
        landmark : float, optional
            By default the estimator's own, or else the middle one of those fitted.
        horizon : float, optional
            By default the estimator's own, or else the upper quartile of the cause's training
            events after the landmark.
        cause : int or str, default=1
            The cause, by code or by name. The others count as censoring.

        Returns
        -------
        float
            From 0 to 1, or NaN, with a warning, if no two subjects can be compared.
        """
        code, outcomes = self._code(cause), self._read_test_set(X, y, sample_weight)[2]
        choices = landmark, self.landmark, self.landmarks_[(len(self.landmarks_) - 1) // 2]
        at = self._fitted_landmark(next(one for one in choices if one is not None))
        times = self._horizon(horizon, at, code)
        chosen = np.flatnonzero(outcomes.surely_at_risk(at) & (outcomes.weights > 0))
        risk = self._incidences(X, chosen, at, times)[:, code, 0] if len(chosen) else np.zeros(0)
        own = outcomes.take(chosen)
        return harrell_concordance(own.event == code, own.time, risk, own.weights, own.earliest)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags
