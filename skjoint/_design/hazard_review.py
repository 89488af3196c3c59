"""Hazards that rest on little: tied times, and markers read where nobody was measured."""

import numpy as np

from skjoint._data.alarms.clocks import MOST_TOGETHER, AtRisk, describe_heavy_ties
from skjoint._design.associations import read_association
from skjoint._design.associations.base import Association
from skjoint._design.associations.current import Shared, Value
from skjoint._design.associations.terms import NO_MARKER, AssociationTerm
from skjoint._design.curves import Curves
from skjoint._design.events import events_by_state
from skjoint._design.markers import measured_rows
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._messages import DataWarning, subjects, warn
from skjoint._model.cohort import Events, Intervals
from skjoint._typing import Array

_MUCH = 0.25  # of the events, or of the past that a term reads
_STRAYS = 0.01  # of the measurements at either end, which are too few to pin a curve down


def _warn_of_ties(
    ids: Array, intervals: Intervals, events: Events, specification: Specification
) -> None:
    """Warn of heavily tied moves and recurrences. Those in y have a warning of their own."""
    processes = specification.processes
    for process in np.flatnonzero(processes.cause == 0):
        own = events.process == process
        risks = intervals.risks(len(processes))[process]
        # A smooth baseline suffers only from the late dating, and a recurrence leaves its subject
        # at risk, so both bear more ties.
        is_sturdy = specification.smooth is not None or processes.is_recurrent[process]
        ties = describe_heavy_ties(
            ids[events.subject[own]],
            events.time[own],
            AtRisk(intervals.start[risks], intervals.stop[risks]),
            MOST_TOGETHER * (2 if is_sturdy else 1),
        )
        if ties:
            warn(
                f"The times of {processes.names[process]!r} are heavily tied: {ties}. They are "
                "taken as exact, and such ties bias that process's associations and hazard "
                "coefficients, mostly towards 0. Give each event a row at its own time if you know "
                "it, or else midway between the visit that found it and the one before.",
                DataWarning,
            )


def _changes_over(
    times: Array, term: AssociationTerm, operation: Association, specification: Specification
) -> bool:
    """Say whether an operation on a term's marker changes over these times, as the hazard sees."""
    marker = specification.markers[term.marker]
    predictor = marker.dispersion if term.in_dispersion else marker.mean
    time_col = specification.schema.time_col
    random = Curves.raw(predictor.random, operation, time_col, specification.follow_up)
    parts = [(random, np.ones(len(random.centre), dtype=bool))]
    if term.fixed is not None or term.nonlinear is not None:
        fixed = Curves.raw(predictor.fixed, operation, time_col, specification.follow_up)
        # The Cox baseline absorbs a course that everyone shares.
        shows = bool(specification.smooth or not term.fixed or term.fixed.is_modified_by_subject)
        parts.append((fixed, fixed.by_subject | shows))
    for curves, is_felt in parts:
        if curves.design.columns:
            values = np.nan_to_num(curves.common_values(times))
            moves = np.ptp(values, axis=0) > 1e-4 * np.abs(values).max(axis=0)
            if ((moves | curves.has("mixed")) & is_felt).any():
                return True
    return False


def _describe_extrapolation(
    term: AssociationTerm, seen: Array, ids: Array, times: Array, specification: Specification
) -> str | None:
    """Describe events that come later after the last measurements than those after the first."""
    association = read_association(term.kind)
    first, last = seen
    is_far = times - association.delay > last + (last - first)
    if is_far.mean() <= _MUCH:
        return None
    span = np.linspace(max(last, 0) + association.delay, times.max(), 9)[1:]
    if not _changes_over(span, term, association, specification):
        return None
    return (
        f"The association {term.name!r} rests on extrapolation: the marker is hardly measured "
        f"after {last:.4g}, yet {is_far.mean():.0%} of the events come after "
        f"{2 * last - first + association.delay:.4g}, as for {subjects(ids[is_far])}. The estimate "
        "then depends on how the marker's formula carries on, which no data check. Censor "
        "follow-up nearer the last measurements, or use association='shared'."
    )


def _share_before(start: float, times: Array, association: Association) -> float:
    """Return how much of what a term reads at these times lies before ``start``."""
    if not association.integrates:
        return float(np.mean(np.maximum(times - association.delay, 0) < start))
    times = np.maximum(times, start)
    rate = np.log(2) / getattr(association, "half_life", np.inf)
    if not rate:
        return float(np.mean(start / times))
    faded = np.exp(rate * (start - times))
    return float(np.mean(faded * np.expm1(-rate * start) / np.expm1(-rate * times)))


def _describe_unseen_past(
    term: AssociationTerm, seen: Array, ids: Array, times: Array, specification: Specification
) -> str | None:
    """Describe a term that looks back to before anyone was measured."""
    association = read_association(term.kind)
    first, last = seen
    if not association.looks_back or first <= 0.05 * (last - first):
        return None
    share = _share_before(first, times, association)
    if share <= _MUCH:
        return None
    # An area grows with the unseen years even where the marker is level.
    operation = association if association.time_power else Value()
    span = np.linspace(0, first, 9)[1:] + operation.delay
    if not _changes_over(span, term, operation, specification):
        return None
    return (
        f"The association {term.name!r} looks back over times at which nobody was seen: the marker "
        f"is hardly measured before {first:.4g}, yet {share:.0%} of what the term reads at the "
        f"events lies earlier, as for {subjects(ids[np.argsort(times)])}. That part is "
        "extrapolated from the marker's formula. Start the clock near the first entry, or look "
        "less far back, as with average(half_life=) or a shorter lag."
    )


def _warn_of_unmeasured_times(
    training: TrainingSet, events: Events, specification: Specification
) -> None:
    """Warn once for each marker and direction in which the hazard reads far beyond the data."""
    visits, associations = training.visits, specification.associations
    describers = [_describe_extrapolation]
    if training.outcomes.entry is not None:
        describers.append(_describe_unseen_past)
    found: dict[tuple[int, int], str] = {}
    for term, in_process in zip(associations.terms, associations.in_process.T, strict=True):
        own = in_process[events.process]
        if term.marker == NO_MARKER or term.kind == Shared.name or not own.any():
            continue
        response = specification.markers[term.marker].response
        rows = measured_rows(response.expression, visits, training.limits)
        if not len(rows):  # as in a cohort that a model is recalibrated to
            continue
        seen = np.quantile(visits.time[rows], [_STRAYS, 1 - _STRAYS])
        ids = visits.ids[events.subject[own]]
        for direction, describe in enumerate(describers):
            if message := describe(term, seen, ids, events.time[own], specification):
                found.setdefault((term.marker, direction), message)
    for message in found.values():
        warn(message, DataWarning)


def review_hazards(training: TrainingSet, specification: Specification) -> None:
    """Warn of the processes and associations that the times in the data serve badly."""
    intervals, events = events_by_state(
        training.visits, training.outcomes, specification.schema, specification.processes
    )
    _warn_of_ties(training.visits.ids, intervals, events, specification)
    _warn_of_unmeasured_times(training, events, specification)
