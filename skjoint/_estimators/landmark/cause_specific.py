"""One scikit-survival estimator for each cause, and the incidences that they give together."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import has_fit_parameter
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    ExtraSurvivalTrees,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import NaiveSurvivalSVM
from sksurv.tree import SurvivalTree

from skjoint._data.frequencies import are_counts
from skjoint._estimators.landmark.weighted_cox import WeightedCox
from skjoint._estimators.wrappers import weight_argument
from skjoint._messages import DataWarning, few, warn
from skjoint._typing import Array

_CELLS = 2**21  # subjects times event times held at once
# Whole weights become copies, unless those would be both this many and this many times the rows.
_MOST_COPIES = 20_000
_MOST_COPIES_PER_ROW = 10
_BOOSTING = (GradientBoostingSurvivalAnalysis, ComponentwiseGradientBoostingSurvivalAnalysis)
_TREES = (SurvivalTree, RandomSurvivalForest, ExtraSurvivalTrees, GradientBoostingSurvivalAnalysis)


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "cv") and hasattr(estimator, "estimator")


def _layers(estimator: Any) -> list[Any]:
    """Return any pipelines and searches from the outside in, and last the survival estimator."""
    if isinstance(estimator, Pipeline):
        return [estimator, *_layers(estimator[-1])]
    if _is_search(estimator):
        return [estimator, *_layers(getattr(estimator, "best_estimator_", estimator.estimator))]
    return [estimator]


def _with_own_cox(estimator: Any) -> Any:
    """Put ``WeightedCox`` in the place of scikit-survival's Cox model, within a clone."""
    if type(estimator) is CoxPHSurvivalAnalysis:
        return WeightedCox(**estimator.get_params())
    if isinstance(estimator, Pipeline):
        *steps, (name, last) = estimator.steps
        estimator.steps = [*steps, (name, _with_own_cox(last))]
    elif _is_search(estimator):
        estimator.estimator = _with_own_cox(estimator.estimator)
    return estimator


def needs_full_rank(estimator: Any) -> bool:
    """Say whether this is a Cox model with no penalty to share out collinear columns."""
    return isinstance(estimator, CoxPHSurvivalAnalysis) and not np.any(estimator.alpha)


def _strains_single_precision(table: pd.DataFrame) -> bool:
    """Say whether trees would lose a column: they round to 7 digits, and ignore gaps below 1e-7."""
    spread, size = table.max() - table.min(), table.abs().max()
    return bool(((spread < 1e-4) | (spread < 1e-4 * size) | (size > 1e30)).any())


def _neutral_order(table: pd.DataFrame, y: Array) -> Array:
    """Order subjects by their data alone, and shuffled, since a search may cut them into runs."""
    data = np.column_stack([y["time"], y["event"], table])
    rank = np.unique(data, axis=0, return_inverse=True)[1].ravel()
    return np.argsort(np.random.RandomState(0).permutation(rank.max() + 1)[rank], kind="stable")


def repeated_rows(weights: Array | None) -> Array | None:
    """Repeat each row's position by its weight, if the weights are whole and not too large."""
    if weights is None or not are_counts(weights):
        return None
    if weights.sum() > max(_MOST_COPIES, _MOST_COPIES_PER_ROW * len(weights)):
        return None
    return np.repeat(np.arange(len(weights)), np.rint(weights).astype(int))


def _takes_weights(estimator: Any) -> bool:
    last = _layers(estimator)[-1]
    # The naive machine's weights belong to pairs of subjects.
    return has_fit_parameter(last, "sample_weight") and not isinstance(last, NaiveSurvivalSVM)


def _fit(estimator: Any, table: pd.DataFrame, y: Array, weights: Array | None) -> bool:
    """Fit in place, and say whether the estimator's own hazard allows for the weights."""
    layers = _layers(estimator)
    copies = repeated_rows(weights)
    if weights is None:
        estimator.fit(table, y)
        return True
    if isinstance(estimator, WeightedCox):
        estimator.fit(table, y, weights)
        return True
    if copies is not None and not any(map(_is_search, layers)):
        estimator.fit(table.iloc[copies], y[copies])
        return True
    is_boosting = isinstance(layers[-1], _BOOSTING)
    # Boosting multiplies its steps by the weights, so their mean would act as a learning rate.
    passed = weights / weights.mean() if is_boosting else weights
    options = weight_argument(estimator, passed) if _takes_weights(estimator) else {}
    estimator.fit(table, y, **options)
    if hasattr(estimator, "best_estimator_"):
        # Copies on both sides of a search's folds would flatter it, so only its choice gets them.
        estimator.best_estimator_ = clone(estimator.best_estimator_)
        return _fit(estimator.best_estimator_, table, y, weights)
    if not options:
        warn(
            f"{type(layers[-1]).__name__} takes no sample_weight, so only the Cox model that turns "
            "its scores into risks is weighted. Give small whole weights, which count as copies, "
            "or use another estimator=."
        )
    return bool(options) and not is_boosting


def _gives_hazard(fitted: Any, table: pd.DataFrame) -> bool:
    try:
        getattr(fitted, "best_estimator_", fitted).predict_cumulative_hazard_function(table[:1])
    except (AttributeError, ValueError, NotImplementedError):  # scikit-survival's ways to say no
        return False
    return True


def fit_cause(
    estimator: Any, table: pd.DataFrame, y: Array, weights: Array | None
) -> tuple[Any, Any]:
    """Return a fitted clone and, unless its own hazard will do, a Cox model of its score."""
    order = _neutral_order(table, y)
    table, y = table.iloc[order], y[order]
    weights = None if weights is None else weights[order]
    fitted = _with_own_cox(clone(estimator))
    if isinstance(_layers(fitted)[-1], _TREES) and _strains_single_precision(table):
        fitted = make_pipeline(StandardScaler().set_output(transform="pandas"), fitted)
    is_weighted = _fit(fitted, table, y, weights)
    has_hazard = _gives_hazard(fitted, table)
    if has_hazard and is_weighted:
        return fitted, None
    scores = fitted.predict(table)[:, None]
    if has_hazard and isinstance(_layers(fitted)[-1], _BOOSTING):
        return fitted, WeightedCox().fit_offset(scores, y, weights)
    return fitted, WeightedCox().fit(scores, y, weights)


def review_cause(fitted: Any, link: Any, names: list[str], whose: str) -> bool:
    """Warn of what a cause's Cox model could not estimate, and say whether it converged."""
    cox = _layers(fitted)[-1] if link is None else link
    if not isinstance(cox, WeightedCox):
        return True
    if link is not None:
        names = ["the estimator's score"]
    elif cox is not fitted:  # a Pipeline's steps may have made other columns
        names = list(getattr(cox, "feature_names_in_", [f"x{at}" for at in range(len(cox.coef_))]))
    if cox.undetermined_.any():
        warn(
            f"The events of {whose} say nothing about {few(compress(names, cox.undetermined_))}, "
            "whose coefficient is set to 0. Merge rare levels, or use fewer columns.",
            DataWarning,
        )
    if cox.diverging_.any():
        warn(
            f"The Cox model of {whose} has no finite estimate for "
            f"{few(compress(names, cox.diverging_))}, as when a level has no events, so some risks "
            "are 0 or 1. Merge rare levels, use fewer columns, or add a penalty, as in "
            "estimator=CoxPHSurvivalAnalysis(alpha=1).",
            ConvergenceWarning,
        )
    elif not cox.converged_:
        warn(
            f"The Cox model of {whose} ran out of iterations. Raise its n_iter.", ConvergenceWarning
        )
    return bool(cox.converged_)


def _cumulative_hazard(estimator: Any, link: Any, table: pd.DataFrame, times: Array) -> Array:
    if estimator is None:
        return np.zeros((len(table), len(times)))
    if link is None:
        best = getattr(estimator, "best_estimator_", estimator)
        curves = best.predict_cumulative_hazard_function(table)
    else:
        curves = link.predict_cumulative_hazard_function(estimator.predict(table)[:, None])
    values = np.pad([curve.a * curve.y + curve.b for curve in curves], [(0, 0), (1, 0)])
    return values[:, np.searchsorted(curves[0].x, times, "right")]


def combine_causes(
    models: list[tuple[Any, Any]], table: pd.DataFrame, event_times: Array, ranks: Array
) -> Array:
    """Return survival and the incidences after so many event times as ``ranks`` gives.

    Survival is exp(-total hazard), and each fall in it is shared out as the hazards' jumps are.
    """
    event_times = event_times[: ranks.max()]
    parts = []
    size = max(_CELLS // max(len(event_times), 1024), 1)
    for start in range(0, len(table), size):
        rows = table[start : start + size]
        hazards = np.stack([_cumulative_hazard(*one, rows, event_times) for one in models], axis=1)
        hazards = np.pad(hazards, [(0, 0), (0, 0), (1, 0)])
        survival = np.exp(-hazards.sum(axis=1, keepdims=True))
        jumps = np.diff(hazards, prepend=0)
        total = jumps.sum(axis=1, keepdims=True)
        shares = np.divide(jumps, total, out=np.zeros_like(jumps), where=total > 0)
        incidences = np.cumsum(-np.diff(survival, prepend=1) * shares, axis=2)
        parts.append(np.concatenate([survival, incidences], axis=1)[:, :, ranks])
    return np.concatenate(parts)
