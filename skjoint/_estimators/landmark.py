"""The landmark model: an ordinary survival model for those at risk at each landmark."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skjoint._data.targets import Outcomes, make_target
from skjoint._data.visits import Rows, Schema, Visits
from skjoint._design.arguments import name_causes
from skjoint._design.training import read_test_set, read_training_set
from skjoint._estimators.at_landmarks import AtLandmarks
from skjoint._estimators.cause_specific import combine_causes, fit_cause
from skjoint._estimators.dynamic import Overview
from skjoint._estimators.holdout import Subjects
from skjoint._estimators.wrappers import clone_without_errors, unwrap, weight_argument
from skjoint._messages import DataWarning, check_choice, few, warn
from skjoint._prediction.landmark_features import (
    informative_columns,
    last_values,
    levels_of,
    posterior_features,
    with_indicators,
)
from skjoint._prediction.times import rank_among, read_times, warn_if_beyond
from skjoint._typing import Array


class _Reading(NamedTuple):
    schema: Schema
    after_event: str


def _posterior(joint: Any, X: Any, chosen: Array, landmark: float) -> pd.DataFrame:
    """Return a joint model's features, from histories alone; without a model, no columns."""
    if joint is None:
        return pd.DataFrame(index=pd.RangeIndex(len(chosen)))
    table, positions = Subjects(joint, X).known_at(chosen, landmark)
    return posterior_features(unwrap(joint)[1]._histories_at(table, positions, landmark), landmark)


class LandmarkModel(AtLandmarks):
    """A survival model of the last known values, for each landmark and cause.

    At each landmark, those at risk are described by what was known then. One estimator per cause
    is fitted to their remaining follow-up, and the cause-specific hazards give the incidences.

    Parameters
    ----------
    columns : str or list of str
        The columns whose last values are the predictors. Labels become indicator columns.
    estimator : scikit-survival estimator, optional
        By default ``CoxPHSurvivalAnalysis()``. One that gives only a risk score gets its hazard
        from a Cox model of that score.
    features : joint model, optional
        Adds the posterior value, slope and log variability of each marker at the landmark, from
        the subject's history up to then. Those that are constant or redundant are left out. The
        joint model's parameters are fitted once, to the whole training set, unless it is wrapped
        in ``FrozenEstimator``.
    landmarks : float or array-like
        The times at which the model can predict.
    id_col, time_col, entry_col, cause_names, after_event
        As in :class:`MultivariateJointModel`. A subject counts from the first landmark at or after
        its entry.
    landmark, horizon : float, optional
        The defaults of the predictions and of :meth:`score`.

    Attributes
    ----------
    estimators_ : dict
        The fitted estimators by (landmark, cause code); None where the cause no longer occurs.
        Their clock starts at the landmark.
    features_ : joint model or None
        The fitted `features`.
    landmarks_, unique_times_ : ndarray
        The sorted landmarks, and the distinct times of the training outcomes.

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = LandmarkModel(["albumin", "age"], landmarks=[2, 4]).fit(X, y)
    >>> model.predict(X[X["id"] == 2], landmark=4, horizon=7).shape
    (1,)
    """

    _schema: Schema
    _cause_names: list[str]
    _scale: float
    # By landmark, as plain values so that they pickle: see ``_fit_at``.
    _parts: dict[float, dict[str, Any]]
    features_: Any

    def __init__(
        self,
        columns: str | Sequence[str],
        estimator: Any = None,
        *,
        features: Any = None,
        landmarks: ArrayLike,
        id_col: str = "id",
        time_col: str = "time",
        entry_col: str | None = None,
        cause_names: Any = None,
        after_event: str = "raise",
        landmark: float | None = None,
        horizon: float | None = None,
    ) -> None:
        self.columns = columns
        self.estimator = estimator
        self.features = features
        self.landmarks = landmarks
        self.id_col = id_col
        self.time_col = time_col
        self.entry_col = entry_col
        self.cause_names = cause_names
        self.after_event = after_event
        self.landmark = landmark
        self.horizon = horizon

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit an estimator for each landmark and cause.

        Parameters
        ----------
        X, y
            As for :meth:`MultivariateJointModel.fit`, but without interval censoring.
        sample_weight : array-like, optional
            As for the joint models, if `estimator` takes weights; the default does not.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_choice("after_event", self.after_event, ("raise", "drop", "keep"))
        landmarks = np.unique(read_times(self.landmarks, "landmarks"))
        names = [self.columns] if isinstance(self.columns, str) else list(self.columns)
        clocks = [name for name in (self.time_col, self.entry_col) if name is not None]
        kinds = dict.fromkeys(names, "unknown") | dict.fromkeys(clocks, "numbers")
        measured = [name for name in names if name not in clocks]
        schema = Schema(self.id_col, self.time_col, measured, [], kinds, [], {}, self.entry_col)
        training, schema = read_training_set(X, y, schema, self.after_event, sample_weight)
        training = training.take(np.argsort(training.order))
        outcomes, joint = training.outcomes, None
        if outcomes.has_intervals:
            raise ValueError(
                "LandmarkModel needs exact event times, but y has intervals. Use a joint model "
                "with a smooth baseline, or choose one time within each interval."
            )
        causes = name_causes(self.cause_names, max(int(outcomes.event.max()), 1))
        if self.features is not None:
            if (other := unwrap(self.features, fitted=False)[1]._id_column()) != self.id_col:
                raise ValueError(
                    f"features= names its subjects by {other!r}, but id_col is {self.id_col!r}. "
                    "Use one column for both."
                )
            options = weight_argument(self.features, sample_weight)
            joint = clone_without_errors(self.features).fit(X, y, **options)
        parts = {
            at: self._fit_at(at, X, training.visits, outcomes, names, joint, causes)
            for at in landmarks.tolist()
        }
        estimators = {
            (at, code): fitted
            for at, part in parts.items()
            for code, (fitted, _) in enumerate(part["models"], 1)
        }
        self.__dict__.update(
            self._describe_training(X, outcomes, landmarks, len(causes)),
            estimators_=estimators,
            features_=joint,
            _parts=parts,
            _schema=schema,
            _cause_names=causes,
            _scale=outcomes.scale,
        )
        return self

    def _fit_at(
        self,
        landmark: float,
        X: Any,
        visits: Visits,
        outcomes: Outcomes,
        names: list[str],
        joint: Any,
        causes: list[str],
    ) -> dict[str, Any]:
        chosen = np.flatnonzero(outcomes.at_risk(landmark) & (outcomes.weights > 0))
        own, where = outcomes.take(chosen), f"among those at risk at the landmark {landmark:g}"
        if not own.event.any():
            raise ValueError(f"There is no event {where}. Choose other landmarks.")
        last = last_values(visits.of_subjects(chosen), names, landmark, outcomes.scale)
        if constant := [name for name in last if last[name].nunique() == 1]:
            warn(f"Column {few(constant)} is constant {where}, and is left out.", DataWarning)
        levels = levels_of(last)
        given = with_indicators(last.drop(columns=constant), levels, visits.ids[chosen])
        table = given.join(_posterior(joint, X, chosen, landmark))
        used = list(dict.fromkeys([*given, *informative_columns(table)]))
        if not used:
            raise ValueError(f"No predictor varies {where}. Give other columns= or features=.")
        estimator = CoxPHSurvivalAnalysis() if self.estimator is None else self.estimator
        models: list[tuple[Any, Any]] = []
        for code, cause in enumerate(causes, 1):
            target = make_target(own.event == code, own.time - landmark)
            if not target["event"].any():
                warn(f"Cause {cause!r} never occurs {where}, so its risk is 0.", DataWarning)
                models.append((None, None))
                continue
            try:
                models.append(fit_cause(estimator, table[used], target, own.weight))
            except (ValueError, np.linalg.LinAlgError) as error:
                error.add_note(
                    f"This was the fit of cause {cause!r}, with {target['event'].sum()} events "
                    f"{where}. Few events or collinear columns need a penalty, as in "
                    "estimator=CoxPHSurvivalAnalysis(alpha=1)."
                )
                raise
        return {
            "columns": names,
            "levels": levels,
            "used": used,
            "models": models,
            "event_times": np.unique(own.time[own.event > 0]),
            "follow_up": own.time.max(keepdims=True),
        }

    def _id_column(self) -> str:
        return self.id_col

    def _overview(self) -> Overview:
        check_is_fitted(self)
        converged = self.features_ is None or unwrap(self.features_)[1]._overview().converged
        return Overview(self._schema, self._cause_names, converged)

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        return read_test_set(
            X, y, _Reading(self._overview().schema, self.after_event), sample_weight
        )

    def _table(self, X: Any, chosen: Array, landmark: float) -> pd.DataFrame:
        part, visits = self._parts[landmark], self._read(X)[0].of_subjects(chosen)
        last = last_values(visits, part["columns"], landmark, self._scale)
        table = with_indicators(last, part["levels"], visits.ids)
        return table.join(_posterior(self.features_, X, chosen, landmark))[part["used"]]

    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        landmark = self._fitted_landmark(landmark)
        part, table = self._parts[landmark], self._table(X, chosen, landmark)
        warn_if_beyond(times, part["follow_up"])
        ranks = rank_among(times, part["event_times"])
        return combine_causes(part["models"], table, part["event_times"] - landmark, ranks)

    def _risk_scores(self, X: Any, chosen: Array, landmark: float, code: int) -> Array:
        landmark = self._fitted_landmark(landmark)
        estimator, link = self._parts[landmark]["models"][code - 1]
        if estimator is None:
            return np.zeros(len(chosen))
        scores = estimator.predict(self._table(X, chosen, landmark))
        # The link also turns a predicted time, for which higher is better, into a risk.
        return np.asarray(scores if link is None else link.predict(scores[:, None]))
