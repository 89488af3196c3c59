"""The one base of every predictor: its public methods, and what scorers and searches ask of it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from skjoint._concordance import harrell_concordance
from skjoint._data.causes import cause_code
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Rows, Schema, Visits, read_visits
from skjoint._prediction.times import check_horizon
from skjoint._storage.stored import Stored
from skjoint._typing import Array


class Overview(NamedTuple):
    """What a fitted predictor says about itself."""

    schema: Schema
    cause_names: list[str]
    converged: bool
    is_smooth: bool = False  # whether its curves change between the training events


class DynamicPredictor(Stored, BaseEstimator, ABC):
    """An estimator that turns histories up to a landmark into cumulative incidences."""

    landmark: float | None
    horizon: float | None = None  # for a subclass whose constructor was written without it

    @abstractmethod
    def _id_column(self) -> str:
        """Return the column that names the subject, even before ``fit``."""

    @abstractmethod
    def _overview(self) -> Overview:
        """Describe the fit, or raise ``NotFittedError``."""

    def _read(self, X: Any) -> tuple[Visits, Rows]:
        return read_visits(X, self._overview().schema)

    @abstractmethod
    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        """Read and check subjects to score, in order of first appearance."""

    @abstractmethod
    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        """Return (chosen subjects, 1 + causes, times): survival, then each cause's incidence."""

    @abstractmethod
    def _risks(self, X: Any, landmark: Any, horizon: float | None, code: int) -> Array:
        """Return what ``predict`` does."""

    @abstractmethod
    def _curves(
        self, X: Any, as_array: bool, landmark: Any, times: Any, outcomes: int | slice
    ) -> Array:
        """Return chosen rows of the incidences, with their times as an axis or as functions."""

    @abstractmethod
    def _scoring_landmarks(self, visits: Visits, landmark: Any) -> Array:
        """Return each subject's landmark for ``score``."""

    @abstractmethod
    def _ranking(
        self, X: Any, chosen: Array, landmarks: Array, horizon: float | None, code: int
    ) -> Array:
        """Return values that order the chosen subjects as their incidences do."""

    def _code(self, cause: int | str) -> int:
        return cause_code(cause, self._overview().cause_names, are_all=True)

    def _ranked_code(self, cause: int | str) -> int:
        """Return the code of what ``predict`` and ``score`` are about."""
        return self._code(cause)

    def _scored_outcomes(self, visits: Visits, outcomes: Outcomes, landmarks: Array) -> Outcomes:
        """Return what ``score`` compares the ranks with."""
        return outcomes

    def _outcome(self, cause: int | str | None) -> int:
        """Return a cause's code, or 0 for any cause."""
        return 0 if cause is None else self._code(cause)

    def predict(
        self,
        X: Any,
        *,
        landmark: ArrayLike | None = None,
        horizon: float | None = None,
        cause: int | str = 1,
    ) -> Array:
        """Return the probability of a cause by the horizon or, without one, a risk score.

        A joint model's score is the expected log relative hazard at the landmark. In a multi-state
        model it is for the cause from the subject's state at the landmark, and includes the log of
        that hazard's total baseline, so that states can be compared. The scores of a landmark model
        or a stack rank only subjects who share a landmark. In a model with no terminal event, this
        and :meth:`score` are about the next move or recurrence after the landmark.

        Parameters
        ----------
        X : data frame
            Visits, long or nested. No outcome is needed, and visits after the landmark are ignored.
            A joint model predicts a subject with no visit by then from its first covariates alone.
        landmark : float or array-like of shape (n_subjects,), optional
            The time of prediction; a Series or dict is matched by id. By default the estimator's
            own, or else each subject's last visit. A landmark model or a stack takes only the
            landmarks that it was fitted at, and by default the only one.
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
        horizon = self.horizon if horizon is None else horizon
        return self._risks(X, landmark, horizon, self._ranked_code(cause))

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
                  P(T \le t, \text{cause } c \mid T > s, Y(s)).

        Up to the landmark they are 1 and 0. A joint model averages them over the posterior of the
        random effects.

        Parameters
        ----------
        X : data frame
            Visits, as in :meth:`predict`.
        return_array : bool, default=False
            Whether to return an array instead of step functions. Under a smooth baseline these keep
            the model and the visits, also when pickled, so treat them as patient data.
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
        return self._curves(X, return_array, landmark, times, outcomes)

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
            full history would give the outcome away. For a landmark model or a stack it is the
            middle one of those fitted.
        horizon : float, optional
            By default the estimator's own, or else the upper quartile of the cause's training
            events after the landmark. A joint model orders equal incidences, as at 0 or 1, by those
            at other times, then by the risk score.
        cause : int or str, default=1
            The cause, by code or by name.

        Returns
        -------
        float
            From 0 to 1, or NaN, with a warning, if no two subjects can be compared.
        """
        code = self._ranked_code(cause)
        visits, _, outcomes = self._read_test_set(X, y, sample_weight)
        landmarks = self._scoring_landmarks(visits, self.landmark if landmark is None else landmark)
        horizon = self.horizon if horizon is None else horizon
        if horizon is not None:
            check_horizon(horizon, landmarks)
        outcomes = self._scored_outcomes(visits, outcomes, landmarks)
        chosen = np.flatnonzero(outcomes.surely_at_risk(landmarks) & (outcomes.weights > 0))
        risk = self._ranking(X, chosen, landmarks[chosen], horizon, code) if len(chosen) else chosen
        own = outcomes.take(chosen)
        return harrell_concordance(own.event == code, own.time, risk, own.weights, own.earliest)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags
