"""The landmark model: an ordinary survival model for those at risk at each landmark."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skjoint._data.causes import name_causes
from skjoint._data.columns import label_key
from skjoint._data.frames import as_pandas
from skjoint._data.targets import Outcomes, make_target
from skjoint._data.visits import Rows, Schema, Visits
from skjoint._design.training import read_test_set, read_training_set
from skjoint._estimators.at_landmarks import AtLandmarks
from skjoint._estimators.dynamic import Overview
from skjoint._estimators.holdout import NewSubjects
from skjoint._estimators.landmark.cause_specific import (
    combine_causes,
    fit_cause,
    needs_full_rank,
    review_cause,
)
from skjoint._estimators.landmark.features import informative_features, posterior_features
from skjoint._estimators.landmark.last_values import (
    declared_levels,
    known_by,
    last_rows,
    read_expression,
)
from skjoint._estimators.landmark.table import LandmarkTable
from skjoint._estimators.landmark.weighted_cox import WeightedCox
from skjoint._estimators.wrappers import fit_clone, unwrap
from skjoint._fitting.fingerprints import subject_digests
from skjoint._fitting.leakage import warn_if_subjects_are_split
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor
from skjoint._formula.matrix import Design
from skjoint._messages import DataWarning, check_choice, few, suggest, warn
from skjoint._prediction.times import rank_among, read_times, warn_if_beyond
from skjoint._typing import Array


class _TestReading(NamedTuple):
    schema: Schema
    after_event: str


def _posterior(
    joint: Any, X: Any, chosen: Array, landmark: float, with_offsets: bool = False
) -> pd.DataFrame:
    """Return a joint model's features, from histories alone; without a model, no columns."""
    if joint is None:
        return pd.DataFrame(index=pd.RangeIndex(len(chosen)))
    table, positions = NewSubjects(joint, X).known_at(chosen, landmark)
    histories = unwrap(joint)[1]._histories_at(table, positions, landmark)
    return posterior_features(histories, landmark, with_offsets)


class LandmarkModel(AtLandmarks):
    """A survival model of the last known values, for each landmark and cause.

    At each landmark, those at risk are described by what was known then. One estimator per cause
    is fitted to their remaining follow-up, and the cause-specific hazards give the incidences.

    Parameters
    ----------
    columns : str or list of str
        The columns whose last values are the predictors, or single terms of a formula, such as
        ``"log(bili)"`` or ``"ns(age, 3)"``. A column of X with that very name comes first. Labels
        become indicator columns.
    estimator : scikit-survival estimator, optional
        By default ``CoxPHSurvivalAnalysis()``. It may be in a Pipeline or a search. One that gives
        only a risk score gets its hazard from a Cox model of that score.
    features : joint model, optional
        Adds the posterior value, slope and log variability of each marker at the landmark, from
        the subject's history up to then and without any offset. Those that are constant or
        redundant are left out. The joint model's parameters are fitted once, to the whole training
        set, unless it is wrapped in ``FrozenEstimator``.
    landmarks : float or array-like
        The times at which the model can predict.
    id_col, time_col, entry_col, cause_names, after_event
        As in :class:`MultivariateJointModel`. A subject counts from the first landmark at or after
        its entry. By default `entry_col` is that of `features`.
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

    Notes
    -----
    Each landmark has its own table of predictors. "The training subjects" are those at risk then.

    - Nothing in `columns` that was recorded after the landmark is read, not even a baseline
      covariate on a late first visit. `features` reads such a covariate, as any joint model does.
    - A column that is constant within every subject is no measurement, so rows after the event
      that carry nothing else are allowed, as in a table melted from wide form.
    - Several values at a subject's last time count as their mean, and labels as their shares.
    - An expression is taken at the last visit at which all its columns have values. A column that
      changes within no training subject holds at every visit. Knots, ``scale()`` and the like are
      frozen on the training subjects' last values.
    - A subject with no value yet gets the training subjects' weighted mean, in ``fit`` and in
      predictions, with a ``DataWarning``. So does one with a level that none of them had.
    - The ``predict`` methods refuse a column's label that is neither in the training data nor among
      its declared categories, as a likely misspelling. Scores and cross-validation only warn.
    - A constant column is left out, with a ``DataWarning``. For a Cox model without a penalty, so
      is one that is a linear function of those before it.
    - A Cox coefficient with no finite estimate, such as that of a level without events, gives a
      ``ConvergenceWarning``. The risks are then close to their limits.
    - Trees work in single precision. If that would blur a column, they are put in a Pipeline
      behind a ``StandardScaler``.

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = LandmarkModel(["log(bili)", "age"], landmarks=[2, 4]).fit(X, y)
    >>> model.predict(X[X["id"] == 2], landmark=4, horizon=7).shape
    (1,)
    """

    _schema: Schema
    _cause_names: list[str]
    _scale: float
    # By landmark, as plain values so that they pickle: see ``_fit_at``.
    _parts: dict[float, dict[str, Any]]
    features_: Any
    # The defaults are those of models that were stored before these existed.
    _expressions = Design([], [], [])  # a record, to hold the factors of all the landmarks
    _levels: dict[str, list[str]] | None = None  # all that the training data had or declared
    _trained: tuple[Array, Array] | None = None  # the subjects' ids and digests
    _features_have_offsets = True

    _Cox = WeightedCox  # the name under which it is pickled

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
            As for the joint models. A Cox model is weighted exactly. Any other estimator is fitted
            to copies of the subjects if the weights are whole, unless that gives over 20,000 rows
            and over ten for each subject. Otherwise it is passed the weights. Boosting then gets a
            weighted Breslow baseline in place of its own, and an estimator that takes no weights
            gets a weighted Cox model of its score, with a warning. A search chooses without copies.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_choice("after_event", self.after_event, ("raise", "drop", "keep"))
        landmarks = np.unique(read_times(self.landmarks, "landmarks"))
        names = [self.columns] if isinstance(self.columns, str) else list(self.columns)
        frame = as_pandas(X)
        present = {*frame.columns, *frame.index.names}
        expressions = {name: read_expression(name, present) for name in names}
        schema = self._open_schema(expressions, self._entry_column(present))
        training, schema = read_training_set(
            X, y, schema, self.after_event, sample_weight, markers_must_vary=True
        )
        training = training.take(np.argsort(training.order))
        outcomes, joint = training.outcomes, None
        if outcomes.has_intervals:
            raise ValueError(
                "LandmarkModel needs exact event times, but y has intervals. Use a joint model "
                "with a smooth baseline, or choose one time within each interval."
            )
        causes = name_causes(self.cause_names, max(int(outcomes.event.max()), 1))
        if self.features is not None:
            joint = fit_clone(self.features, X, y, sample_weight)
        factors: list[Factor] = []
        parts = {
            at: self._fit_at(at, X, training.visits, outcomes, expressions, factors, joint, causes)
            for at in landmarks.tolist()
        }
        counted = outcomes.weights > 0
        digests = subject_digests(training.visits, outcomes.time)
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
            _expressions=Design(factors, [], []),
            _levels=declared_levels(frame, schema, training.visits),
            _trained=(training.visits.ids[counted], digests[counted]),
            _features_have_offsets=False,
        )
        return self

    def _entry_column(self, present: set[Any]) -> str | None:
        """Check that ``features`` describes the same subjects, and fall back on its entry."""
        if self.features is None:
            return self.entry_col
        transformers, joint = unwrap(self.features, fitted=False)
        if (other := joint._id_column()) != self.id_col:
            raise ValueError(
                f"features= names its subjects by {other!r}, but id_col is {self.id_col!r}. "
                "Use one column for both."
            )
        if self.entry_col is not None or joint.entry_col is None:
            return self.entry_col
        if transformers and joint.entry_col not in present:
            warn(
                f"features= has entry_col={joint.entry_col!r}, which X lacks, so the landmark "
                "model counts everyone as at risk from the start. Add that column to X.",
                DataWarning,
            )
            return None
        return joint.entry_col

    def _open_schema(self, expressions: dict[str, Expression], entry_col: str | None) -> Schema:
        """Return the columns to read, before the data have said which hold labels."""
        kinds = {name: "unknown" for one in expressions.values() for name in one.columns}
        kinds |= {name: "declared" for one in expressions.values() for name in one.compile().labels}
        clocks = [name for name in (self.time_col, entry_col) if name is not None]
        measured = [name for name in kinds if name not in clocks]
        kinds |= dict.fromkeys(clocks, "numbers")
        return Schema(self.id_col, self.time_col, measured, [], kinds, [], {}, entry_col)

    def _fit_at(
        self,
        landmark: float,
        X: Any,
        visits: Visits,
        outcomes: Outcomes,
        expressions: dict[str, Expression],
        factors: list[Factor],
        joint: Any,
        causes: list[str],
    ) -> dict[str, Any]:
        chosen = np.flatnonzero(outcomes.at_risk(landmark) & (outcomes.weights > 0))
        own = outcomes.take(chosen)
        where = f"among those at risk at the landmark {landmark:g}"
        if not own.event.any():
            raise ValueError(f"There is no event {where}. Choose other landmarks.")
        estimator = CoxPHSurvivalAnalysis() if self.estimator is None else self.estimator
        visits = visits.of_subjects(chosen)
        full_rank = needs_full_rank(estimator)
        recipe = LandmarkTable.fit(
            expressions, visits, own.weights, landmark, outcomes.scale, full_rank
        )
        given = recipe.of(visits)
        features = _posterior(joint, X, chosen, landmark)
        table = given.join(features)
        used = [*given, *informative_features(given, features)]
        if not used:
            raise ValueError(f"No predictor varies {where}. Give other columns= or features=.")
        models: list[tuple[Any, Any]] = []
        converged = True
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
            whose = f"cause {cause!r} at the landmark {landmark:g}"
            converged &= review_cause(*models[-1], used, whose)
        return recipe.to_plain(factors) | {
            "converged": converged,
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
        converged &= all(part.get("converged", True) for part in self._parts.values())
        return Overview(self._schema, self._cause_names, converged)

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        reading = _TestReading(self._overview().schema, self.after_event)
        visits, rows, outcomes = read_test_set(X, y, reading, sample_weight, markers_must_vary=True)
        if self._trained is not None:
            warn_if_subjects_are_split(*self._trained, visits, outcomes.time)
        return visits, rows, outcomes

    def _check_new_subjects(self, visits: Visits, landmarks: Array) -> None:
        """Refuse a last value that is no level of the training data, as a likely misspelling."""
        known = known_by(visits, landmarks[visits.subject], self._scale)
        for name, levels in (self._levels or {}).items():
            if not any(name in part["levels"] for part in self._parts.values()):
                continue  # it is left out, or only an expression reads it
            rows = last_rows(known, [name], self._scale)
            labels: Any = known.columns[name][rows]
            keys = np.array([label_key(level) for level in labels.categories])[labels.codes]
            if (unknown := ~np.isin(keys, levels)).any():
                raise ValueError(
                    f"Column {name!r} has the level {few(keys[unknown])} for "
                    f"{known.who(rows[unknown])}, which no training subject had. "
                    f"{suggest(keys[unknown][0], levels)} To allow for a rare level, declare it "
                    "among the column's categories before fit."
                )

    def _table(self, X: Any, chosen: Array, landmark: float) -> pd.DataFrame:
        part = self._parts[landmark]
        visits = self._read(X)[0].of_subjects(chosen)
        recipe = LandmarkTable.from_plain(part, self._expressions.factors, landmark, self._scale)
        features = _posterior(self.features_, X, chosen, landmark, self._features_have_offsets)
        return recipe.of(visits).join(features)[part["used"]]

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
