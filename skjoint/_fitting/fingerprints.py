"""Recognising the data that a fit saw, without keeping their values.

A fingerprint is a few weighted sums. A row's weights come from its visit time and from its
subject's follow-up and markers. So the order of the rows and the spelling of the ids do not matter,
but a value that moves to another subject does. The weights are smooth, to forgive rounding.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.columns import Column, label_key
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Visits
from skjoint._design.markers import Response, measured_rows
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._typing import Array

_FREQUENCIES = np.array([7.0, 19.0, 43.0])
_PIECE = 2**13  # rows
_TOLERANCE = 1e-4  # well above the effect of storing the data in single precision


@dataclass(frozen=True)
class Fingerprint:
    """One column, at the rows where one part of the model reads it."""

    name: str
    # "outcome", "follow-up", "response", "time", "known" (a marker's trials, offset or censoring),
    # "covariate" (at the measurements) or "hazard" (as it changes)
    role: str
    mean: float
    deviation: float
    pattern: Array  # weighted sums of the standardised values

    def matches(self, other: "Fingerprint") -> bool:
        """Say whether the values are the same."""
        gap = max(abs(self.mean - other.mean), abs(self.deviation - other.deviation))
        same_units = gap <= 1e-6 * (abs(self.mean) + self.deviation)
        return same_units and np.allclose(self.pattern, other.pattern, rtol=0, atol=_TOLERANCE)

    def is_rescaling_of(self, other: "Fingerprint") -> bool:
        """Say whether this is the same covariate with another origin or unit."""
        return self.role in ("covariate", "hazard") and any(
            np.allclose(sign * self.pattern, other.pattern, rtol=0, atol=_TOLERANCE)
            for sign in (1, -1)
        )


def _label_number(label: object) -> float:
    key = label_key(label)
    try:
        return float(key)
    except ValueError:
        return zlib.crc32(key.encode(errors="replace"))


def _as_numbers(column: Column) -> Array:
    """Return numbers that depend on the labels alone, and not on the order of the categories."""
    if isinstance(column, pd.Categorical):
        return np.array([*map(_label_number, column.categories), np.nan])[column.codes]
    return np.asarray(column, dtype=float)


def _standardise(values: Array) -> tuple[float, float, Array]:
    least, most = (values.min(), values.max()) if len(values) else (0, 0)
    if least == most:
        return float(least), 0.0, np.zeros(len(values))
    size = max(most, -least)
    standard = values / size  # first, so that no square overflows
    mean = standard.mean()
    standard -= mean
    deviation = np.sqrt(standard @ standard / len(values))
    standard /= deviation
    return float(mean * size), float(deviation * size), standard


def _weights(keys: Array) -> Array:
    """Return the (frequencies, rows) cosines of the keys."""
    weights = np.empty((len(_FREQUENCIES), len(keys)), np.float32)
    for start in range(0, len(keys), _PIECE):
        turns = np.outer(_FREQUENCIES / (2 * np.pi), keys[start : start + _PIECE])
        turns -= np.rint(turns)
        # Within one turn single precision is good to 1e-7, and many times faster.
        weights[:, start : start + _PIECE] = np.cos((2 * np.pi * turns).astype(np.float32))
    return weights


def _fingerprint(name: str, role: str, values: Array, weights: Array) -> Fingerprint:
    known = np.isfinite(values)
    if not known.all():
        values, weights = values[known], weights[:, known]
    mean, deviation, standard = _standardise(values)
    pattern = np.einsum("fr,r->f", weights, standard) / np.sqrt(max(len(values), 1))
    return Fingerprint(name, role, mean, deviation, pattern)


def _follow_up(outcomes: Outcomes) -> dict[str, Array]:
    """Return weights, entries and the intervals' widths, with neutral values for any not given."""
    none = np.zeros(len(outcomes.time))
    return {
        "sample_weight": outcomes.weights,
        "entry": none if outcomes.entry is None else outcomes.entry,
        "left": none if outcomes.left is None else outcomes.time - outcomes.left,
    }


def follow_up_of(fingerprints: list[Fingerprint] | None) -> dict[str, Fingerprint]:
    """Return the fingerprints of ``_follow_up``. A model stored without them had none of these."""
    found = {one.name: one for one in fingerprints or [] if one.role == "follow-up"}
    neutral = _follow_up(Outcomes(np.zeros(1), np.zeros(1)))
    return {
        name: found.get(name) or _fingerprint(name, "follow-up", values, _weights(values))
        for name, values in neutral.items()
    }


def _known_name(kind: str, response: Response) -> str:
    return f"{kind} of {response.default_name}"


def _known_values(given: dict[str, Array], values: Array) -> dict[str, Array]:
    """Return what the likelihood takes from the trials, limits and offset."""
    # A limit matters only where it censors, and there the marker's value is the limit.
    return {
        kind: 1.0 * (values == numbers) if kind in ("lower", "upper") else numbers
        for kind, numbers in given.items()
    }


def known_fingerprint(
    fingerprints: list[Fingerprint] | None, response: Response, kind: str
) -> Fingerprint | None:
    """Return the fingerprint of a marker's "trials", "offset", "lower" or "upper".

    It is None if the model was stored without it, and its formula does not give the values.
    """
    name = _known_name(kind, response)
    for one in fingerprints or []:
        if (one.name, one.role) == (name, "known"):
            return one
    sources = response.known.sources if response.known else []
    own = [source for key, source in sources if key == kind]
    numbers = [source for source in own if isinstance(source, float)]
    if len(numbers) < len(own) or (own and kind in ("lower", "upper")):
        return None
    value = np.array([sum(numbers) if own else float(kind == "trials")])
    return _fingerprint(name, "known", value, _weights(value))


def _take_fingerprints(specification: Specification, training: TrainingSet) -> list[Fingerprint]:
    """Return the fingerprints of the outcomes and of every column that the model reads."""
    visits, event, ends = training.visits, training.outcomes.event, training.outcomes.time
    span = specification.follow_up
    n = len(ends)
    subject_keys = np.pi * ends / span
    is_measured = np.zeros(len(visits.time), bool)
    responses = []
    for marker in specification.markers:
        rows = measured_rows(marker.response.expression, visits, training.limits)
        values, at = marker.response.values(visits, rows), visits.index(rows)
        totals = np.bincount(visits.subject[at], _standardise(values)[2], n)
        subject_keys += 0.1 * totals / np.maximum(np.bincount(visits.subject[at], minlength=n), 1)
        is_measured[at] = True
        responses.append((marker.response.default_name, "response", values, at))
        known = _known_values(marker.response.given(visits, rows), values)
        responses += [
            (_known_name(kind, marker.response), "known", numbers, at)
            for kind, numbers in known.items()
        ]
    weights = _weights(subject_keys[visits.subject] + visits.time / span)
    subject_weights = _weights(subject_keys)
    measured = visits.index(np.flatnonzero(is_measured))
    at_measured = weights[:, measured]

    taken = [_fingerprint(name, role, y, weights[:, at]) for name, role, y, at in responses]
    time_col = specification.schema.time_col
    taken.append(_fingerprint(time_col, "time", visits.time[measured], at_measured))
    taken.append(_fingerprint("event", "outcome", event.astype(float), subject_weights))
    for name, values in _follow_up(training.outcomes).items():
        taken.append(_fingerprint(name, "follow-up", values, subject_weights))
    for name in specification.schema.event_columns:
        values = np.nan_to_num(_as_numbers(visits.columns[name]))
        if name == specification.schema.state_col:
            values = np.diff(values, prepend=0) * (np.diff(visits.subject, prepend=-1) == 0)
        rows = np.flatnonzero((values != 0) & (visits.time <= ends[visits.subject]))
        taken.append(_fingerprint(name, "outcome", visits.time[rows], weights[:, rows]))
    may_change = visits.time < ends[visits.subject]
    may_change[visits.first] = False
    for name in specification.schema.covariates:
        if name == time_col:
            continue
        values = _as_numbers(visits.columns[name])
        taken.append(_fingerprint(name, "covariate", values[measured], at_measured))
        if name in specification.hazard_columns:
            changes = 1 + np.flatnonzero((values[1:] != values[:-1]) & may_change[1:])
            # A subject's first value holds from the start, whenever its first row is.
            held = np.append(values[visits.first], values[changes])
            held_weights = np.hstack([subject_weights, weights[:, changes]])
            taken.append(_fingerprint(name, "hazard", held, held_weights))
    return taken


def _compare(
    first: list[Fingerprint] | None, second: list[Fingerprint] | None
) -> tuple[list[str], list[str]]:
    """Return the shared columns that hold other data, and those that only have other units."""
    # What is "known" comes from the formulas, and its columns are among the covariates.
    columns = [one for one in first or [] if one.role not in ("follow-up", "known")]
    first = [*columns, *follow_up_of(first).values()]
    second = [*(second or []), *follow_up_of(second).values()]
    changed, rescaled = [], []
    for one in first:
        # There are two if a column of recurrences is called "event", as the outcome is.
        others = [other for other in second if (other.name, other.role) == (one.name, one.role)]
        if not others or any(map(one.matches, others)):
            continue
        if any(map(one.is_rescaling_of, others)):
            rescaled.append(one.name)
        elif one.role == "response":
            return [one.name], []  # the markers set the weights, so the rest cannot be judged
        else:
            changed.append(one.name)
    return changed, rescaled


def digest(times: Array) -> Array:
    """Hash times, so that they can be recognised without being kept."""
    bits = (np.asarray(times, dtype=float) + 0.0).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(32)).astype(np.uint32)


def subject_digests(visits: Visits, ends: Array) -> Array:
    """Return (subjects, 3) hashes of the end of follow-up, the first visit and the last."""
    times = ends, visits.time[visits.first], visits.time[visits.last]
    return np.column_stack([digest(values) for values in times])


class Differences(NamedTuple):
    """How two sets of data differ."""

    in_subjects: bool  # or in their markers, which leaves the columns beyond judging
    changed: list[str]
    rescaled: list[str]  # covariates that only have other units


class Signature(NamedTuple):
    """All that is kept to recognise a training set. The oldest models lack the fingerprints."""

    digests: Array  # as from ``subject_digests``, in any order
    n_measurements: list[int]  # by marker, as is the next
    marker_sums: list[float]
    fingerprints: list[Fingerprint] | None

    @classmethod
    def of(cls, specification: Specification, training: TrainingSet) -> "Signature":
        visits, limits = training.visits, training.limits
        responses = [marker.response for marker in specification.markers]
        values = [
            one.values(visits, measured_rows(one.expression, visits, limits)) for one in responses
        ]
        return cls(
            subject_digests(visits, training.outcomes.time),
            [len(y) for y in values],
            [float(np.abs(y).sum()) for y in values],
            _take_fingerprints(specification, training),
        )

    def differences(self, other: "Signature") -> Differences:
        is_alike = (
            np.array_equal(np.sort(self.digests[:, 0]), np.sort(other.digests[:, 0]))
            and sorted(self.n_measurements) == sorted(other.n_measurements)
            and np.allclose(sorted(self.marker_sums), sorted(other.marker_sums), rtol=1e-6, atol=0)
        )
        return Differences(not is_alike, *_compare(self.fingerprints, other.fingerprints))
