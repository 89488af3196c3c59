"""Several dynamic predictors on the same folds."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._data.targets import make_target
from skjoint._estimators.inference import check_level
from skjoint._messages import subjects
from skjoint._parallel import run_all
from skjoint._typing import Array
from skjoint.metrics import compare_risks
from skjoint.model_selection._validation import (
    Causes,
    _fold,
    _Plan,
    _plan,
    _predictions,
    fold_tasks,
)

_WINDOW = ["landmark", "horizon", "cause"]


class HeldOutRisks(NamedTuple):
    """Every model's out-of-fold risks for one window and cause, as the metrics take them."""

    window: dict[str, Any]
    y: Array
    risks: dict[str, Array]
    follow_up: dict[str, Any]


def by_name(estimators: Any) -> dict[str, Any]:
    """Read a dict of estimators, or a list of (name, estimator) pairs."""
    try:
        named = dict(estimators)
    except (TypeError, ValueError):
        named = {}
    if not named or len(named) != len(estimators):
        raise ValueError(
            "estimators must give each model a name of its own, as in "
            "{'joint': joint, 'landmark': cox}."
        )
    return named


def held_out_risks(
    estimators: dict[str, Any],
    X: Any,
    y: Any,
    plan: _Plan,
    cv: Any,
    groups: ArrayLike | None,
    sample_weight: ArrayLike | None,
    n_jobs: int | None,
    verbose: bool | None,
) -> Iterator[HeldOutRisks]:
    """Fit every model on one set of folds, and pool the folds' risks."""
    first = next(iter(estimators))
    folds = fold_tasks(estimators[first], X, y, cv, groups, sample_weight)
    if np.bincount(np.concatenate([fold.test for fold in folds])).max() > 1:
        raise ValueError(
            "cv holds some subjects out more than once, so they would count twice. Use folds "
            "without repeats, such as cv=5."
        )
    # Named in full, so that a fold that lacks a cause is an error and not a gap.
    every = range(1, int(folds[0].y["event"].max()) + 1)
    # A window or a cause that is asked for twice must not count its subjects twice.
    horizons = {at: list(dict.fromkeys(ends)) for at, ends in plan.horizons.items()}
    tabulate = partial(_predictions, _Plan(horizons, list(dict.fromkeys(plan.causes or every))))
    tasks = [(tabulate, one, *fold) for one in estimators.values() for fold in folds]
    results = iter(run_all(_fold, tasks, n_jobs, verbose, "fit"))
    tables = {name: pd.concat([next(results) for _ in folds]) for name in estimators}
    for key, positions in tables[first].groupby(_WINDOW).indices.items():
        own = tables[first].iloc[positions]
        risks = {name: table["risk"].to_numpy()[positions] for name, table in tables.items()}
        for name, risk in risks.items():
            if (differs := np.isnan(risk) != np.isnan(risks[first])).any():
                raise ValueError(
                    f"{first!r} and {name!r} disagree on whether {subjects(own.index[differs])} "
                    f"are at risk at {key[0]:g}. Give every model the same entry_col."
                )
        yield HeldOutRisks(
            {"landmark": float(key[0]), "horizon": float(key[1]), "cause": int(key[2])},
            make_target(own["event"], own["time"], own.get("left")),
            risks,
            {name: own[name].to_numpy() for name in ("entry", "sample_weight") if name in own},
        )


def compare_dynamic(
    estimators: Mapping[str, Any],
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
    level: float = 0.95,
    n_jobs: int | None = None,
    verbose: bool | None = None,
) -> pd.DataFrame:
    """Compare models by the AUC and Brier score of their out-of-fold risks, with intervals.

    Every model sees the same folds. The risks are pooled and given to
    :func:`skjoint.metrics.compare_risks`, so the errors allow for the sampling of the scored
    subjects, and treat the fitted models as fixed.

    Parameters
    ----------
    estimators : dict
        Joint models, landmark models or stacks by name, each perhaps in a Pipeline or a search.
        Differences are from the first.
    X, y, landmarks, horizons, windows, causes, cause, cv, groups, sample_weight, n_jobs, verbose
        As in :func:`cross_validate_dynamic`. No subject may be held out twice.
    level : float, default=0.95
        Coverage of the intervals.

    Returns
    -------
    DataFrame
        Indexed by ``metric``, ``landmark``, ``horizon``, ``cause`` and ``model``, with the columns
        of :func:`skjoint.metrics.compare_risks`.

    Examples
    --------
    >>> from skjoint import LandmarkModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.model_selection import compare_dynamic
    >>> X, y = load_pbc()
    >>> models = {name: LandmarkModel([name], landmarks=[2]) for name in ["age", "bili"]}
    >>> table = compare_dynamic(models, X, y, landmarks=2, horizons=5, cv=2)
    >>> len(table)  # two metrics for each of two models
    4
    """
    check_level(level)
    plan = _plan(landmarks, horizons, windows, causes, cause)
    named = by_name(estimators)
    tables = [
        compare_risks(one.y, one.risks, **one.window, **one.follow_up, level=level)
        .reset_index()
        .assign(**one.window)
        for one in held_out_risks(named, X, y, plan, cv, groups, sample_weight, n_jobs, verbose)
    ]
    table = pd.concat(tables).sort_values("metric", kind="stable")
    return table.set_index(["metric", *_WINDOW, "model"])
