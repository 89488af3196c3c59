"""Signs that rows were lost or doubled, or that the status is miscoded."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import comparable, label_key
from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, few, subjects, warn
from skjoint._typing import Array


def warn_of_outcomes_without_visits(y: Any, index: pd.Index, ids: Array, id_col: str) -> None:
    """Warn of the records that joining y by id leaves out. ``index`` is that of X."""
    if not isinstance(y, pd.DataFrame) or y.index.name is None or len(y) <= len(ids):
        return
    if y.index.name != id_col and y.index.equals(index):
        return  # matched row by row
    listed = y.index.dropna().unique()
    if len(listed) <= len(ids):
        return
    seen = set(map(label_key, ids))
    absent = [label for label in listed if label_key(label) not in seen and str(label).strip()]
    if absent:
        warn(
            f"y has outcomes for {len(absent)} of its ids that are not in column {id_col!r} of X "
            f"({subjects(absent)}), and they are left out. That biases the results if they left "
            "before a first visit. Give each one row in X, with its covariates at time 0 and no "
            "marker values, or remove them from y.",
            DataWarning,
        )


def _like_a_neighbour(columns: list[Array]) -> Array:
    """Flag the rows that equal the one before or the one after in every column."""
    same = np.all([column[1:] == column[:-1] for column in columns], axis=0)
    return np.asarray(np.append(same, False) | np.append(False, same))


def warn_of_doubled_rows(visits: Visits, schema: Schema, markers: list[str]) -> None:
    """Warn of measurements that are exact copies, unless replicates may agree by chance."""
    tied = _like_a_neighbour([visits.subject, visits.time])
    if not tied.any():
        return
    measured = np.any([visits.measured([name]) for name in markers], axis=0)
    rows = np.flatnonzero(tied & measured)
    rows = rows[_like_a_neighbour([visits.subject[rows], visits.time[rows]])[: len(rows)]]
    if not len(rows):
        return
    keys = [np.nan_to_num(comparable(c[rows]), nan=np.inf) for c in visits.columns.values()]
    keys.append(visits.subject[rows])
    order = np.lexsort(keys)
    copies = rows[order][_like_a_neighbour([key[order] for key in keys])]
    if len(copies) < 0.9 * len(rows):
        return  # real replicates often differ
    # A merge doubles every row of a subject, whereas a stray copy does little harm.
    n_copies, n_rows = (
        np.bincount(visits.subject[chosen], minlength=len(visits.ids))
        for chosen in (copies, measured)
    )
    wholly = (n_copies == n_rows) & (n_rows >= 6)
    if len(copies) > 0.1 * n_rows.sum() or n_rows[wholly].sum() > 0.002 * n_rows.sum():
        warn(
            f"{len(copies)} rows of X are identical to another in {schema.id_col!r}, "
            f"{schema.time_col!r} and {few(markers)}, for {visits.who(copies)}. Each counts as a "
            "new measurement, which understates the noise. If a merge made these duplicates, "
            "remove them with drop_duplicates().",
            DataWarning,
        )


def warn_of_no_censoring(ids: Array, event: Array, first_name: str | None) -> None:
    """Warn of several causes and no censoring, as when the status is coded from 1.

    ``first_name`` is what the user calls cause 1, which settles that it is an event.
    """
    if first_name is not None and not re.match(r"(?i)censor|alive$", first_name):
        return
    if event.all() and event.max() > 1:
        warn(
            f"The event in y has causes {few(range(1, event.max() + 1))}, and no one is censored. "
            f"If 1 means censored ({subjects(ids[event == 1])}), subtract 1.",
            DataWarning,
        )
