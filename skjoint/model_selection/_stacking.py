"""A weighted mean of dynamic predictors, with weights chosen by cross-validation."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from sklearn.utils.validation import check_is_fitted

from skjoint._data.targets import Outcomes
from skjoint._data.visits import Rows, Visits
from skjoint._estimators.at_landmarks import AtLandmarks
from skjoint._estimators.dynamic import Overview
from skjoint._estimators.holdout import Holdout, Subjects
from skjoint._estimators.wrappers import clone_without_errors, unwrap_predictor, weight_argument
from skjoint._parallel import run_all
from skjoint._typing import Array
from skjoint.metrics._window import Window
from skjoint.model_selection._comparison import HeldOutRisks, by_name, held_out_risks
from skjoint.model_selection._validation import _plan


def _residuals(held: HeldOutRisks) -> Array:
    """Return (subjects, models) residuals whose squares add up to each model's Brier score."""
    windows = [
        Window.of(held.y, risk, **held.window, **held.follow_up, probability=True)
        for risk in held.risks.values()
    ]
    first = windows[0]
    if not len(first):
        raise ValueError(f"No one is at risk at {held.window['landmark']:g}. Drop that landmark.")
    first.warn_if_unobserved()
    scale = np.sqrt(first.weights / first.size.sum())
    return np.column_stack([scale * (window.cases - window.risk) for window in windows])


def _best_mixture(residuals: Array) -> Array:
    """Minimise |R w|^2 over non-negative weights that sum to one.

    The non-negative minimum of |R v|^2 + (sum(v) - 1)^2 is an exact multiple of those weights.
    """
    system = np.vstack([residuals, np.ones(residuals.shape[1])])
    weights = nnls(system, np.append(np.zeros(len(residuals)), 1))[0]
    return np.asarray(weights / weights.sum())


def _refit(estimator: Any, X: Any, y: Any, weights: Any) -> Any:
    return clone_without_errors(estimator).fit(X, y, **weight_argument(estimator, weights))


class StackedModel(AtLandmarks):
    """A weighted mean of dynamic predictors, also known as a super learner.

    At each landmark the weights are non-negative, sum to one, and minimise the Brier score of the
    out-of-fold risks, summed over the horizons and causes. The members are then fitted to all the
    data, without standard errors.

    Parameters
    ----------
    estimators : dict
        Joint models or landmark models by name, each perhaps in a Pipeline or a search. The first
        gives the causes their names.
    landmarks : float or array-like
        The times at which the stack can predict.
    horizons, windows, cv, n_jobs
        As in :func:`skjoint.model_selection.compare_dynamic`.
    landmark, horizon : float, optional
        The defaults of the predictions and of :meth:`score`.

    Attributes
    ----------
    weights_ : DataFrame
        A row for each landmark and a column for each member.
    estimators_ : dict
        The fitted members by name.

    Examples
    --------
    >>> from skjoint import LandmarkModel, StackedModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> models = {name: LandmarkModel([name], landmarks=[2]) for name in ["age", "bili"]}
    >>> stack = StackedModel(models, landmarks=[2], windows=3, cv=2).fit(X, y)
    >>> stack.predict(X[X["id"] == 2], landmark=2, horizon=5).shape
    (1,)
    """

    estimators_: dict[str, Any]
    weights_: pd.DataFrame

    def __init__(
        self,
        estimators: Mapping[str, Any],
        *,
        landmarks: ArrayLike,
        horizons: ArrayLike | None = None,
        windows: ArrayLike | None = None,
        cv: Any = 4,
        n_jobs: int | None = None,
        landmark: float | None = None,
        horizon: float | None = None,
    ) -> None:
        self.estimators = estimators
        self.landmarks = landmarks
        self.horizons = horizons
        self.windows = windows
        self.cv = cv
        self.n_jobs = n_jobs
        self.landmark = landmark
        self.horizon = horizon

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the weights by cross-validation, then fit every member.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in :func:`skjoint.model_selection.cross_validate_dynamic`.

        Returns
        -------
        self
            The fitted estimator.
        """
        named = by_name(self.estimators)
        plan, residuals = (
            _plan(self.landmarks, self.horizons, self.windows, None),
            defaultdict(list),
        )
        options = self.cv, groups, sample_weight, self.n_jobs, False
        for held in held_out_risks(named, X, y, plan, *options):
            residuals[held.window["landmark"]].append(_residuals(held))
        landmarks = np.array(sorted(residuals))
        weights = [_best_mixture(np.vstack(residuals[at])) for at in landmarks]
        tasks = [(one, X, y, sample_weight) for one in named.values()]
        members = run_all(_refit, tasks, self.n_jobs, False, "fit")
        seen = Holdout(members[0], X, y, sample_weight)
        self.__dict__.update(
            self._describe_training(X, seen._outcomes, landmarks, len(seen.overview.cause_names)),
            weights_=pd.DataFrame(weights, pd.Index(landmarks, name="landmark"), list(named)),
            estimators_=dict(zip(named, members, strict=True)),
        )
        return self

    def _id_column(self) -> str:
        first = next(iter(by_name(self.estimators).values()))
        return unwrap_predictor(first, fitted=False)[1]._id_column()

    def _overview(self) -> Overview:
        check_is_fitted(self)
        members = [unwrap_predictor(one)[1]._overview() for one in self.estimators_.values()]
        return members[0]._replace(converged=all(one.converged for one in members))

    def _first(self, X: Any) -> Subjects:
        return Subjects(next(iter(self.estimators_.values())), X)

    def _read(self, X: Any) -> tuple[Visits, Rows]:
        first = self._first(X)
        return first.model._read(first.whole)

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        first = self._first(X)
        return first.model._read_test_set(first.whole, y, sample_weight)

    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        landmark = self._fitted_landmark(landmark)
        parts = [
            weight * Subjects(self.estimators_[name], X).incidences(chosen, landmark, times)
            for name, weight in self.weights_.loc[landmark].items()
            if weight > 0
        ]
        return np.asarray(sum(parts))
