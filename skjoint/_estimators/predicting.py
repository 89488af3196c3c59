"""The estimators' dynamic predictions and score."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._concordance import harrell_concordance
from skjoint._data.visits import read_visits
from skjoint._design.arguments import cause_index
from skjoint._design.training import read_test_set
from skjoint._estimators.fitted import FittedMixin
from skjoint._messages import check_number, subjects
from skjoint._prediction.asked_curves import asked_curves
from skjoint._prediction.curves import predict_curves, predict_effects, predict_risk
from skjoint._prediction.functions import smooth_functions
from skjoint._prediction.histories import Histories, read_landmarks
from skjoint._prediction.leakage import warn_if_subjects_are_split
from skjoint._prediction.ranking import rank_by_incidence
from skjoint._prediction.restricted_mean import restricted_mean
from skjoint._prediction.times import read_times, step_functions, warn_if_beyond
from skjoint._typing import Array


class PredictionMixin(FittedMixin):
    """Predictions given a subject's history, and its survival, up to a landmark."""

    def _histories(self, X: Any, landmark: Any) -> Histories:
        fit, schema = self._fitted, self._fitted.specification.schema
        visits, _ = read_visits(X, schema)
        landmark = self.landmark if landmark is None else landmark
        return Histories.at(fit, visits, read_landmarks(landmark, visits, schema.id_col))

    def _histories_before(self, X: Any, landmark: Any, horizon: float) -> Histories:
        check_number("horizon", horizon, -1e300, 1e300)
        histories = self._histories(X, landmark)
        if (late := histories.landmarks >= horizon).any():
            raise ValueError(
                f"The horizon ({horizon:g}) is not after the landmark of "
                f"{subjects(histories.visits.ids[late])}. Both are times on the study's clock: "
                "give a later horizon or an earlier landmark."
            )
        warn_if_beyond(np.array([horizon]), histories.follow_up)
        return histories

    def _outcome(self, cause: int | str | None) -> int:
        """Return a cause's code, or 0 for any cause."""
        names = self._fitted.specification.cause_names
        return 0 if cause is None else 1 + cause_index(cause, names)

    def _curves(
        self,
        X: Any,
        as_array: bool,
        landmark: Any,
        times: Any,
        outcomes: int | slice,
        hazard: bool = False,
    ) -> Array:
        histories = self._histories(X, landmark)
        axis = histories.fit.unique_times if times is None else read_times(times)
        if times is not None:
            warn_if_beyond(axis, histories.follow_up)
        elif landmark is not None:
            warn_if_beyond(histories.cohort.end, histories.follow_up.max(keepdims=True))
        if as_array:
            return predict_curves(histories, axis, outcomes, hazard)
        axis = np.union1d(axis, [0])
        if histories.fit.specification.smooth:
            return smooth_functions(histories, axis, outcomes, hazard)
        values = predict_curves(histories, axis, outcomes, hazard)
        if times is None:
            return step_functions(axis, values, histories.follow_up)
        positions = np.argsort(histories.order)

        def predict(subjects: Array, others: Array) -> Array:
            some = histories.take(positions[subjects])
            warn_if_beyond(others, some.follow_up)
            return predict_curves(some, others, outcomes, hazard)

        return asked_curves(axis, values, predict, histories.fit.unique_times)

    def predict(
        self,
        X: Any,
        *,
        landmark: ArrayLike | None = None,
        horizon: float | None = None,
        cause: int | str = 1,
    ) -> Array:
        """Return the probability of a cause by the horizon or, without one, a risk score.

        The score is the expected log relative hazard at the landmark. In a multi-state model it is
        for the cause from the subject's state at the landmark, and includes the log of that
        hazard's total baseline, so that states can be compared.

        Parameters
        ----------
        X : data frame
            Visits, long or nested. No outcome is needed, and visits after the landmark are ignored.
        landmark : float or array-like of shape (n_subjects,), optional
            The time of prediction; a Series or dict is matched by id. By default the estimator's
            own, or else each subject's last visit.
        horizon : float, optional
            The end of the window (landmark, horizon], on the study's clock. It must be after every
            landmark. By default the estimator's own.
        cause : int or str, default=1
            The cause, by code or by name.

        Returns
        -------
        ndarray of shape (n_subjects,)
            Higher is worse. Subjects are in order of first appearance.
        """
        position = cause_index(cause, self._fitted.specification.cause_names)
        horizon = self.horizon if horizon is None else horizon
        if horizon is None:
            return predict_risk(self._histories(X, landmark), position)
        histories = self._histories_before(X, landmark, horizon)
        return predict_curves(histories, np.array([float(horizon)]), position + 1)[:, 0]

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        cause: int | str | None = None,
    ) -> Array:
        r"""Predict event-free survival, or one cause's cumulative incidence.

        With history :math:`Y(s)` up to the landmark :math:`s`, these are

        .. math:: P(T > t \mid T > s, Y(s)) \quad\text{and}\quad
                  P(T \le t, \text{cause } c \mid T > s, Y(s)),

        averaged over the posterior of the random effects. Up to the landmark they are 1 and 0.

        Parameters
        ----------
        X : data frame
            Visits, as in :meth:`predict`.
        return_array : bool, default=False
            Whether to return an array instead of step functions.
        landmark : float or array-like of shape (n_subjects,), optional
            As in :meth:`predict`.
        times : array-like, optional
            Where to evaluate, on the study's clock; by default :attr:`unique_times_`. A function
            holds these as its ``x``, and computes the right value if it is called between them.
        cause : int or str, optional
            Return this cause's cumulative incidence instead of survival.

        Returns
        -------
        ndarray
            One :class:`sksurv.functions.StepFunction` per subject, or an array of shape
            (n_subjects, n_times).
        """
        return self._curves(X, return_array, landmark, times, self._outcome(cause))

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        cause: int | str | None = None,
    ) -> Array:
        """Predict the cumulative hazard from the landmark: minus the log of predicted survival.

        Parameters
        ----------
        X, return_array, landmark, times
            As in :meth:`predict_survival_function`.
        cause : int or str, optional
            Return this cause's part. The parts add up to the whole.

        Returns
        -------
        ndarray
            One step function per subject, or an array of shape (n_subjects, n_times).
        """
        return self._curves(X, return_array, landmark, times, self._outcome(cause), hazard=True)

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
        outcomes = slice(None) if cause is None else self._outcome(cause)
        return self._curves(X, return_array, landmark, times, outcomes)

    def predict_restricted_mean(
        self, X: Any, *, landmark: ArrayLike | None = None, horizon: float | None = None
    ) -> Array:
        r"""Predict the expected event-free time between the landmark and the horizon.

        With landmark :math:`s` and horizon :math:`h`, this is

        .. math:: \int_s^h P(T > t \mid T > s, Y(s)) \, dt.

        Parameters
        ----------
        X, landmark
            As in :meth:`predict`.
        horizon : float, optional
            The end of the window, on the study's clock. It must be after every landmark. By default
            the estimator's own.

        Returns
        -------
        ndarray of shape (n_subjects,)
            From 0 to the length of the window, in the units of time.
        """
        horizon = self.horizon if horizon is None else horizon
        if horizon is None:
            raise TypeError("predict_restricted_mean needs horizon=, here or on the estimator.")
        return restricted_mean(self._histories_before(X, landmark, horizon), float(horizon))

    def predict_random_effects(self, X: Any, *, landmark: ArrayLike | None = None) -> pd.DataFrame:
        """Return the posterior of the random effects, given history and survival to the landmark.

        Parameters
        ----------
        X, landmark
            As in :meth:`predict`.

        Returns
        -------
        DataFrame
            Indexed by id. ``frame["mean"]`` and ``frame["sd"]`` each have a column per effect.
        """
        histories = self._histories(X, landmark)
        frames = [self._effects_frame(histories.ids, part) for part in predict_effects(histories)]
        return pd.concat(frames, axis=1, keys=["mean", "sd"])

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

        Subjects are ranked by their probability of the cause between the landmark and the horizon.
        All later follow-up is compared, and other causes count as censoring. Only those who have
        entered by the landmark are scored. With interval censoring, a subject must be known to be
        event-free at the landmark, and a pair counts only if its order is certain.

        ``Pipeline.score`` transforms every row before the model cuts the histories, so a step that
        looks across a subject's rows sees the future. The scorers of :mod:`skjoint.metrics` cut
        first.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`. A pair counts for the product of its weights.
        landmark : float, optional
            By default the estimator's own, or else the median visit time seen by :meth:`fit`: a
            full history would give the outcome away.
        horizon : float, optional
            By default the estimator's own, or else the upper quartile of the cause's training
            events after the landmark. Equal incidences, as at 0 or 1, are ordered by those at other
            times, then by the risk score.
        cause : int or str, default=1
            The cause, by code or by name.

        Returns
        -------
        float
            From 0 to 1, or NaN, with a warning, if no two subjects can be compared.
        """
        fit, schema = self._fitted, self._fitted.specification.schema
        position = cause_index(cause, fit.specification.cause_names)
        visits, _, outcomes = read_test_set(X, y, fit.specification, sample_weight)
        warn_if_subjects_are_split(fit, visits, outcomes.time)
        choices = landmark, self.landmark, fit.median_visit_time
        landmarks = read_landmarks(next(c for c in choices if c is not None), visits, schema.id_col)
        horizon = self.horizon if horizon is None else horizon
        if horizon is not None:
            check_number("horizon", horizon, -1e300, 1e300)
            if horizon <= landmarks.max():
                raise ValueError(
                    f"The horizon ({horizon:g}) must be after the landmark ({landmarks.max():g}). "
                    "Both are times on the study's clock."
                )
        at_risk = np.flatnonzero(outcomes.surely_at_risk(landmarks) & (outcomes.weights > 0))
        risk = np.zeros(0)
        if len(at_risk):
            histories = Histories.at(fit, visits.of_subjects(at_risk), landmarks[at_risk])
            if horizon is not None:
                warn_if_beyond(np.array([horizon]), histories.follow_up)
            risk = rank_by_incidence(histories, position, horizon)
        scored = outcomes.take(at_risk)
        is_case = scored.event == position + 1
        return harrell_concordance(is_case, scored.time, risk, scored.weights, scored.earliest)
