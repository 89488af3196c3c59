"""R's everyday functions, for formulas. Those with a ``_state`` are frozen by ``fit``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from skjoint._data.columns import label_key
from skjoint._data.frequencies import deviation, quantiles
from skjoint._messages import few
from skjoint._typing import Array


@dataclass(frozen=True)
class Labelled:
    """What ``C()`` and ``factor()`` return: values to be treated as labels."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None

    @property
    def ordered_levels(self) -> list[Any]:
        """The levels that were asked for, or else those present."""
        if self.levels is not None:
            return list(self.levels)
        return list(pd.Categorical(self.values).remove_unused_categories().categories)


def labelled(values: Any, contrasts: Any = None, levels: Sequence[Any] | None = None) -> Labelled:
    """Mark values as labels, keeping the levels of an inner ``factor()``."""
    if isinstance(values, Labelled):
        return Labelled(values.values, contrasts, values.levels if levels is None else levels)
    return Labelled(values, contrasts, levels)


def factor(x: Any, levels: Sequence[Any] | None = None) -> Labelled:
    return labelled(x, levels=levels)


def relevel(x: Any, ref: Any) -> Labelled:
    return replace(labelled(x), contrasts=TreatmentContrasts(base=ref))


def _holds_numbers(x: Any) -> bool:
    return np.asarray(x).dtype.kind in "fiub"


def as_numeric(x: Any, *, _state: dict[str, Any], _copies: Array | None) -> Array:
    """Return numbers as they are, and for other labels their positions from 1."""
    if "levels" not in _state:
        is_number = not isinstance(x, Labelled) and (
            pd.to_numeric(pd.Series(np.asarray(x)), errors="coerce").notna().all()
            or _holds_numbers(x)
        )
        _state["levels"] = None if is_number else list(map(label_key, labelled(x).ordered_levels))
    if _state["levels"] is None:
        return np.asarray(x, dtype=float)
    codes, found = pd.factorize(pd.Series(labelled(x).values), use_na_sentinel=False)
    keys = [label_key(label) for label in found]
    if unseen := [key for key in keys if key not in _state["levels"]]:
        raise ValueError(f"fit did not see the level {few(unseen)}")
    return np.array([_state["levels"].index(key) + 1.0 for key in keys])[codes]


def combine(*values: Any) -> Any:
    """R's ``c()``."""
    flat = [item for value in values for item in np.atleast_1d(value).tolist()]
    return np.array(flat) if _holds_numbers(flat) else flat


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Choose between numbers or between labels. A missing test gives a missing result."""
    test = np.asarray(test, dtype=float)
    results = [np.nan if result is None else result for result in (yes, no)]
    are_numbers = all(map(_holds_numbers, results))
    yes, no = (np.asarray(result, dtype=float if are_numbers else object) for result in results)
    chosen = pd.Series(np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)))
    return chosen if are_numbers else chosen.map(label_key, na_action="ignore").astype(object)


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _frozen(summary: Callable[..., Any]) -> Callable[..., Any]:
    def call(
        x: Any, *arguments: Any, _state: dict[str, Any], _copies: Array | None, **options: Any
    ) -> Any:
        if "value" not in _state:
            _state["value"] = summary(np.asarray(x, dtype=float), _copies, *arguments, **options)
        return _state["value"]

    return call


R_FUNCTIONS: dict[str, Any] = {
    "factor": factor,
    "as.factor": factor,
    "relevel": relevel,
    "c": combine,
    "ifelse": ifelse,
    "log": log,
    "pmax": lambda *values: reduce(np.maximum, values),
    "pmin": lambda *values: reduce(np.minimum, values),
}
SUMMARIES: dict[str, Any] = {
    "mean": _frozen(lambda x, copies: np.average(x, weights=copies)),
    "median": _frozen(lambda x, copies: quantiles(x, 0.5, copies)[()]),
    "sd": _frozen(lambda x, copies: deviation(x, copies)),
    "min": _frozen(lambda x, copies: x.min()),
    "max": _frozen(lambda x, copies: x.max()),
    "range": _frozen(lambda x, copies: np.array([x.min(), x.max()])),
    "quantile": _frozen(lambda x, copies, probs: quantiles(x, probs, copies)[()]),
}
