"""A weighted mean of dynamic predictors, with weights chosen by cross-validation."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skjoint._data.targets import Outcomes
from skjoint._data.visits import Rows, Visits
from skjoint._estimators.at_landmarks import AtLandmarks
from skjoint._estimators.dynamic import Overview
from skjoint._estimators.holdout import Holdout, NewSubjects
from skjoint._estimators.wrappers import fit_clone, unwrap_predictor
from skjoint._messages import suggest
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


class StackedModel(AtLandmarks):
    """A weighted mean of dynamic predictors, also known as a super learner.

    At each landmark the weights are non-negative, sum to one, and minimise the Brier score of the
    out-of-fold risks, summed over the horizons and causes. The members are then fitted to all the
    data, without standard errors.

    Parameters
    ----------
    estimators : dict
        Joint models or landmark models by name, each perhaps in a Pipeline or a search. The first
        gives the causes their names. A search reaches a member's arguments by names such as
        ``estimators__joint__association``.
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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments, with each member's as in ``estimators__joint__association``.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include the members and their arguments.

        Returns
        -------
        dict
            The arguments by name.
        """
        params: dict[str, Any] = super().get_params(deep)
        if not deep:
            return params
        try:
            members = by_name(self.estimators)
        except ValueError:  # it is for ``fit`` to refuse them
            return params
        for name, member in members.items():
            own = member.get_params() if hasattr(member, "get_params") else {}
            params[f"estimators__{name}"] = member
            params |= {f"estimators__{name}__{key}": value for key, value in own.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set arguments, replace a member, or set a member's arguments.

        The stack takes a new dict with a clone of that member, so the caller's stay as they were.

        Parameters
        ----------
        **params : dict
            The arguments by name, such as ``estimators__joint__association``.

        Returns
        -------
        self
            The estimator.
        """
        nested = {key: params.pop(key) for key in list(params) if key.startswith("estimators__")}
        if nested:
            members = by_name(params.get("estimators", self.estimators))
            # The longest name goes first, since a name may itself hold two underscores.
            for name in sorted(members, key=lambda name: -len(str(name))):
                member = nested.pop(f"estimators__{name}", members[name])
                prefix = f"estimators__{name}__"
                keys = [key for key in nested if key.startswith(prefix)]
                own = {key.removeprefix(prefix): nested.pop(key) for key in keys}
                members[name] = clone(member).set_params(**own) if own else member
            if nested:
                key = next(iter(nested))
                raise ValueError(
                    f"Invalid parameter {key!r} for StackedModel, which has no such member. "
                    + suggest(key.split("__")[1], members)
                )
            params["estimators"] = members
        super().set_params(**params)
        return self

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
        plan = _plan(self.landmarks, self.horizons, self.windows)
        residuals = defaultdict(list)
        options = self.cv, groups, sample_weight, self.n_jobs, False
        for held in held_out_risks(named, X, y, plan, *options):
            residuals[held.window["landmark"]].append(_residuals(held))
        landmarks = np.array(sorted(residuals))
        weights = [_best_mixture(np.vstack(residuals[at])) for at in landmarks]
        tasks = [(one, X, y, sample_weight) for one in named.values()]
        members = run_all(fit_clone, tasks, self.n_jobs, False, "fit")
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
        return members[0]._replace(
            converged=all(one.converged for one in members),
            is_smooth=any(one.is_smooth for one in members),
        )

    def _first(self, X: Any) -> NewSubjects:
        return NewSubjects(next(iter(self.estimators_.values())), X)

    def _read(self, X: Any) -> tuple[Visits, Rows]:
        return self._first(X).read()

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        return self._first(X).read_test_set(y, sample_weight)

    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        landmark = self._fitted_landmark(landmark)
        parts = [
            weight * NewSubjects(self.estimators_[name], X).incidences(chosen, landmark, times)
            for name, weight in self.weights_.loc[landmark].items()
            if weight > 0
        ]
        return np.asarray(sum(parts))
