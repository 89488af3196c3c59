"""Finding the dynamic predictor inside pipelines and searches."""

import warnings
from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skjoint._data.alarms.rows import warn_of_outcomes_without_visits
from skjoint._data.follow_up import read_weights
from skjoint._data.frames import as_pandas
from skjoint._data.nested import is_nested
from skjoint._data.reordering import Reordering
from skjoint._data.targets import match_outcomes
from skjoint._data.visits import Rows
from skjoint._estimators.base import JointModel
from skjoint._estimators.dynamic import DynamicPredictor
from skjoint._messages import warn


def unwrap_predictor(estimator: Any, *, fitted: bool = True) -> tuple[list[Any], DynamicPredictor]:
    """Return the transformers that come before the dynamic predictor, and the predictor."""
    transformers: list[Any] = []
    holders = ("best_estimator_", "estimator_") if fitted else ("estimator",)
    while not isinstance(estimator, DynamicPredictor):
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
            continue
        if isinstance(estimator, Pipeline):
            steps = [step for _, step in estimator.steps]
            transformers += [step for step in steps[:-1] if hasattr(step, "transform")]
            estimator = steps[-1]
            continue
        held = [getattr(estimator, name) for name in holders if hasattr(estimator, name)]
        if not held:
            raise TypeError(
                "Expected a joint model, or a Pipeline or a refitted search that ends in one; got "
                f"{type(estimator).__name__}. Score other models with metrics such as brier_score."
            )
        estimator = held[0]
    return transformers, estimator


def unwrap(estimator: Any, *, fitted: bool = True) -> tuple[list[Any], JointModel]:
    """Return the transformers that come before the joint model, and the model."""
    transformers, model = unwrap_predictor(estimator, fitted=fitted)
    if not isinstance(model, JointModel):
        raise TypeError(f"Expected a joint model; a {type(model).__name__} only predicts risks.")
    return transformers, model


def _switch_se_off(part: Any) -> None:
    if isinstance(part, JointModel):
        part.se = None
    elif isinstance(part, (list, tuple, dict)):  # a Pipeline's steps, or a search's candidates
        for item in part.values() if isinstance(part, dict) else part:
            _switch_se_off(item)
    # A frozen estimator is its own clone, so it is still the user's object.
    elif isinstance(part, BaseEstimator) and not isinstance(part, FrozenEstimator):
        _switch_se_off(part.get_params(deep=False))


def clone_without_se(estimator: Any) -> Any:
    """Return a clone in which every joint model, however deep, skips its standard errors."""
    copy = clone(estimator)
    _switch_se_off(copy)
    return copy


def weight_argument(estimator: Any, sample_weight: Any) -> dict[str, Any]:
    """Return the argument of ``fit`` by which weights reach the model inside."""
    if sample_weight is None:
        return {}
    if get_config()["enable_metadata_routing"]:
        return {"sample_weight": sample_weight}
    prefix, in_search, is_lost = "", False, False
    while not isinstance(estimator, (DynamicPredictor, FrozenEstimator)):
        if isinstance(estimator, Pipeline):
            name, estimator = estimator.steps[-1]
            prefix, is_lost = f"{prefix}{name}__", in_search
        elif hasattr(estimator, "estimator"):
            estimator, in_search = estimator.estimator, True
        else:
            break
    if is_lost:
        warn(
            "A search over a Pipeline weights its fits but not its own scores, unless metadata "
            "routing is on. Use sklearn.set_config(enable_metadata_routing=True)."
        )
    return {f"{prefix}sample_weight": sample_weight}


def transform(transformers: list[Any], X: Any) -> Any:
    for transformer in transformers:
        X = transformer.transform(X)
    return X


def follow_subjects(moved: Reordering, y: Any, sample_weight: Any) -> tuple[Any, Any]:
    """Return y and weights that were given with a raw table, for the transformed one."""
    if not moved.matters:
        return y, sample_weight
    before, order = moved.before, moved.origins
    outcomes, weights = match_outcomes(y, before), read_weights(sample_weight, before)
    warn_of_outcomes_without_visits(y, before.index, before.ids, before.id_col)
    return outcomes.take(order).to_target(), None if weights is None else weights[order]


def follow_weights(model: DynamicPredictor, X: Any, table: Any, sample_weight: Any) -> Any:
    """Return weights that were given with a raw table, for the transformed one."""
    if sample_weight is None:
        return None
    frame, id_col = as_pandas(table), model._id_column()
    if id_col not in {*frame.columns, *frame.index.names}:
        return sample_weight
    moved = Reordering.of(as_pandas(X), Rows.of(frame, id_col, is_nested(frame, id_col)))
    if moved is None or not moved.matters:
        return sample_weight
    weights = read_weights(sample_weight, moved.before)
    return None if weights is None else weights[moved.origins]


def transform_with_outcomes(
    transformers: list[Any], model: DynamicPredictor, X: Any, y: Any, sample_weight: Any = None
) -> tuple[Any, Any, Any]:
    """Return the transformed X, with y and weights that fit it even if a step reorders rows."""
    table = transform(transformers, X)
    if not transformers or y is None:
        return table, y, sample_weight
    moved = Reordering.of(as_pandas(X), model._read(table)[1])
    if moved is None:
        return table, y, sample_weight
    return table, *follow_subjects(moved, y, sample_weight)


def _trial_reordering(estimator: Any, X: Any, y: Any) -> Reordering | None:
    """Try clones of a Pipeline's steps, to learn before its fit whether they move rows."""
    transformers, model = unwrap_predictor(estimator, fitted=False)
    if not transformers or isinstance(estimator, FrozenEstimator):
        return None
    table = X
    id_col = model._id_column()
    try:
        with warnings.catch_warnings(action="ignore"):
            for transformer in transformers:
                table = clone(transformer).fit(table, y).transform(table)
        frame = as_pandas(table)
        return Reordering.of(as_pandas(X), Rows.of(frame, id_col, is_nested(frame, id_col)))
    except Exception:  # the real fit will report it, unless a search first completes the step
        return None


def fit_clone(estimator: Any, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Any:
    """Fit a clone without standard errors, as ``fit_by_id`` does."""
    return fit_by_id(clone_without_se(estimator), X, y, sample_weight, **options)


def fit_by_id(estimator: Any, X: Any, y: Any, sample_weight: Any = None, **options: Any) -> Any:
    """Fit an estimator, even if it is a Pipeline that reorders rows.

    A Pipeline hands y and the weights to its last step as they came, so they are labelled by id.
    """
    moved = _trial_reordering(estimator, X, y)
    if moved is not None and moved.matters and len(set(moved.before.ids)) == len(moved.before.ids):
        rows = moved.before
        ids = pd.Index(moved.after.ids[moved.positions], name=rows.id_col)
        weights = read_weights(sample_weight, rows)
        sample_weight = None if weights is None else pd.Series(weights, ids)
        # A record for each row, so that a search can split them.
        y = pd.DataFrame(match_outcomes(y, rows).to_target(), ids).iloc[rows.subject]
    options |= weight_argument(estimator, sample_weight)
    return estimator.fit(X, y, **options)
