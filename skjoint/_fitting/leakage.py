"""Noticing when a subject's visits were split between training and testing."""

import numpy as np
import pandas as pd

from skjoint._data.visits import Visits
from skjoint._fitting.fingerprints import digest
from skjoint._messages import DataWarning, subjects, warn
from skjoint._typing import Array


def warn_if_subjects_are_split(ids: Array, seen: Array, visits: Visits, ends: Array) -> None:
    """Warn of training subjects, with these ids and digests, that come again at other visits."""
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
