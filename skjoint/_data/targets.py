"""Reading outcomes, and matching them to subjects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._data.columns import label_key, read_numbers
from skjoint._data.frames import as_pandas
from skjoint._data.ties import merge_times, same_time, time_scale
from skjoint._data.visits import Rows
from skjoint._messages import few
from skjoint._typing import Array

MAX_CAUSES = 32
_CODING = "Code the events as booleans, or as 0 for censored and 1, 2, ... for the causes."


class Outcomes(NamedTuple):
    """One event code and one time for each subject, and what else is known of its follow-up."""

    event: Array
    time: Array
    left: Array | None = None  # the event lies in (left, time]; it is the time itself if exact
    entry: Array | None = None
    weight: Array | None = None
    cluster: Array | None = None  # numbered from 0

    def take(self, chosen: Array) -> "Outcomes":
        return Outcomes._make(None if values is None else values[chosen] for values in self)

    def to_target(self) -> Array:
        """Return them as ``y``, which holds neither entry nor weights."""
        return make_target(self.event, self.time, left=self.left)

    @property
    def has_intervals(self) -> bool:
        return self.left is not None and bool((self.left < self.time).any())

    @property
    def earliest(self) -> Array:
        """The time after which each event is known to lie, or its own if it is exact."""
        left = self.time if self.left is None else self.left
        return left if self.entry is None else np.maximum(left, self.entry)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.time)) if self.weight is None else self.weight

    @property
    def scale(self) -> float:
        """The scale against which noise in the times is judged."""
        failed = (self.event > 0) & (self.time > 0)
        return time_scale(np.unique(self.time[failed] if failed.any() else self.time))

    @property
    def last_event(self) -> float:
        """The time after which follow-up says nothing about the hazard, unless that is 0."""
        return float(self.time[self.event > 0].max(initial=0) or self.time.max())

    def at_risk(self, landmark: Array | float) -> Array:
        """Flag those with entry <= landmark < time."""
        followed = (self.time > landmark) & ~same_time(self.time, landmark, self.scale)
        if self.entry is None:
            return np.asarray(followed)
        return followed & ((self.entry <= landmark) | same_time(self.entry, landmark, self.scale))

    def surely_at_risk(self, landmark: Array | float) -> Array:
        """Flag those at risk, less any whose event may have come by the landmark."""
        free = (self.earliest >= landmark) | same_time(self.earliest, landmark, self.scale)
        return np.asarray(self.at_risk(landmark) & free)


def _positions(mask: Array) -> str:
    return f"the records at positions {few(np.flatnonzero(mask))}"


def _read_pair(event: Any, time: Any) -> tuple[Array, Array]:
    try:
        codes = read_numbers("event", pd.Series(event), _positions)
    except ValueError as error:
        raise ValueError(f"{str(error).split('. Replace')[0]}. {_CODING}") from None
    return codes, read_numbers("event time", pd.Series(time), _positions)


def _checked_left(outcomes: Outcomes, left: Array, who: Callable[[Array], str]) -> Outcomes:
    """Refuse impossible intervals. The censored have none."""
    time, scale = outcomes.time, outcomes.scale
    left = np.where(outcomes.event > 0, left, time)
    left = np.where(
        same_time(left, time, scale), time, np.where(same_time(left, 0.0, scale), 0, left)
    )
    if (bad := ~((left >= 0) & (left <= time))).any():
        raise ValueError(
            f"left is missing, negative or after the time for {who(bad)}. Give the last time at "
            "which the subject was known to be free of the event: 0 if there is none, and the "
            "event's own time if that is exact."
        )
    return outcomes._replace(left=left)


def _checked(
    event: Array, time: Array, left: Array | None, who: Callable[[Array], str]
) -> Outcomes:
    """Refuse impossible outcomes, and merge the times that differ only by noise."""
    if np.isfinite(time).all():
        time = merge_times(time, Outcomes(event, time).scale)
    bad = ~np.isfinite(time) | (time < 0)
    if bad.any():
        raise ValueError(
            f"The event time in y is missing, infinite or negative for {who(bad)}. Give each "
            "subject the time, from 0, of its event or of its last follow-up."
        )
    bad = ~((event >= 0) & (event == np.floor(event)))
    if bad.any():
        raise ValueError(
            f"The event in y is {few(event[bad])} for {who(bad)}. The event comes first and the "
            f"time second. {_CODING}"
        )
    if event.max(initial=0) > MAX_CAUSES:
        raise ValueError(
            f"y has event codes up to {event.max():g}, and at most {MAX_CAUSES} causes are "
            f"supported. The event comes first and the time second. {_CODING}"
        )
    outcomes = Outcomes(event.astype(int), time)
    return outcomes if left is None else _checked_left(outcomes, left, who)


def make_target(event: ArrayLike, time: ArrayLike, left: ArrayLike | None = None) -> Array:
    """Build the structured array of outcomes that estimators and metrics take as ``y``.

    Parameters
    ----------
    event : array-like of shape (n,)
        Booleans, or integers with 0 for censored and 1, 2, ... for competing causes.
    time : array-like of shape (n,)
        Time of the event or of censoring. A record that lacks both, from a wholly empty row of
        a table, is kept as a placeholder for that row.
    left : array-like of shape (n,), optional
        For interval censoring: the event lies in (left, time], or is exact if the two are equal.
        It is ignored for the censored, and needs a smooth ``baseline``.

    Returns
    -------
    ndarray of shape (n,)
        Fields ``"event"``, ``"time"`` and, if given, ``"left"``. The event is boolean, as
        scikit-survival expects, unless there is more than one cause.

    Examples
    --------
    >>> make_target([1, 0, 2], [2.5, 7.0, 1.0])["event"]
    array([1, 0, 2])
    """
    if np.ndim(event) != 1 or np.shape(event) != np.shape(time):
        raise ValueError(
            "event and time must be one-dimensional and equally long; got shapes "
            f"{np.shape(event)} and {np.shape(time)}."
        )
    codes, times = _read_pair(event, time)
    empty = np.isnan(codes) & np.isnan(times)
    if left is not None and np.shape(left) != np.shape(time):
        raise ValueError(
            f"left must have the shape of time, {np.shape(time)}; got {np.shape(left)}."
        )
    lefts = None if left is None else read_numbers("left", pd.Series(left), _positions)
    checked = _checked(np.where(empty, 0, codes), np.where(empty, 0, times), lefts, _positions)
    fields = {"event": checked.event, "time": np.maximum(times, 0)}  # noise may have left it below
    if checked.left is not None:
        fields["left"] = np.where(checked.left < checked.time, checked.left, fields["time"])
    kinds = {"event": bool if checked.event.max(initial=0) <= 1 else int}
    y = np.empty(len(codes), [(name, kinds.get(name, float)) for name in fields])
    for name, values in fields.items():
        y[name] = values
    return y


def _is_target(names: Any) -> bool:
    return len(names) == 2 or (len(names) == 3 and names[2] == "left")


def _fields(y: Any) -> tuple[Array, Array, Array | None, pd.Index | None]:
    """Return the events and the times, then any left ends and any index."""
    if isinstance(y, np.ndarray) and y.ndim == 1 and _is_target(y.dtype.names or ()):
        event, time, *rest = (y[name] for name in y.dtype.names or ())
        index = None
    elif hasattr(y, "columns") and _is_target(list(getattr(y, "column_names", y.columns))):
        frame = as_pandas(y, "y")
        event, time, *rest = (column for _, column in frame.items())
        index = frame.index if frame is y else None
    elif hasattr(y, "columns"):
        raise ValueError(
            f"y has the columns {few(getattr(y, 'column_names', y.columns))}, but needs just two: "
            "the event and then its time. A third may be called left. If one holds the subjects' "
            "ids, make it the index of a pandas frame, as in y.set_index('id')[['event', 'time']]. "
            "Or build y with skjoint.make_target(event, time)."
        )
    else:
        raise ValueError(
            "y must be a structured array with two fields, event and time, or a frame with those "
            "two columns; a third may be called left. Build it with "
            "skjoint.make_target(event, time)."
        )
    if time.dtype.kind == "b":
        raise ValueError("The second field of y is boolean. Put the event first, the time second.")
    left = read_numbers("left", pd.Series(rest[0]), _positions) if rest else None
    return *_read_pair(event, time), left, index


def read_outcomes(y: Any) -> Outcomes:
    """Read outcomes that have one record per subject."""
    event, time, left, _ = _fields(y)
    return _checked(event, time, left, _positions)


def _join_by_id(index: pd.Index, rows: Rows) -> Array | None:
    """Return the subject of each record of a frame, or None if it has a record per row of X."""
    if index.name != rows.id_col and index.equals(rows.index) and len(index) > len(rows.ids):
        return None
    if index.name == rows.id_col and len(index) == len(rows.subject):
        used = rows.subject >= 0
        if np.array_equal(index.to_numpy()[used], rows.ids[rows.subject[used]]):
            return None
    ids = pd.Index([label_key(label) for label in rows.ids])
    keys = pd.Index([label_key(label) for label in index])
    if index.name != rows.id_col and not (len(keys) == len(ids) and set(keys) == set(ids)):
        if index.equals(rows.index):
            return None
        if index.name is None or not set(ids) <= set(keys):
            raise ValueError(
                f"y is a frame, but its index is neither the ids in {rows.id_col!r} nor the index "
                f"of X. Use y.set_index({rows.id_col!r}), or make_target(event, time) to match "
                "by position."
            )
    elif index.name != rows.id_col and index.equals(rows.index) and not keys.equals(ids):
        raise ValueError(
            "The index of y equals the index of X, and also holds the ids in another order. Name "
            f"it {rows.id_col!r} to join by id, or use make_target() to match by position."
        )
    if not ids.is_unique:
        raise ValueError(
            "The nested X repeats ids, so y must have one record for each of its rows."
        )
    return np.asarray(ids.get_indexer(keys))


def match_outcomes(y: Any, rows: Rows) -> Outcomes:
    """Return each subject's outcome, from records per row of X, per subject, or by id."""
    event, time, left, index = _fields(y)
    n_subjects = len(rows.ids)
    subject = None if index is None else _join_by_id(index, rows)
    if subject is None and len(event) not in (len(rows.subject), n_subjects):
        raise ValueError(
            f"y has {len(event)} records, but X has {len(rows.subject)} rows and {n_subjects} "
            "subjects. Give one record per row, or one per subject in order of first appearance."
        )
    if subject is None:
        subject = rows.subject if len(event) == len(rows.subject) else np.arange(n_subjects)
    used = subject >= 0
    # A record that repeats the one before it would pass or fail every check with that one.
    fields = [one for one in (subject, event, time, left) if one is not None]
    used[1:] &= np.any([one[1:] != one[:-1] for one in fields], axis=0)
    owner = subject[used]
    left = None if left is None else left[used]
    records = _checked(event[used], time[used], left, lambda bad: rows.name(owner[bad]))
    record = np.full(n_subjects, -1)
    record[owner] = np.arange(len(owner))
    if (record < 0).any():
        raise ValueError(
            f"y has no record for {rows.name(np.flatnonzero(record < 0))}. Add their outcomes, or "
            "remove them from X."
        )
    differs = np.any([one != one[record][owner] for one in records if one is not None], axis=0)
    if differs.any():
        raise ValueError(
            f"y differs between the rows of {rows.name(owner[differs])}. Repeat each subject's "
            "final outcome on all its rows, and keep y in the same row order as X."
        )
    return records.take(record)
