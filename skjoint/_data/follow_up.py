"""Reading each subject's time of entry and its weight."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import check_not_dates, label_key, read_numbers
from skjoint._data.targets import Outcomes
from skjoint._data.ties import snap
from skjoint._data.visits import Rows, Visits
from skjoint._messages import subjects
from skjoint._typing import Array


def entry_times(visits: Visits, entry_col: str | None) -> Array | None:
    """Return each subject's entry, which needs a value on only one of its rows."""
    if entry_col is None:
        return None
    if (varies := visits.varies(entry_col)).any():
        raise ValueError(
            f"Column {entry_col!r} varies within {subjects(visits.ids[varies])}. It is the one "
            "time at which a subject came under observation: give it on every row, or on one."
        )
    entry = np.fmax.reduceat(np.asarray(visits.columns[entry_col]), visits.first)
    if (bad := ~np.isfinite(entry) | (entry < -1e-9 * np.abs(np.nan_to_num(entry)).max())).any():
        raise ValueError(
            f"Column {entry_col!r} is missing, infinite or negative for "
            f"{subjects(visits.ids[bad])}. Give the time of entry on the clock of the events, or 0 "
            "for those followed from the start."
        )
    return np.maximum(entry, 0)


def with_entry(outcomes: Outcomes, visits: Visits, entry_col: str | None) -> Outcomes:
    """Add the times of entry, refusing any that leave no time at risk."""
    entry = entry_times(visits, entry_col)
    if entry is None:
        return outcomes
    entry = snap(entry, np.union1d(outcomes.time, [0]), outcomes.scale)
    if (bad := entry >= outcomes.time).any():
        raise ValueError(
            f"Column {entry_col!r} is at or after the event or censoring time for "
            f"{subjects(visits.ids[bad])}, who were then never at risk. Put both on one clock, "
            "such as age, or remove those subjects from X and y."
        )
    return outcomes._replace(entry=entry)


def _align(weights: pd.Series, rows: Rows) -> pd.Series:
    """Put weights that are labelled by id in the order of the subjects."""
    keys = pd.Index([label_key(label) for label in weights.index])
    ids = pd.Index([label_key(label) for label in rows.ids])
    is_by_id = weights.index.name == rows.id_col or set(keys) == set(ids)
    if weights.index.equals(rows.index) or not (is_by_id and keys.is_unique):
        return weights
    return weights.set_axis(keys).reindex(ids)


def read_weights(sample_weight: Any, rows: Rows) -> Array | None:
    """Return each subject's weight, from one per row of X, one per subject, or a Series by id."""
    if sample_weight is None:
        return None
    check_not_dates("sample_weight", sample_weight)
    n = len(rows.ids)
    if np.ndim(sample_weight) == 0:
        sample_weight = np.full(n, sample_weight)
    if isinstance(sample_weight, pd.Series):
        sample_weight = _align(sample_weight, rows)
    if np.ndim(sample_weight) != 1 or len(sample_weight) not in (len(rows.subject), n):
        raise ValueError(
            f"sample_weight has shape {np.shape(sample_weight)}, but X has {len(rows.subject)} "
            f"rows and {n} subjects. Give one weight per row, or one per subject in order of "
            "first appearance."
        )
    owner = rows.subject if len(sample_weight) == len(rows.subject) else np.arange(n)
    series = (
        sample_weight
        if isinstance(sample_weight, pd.Series)
        else pd.Series(np.asarray(sample_weight))
    )
    given, owner = series[owner >= 0], owner[owner >= 0]
    values = read_numbers("sample_weight", given, lambda bad: rows.name(owner[bad]))
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"sample_weight is missing, infinite or negative for {rows.name(owner[bad])}. Give "
            "each subject a weight of 0 or more."
        )
    weights = np.zeros(n)
    weights[owner] = values
    if (differs := ~np.isclose(values, weights[owner], rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"sample_weight differs between the rows of {rows.name(owner[differs])}. A weight "
            "multiplies a subject's whole likelihood, so repeat it on all of that subject's rows."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is 0. Give some subjects a positive weight.")
    return weights
