"""Reading each subject's time of entry and its weight."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import check_not_dates, label_key, read_numbers
from skjoint._data.targets import Outcomes
from skjoint._data.ties import snap
from skjoint._data.visits import Rows, Visits
from skjoint._messages import DataWarning, subjects, warn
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


def match_by_id(argument: str, values: Any, rows: Rows) -> tuple[Array, Array] | None:
    """Pair the entries of a Series by id with their subjects; None if it goes by position."""
    if not isinstance(values, pd.Series):
        return None
    index = values.index
    n = len(rows.ids)
    is_named = rows.id_col in index.names
    if index.equals(rows.index) and (not is_named or rows.id_col in rows.index.names):
        return None
    if index.nlevels > 1 and not is_named:
        return None
    labels = index.get_level_values(rows.id_col) if is_named else index
    keys, ids = (pd.Index([label_key(label) for label in one]) for one in (labels, rows.ids))
    if not is_named:
        # Row labels or a default index may hold every id by chance, and then more besides.
        is_like_rows = len(keys) == len(rows.subject) or index.equals(pd.RangeIndex(len(keys)))
        has_all = keys.is_unique and ids.isin(keys).all() and (len(keys) == n or not is_like_rows)
        if not has_all:
            if len(keys) == n:
                _warn_unless_by_position(argument, index, rows)
            return None
    if keys.equals(ids):  # which may repeat, in a nested frame that was resampled
        return None
    if len(absent := np.flatnonzero(~ids.isin(keys))):
        raise ValueError(
            f"{argument} is matched by id, and is missing for {rows.name(absent)}. Give one for "
            "each id, or an array to match by position."
        )
    _, entries, owners = keys.join(ids, how="inner", return_indexers=True)
    every = np.arange(len(keys)), np.arange(n)  # for which a join gives None
    return every[0] if entries is None else entries, every[1] if owners is None else owners


def _warn_unless_by_position(argument: str, index: pd.Index, rows: Rows) -> None:
    """Warn of one entry per subject under labels that are neither ids nor its rows of X."""
    if index.equals(pd.RangeIndex(len(index))):
        return
    if rows.index.is_unique:
        found = rows.index.get_indexer(index)
        if (found >= 0).all() and np.array_equal(rows.subject[found], np.arange(len(index))):
            return
    elif index.isin(rows.index).all():
        return
    warn(
        f"{argument} is a Series, but its index is neither the ids in {rows.id_col!r} nor the "
        "labels of X's rows, so it is read by position, in the subjects' order of first "
        f"appearance. Index it by {rows.id_col!r}, or pass an array if that is meant.",
        DataWarning,
    )


def read_weights(sample_weight: Any, rows: Rows) -> Array | None:
    """Return each subject's weight, from one per row of X, one per subject, or a Series by id."""
    if sample_weight is None:
        return None
    check_not_dates("sample_weight", sample_weight)
    n = len(rows.ids)
    if np.ndim(sample_weight) == 0:
        sample_weight = np.full(n, sample_weight)
    if by_id := match_by_id("sample_weight", sample_weight, rows):
        sample_weight, owner = sample_weight.iloc[by_id[0]], by_id[1]
    elif np.ndim(sample_weight) == 1 and len(sample_weight) in (len(rows.subject), n):
        owner = rows.subject if len(sample_weight) == len(rows.subject) else np.arange(n)
    else:
        raise ValueError(
            f"sample_weight has shape {np.shape(sample_weight)}, but X has {len(rows.subject)} "
            f"rows and {n} subjects. Give one weight per row, or one per subject in order of "
            "first appearance."
        )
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
