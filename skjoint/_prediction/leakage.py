"""Noticing when a subject's visits were split between training and testing."""

import numpy as np
import pandas as pd

from skjoint._data.visits import Visits
from skjoint._fitting.result import Fit, digest
from skjoint._messages import DataWarning, subjects, warn
from skjoint._typing import Array


def warn_if_subjects_are_split(fit: Fit, visits: Visits, ends: Array) -> None:
    """Warn of subjects that ``fit`` saw with the same outcome but at other visits."""
    warn_if_split_from(fit.subjects.ids, fit.subjects.digests, visits, ends)


def subject_digests(visits: Visits, ends: Array) -> Array:
    """Return (subjects, 3) hashes of the end of follow-up, the first visit and the last."""
    times = ends, visits.time[visits.first], visits.time[visits.last]
    return np.column_stack([digest(values) for values in times])


def warn_if_split_from(ids: Array, seen: Array, visits: Visits, ends: Array) -> None:
    """Do the same for any training subjects, given their ids and ``subject_digests``."""
    trained = pd.Index(ids)
    first = np.flatnonzero(~trained.duplicated())
    found = trained[first].get_indexer(pd.Index(visits.ids))
    known, digests = found >= 0, seen[first[found]]
    if (digests[known, 0] != digest(ends[known])).any():
        return  # another cohort that happens to use the same ids
    shared = (digests[visits.subject, 1:] == digest(visits.time)[:, None]).any(axis=1)
    split = known & ~np.logical_or.reduceat(shared, visits.first)
    if split.any():
        warn(
            f"The visits of {subjects(visits.ids[split])} are split between training and test, so "
            "the score is too optimistic. Use cv=SubjectKFold(...), or nest_visits(X, y), from "
            "skjoint.model_selection.",
            DataWarning,
        )
