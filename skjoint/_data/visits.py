"""A table of visits, checked and sorted by subject and time."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data import columns as reading
from skjoint._data.columns import Column, comparable, is_missing
from skjoint._data.frames import as_pandas, empty_rows, number_subjects, select_columns
from skjoint._data.nested import holds_arrays, unnest, with_own_companions
from skjoint._messages import subjects
from skjoint._model.cohort import offsets_of, ranges
from skjoint._typing import Array


@dataclass(frozen=True)
class Schema:
    """Which columns a model reads, and as what."""

    id_col: str
    time_col: str
    markers: list[str]  # columns on the left of a formula only
    covariates: list[str]
    # "numbers" or "labels". Until ``fit`` has seen the data, also "declared" to be labels,
    # "alone" as a factor with no function around it, or else "unknown".
    kinds: dict[str, str]
    varying: list[str]  # the covariates that changed within a subject
    orders: dict[str, list[Any]] = field(default_factory=dict)  # of the ordered categories
    entry_col: str | None = None
    recurrent: str | None = None
    state_col: str | None = None
    # For each column that only gives trials, limits or an offset, the markers that it goes with.
    companions: dict[str, list[str]] = field(default_factory=dict)

    @property
    def state_columns(self) -> list[str]:
        return [self.state_col] if self.state_col else []

    @property
    def event_columns(self) -> list[str]:
        """The columns that record events during follow-up."""
        return self.state_columns + ([self.recurrent] if self.recurrent else [])

    @property
    def baseline(self) -> list[str]:
        return [name for name in self.covariates if name not in self.varying]


@dataclass(frozen=True)
class Rows:
    """How the rows of X belong to subjects, who are numbered by first appearance."""

    ids: Array
    subject: Array  # for each row of X, or -1 if it is wholly empty
    index: pd.Index
    id_col: str
    has_moved_cells: bool = False  # as under permutation, where visits no longer match outcomes

    @classmethod
    def of(cls, frame: pd.DataFrame, id_col: str, nested: bool) -> "Rows":
        if nested and id_col not in frame.columns and id_col not in frame.index.names:
            return cls(frame.index.to_numpy(), np.arange(len(frame)), frame.index, id_col)
        ids = select_columns(frame, [id_col], {id_col: "id_col"})[id_col]
        used = ~empty_rows(frame, ids, id_col)
        if not used.any():
            raise ValueError("X has no rows.")
        subject = np.full(len(frame), -1)
        ids = ids if used.all() else ids[used]
        if nested:
            subject[used], labels = np.arange(len(ids)), ids.to_numpy()
        else:
            subject[used], labels = number_subjects(ids, id_col)
        return cls(labels, subject, frame.index, id_col)

    def name(self, subject: Array) -> str:
        return subjects(self.ids[np.unique(subject)])


@dataclass(frozen=True)
class Visits:
    """Every subject has at least one visit."""

    ids: Array
    subject: Array
    time: Array
    columns: dict[str, Column]
    source: Array  # the row of X that each visit came from

    @cached_property
    def offsets(self) -> Array:
        return offsets_of(self.subject, len(self.ids))

    @property
    def first(self) -> Array:
        return self.offsets[:-1]

    @property
    def last(self) -> Array:
        return self.offsets[1:] - 1

    def who(self, rows: Array) -> str:
        """Name the subjects that own some visits."""
        return subjects(self.ids[np.unique(self.subject[rows])])

    def data(self, names: Collection[str], rows: Array | slice) -> dict[str, Column]:
        return {name: self.columns[name][rows] for name in names}

    def index(self, rows: Array) -> Array | slice:
        """Return an index for some distinct visits in order, which copies nothing if it is all."""
        return slice(None) if len(rows) == len(self.time) else rows

    def keep(self, rows: Array) -> "Visits":
        """Return some of the visits."""
        columns = self.data(self.columns, rows)
        return Visits(self.ids, self.subject[rows], self.time[rows], columns, self.source[rows])

    def of_subjects(self, chosen: Array) -> "Visits":
        """Return these subjects, in this order; one chosen twice becomes two."""
        counts = np.diff(self.offsets)[chosen]
        rows = ranges(self.offsets[chosen], counts)
        subject = np.repeat(np.arange(len(chosen)), counts)
        columns = self.data(self.columns, rows)
        return Visits(self.ids[chosen], subject, self.time[rows], columns, self.source[rows])

    def up_to(self, limits: Array) -> "Visits":
        """Drop the visits after each subject's limit, but keep a first one for its covariates."""
        kept = self.time <= limits[self.subject]
        kept[self.first] = True
        return self if kept.all() else self.keep(kept)

    def at_times(self, time: Array, time_col: str) -> "Visits":
        """Return the visits with their times cleared of noise."""
        return replace(self, time=time, columns={**self.columns, time_col: time})

    def measured(self, names: Collection[str]) -> Array:
        """Flag the visits at which all these columns have a value."""
        return np.asarray(~np.any([is_missing(self.columns[name]) for name in names], axis=0))

    def varies(self, name: str) -> Array:
        """Flag the subjects within whom a column takes more than one value."""
        column = self.columns[name]
        values = comparable(column)
        subject = self.subject
        known = ~is_missing(column)
        if not known.all():
            values, subject = values[known], subject[known]
        changes = (values[1:] != values[:-1]) & (subject[1:] == subject[:-1])
        return np.bincount(subject[1:][changes], minlength=len(self.ids)) > 0

    def filled(self, names: Collection[str]) -> "Visits":
        """Copy a subject's one value of a baseline covariate into its gaps."""
        columns = dict(self.columns)
        for name in names:
            missing = is_missing(columns[name])
            if missing.any():
                known = np.flatnonzero(~missing)
                donor = self.first.copy()
                donor[self.subject[known]] = known
                fill = missing & ~self.varies(name)[self.subject]
                columns[name] = columns[name][
                    np.where(fill, donor[self.subject], np.arange(len(fill)))
                ]
        return replace(self, columns=columns)

    def require(self, name: str, rows: Array | slice) -> None:
        """Refuse gaps and infinities in a covariate, at the visits where it is needed."""
        column = self.columns[name]
        bad = column.codes < 0 if isinstance(column, pd.Categorical) else ~np.isfinite(column)
        if not bad.any() or not bad[rows].any():
            return
        at = np.arange(len(bad))[rows][bad[rows]]
        missing = is_missing(column)
        if not missing[at].all():
            raise ValueError(f"Column {name!r} is infinite for {self.who(at[~missing[at]])}.")
        never = ~np.isin(self.subject[at], self.subject[~missing])
        if never.any():
            raise ValueError(
                f"Column {name!r} has no value for {self.who(at[never])}. Impute it, or remove "
                "those subjects from X and y."
            )
        raise ValueError(
            f"Column {name!r} changes over time and has gaps for {self.who(at)}. Fill them, as by "
            f"carrying the last value forward: X.groupby(id)[{name!r}].ffill()."
        )


def read_visits(X: Any, schema: Schema) -> tuple[Visits, Rows]:
    """Read a long or a nested frame."""
    frame = as_pandas(X)
    names = {*frame.columns, *frame.index.names}
    if not schema.markers and not schema.event_columns and schema.time_col not in names:
        ids = select_columns(frame, [schema.id_col], {schema.id_col: "id_col"})[schema.id_col]
        if ids.is_unique:  # covariates alone, one row for each subject
            frame = frame.assign(**{schema.time_col: 0.0})
    raw = select_columns(frame, schema.kinds, {schema.time_col: "time_col"})
    nested = any(holds_arrays(column) for column in raw.values())
    rows = Rows.of(frame, schema.id_col, nested)
    source = np.flatnonzero(rows.subject >= 0)
    if len(source) < len(frame):
        raw = {name: column.iloc[source] for name, column in raw.items()}
    if nested:
        momentary = schema.markers + ([schema.recurrent] if schema.recurrent else [])
        raw = with_own_companions(raw, schema.companions)
        raw, visit, has_moved = unnest(raw, rows.ids, schema.time_col, momentary)
        source = source[visit]
        rows = replace(rows, has_moved_cells=has_moved)
    subject = rows.subject[source] if nested or len(source) < len(frame) else rows.subject

    def who(mask: Array) -> str:
        return rows.name(subject[mask])

    columns: dict[str, Column] = {}
    for name, kind in schema.kinds.items():
        if kind == "numbers":
            columns[name] = reading.read_numbers(name, raw[name], who)
        elif kind == "labels":
            columns[name] = reading.read_labels(name, raw[name], schema.orders.get(name))
        else:
            columns[name] = reading.read_unknown(name, raw[name], who, kind == "declared")
            # If even the times are text, the whole file was read that way and text means nothing.
            if kind == "alone" and not reading.is_text(raw[schema.time_col]):
                reading.warn_if_codes(name, raw[name], columns[name])
    time = np.asarray(columns[schema.time_col])
    if not np.isfinite(time).all():
        raise ValueError(
            f"Column {schema.time_col!r} is missing or infinite for {who(~np.isfinite(time))}. "
            "Every row needs a time; give a subject without visits one row at time 0."
        )
    visits = Visits(rows.ids, subject, time, columns, source)
    goes_back = (subject[1:] == subject[:-1]) & (time[1:] < time[:-1])
    if goes_back.any() or (subject[1:] < subject[:-1]).any():
        visits = visits.keep(np.lexsort((time, subject)))
    return visits, rows
