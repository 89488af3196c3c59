"""All that a fit needs of its training set, so that the table of visits can be let go."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.frequencies import are_counts, quantiles
from skjoint._design.processes import check_event_counts
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._fitting.fingerprints import Fingerprint, take_fingerprints
from skjoint._fitting.result import digest
from skjoint._model.cohort import Cohort
from skjoint._model.slots import EventCounts
from skjoint._typing import Array


def summarise_markers(cohort: Cohort) -> tuple[list[int], list[float]]:
    """Return each marker's number of measurements and the sum of their sizes."""
    return [len(m.y) for m in cohort.markers], [float(np.abs(m.y).sum()) for m in cohort.markers]


@dataclass(frozen=True)
class Prepared:
    """A cohort, and what the fitted model records of the data behind it."""

    cohort: Cohort  # as from ``Specification.for_fitting``
    events: EventCounts
    weights: Array  # as the user gave them
    marker_summary: tuple[list[int], list[float]]
    ids: Array
    digests: Array  # of each subject's outcome time, first visit and last visit
    order: Array  # each subject's position by first appearance in X
    median_visit_time: float
    first_time: float
    fingerprints: list[Fingerprint]

    @classmethod
    def of(cls, specification: Specification, training: TrainingSet) -> "Prepared":
        visits = training.visits
        entry = training.outcomes.entry
        times = training.outcomes.time, visits.time[visits.first], visits.time[visits.last]
        digests = np.column_stack([digest(values) for values in times])
        # A visit counts once, however many rows it has.
        is_new = (np.diff(visits.time, prepend=np.nan) != 0) | (
            np.diff(visits.subject, prepend=-1) > 0
        )
        rows = np.flatnonzero(is_new)
        median = float(quantiles(visits.time[rows], 0.5, training.copies_at(rows)))
        fingerprints = take_fingerprints(specification, training)
        cohort = training.cohort(specification)  # last, when the other work has freed its memory
        events, weights = specification.count_events(cohort), cohort.weights
        if not specification.processes.is_plain:
            copies = weights[cohort.events.subject] if are_counts(weights) else None
            counts = np.bincount(cohort.events.process, copies).round().astype(int)
            sizes = specification.structure.in_hazard.sum(axis=1)
            check_event_counts(specification.processes, counts, sizes)
        summary = summarise_markers(cohort)
        cohort = specification.for_fitting(cohort, training.outcomes)
        return cls(
            cohort,
            events,
            weights,
            summary,
            visits.ids,
            digests,
            training.order,
            median,
            float(min(visits.time.min(), np.inf if entry is None else entry.min())),
            fingerprints,
        )
