"""Reading what a metric is told of each subject besides its outcome."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import check_not_dates, read_numbers
from skjoint._data.follow_up import read_weights
from skjoint._data.targets import Outcomes, read_outcomes
from skjoint._data.ties import snap
from skjoint._data.visits import Rows
from skjoint._typing import Array


def aligned(name: str, values: Any, y: Any) -> Any:
    """Put a Series in the order of a frame of outcomes. Anything else is matched by position."""
    if not (isinstance(y, pd.DataFrame) and isinstance(values, pd.Series)):
        return values
    if values.index.equals(y.index):
        return values
    if not (values.index.is_unique and y.index.isin(values.index).all()):
        raise ValueError(
            f"{name} and y are labelled differently. Index both by id, or pass {name}.to_numpy() "
            "to match by position."
        )
    return values.reindex(y.index)


def _by_subject(name: str, values: Any, y: Any, rows: Rows) -> Array:
    check_not_dates(name, values)
    values = aligned(name, values, y)
    n = len(rows.ids)
    if np.shape(values) not in ((), (n,)):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but y has {n} records. Give one value for each "
            "subject, whether or not it is at risk at the landmark."
        )
    series = pd.Series(values if np.ndim(values) else [values] * n)
    return read_numbers(name, series, lambda bad: rows.name(np.flatnonzero(bad)))


def read_follow_up(y: Any, entry: Any, sample_weight: Any) -> Outcomes:
    """Return the outcomes with their entry times and weights. Errors name positions, or labels."""
    outcomes = read_outcomes(y)
    index = y.index if isinstance(y, pd.DataFrame) else pd.RangeIndex(len(outcomes.time))
    rows = Rows(index.to_numpy(), np.arange(len(index)), index, "id")
    if sample_weight is not None:
        weight = read_weights(_by_subject("sample_weight", sample_weight, y, rows), rows)
        outcomes = outcomes._replace(weight=weight)
    if entry is None:
        return outcomes
    entry = _by_subject("entry", entry, y, rows)
    if np.isfinite(entry).all():
        entry = snap(entry, np.union1d(outcomes.time, [0]), outcomes.scale)
    if (bad := ~((entry == 0) | ((entry > 0) & (entry < outcomes.time)))).any():
        raise ValueError(
            "entry is missing, negative, or at or after the event or censoring time for "
            f"{rows.name(np.flatnonzero(bad))}. Give it on the clock of y, with 0 for those "
            "followed from the start."
        )
    return outcomes._replace(entry=entry)
