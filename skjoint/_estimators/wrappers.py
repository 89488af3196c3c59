"""Finding the dynamic predictor inside pipelines and searches."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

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


def _switch_errors_off(part: Any) -> None:
    if isinstance(part, JointModel):
        part.se = None
    elif isinstance(part, (list, tuple, dict)):  # a Pipeline's steps, or a search's candidates
        for item in part.values() if isinstance(part, dict) else part:
            _switch_errors_off(item)
    # A frozen estimator is its own clone, so it is still the user's object.
    elif isinstance(part, BaseEstimator) and not isinstance(part, FrozenEstimator):
        _switch_errors_off(part.get_params(deep=False))


def clone_without_errors(estimator: Any) -> Any:
    """Return a clone in which every joint model, however deep, skips its standard errors."""
    copy = clone(estimator)
    _switch_errors_off(copy)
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
