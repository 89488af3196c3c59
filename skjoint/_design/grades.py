"""The levels of a marker whose family has thresholds."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import Culprits, label_key
from skjoint._formula.factors import as_labels
from skjoint._formula.r_functions import Labelled
from skjoint._messages import DataWarning, few, warn
from skjoint._model.families import Family
from skjoint._typing import Array

_FURTHEST_STEPS = 2


def fit_grades(result: Any, name: str, family: Family) -> list[str] | None:
    """Return the levels that occur, lowest first, and warn of any declared one that does not."""
    labels = as_labels(result)
    if labels is None:
        numbers = np.unique(np.asarray(result, dtype=float))
        if not np.isfinite(numbers).all():
            return None  # read as numbers, they are refused with the subjects at fault
        found = [label_key(number) for number in numbers]
        return family.order_labels(name, found, False)
    values = pd.Categorical(labels.values)
    is_ordered = labels.levels is not None or bool(values.ordered)
    declared = list(map(label_key, values.categories if labels.levels is None else labels.levels))
    seen = set(map(label_key, values.remove_unused_categories().categories))
    unused = [level for level in declared if level not in seen]
    if len(seen) == 1:
        raise ValueError(f"The marker {name} is constant ({few(seen)}). Remove its formula.")
    if is_ordered and unused:
        warn(
            f"{name} never takes its level {few(unused)}, so the model leaves that level out and "
            "reads it as its neighbour. Merge the two, or remove it from the categories.",
            DataWarning,
        )
    found = [level for level in declared if level in seen]
    return family.order_labels(name, found, is_ordered)


def _places(keys: list[str], labels: Labelled | None) -> Array:
    """Return where levels lie: by their declared order, or else as numbers; NaN if nowhere."""
    declared = labels.levels if labels else None
    if labels and declared is None and pd.Categorical(labels.values).ordered:
        declared = list(pd.Categorical(labels.values).categories)
    if declared is None:
        return np.asarray(pd.to_numeric(pd.Series(keys), errors="coerce"), dtype=float)
    order = {label_key(level): place for place, level in enumerate(declared)}
    return np.array([order.get(key, np.nan) for key in keys], dtype=float)


def nearest_grades(
    values: Any, labels: Labelled | None, levels: list[str], name: str, who: Culprits
) -> Any:
    """Replace a rare level that ``fit`` did not see by the nearest that it did, the lower of two.

    A number must be whole and within two steps of one, so that a code such as 99 is still refused.
    """
    codes, found = pd.factorize(values, use_na_sentinel=False)
    keys = [label_key(value) for value in found]
    if set(keys) <= set(levels):
        return values
    seen, places = np.split(_places(levels + keys, labels), [len(levels)])
    gaps = np.abs(places[:, None] - seen)
    is_near = (gaps.min(axis=1) <= _FURTHEST_STEPS * np.diff(seen).max()) & (places % 1 == 0)
    is_new = is_near & ~np.isin(keys, levels)
    nearest = np.where(is_new, np.array(levels)[np.nan_to_num(gaps).argmin(axis=1)], keys)
    if is_new.any():
        warn(
            f"{name} has the level {few(np.array(keys)[is_new])} for {who(is_new[codes])}, which "
            f"fit did not see, so it counts as the nearest level, {few(nearest[is_new])}. Merge "
            "rare levels before the fit.",
            DataWarning,
        )
    return nearest.astype(object)[codes]
