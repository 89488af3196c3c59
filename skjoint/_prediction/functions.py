"""A smooth baseline's curves as functions, which compute their value at any time when called."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from skjoint._data.nested import object_column
from skjoint._data.visits import Visits
from skjoint._fitting.result import Fit
from skjoint._prediction.curves import predict_curves
from skjoint._prediction.histories import Histories
from skjoint._prediction.times import read_times
from skjoint._storage.stored import Stored
from skjoint._typing import Array

_SUBJECTS_PER_CALL = 100  # a batch of this many costs about twice what one subject does
_MOST_REMEMBERED = 2**23  # values


@dataclass
class _Known(Stored):
    """What is pickled of some histories, with the fit in its versioned format."""

    fit: Fit
    visits: Visits
    landmarks: Array
    order: Array

    def source(self, outcomes: int | slice, hazard: bool) -> "_Source":
        cohort = self.fit.specification.cohort(self.visits, self.landmarks)
        histories = Histories(self.fit, self.visits, cohort, self.order, limits=self.landmarks)
        return _Source(histories, outcomes, hazard)


class _Source:
    """Computes the curves of one prediction.

    Callers often ask each subject in turn for the same times. Once enough have asked, everyone is
    predicted in one batch.
    """

    def __init__(self, histories: Histories, outcomes: int | slice, hazard: bool) -> None:
        self._histories, self._outcomes, self._hazard = histories, outcomes, hazard
        self._positions = np.argsort(histories.order)
        self._answers: defaultdict[bytes, dict[int, Array]] = defaultdict(dict)
        self._n_values = 0

    def __reduce__(self) -> tuple[Any, ...]:
        own = self._histories
        known = _Known(own.fit, own.visits, own.landmarks, own.order)
        return _Known.source, (known, self._outcomes, self._hazard)

    def __call__(self, subject: int, times: Array) -> Array:
        """Return one subject's (curves, times) values."""
        key = times.tobytes()
        n = len(self._positions)
        if subject in self._answers[key]:
            return self._answers[key][subject]
        if self._n_values > _MOST_REMEMBERED:
            self._answers.clear()
            self._n_values = 0
        answers = self._answers[key]
        chosen = np.array([subject])
        if len(answers) * _SUBJECTS_PER_CALL >= n:
            chosen = np.setdiff1d(np.arange(n), list(answers))
            chosen = chosen[np.argsort(self._positions[chosen])]
        histories = self._histories.take(self._positions[chosen])
        values = predict_curves(histories, times, self._outcomes, self._hazard)
        rows = values.reshape(len(chosen), -1, len(times))
        answers.update(zip(chosen.tolist(), rows, strict=True))
        self._n_values += values.size
        return answers[subject]


class _SmoothCurve(StepFunction):
    """It holds its values at the points ``x``, and is exact between and beyond them too."""

    def __init__(self, x: Array, y: Array, source: _Source, subject: int, row: int) -> None:
        # The parent's checks are skipped: they would take most of a large prediction's time.
        self.x, self.y, self.a, self.b = x, y, 1.0, 0.0
        self._domain = float(x[0]), float(x[-1])
        self._source, self._subject, self._row = source, subject, row

    def __call__(self, x: Any) -> Any:
        times = read_times(x)
        point = np.minimum(np.searchsorted(self.x, times), len(self.x) - 1)
        values, is_new = self.y[point], self.x[point] != times
        if is_new.any():
            values[is_new] = self._source(self._subject, times[is_new])[self._row]
        values = self.a * values + self.b
        return values[0] if len(values) == 1 else values


def smooth_functions(
    histories: Histories, axis: Array, outcomes: int | slice, hazard: bool
) -> Array:
    """Return the curves of ``predict_curves`` as functions, in place of its last axis."""
    values = predict_curves(histories, axis, outcomes, hazard)
    source = _Source(histories, outcomes, hazard)
    curves = [
        _SmoothCurve(axis, own, source, subject, row)
        for subject, rows in enumerate(values)
        for row, own in enumerate(np.atleast_2d(rows))
    ]
    return object_column(curves).reshape(values.shape[:-1])
