"""A design's columns as functions of continuous time, as the hazard needs them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skjoint._data.visits import Visits
from skjoint._design.associations import read_association
from skjoint._design.associations.base import Association, ByInterval
from skjoint._design.calculus import TimeCourse
from skjoint._design.markers import design_at
from skjoint._formula.factors import UnseenLevel
from skjoint._formula.matrix import Design
from skjoint._model.cohort import Intervals, rows_before
from skjoint._typing import Array

_TIMES_IN_A_MEAN = 8


@dataclass(frozen=True)
class Curves:
    """An operation on a design's columns, which are then centred and mapped by ``transform``.

    A column is a subject's part times a function of time. Centring the subject's part takes a
    function of time alone off the log hazard, which the baseline absorbs exactly; it keeps the
    relative hazards moderate and slowly changing. A smooth baseline absorbs only a constant, so
    each column is then less its ``shift`` instead. So is a column whose ``modifier`` differs
    between subjects, since no baseline absorbs a function of time multiplied by that.
    """

    design: Design
    operation: str  # an association's label, which is all that a stored model keeps of it
    time_col: str
    follow_up: float  # up to the last event, which sets steps, meshes and units
    centre: Array  # (columns,)
    transform: Array  # (columns, outputs)
    shift: Array | None = None  # (columns,)
    modifier: "Curves | None" = None  # one column that multiplies the operation's results

    @classmethod
    def raw(
        cls, design: Design, operation: Association, time_col: str, follow_up: float
    ) -> "Curves":
        size = len(design.columns)
        curves = cls(design, operation.label, time_col, follow_up, np.zeros(size), np.eye(size))
        for column in np.flatnonzero(curves.has("mixed")):
            operation.check_mixed(design.names[column], time_col)
        return curves

    @cached_property
    def association(self) -> Association:
        return read_association(self.operation)

    @cached_property
    def unmodified(self) -> "Curves":
        return replace(self, modifier=None) if self.modifier else self

    @property
    def is_modified_by_subject(self) -> bool:
        return self.modifier is not None and self.modifier.varies_by_subject

    @cached_property
    def roles(self) -> list[str]:
        """Whether each factor depends on the subject, on time, or on both ("mixed")."""
        used = [factor.expression.columns for factor in self.design.factors]
        return [
            "subject" if self.time_col not in names else "time" if len(names) == 1 else "mixed"
            for names in used
        ]

    def has(self, *roles: str) -> Array:
        """Flag the columns with a factor in one of these roles."""
        columns = self.design.columns
        return np.array(
            [any(self.roles[at] in roles for at, _ in pairs) for pairs in columns], bool
        )

    @cached_property
    def by_subject(self) -> Array:
        """Flag the columns that differ between subjects."""
        return self.has("subject", "mixed") | self.is_modified_by_subject

    @property
    def survives(self) -> Array:
        """Flag the columns that the operation does not turn into zero."""
        return self.has("time", "mixed") | (not self.association.drops_constants)

    @property
    def surviving(self) -> "Curves":
        """The same raw columns, with those that it does turn into zero set so."""
        return replace(self, transform=np.diag(1.0 * self.survives))

    @cached_property
    def used(self) -> Array:
        return np.asarray((self.transform != 0).any(axis=1))

    @cached_property
    def varies_in_time(self) -> bool:
        in_time = self.has("time", "mixed") | self.association.looks_back
        in_time |= self.modifier is not None and self.modifier.varies_in_time
        return bool((in_time & self.used).any())

    @cached_property
    def varies_by_subject(self) -> bool:
        return bool((self.by_subject & self.used).any())

    @property
    def covariates(self) -> list[str]:
        names = self.design.variables if self.unmodified.varies_by_subject else []
        names += self.modifier.covariates if self.modifier and self.used.any() else []
        return [name for name in dict.fromkeys(names) if name != self.time_col]

    def part(self, role: str, data: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Return the product of the factors in one role, with a last axis of columns."""
        only = [own == role for own in self.roles]
        try:
            matrix = self.design.matrix(data, int(np.prod(shape)), only)
        except UnseenLevel as error:
            raise ValueError(
                f"The hazard needs its terms between the visits too, so {self.time_col} cannot be "
                f"a label here. Use a spline of it, or association='latent'."
            ) from error
        return matrix.reshape(*shape, len(self.centre))

    def _of_time(self, times: Array) -> Array:
        return self.part("time", {self.time_col: times.ravel()}, times.shape)

    @cached_property
    def _course(self) -> TimeCourse:
        return TimeCourse(self._of_time, self.follow_up)

    def time_part(self, times: Array) -> Array:
        """Apply the operation to the functions of time alone, and multiply by the modifier's."""
        values = self.association.apply(self._course, times)
        if self.modifier is None:
            return values
        shift = 0 if self.modifier.shift is None else self.modifier.shift
        return np.asarray(values * (self.modifier.time_part(times) - shift))

    def common_values(self, times: Array) -> Array:
        """Return (times, columns) values, which hold for the columns that all subjects share."""
        return self.time_part(times) * self.design.multipliers

    def reference(self, times: Array) -> Array:
        """Return what centring took off each column, as (times, columns)."""
        if self.shift is not None:
            return np.broadcast_to(self.shift, (len(times), len(self.shift)))
        return self.time_part(times) * self.centre


class _WithinIntervals:
    """A design's centred columns, as though each interval's covariates had always held."""

    def __init__(self, curves: Curves, visits: Visits, rows: Array) -> None:
        self.curves, design = curves, curves.design
        self._is_mixed = "mixed" in curves.roles and curves.varies_by_subject
        self._data = visits.data(curves.covariates, rows) if self._is_mixed else {}
        subject_part = np.array(design.multipliers)[None]
        if curves.varies_by_subject:
            own = [
                [p for p in pairs if curves.roles[p[0]] == "subject"] for pairs in design.columns
            ]
            reduced = replace(design, columns=own).select(list(range(len(own))))
            distinct, position = np.unique(rows, return_inverse=True)
            subject_part = design_at(reduced, visits, distinct)[position]
        self.subject_part = subject_part - curves.centre

    def _mixed_part(self, interval: Array, times: Array) -> Array:
        curves = self.curves
        interval, times = np.broadcast_arrays(interval, times)

        def at(moved: Array) -> Array:
            data = {name: column[interval.ravel()] for name, column in self._data.items()}
            data[curves.time_col] = moved.ravel()
            return curves.part("mixed", data, moved.shape) * curves.part("time", data, moved.shape)

        return curves.association.apply(TimeCourse(at, curves.follow_up), times)

    def __call__(self, interval: Array, times: Array) -> Array:
        curves = self.curves
        values = (
            self.subject_part[interval] if curves.varies_by_subject else self.subject_part[None]
        )
        if self._is_mixed:
            return values * self._mixed_part(interval, times)
        return values * curves.time_part(times) if curves.varies_in_time else values


class BoundCurves:
    """``Curves`` for the intervals of one cohort, whose values are those of the visits ``rows``.

    ``own_visits`` give the design itself other values than its modifier has.
    """

    def __init__(
        self,
        curves: Curves,
        visits: Visits,
        rows: Array,
        intervals: Intervals,
        own_visits: Visits | None = None,
    ) -> None:
        self.curves = curves
        plain, modifier = curves.unmodified, curves.modifier
        self._columns: ByInterval = _WithinIntervals(plain, own_visits or visits, rows)
        if plain.varies_by_subject and len(rows) > len(visits.ids):  # some covariate changes
            self._columns = curves.association.carry(self._columns, intervals)
        self._modifier = BoundCurves(modifier, visits, rows, intervals) if modifier else None

    def __call__(self, interval: Array, times: Array) -> Array:
        """Evaluate at (subjects, points), giving (subjects or 1, outputs, points or 1)."""
        curves = self.curves
        values = self._columns(interval, times)[:, :, curves.used]
        if self._modifier:
            values = values * self._modifier(interval, times).swapaxes(1, 2)
        if curves.shift is not None:
            values = values - curves.shift[curves.used]
        if not np.isfinite(values).all():
            name = np.array(curves.design.names)[curves.used][(~np.isfinite(values)).any((0, 1))][0]
            raise ValueError(
                f"The hazard needs the {curves.association.quantity} of {name} from time "
                f"{times.min():g} to {times.max():g}, where it is not always finite. Shift it, "
                "as in log(time + 1)."
            )
        flat = values.reshape(values.shape[0] * values.shape[1], -1) @ curves.transform[curves.used]
        return np.ascontiguousarray(flat.reshape(*values.shape[:2], -1).swapaxes(1, 2))


def stack(bound: list[BoundCurves], interval: Array, times: Array) -> Array:
    """Evaluate several sets of curves side by side."""
    parts = [one(interval, times) for one in bound if one.curves.transform.size]
    if len(parts) < 2:
        return parts[0] if parts else np.zeros((1, 0, 1))
    n, size = max(len(part) for part in parts), max(part.shape[2] for part in parts)
    return np.concatenate([np.broadcast_to(p, (n, p.shape[1], size)) for p in parts], axis=1)


class Probe:
    """Evaluates curves over a training cohort, to centre, scale and compare them."""

    def __init__(
        self,
        visits: Visits,
        rows: Array,
        intervals: Intervals,
        times: Array,
        time_col: str,
        follow_up: float,
        is_smooth: bool,
        copies: Array | None,
    ) -> None:
        self.is_smooth = is_smooth
        self.copies = copies  # of each of the rows
        self.visits, self.rows, self._intervals = visits, rows, intervals
        self.times, self.time_col, self.follow_up = times, time_col, follow_up
        per_interval = int(np.clip(2000 // len(rows), 1, 32))
        self._interval = np.arange(len(rows))[:, None]
        # A golden-ratio walk spreads the times evenly, whatever the order of the subjects.
        walk = np.arange(len(rows) * per_interval).reshape(len(rows), -1) * 0.6180339887 % 1
        self._at = times[(walk * len(times)).astype(int)]
        self.stratum = np.repeat(intervals.stratum, per_interval)

    def curves(
        self, design: Design, operation: Association, modifier: Curves | None = None
    ) -> Curves:
        curves = Curves.raw(design, operation, self.time_col, self.follow_up)
        return replace(curves, modifier=modifier)

    def _bind(self, curves: Curves) -> BoundCurves:
        return BoundCurves(curves, self.visits, self.rows, self._intervals)

    def check_finite(self, curves: Curves) -> None:
        """Refuse curves that are undefined at an event's time."""
        self._bind(curves)(np.zeros((1, 1), dtype=int), self.times[None])

    def _over_rows(self, values: Array) -> Array:
        if len(values) == 1 or self.copies is None:
            return np.asarray(values.mean(axis=0))
        return np.asarray(self.copies @ values / self.copies.sum())

    @property
    def _few_times(self) -> Array:
        places = (np.arange(_TIMES_IN_A_MEAN) + 0.5) / _TIMES_IN_A_MEAN * len(self.times)
        return self.times[None, places.astype(int)]

    def at(self, curves: Curves, subject: Array, times: Array) -> Array:
        """Return (n, k, outputs) values, for (n, 1) subjects at (n or 1, k) times."""
        intervals, interval = self._intervals, subject
        asking, asked = np.broadcast_arrays(subject, times)
        if len(self.rows) > len(self.visits.ids):
            begun = rows_before(intervals.subject, intervals.start, asking, asked, ties=False)
            interval = begun.reshape(asking.shape) - 1
        values = stack([self._bind(curves)], interval, times).swapaxes(1, 2)
        return np.broadcast_to(values, (*asking.shape, values.shape[2]))

    def across(self, curves: Curves) -> Array:
        """Return (subjects, times, outputs) values at a few of the event times."""
        return self.at(curves, np.arange(len(self.visits.ids))[:, None], self._few_times)

    @property
    def shares(self) -> Array:
        """Each subject's share of the cohort."""
        last = self._intervals.last
        copies = np.ones(len(last)) if self.copies is None else self.copies[last]
        return np.asarray(copies / copies.sum())

    def mean_of_subjects(self, values: Array) -> Array:
        return np.tensordot(self.shares, values, 1)

    def variance_of_subjects(self, values: Array) -> Array:
        return self.mean_of_subjects((values - self.mean_of_subjects(values)) ** 2)

    def mean(self, curves: Curves) -> Array:
        """Return the outputs' means over the intervals, each at the same few of the event times."""
        values = stack([self._bind(curves)], self._interval, self._few_times)
        return self._over_rows(values.mean(axis=2))

    def centre(self, curves: Curves) -> Curves:
        """Centre on the cohort's means. For a Cox model, functions of time alone vanish."""
        if self.is_smooth or curves.is_modified_by_subject:
            return replace(curves, shift=self.mean(curves))
        parts = _WithinIntervals(curves.unmodified, self.visits, self.rows).subject_part
        means = self._over_rows(parts)
        exact = np.where(curves.has("subject"), means, curves.design.multipliers)
        return replace(curves, centre=np.where(curves.has("mixed"), 0, exact))

    def sample(self, curves: Curves) -> Array:
        """Return (points, outputs) values, at the same points for any curves."""
        values = stack([self._bind(curves)], self._interval, self._at).swapaxes(1, 2)
        return np.broadcast_to(values, (*self._at.shape, values.shape[2])).reshape(
            self._at.size, -1
        )
