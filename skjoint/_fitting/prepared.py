"""All that a fit needs of its training set, so that the table of visits can be let go."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.frequencies import are_counts, quantiles
from skjoint._design.processes import check_event_counts
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._fitting.fingerprints import Signature
from skjoint._model.cohort import Cohort
from skjoint._model.time.slots import EventCounts
from skjoint._typing import Array


@dataclass(frozen=True)
class Prepared:
    """A cohort, and what the fitted model records of the data behind it."""

    cohort: Cohort  # as from ``Specification.for_fitting``
    events: EventCounts
    weights: Array  # as the user gave them
    signature: Signature
    ids: Array
    order: Array  # each subject's position by first appearance in X
    median_visit_time: float
    first_time: float
    clusters: Array | None

    @classmethod
    def of(cls, specification: Specification, training: TrainingSet) -> "Prepared":
        visits = training.visits
        entry = training.outcomes.entry
        # A visit counts once, however many rows it has.
        is_new = (np.diff(visits.time, prepend=np.nan) != 0) | (
            np.diff(visits.subject, prepend=-1) > 0
        )
        rows = np.flatnonzero(is_new)
        median = float(quantiles(visits.time[rows], 0.5, training.copies_at(rows)))
        signature = Signature.of(specification, training)
        cohort = training.cohort(specification)  # last, when the other work has freed its memory
        events, weights = specification.count_events(cohort), cohort.weights
        if not specification.processes.is_plain:
            copies = weights[cohort.events.subject] if are_counts(weights) else None
            counts = np.bincount(cohort.events.process, copies).round().astype(int)
            sizes = specification.structure.in_hazard.sum(axis=1)
            check_event_counts(specification.processes, counts, sizes)
        cohort = specification.for_fitting(cohort, training.outcomes)
        return cls(
            cohort,
            events,
            weights,
            signature,
            visits.ids,
            training.order,
            median,
            float(min(visits.time.min(), np.inf if entry is None else entry.min())),
            training.outcomes.cluster,
        )
