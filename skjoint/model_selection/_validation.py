"""Cross-validated dynamic predictions over many landmarks and horizons, with one fit per fold."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import _safe_indexing

from skjoint._data.follow_up import read_weights
from skjoint._data.targets import match_outcomes
from skjoint._data.ties import same_time
from skjoint._estimators.holdout import Holdout
from skjoint._estimators.wrappers import fit_clone, unwrap_predictor
from skjoint._messages import check_choice
from skjoint._parallel import run_all
from skjoint._prediction.times import read_times
from skjoint._typing import Array
from skjoint.metrics._scorers import METRICS, held_out_score
from skjoint.model_selection._split import make_folds, read_groups, rows_of, takes_groups

Causes = int | str | Sequence[int | str] | None


class _Plan(NamedTuple):
    horizons: dict[float, list[float]]  # by landmark
    causes: Sequence[int | str] | None

    def risks(self, holdout: Holdout) -> Iterator[tuple[dict[str, Any], Array]]:
        """Yield each landmark, horizon and cause with its risks."""
        every = range(1, len(holdout.overview.cause_names) + 1)
        codes = [holdout.model._code(cause) for cause in self.causes or every or [1]]
        for landmark, horizons in self.horizons.items():
            risks = holdout.risks(landmark, horizons, codes)
            for h, horizon in enumerate(horizons):
                for c, cause in enumerate(codes):
                    yield {"landmark": landmark, "horizon": horizon, "cause": cause}, risks[:, c, h]


def _plan(
    landmarks: ArrayLike,
    horizons: ArrayLike | None,
    windows: ArrayLike | None,
    causes: Causes = None,
    cause: Causes = None,
) -> _Plan:
    if causes is not None and cause is not None:
        raise ValueError("Give causes or cause, not both: they mean the same.")
    causes = cause if causes is None else causes
    if (horizons is None) == (windows is None):
        raise ValueError(
            "Give either horizons, as times, or windows, as lengths after each landmark."
        )
    by_landmark = {}
    for landmark in read_times(landmarks, "landmarks").tolist():
        ends = (
            read_times(horizons, "horizons")
            if windows is None
            else landmark + read_times(windows, "windows")
        )
        by_landmark[landmark] = ends[(ends > landmark) & ~same_time(ends, landmark, 0)].tolist()
        if not by_landmark[landmark]:
            raise ValueError(f"No horizon is after the landmark {landmark:g}.")
    return _Plan(
        by_landmark, None if causes is None else np.atleast_1d(np.array(causes, object)).tolist()
    )


def _fold(
    tabulate: Callable[[Holdout], pd.DataFrame],
    estimator: Any,
    X: Any,
    y: Array,
    groups: Array,
    weights: Array | None,
    train: Array,
    test: Array,
) -> pd.DataFrame:
    # A search may split its training set by group in turn.
    options = {"groups": groups[train]} if takes_groups(getattr(estimator, "cv", None)) else {}
    in_train, in_test = (None, None) if weights is None else (weights[train], weights[test])
    fitted = fit_clone(estimator, _safe_indexing(X, train), y[train], in_train, **options)
    holdout = Holdout(fitted, _safe_indexing(X, test), y[test], in_test)
    table, names = tabulate(holdout), dict(enumerate(holdout.overview.cause_names, 1))
    return table.assign(cause_name=table["cause"].map(names))


class Fold(NamedTuple):
    """The data by row of X, and one split of those rows."""

    X: Any
    y: Array
    groups: Array
    weights: Array | None
    train: Array
    test: Array


def fold_tasks(
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    groups: ArrayLike | None,
    sample_weight: ArrayLike | None,
) -> list[Fold]:
    """Split the data once, so that any number of models can share the folds."""
    id_col = (
        getattr(cv, "id_col", None) or unwrap_predictor(estimator, fitted=False)[1]._id_column()
    )
    rows = rows_of(X, id_col)
    y = match_outcomes(y, rows).to_target()[rows.subject]
    by_row = read_groups(groups, rows)
    weights = read_weights(sample_weight, rows)
    weights = None if weights is None else weights[rows.subject]
    folds = make_folds(cv, X, y, by_row, id_col, has_groups=groups is not None)
    return [Fold(X, y, by_row, weights, train, test) for train, test in folds]


def _by_fold(
    tabulate: Callable[[Holdout], pd.DataFrame],
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    groups: ArrayLike | None,
    sample_weight: ArrayLike | None,
    n_jobs: int | None,
    verbose: bool | None,
) -> pd.DataFrame:
    folds = fold_tasks(estimator, X, y, cv, groups, sample_weight)
    tasks = [(tabulate, estimator, *fold) for fold in folds]
    frames = run_all(_fold, tasks, n_jobs, verbose, "fold")
    for fold, frame in enumerate(frames):
        frame.insert(0, "fold", fold)
    return pd.concat(frames)


def _scores(plan: _Plan, metrics: Sequence[str], holdout: Holdout) -> pd.DataFrame:
    records = [
        {
            "metric": metric,
            **window,
            "score": held_out_score(metric, holdout, risk, **window),
            "n_at_risk": int(np.isfinite(risk).sum()),
            "converged": holdout.overview.converged,
        }
        for window, risk in plan.risks(holdout)
        for metric in metrics
    ]
    return pd.DataFrame(records)


def _predictions(plan: _Plan, holdout: Holdout) -> pd.DataFrame:
    index = pd.Index(holdout.ids, name=holdout.overview.schema.id_col)
    outcomes = {name: holdout.y[name] for name in holdout.y.dtype.names or ()}
    outcomes["event"] = outcomes["event"].astype(int)
    outcomes |= {name: given for name, given in holdout.follow_up.items() if given is not None}
    frames = [
        pd.DataFrame({**window, "risk": risk, **outcomes}, index)
        for window, risk in plan.risks(holdout)
    ]
    return pd.concat(frames)


def cross_validate_dynamic(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: ArrayLike,
    horizons: ArrayLike | None = None,
    windows: ArrayLike | None = None,
    causes: Causes = None,
    cause: Causes = None,
    metrics: str | Sequence[str] = ("mape", "brier", "auc", "concordance"),
    cv: Any = 4,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Score out-of-fold dynamic predictions over landmarks, horizons and causes.

    Parameters
    ----------
    estimator : joint model, landmark model, stack, Pipeline or search
        Cloned and fitted once for each fold, without standard errors.
    X, y
        As for ``fit``, long or nested.
    landmarks : float or array-like
        The times of prediction.
    horizons : float or array-like, optional
        Times on the study's clock; each landmark is paired with those after it.
    windows : float or array-like, optional
        Instead of `horizons`: lengths of time after each landmark.
    causes, cause : int, str or list, optional
        By code or name; by default all. The two mean the same.
    metrics : str or list of str, default=("mape", "brier", "auc", "concordance")
        Any of these, ``"log_loss"``, ``"ici"`` and ``"integrated_brier"``. The last is the mean
        Brier score over each window, as from :func:`skjoint.metrics.integrated_brier_scorer`.
    cv : int or splitter, default=4
        A number means :class:`SubjectKFold`, or with `groups` scikit-learn's ``GroupKFold``.
    groups : array-like, optional
        For a group splitter: a label, such as the centre, for each row of `X` or for each subject.
        By default each subject is a group.
    sample_weight : array-like, optional
        As for ``fit``. It weights each fold's fit and its scores.
    n_jobs : int, optional
        Folds to run at once, through joblib.
    verbose : bool, optional
        Whether to show a progress bar; by default, on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        Columns ``fold``, ``metric``, ``landmark``, ``horizon``, ``cause``, ``score``,
        ``n_at_risk``, ``converged`` and ``cause_name``. Errors are not negated.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.model_selection import cross_validate_dynamic
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age")
    >>> scores = cross_validate_dynamic(model, X, y, landmarks=2, horizons=5, cv=2)
    >>> scores.groupby("metric")["score"].mean().index.tolist()
    ['auc', 'brier', 'concordance', 'mape']
    """
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    for metric in metrics:
        check_choice("metric", metric, [*METRICS, "integrated_brier"])
    tabulate = partial(_scores, _plan(landmarks, horizons, windows, causes, cause), metrics)
    frame = _by_fold(tabulate, estimator, X, y, cv, groups, sample_weight, n_jobs, verbose)
    return frame.reset_index(drop=True)


def cross_val_predict_dynamic(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: ArrayLike,
    horizons: ArrayLike | None = None,
    windows: ArrayLike | None = None,
    causes: Causes = None,
    cause: Causes = None,
    cv: Any = 4,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Return each subject's risks from the fit that did not see it.

    Parameters
    ----------
    estimator, X, y, landmarks, horizons, windows, causes, cause, cv, groups, sample_weight
        As in :func:`cross_validate_dynamic`.
    n_jobs, verbose
        As in :func:`cross_validate_dynamic`.

    Returns
    -------
    DataFrame
        Indexed by id, with a row for each window and cause for which the subject is at risk.
        Columns ``fold``, ``landmark``, ``horizon``, ``cause``, ``risk`` (the cumulative incidence),
        the observed ``event`` and ``time``, any ``left``, ``entry`` and ``sample_weight``, and
        ``cause_name``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.model_selection import cross_val_predict_dynamic
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age")
    >>> risks = cross_val_predict_dynamic(model, X, y, landmarks=2, horizons=5, cv=2)
    >>> risks["risk"].shape  # one for each subject at risk at the landmark
    (278,)
    """
    tabulate = partial(_predictions, _plan(landmarks, horizons, windows, causes, cause))
    frame = _by_fold(tabulate, estimator, X, y, cv, groups, sample_weight, n_jobs, verbose)
    return frame.dropna(subset="risk").sort_values(["landmark", "horizon", "cause"], kind="stable")
