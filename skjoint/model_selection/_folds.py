"""From ``cv=`` and ``groups=`` to the rows of each fold."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from skjoint._data.follow_up import match_by_id
from skjoint._data.visits import Rows
from skjoint._messages import warn
from skjoint._typing import Array
from skjoint.model_selection._split import SubjectKFold


def takes_groups(cv: Any) -> bool:
    """Say whether this is one of scikit-learn's group splitters."""
    return hasattr(cv, "split") and bool(get_routing_for_object(cv).consumes("split", ["groups"]))


def read_groups(groups: ArrayLike | None, rows: Rows) -> Array:
    """Return a group for each row of X: by default, its subject."""
    if groups is None:
        return rows.subject
    values = np.asarray(groups)
    if by_id := match_by_id("groups", groups, rows):
        entry = np.empty(len(rows.ids), dtype=int)
        entry[by_id[1]] = by_id[0]
        values = values[entry[rows.subject]]
    elif values.shape == (len(rows.ids),) != rows.subject.shape:
        values = values[rows.subject]
    if values.shape != rows.subject.shape:
        raise ValueError(
            f"groups has shape {values.shape}. Give one label for each of the {len(rows.subject)} "
            f"rows of X, or for each of its {len(rows.ids)} subjects."
        )
    missing = pd.isna(values) & (rows.subject >= 0)
    if missing.any():
        raise ValueError(f"groups is missing for {rows.name(rows.subject[missing])}. Label them.")
    return values


def make_folds(
    cv: Any, X: Any, y: Array, groups: Array, id_col: str, has_groups: bool
) -> Iterable[tuple[Array, Array]]:
    """Return the training and test rows of each fold."""
    if isinstance(cv, numbers.Integral):
        cv = GroupKFold(cv) if has_groups else SubjectKFold(int(cv), id_col)
    elif has_groups and isinstance(cv, SubjectKFold):
        warn("SubjectKFold ignores groups. Use a group splitter, such as cv=GroupKFold().")
    splitter = check_cv(cv)
    target = y["event"] if isinstance(splitter, StratifiedGroupKFold) else y
    if has_groups or takes_groups(splitter):
        return splitter.split(X, target, groups)
    return splitter.split(X, target)
