"""A fit's baselines over steps of time, from which events are drawn."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.interim import Interim
from skjoint._data.targets import Outcomes
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort
from skjoint._model.processes import NO_STATE
from skjoint._prediction.steps import EXACT_UP_TO
from skjoint._simulation.draws import draw_failures
from skjoint._typing import Array

_SMOOTH_STEPS = 300  # of equal length, and as many again with equal numbers of events
_MOST_EVENTS = 10_000  # of one subject


@dataclass(frozen=True)
class Clock:
    """A smooth baseline over steps, whose edges are times."""

    fit: Fit
    edges: Array
    middles: Array  # (1, steps) times
    masses: Array  # (strata, steps, processes)

    @classmethod
    def of(cls, fit: Fit, start: float, end: float) -> "Clock":
        baseline = fit.specification.baseline
        if not baseline.is_smooth:
            return _JumpClock.of(fit, start, end)
        shares = np.linspace(0, 1, _SMOOTH_STEPS + 1)
        edges = [start + shares * (end - start), np.quantile(fit.unique_times, shares)]
        edges += [curve.basis.cuts for curve in baseline.curves]
        times = np.unique(np.concatenate(edges).clip(start, end))
        form = fit.form_covering(times)
        masses = np.diff(form.baseline.slots.cumulate(form.masses, times)).transpose(1, 2, 0)
        return cls(fit, times, (times[None, :-1] + times[None, 1:]) / 2, np.maximum(masses, 0))

    def _reading(self, times: Array) -> Array:
        """Put times on the scale of the edges."""
        return times

    def _time(self, step: Array, within: Array, start: Array) -> Array:
        """Return the time so far within a step, and after the reading ``start``."""
        return np.asarray(np.maximum(self.edges[step] + within, np.nextafter(start, np.inf)))

    def draw(
        self, cohort: Cohort, effects: Array, start: Array, allowed: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each subject's first allowed process after its start, or -1, and its time."""
        start = self._reading(start)
        opening = np.interp(start, self.edges, np.arange(len(self.edges)))
        model = self.fit.specification, self.fit.parameters
        step, code, share = draw_failures(
            *model, cohort, effects, self.middles, self.masses, rng, opening, allowed
        )
        return code - 1, self._time(step, share * np.diff(self.edges)[step], start)

    def run(
        self,
        cohort: Cohort,
        effects: Array,
        spans: tuple[Array, Array],
        state: Array,
        drawn: Array,
        rng: np.random.Generator,
    ) -> tuple[Outcomes, Interim]:
        """Draw one event after another, of the processes flagged by ``drawn``, over these spans."""
        processes = self.fit.specification.processes
        ends = spans[1]
        state = state.copy()
        now = spans[0].copy()
        cause = np.zeros(len(ends), dtype=int)
        active = np.arange(len(ends))
        events: list[tuple[Array, ...]] = []
        while len(active):
            if len(events) > _MOST_EVENTS:
                raise ValueError(
                    f"Under this fit some subjects have over {_MOST_EVENTS:,} events, too many to "
                    "simulate. Check the frailty's variance and the associations."
                )
            allowed = processes.possible_in(state[active]) & drawn
            some = cohort.take(active) if events else cohort
            process, time = self.draw(some, effects[active], now[active], allowed, rng)
            happens = (process >= 0) & (time <= ends[active])
            active, process = active[happens], process[happens]
            now[active], cause[active] = time[happens], processes.cause[process]
            active, target = (
                active[cause[active] == 0],
                processes.target[process][cause[active] == 0],
            )
            events.append((active, now[active], state[active], target))
            state[active] = np.where(target == NO_STATE, state[active], target)
        outcomes = Outcomes(cause, np.where(cause > 0, now, ends))
        return outcomes, Interim(*map(np.concatenate, zip(*events, strict=True)))


class _JumpClock(Clock):
    """A Cox baseline over steps, whose edges are ranks of its jumps."""

    @classmethod
    def of(cls, fit: Fit, start: float, end: float) -> Clock:
        slots = fit.baseline.slots
        # In a large study neighbouring event times share a step, which keeps the cost linear.
        cuts = np.unique(np.linspace(0, len(slots.times), EXACT_UP_TO + 1).astype(int))
        masses = np.zeros((slots.n_strata, len(cuts) - 1, slots.n_processes))
        step = np.searchsorted(cuts, slots.time_index, "right") - 1
        np.add.at(masses, (slots.stratum, step, slots.process), fit.form.masses)
        return cls(fit, cuts, slots.times[None, (cuts[:-1] + cuts[1:] - 1) // 2], masses)

    def _reading(self, times: Array) -> Array:
        return self.fit.baseline.slots.rank(times)

    def _time(self, step: Array, within: Array, start: Array) -> Array:
        rank = np.maximum(self.edges[step] + within.astype(int), start)
        return self.fit.baseline.slots.times[np.minimum(rank, self.edges[step + 1] - 1)]
