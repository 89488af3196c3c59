"""Step functions that hold a few asked times, and compute any other time when it is called for."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from skjoint._data.nested import object_column
from skjoint._data.ties import snap, time_scale
from skjoint._messages import holding_warnings
from skjoint._prediction.times import read_times, step_functions
from skjoint._typing import Array

# From some subjects' positions and some times, to their (subjects, ..., times) values.
Predict = Callable[[Array, Array], Array]


class _Batch:
    """The predictions behind one array of curves."""

    def __init__(self, predict: Predict, n_subjects: int, jumps: Array) -> None:
        self.jumps = jumps
        self._predict = predict
        self._everyone = np.arange(n_subjects)
        self._times = np.zeros(0)
        self._values: Array | None = None

    def at(self, place: tuple[int, ...], times: Array) -> Array:
        """Predict one curve; or all of them, once a second one is wanted at the same times."""
        if not np.array_equal(times, self._times):
            self._times, self._values = times, None
            return np.asarray(self._predict(np.array(place[:1]), times)[(0, *place[1:])])
        if self._values is None:
            self._values = self._predict(self._everyone, times)
        return np.asarray(self._values[place])


class _AskedCurve(StepFunction):
    def __init__(self, x: Array, y: Array, batch: _Batch, place: tuple[int, ...]) -> None:
        # The parent's checks are skipped: they would take most of a large prediction's time.
        self.x, self.y, self.a, self.b = x, y, 1.0, 0.0
        self._domain = (float(x[0]), float(x[-1]))
        self._batch = batch
        self._place = place

    def __call__(self, x: Any) -> Any:
        x = snap(read_times(x), self.x, time_scale(self.x[:-1]))
        if np.isin(x, self.x).all():
            return super().__call__(x)
        # Within its times, any warnings were given when the curve was made.
        with holding_warnings() if x.max() <= self.x[-1] else nullcontext():
            values = self.a * self._batch.at(self._place, x) + self.b
        return values[0] if len(values) == 1 else values

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as an ordinary curve with all its jumps, without the model and the visits."""
        jumps = self._batch.jumps
        axis = np.union1d(self.x, jumps[jumps < self.x[-1]])
        with holding_warnings():
            (whole,) = step_functions(axis, self._batch.at(self._place, axis)[None], None)
        return object.__new__, (type(whole),), vars(whole)


def asked_curves(axis: Array, values: Array, predict: Predict, jumps: Array) -> Array:
    """Wrap the last axis of values as step functions that are right between the times, too."""
    batch = _Batch(predict, len(values), jumps)
    places = np.ndindex(values.shape[:-1])
    curves = [_AskedCurve(axis, values[place], batch, place) for place in places]
    return object_column(curves).reshape(values.shape[:-1])
