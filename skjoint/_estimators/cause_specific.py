"""One scikit-survival estimator for each cause, and the incidences that they give together."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skjoint._estimators.wrappers import weight_argument
from skjoint._typing import Array

_CELLS = 2**21  # subjects times event times held at once


def _last_step(estimator: Any) -> Any:
    """Return the survival estimator inside any pipelines and searches."""
    while isinstance(estimator, Pipeline) or hasattr(estimator, "cv"):
        estimator = estimator[-1] if isinstance(estimator, Pipeline) else estimator.estimator
    return estimator


def fit_cause(
    estimator: Any, table: pd.DataFrame, y: Array, weights: Array | None
) -> tuple[Any, Any]:
    """Return a fitted clone and, if it gives only ranks, a Cox model of its score."""
    if weights is not None and not has_fit_parameter(_last_step(estimator), "sample_weight"):
        raise ValueError(
            f"{type(_last_step(estimator)).__name__} takes no sample_weight. Give an estimator= "
            "that does, such as RandomSurvivalForest or GradientBoostingSurvivalAnalysis."
        )
    fitted = clone(estimator).fit(table, y, **weight_argument(estimator, weights))
    try:
        getattr(fitted, "best_estimator_", fitted).predict_cumulative_hazard_function(table[:1])
    except (AttributeError, ValueError):  # scikit-survival's two ways to say it has no hazard
        if weights is not None:
            raise ValueError(
                f"{type(_last_step(estimator)).__name__} gives no cumulative hazard here, and the "
                "Cox model that would supply one takes no sample_weight. Use another estimator=."
            ) from None
        return fitted, CoxPHSurvivalAnalysis().fit(fitted.predict(table)[:, None], y)
    return fitted, None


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
    event_times, parts = event_times[: ranks.max()], []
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
