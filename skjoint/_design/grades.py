"""The levels of a marker whose family has thresholds."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key
from skjoint._formula.factors import as_labels
from skjoint._messages import DataWarning, few, warn
from skjoint._model.families import Family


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
            "cannot predict from it. Merge it with a neighbour, or remove it from the categories.",
            DataWarning,
        )
    found = [level for level in declared if level in seen]
    return family.order_labels(name, found, is_ordered)
