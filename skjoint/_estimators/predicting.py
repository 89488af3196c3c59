"""The predictions of the joint models."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from skjoint._data.interim import read_interim
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Rows, Visits, read_visits
from skjoint._design.training import read_test_set
from skjoint._estimators.dynamic import DynamicPredictor, Overview
from skjoint._fitting.leakage import warn_if_subjects_are_split
from skjoint._fitting.result import Fit
from skjoint._prediction.asked_curves import asked_curves
from skjoint._prediction.curves import (
    next_event_risk,
    predict_curves,
    predict_effects,
    predict_next_event,
    predict_paths,
    predict_risk,
)
from skjoint._prediction.functions import smooth_functions
from skjoint._prediction.histories import Histories, read_landmarks
from skjoint._prediction.ranking import rank_by_incidence, rank_by_next_event
from skjoint._prediction.restricted_mean import restricted_mean
from skjoint._prediction.times import check_horizon, read_times, step_functions, warn_if_beyond
from skjoint._typing import Array


class JointPredictor(DynamicPredictor):
    """A fitted joint model's predictions, given a subject's history and survival to a landmark."""

    _fit: Fit
    random_state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    @property
    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fit

    def _by_id(self, ids: Array) -> pd.Index:
        return pd.Index(ids, name=self._fitted.specification.schema.id_col)

    def _effects_frame(self, ids: Array, values: Array) -> pd.DataFrame:
        names = self._fitted.specification.effect_names
        return pd.DataFrame(values, self._by_id(ids), names, copy=True)

    def _overview(self) -> Overview:
        fit = self._fitted
        specification = fit.specification
        is_smooth = specification.baseline.is_smooth
        return Overview(specification.schema, specification.cause_names, fit.converged, is_smooth)

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        visits, rows, outcomes = read_test_set(X, y, self._fitted.specification, sample_weight)
        if seen := self._fitted.subjects:
            warn_if_subjects_are_split(seen.ids, seen.digests, visits, outcomes.time)
        return visits, rows, outcomes

    def _histories_at(self, X: Any, chosen: Array, landmark: float | Array) -> Histories:
        visits = self._read(X)[0].of_subjects(chosen)
        return Histories.at(self._fitted, visits, np.full(len(chosen), landmark, float))

    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        histories = self._histories_at(X, chosen, landmark)
        warn_if_beyond(times, histories.follow_up)
        return predict_curves(histories, times, slice(None))

    def _histories(self, X: Any, landmark: Any) -> Histories:
        fit, schema = self._fitted, self._fitted.specification.schema
        visits, _ = read_visits(X, schema)
        landmark = self.landmark if landmark is None else landmark
        return Histories.at(fit, visits, read_landmarks(landmark, visits, schema.id_col))

    def _histories_before(self, X: Any, landmark: Any, horizon: float) -> Histories:
        histories = self._histories(X, landmark)
        check_horizon(horizon, histories.landmarks, histories.visits.ids)
        warn_if_beyond(np.array([horizon]), histories.follow_up)
        return histories

    @property
    def _has_causes(self) -> bool:
        return bool(self._fitted.specification.cause_names)

    def _ranked_code(self, cause: int | str) -> int:
        return 1 if cause == 1 and not self._has_causes else self._code(cause)

    def _risks(self, X: Any, landmark: Any, horizon: float | None, code: int) -> Array:
        if horizon is None:
            histories = self._histories(X, landmark)
            return predict_risk(histories, code) if self._has_causes else next_event_risk(histories)
        histories, times = self._histories_before(X, landmark, horizon), np.array([float(horizon)])
        if not self._has_causes:
            return predict_next_event(histories, times)[:, 0]
        return predict_curves(histories, times, code)[:, 0]

    def _scored_outcomes(self, visits: Visits, outcomes: Outcomes, landmarks: Array) -> Outcomes:
        if self._has_causes:
            return outcomes
        schema, processes = self._fitted.specification.schema, self._fitted.specification.processes
        later = read_interim(visits, schema, processes.states, landmarks, outcomes.time)
        time = outcomes.time.copy()
        np.minimum.at(time, later.subject, later.time)
        event = np.bincount(later.subject, minlength=len(time)).clip(max=1)
        return outcomes._replace(event=event, time=time, left=None)

    def _scoring_landmarks(self, visits: Visits, landmark: Any) -> Array:
        landmark = self._fitted.median_visit_time if landmark is None else landmark
        return read_landmarks(landmark, visits, self._overview().schema.id_col)

    def _ranking(
        self, X: Any, chosen: Array, landmarks: Array, horizon: float | None, code: int
    ) -> Array:
        histories = self._histories_at(X, chosen, landmarks)
        if horizon is not None:
            warn_if_beyond(np.array([horizon]), histories.follow_up)
        if not self._has_causes:
            return rank_by_next_event(histories, horizon)
        return rank_by_incidence(histories, code, horizon)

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

    def _paths(self, X: Any, landmark: Any, times: Any, rows: int | slice) -> Array:
        histories = self._histories(X, landmark)
        axis = histories.fit.unique_times if times is None else read_times(times)
        if times is not None:
            warn_if_beyond(axis, histories.follow_up)
        return predict_paths(histories, axis, rows)

    def predict_expected_events(
        self, X: Any, *, landmark: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> Array:
        r"""Predict the number of recurrent events after the landmark and before the terminal one.

        With history :math:`H(s)` of markers and events up to the landmark :math:`s`, this is

        .. math:: E[N(\min(t, T)) - N(s) \mid T > s, H(s)].

        Parameters
        ----------
        X, landmark, times
            As in :meth:`predict_survival_function`. Events after the landmark are ignored.

        Returns
        -------
        ndarray of shape (n_subjects, n_times)
            The expected counts, which are 0 up to the landmark.
        """
        if not self._fitted.specification.processes.has_frailty:
            raise ValueError("The model has no recurrent event. Fit it with recurrent='column'.")
        return self._paths(X, landmark, times, -1)

    def predict_state_probabilities(
        self, X: Any, *, landmark: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> Array:
        """Predict the chance of being in each state, and of having had each terminal cause.

        Parameters
        ----------
        X, landmark, times
            As in :meth:`predict_survival_function`. Moves after the landmark are ignored.

        Returns
        -------
        ndarray of shape (n_subjects, n_states + n_causes, n_times)
            The second axis is labelled by :attr:`states_` and sums to one. Up to the landmark, a
            subject is shown in the state that it has then. Under the Cox baseline this multiplies
            the matrices I + dA of the hazards' jumps, as the Aalen-Johansen estimate does, so it
            differs slightly from the exp(-A) of a model without states.
        """
        if not self._fitted.specification.processes.states:
            raise ValueError(
                "The model has no states. Fit it with state_col='column', or use "
                "predict_cumulative_incidence."
            )
        return self._paths(X, landmark, times, slice(-1))

    @property
    def states_(self) -> Array:
        """The names of a multi-state model's states, and then of its causes."""
        specification = self._fitted.specification
        if not specification.processes.states:
            raise AttributeError("Only a model fitted with state_col= has states_.")
        return np.array(specification.processes.states + specification.cause_names, dtype=object)

    @property
    def processes_(self) -> Array:
        """The names of the hazards: the causes, by state if any, the moves, the recurrent event."""
        return np.array(self._fitted.specification.processes.names, dtype=object)
