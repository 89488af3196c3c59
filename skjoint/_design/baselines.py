"""Freezing a smooth baseline on a training set: a basis for each process and stratum."""

from dataclasses import dataclass

import numpy as np

from skjoint._model.baselines.smooth import CurveBasis, CurveEvents, SmoothForm
from skjoint._model.cohort import Events, Intervals
from skjoint._typing import Array


@dataclass(frozen=True)
class SmoothDesign:
    """A curve without events has no basis, and a hazard of zero."""

    name: str
    curves: list[CurveBasis]
    start: float  # of the time at risk
    end: float

    @classmethod
    def fit(
        cls,
        form: SmoothForm,
        intervals: Intervals,
        events: Events,
        weights: Array,
        processes: list[str],
        strata: list[str],
    ) -> "SmoothDesign":
        is_used = (intervals.stop > intervals.start) & (weights[intervals.subject] > 0)
        starts, stops = np.maximum(intervals.start, 0), intervals.stop
        stratum, weights, curves = intervals.stratum[events.interval], weights[events.subject], []
        pairs = np.column_stack([events.process, stratum])[weights > 0]
        for process, code in np.unique(pairs, axis=0).tolist():
            own = np.flatnonzero((events.process == process) & (stratum == code) & (weights > 0))
            own, at_risk = own[np.argsort(events.time[own])], is_used & (intervals.stratum == code)
            name = repr(processes[process]) + (f" in stratum {strata[code]!r}" if strata else "")
            span = float(starts[at_risk].min()), float(stops[at_risk].max())
            seen = CurveEvents(f"The baseline of {name}", events.time[own], weights[own], *span)
            curves.append(CurveBasis(process, code, form._basis(seen)))
        return cls(form._name, curves, float(starts[is_used].min()), float(stops[is_used].max()))

    @property
    def jumps(self) -> Array:
        return np.unique(np.concatenate([curve.basis.jumps for curve in self.curves]))

    def spans(self, values: Array, times: Array) -> Array:
        """Flag the (times, k) functions that some curve's basis can reproduce."""
        is_spanned = np.zeros(values.shape[1], dtype=bool)
        for columns in (curve.basis.columns(times) for curve in self.curves):
            rest = values - columns @ np.linalg.lstsq(columns, values)[0]
            is_spanned |= np.abs(rest).max(axis=0) <= 1e-7 * np.abs(values).max(axis=0)
        return is_spanned
