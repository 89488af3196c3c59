"""What a fit learns of its baseline before any estimate, and all that depends on its kind."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from skjoint._data.frequencies import are_counts
from skjoint._messages import DataWarning, warn
from skjoint._model.baselines import Baseline, Breslow
from skjoint._model.baselines.smooth import CurveBasis, CurveEvents, SmoothBaseline, SmoothForm
from skjoint._model.cohort import Cohort, Events, Intervals
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import EventCounts
from skjoint._typing import Array

_TRACED = 100  # times


def _name(process: str, strata: list[str], code: int) -> str:
    return f"The baseline of {process!r}" + (f" in stratum {strata[code]!r}" if strata else "")


class CoxDesign:
    """Breslow's baseline, which is its training events and so has nothing to freeze."""

    name = "cox"
    is_smooth = False
    curves: tuple[CurveBasis, ...] = ()

    def for_cohort(self, cohort: Cohort, shape: tuple[int, int]) -> Baseline:
        """Return the baseline to be estimated, for so many (processes, strata)."""
        return Breslow.of(EventCounts.of(cohort, *shape))

    def with_events(self, events: EventCounts) -> tuple["SmoothDesign | None", Array]:
        return None, np.ones(0, dtype=bool)

    def known_until(self, follow_up: Array) -> Array:
        """Return how far the hazard of strata with this follow-up is known."""
        return follow_up

    def for_prediction(self, grid: TimeGrid) -> TimeGrid:
        return grid

    def trace(self, start: float, end: float, event_times: Array) -> Array:
        """Return the times, within a window, that a drawing of its curves needs."""
        return event_times[(event_times > start) & (event_times < end)]

    def check(self, values: Array, processes: list[str], strata: list[str]) -> None:
        """Any jumps describe a distribution."""


@dataclass(frozen=True)
class SmoothDesign:
    """A curve without events has no basis, and a hazard of zero."""

    name: str
    curves: list[CurveBasis]
    start: float  # of the time at risk
    end: float
    is_smooth = True

    @classmethod
    def fit(
        cls,
        form: SmoothForm,
        intervals: Intervals,
        events: Events,
        left: Array,
        weights: Array,
        processes: list[str],
        strata: list[str],
    ) -> "SmoothDesign":
        """Choose the bases. Each event lies between its ``left`` and its time."""
        are_copies = are_counts(weights)
        # An interval that crosses strata counts for the last of them.
        left = np.maximum(left, intervals.start[events.interval])
        bounds, middles = np.column_stack([left, events.time]), (left + events.time) / 2
        is_used = (intervals.stop > intervals.start) & (weights[intervals.subject] > 0)
        starts, stops = np.maximum(intervals.start, 0), intervals.stop
        spells = np.column_stack([starts, stops])
        spell_weights = weights[intervals.subject]
        stratum, weights, curves = intervals.stratum[events.interval], weights[events.subject], []
        pairs = np.column_stack([events.process, stratum])[weights > 0]
        for process, code in np.unique(pairs, axis=0).tolist():
            own = np.flatnonzero((events.process == process) & (stratum == code) & (weights > 0))
            own = own[np.argsort(middles[own])]
            at_risk = (
                is_used & (intervals.stratum == code) & intervals.risks(len(processes))[process]
            )
            name = _name(processes[process], strata, code)
            span = float(starts[at_risk].min()), float(stops[at_risk].max())
            count = round(weights[own].sum()) if are_copies else len(own)
            seen = CurveEvents(
                name,
                middles[own],
                bounds[own],
                weights[own],
                count,
                *span,
                spells[at_risk],
                spell_weights[at_risk],
            )
            curves.append(CurveBasis(process, code, form._basis(seen)))
        return cls(form._name, curves, float(starts[is_used].min()), float(stops[is_used].max()))

    def for_cohort(self, cohort: Cohort, shape: tuple[int, int]) -> Baseline:
        return SmoothBaseline.of(self.curves, (self.start, self.end), cohort, shape)

    def known_until(self, follow_up: Array) -> Array:
        """It extrapolates."""
        return np.full(len(follow_up), np.inf)

    def for_prediction(self, grid: TimeGrid) -> TimeGrid:
        return grid.reaching_back(self.start, self.end)

    def trace(self, start: float, end: float, event_times: Array) -> Array:
        times = np.append(np.linspace(start, end, _TRACED), self.jumps)
        return np.unique(times[(times > start) & (times < end)])

    def with_events(self, events: EventCounts) -> tuple["SmoothDesign", Array]:
        """Keep the curves that have any of these events, and say which parameters are theirs."""
        slots = events.slots
        seen = set(slots.curve[events.counts > 0].tolist())
        is_kept = [one.process * slots.n_strata + one.stratum in seen for one in self.curves]
        sizes = [len(curve.basis.constant) for curve in self.curves]
        return replace(self, curves=list(compress(self.curves, is_kept))), np.repeat(is_kept, sizes)

    def check(self, values: Array, processes: list[str], strata: list[str]) -> None:
        """Refuse estimates that describe no distribution."""
        ends = np.cumsum([len(curve.basis.constant) for curve in self.curves])
        for curve, own in zip(self.curves, np.split(values, ends[:-1]), strict=True):
            if objection := curve.basis.objection(own):
                raise ValueError(
                    f"{_name(processes[curve.process], strata, curve.stratum)} {objection}"
                )

    def warn_of_unseen_years(self, first_entry: float) -> None:
        """Warn if a truncated population's hazard is held level long before anyone is seen."""
        early = first_entry * np.array([0.01, 0.99])
        is_level = all(np.allclose(*curve.basis.columns(early)) for curve in self.curves)
        if is_level and first_entry > self.end / 4:
            warn(
                f"Nobody enters before {first_entry:.4g}, so truncation='population' holds the "
                f"{self.name} baseline at its first level all the way from 0. The estimates lean "
                "on that, and the fit may be slow or not converge. Start the clock near the first "
                "entry, or use truncation='entrants'.",
                DataWarning,
            )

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
