"""A fit's baselines over steps of time, from which events are drawn."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.interim import Interim
from skjoint._data.targets import Outcomes
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort
from skjoint._model.processes import NO_STATE
from skjoint._prediction.simulation import draw_failures
from skjoint._prediction.steps import EXACT_UP_TO
from skjoint._typing import Array

_SMOOTH_STEPS = 300  # of equal length, and as many again with equal numbers of events
_MOST_EVENTS = 10_000  # of one subject


@dataclass(frozen=True)
class Clock:
    """The baseline over steps. Their edges are times if it is smooth, and else ranks of jumps."""

    fit: Fit
    edges: Array
    middles: Array  # (1, steps) times
    masses: Array  # (strata, steps, processes)

    @classmethod
    def of_jumps(cls, fit: Fit) -> "Clock":
        slots = fit.baseline.slots
        # In a large study neighbouring event times share a step, which keeps the cost linear.
        cuts = np.unique(np.linspace(0, len(slots.times), EXACT_UP_TO + 1).astype(int))
        masses = np.zeros((slots.n_strata, len(cuts) - 1, slots.n_processes))
        step = np.searchsorted(cuts, slots.time_index, "right") - 1
        np.add.at(masses, (slots.stratum, step, slots.process), fit.form.masses)
        return cls(fit, cuts, slots.times[None, (cuts[:-1] + cuts[1:] - 1) // 2], masses)

    @classmethod
    def of_smooth(cls, fit: Fit, cuts: Array, start: float, end: float) -> "Clock":
        shares = np.linspace(0, 1, _SMOOTH_STEPS + 1)
        edges = [start + shares * (end - start), np.quantile(fit.unique_times, shares), cuts]
        times = np.unique(np.concatenate(edges).clip(start, end))
        form = fit.form_covering(times)
        masses = np.diff(form.baseline.slots.cumulate(form.masses, times)).transpose(1, 2, 0)
        return cls(fit, times, (times[None, :-1] + times[None, 1:]) / 2, np.maximum(masses, 0))

    def draw(
        self, cohort: Cohort, effects: Array, start: Array, allowed: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each subject's first allowed process after its start, or -1, and its time."""
        fit, edges, slots = self.fit, self.edges, self.fit.baseline.slots
        start = start if fit.specification.smooth else slots.rank(start)
        opening = np.interp(start, edges, np.arange(len(edges)))
        model = fit.specification, fit.parameters
        step, code, share = draw_failures(
            *model, cohort, effects, self.middles, self.masses, rng, opening, allowed
        )
        within = share * np.diff(edges)[step]
        if fit.specification.smooth:
            return code - 1, np.maximum(edges[step] + within, np.nextafter(start, np.inf))
        rank = np.maximum(edges[step] + within.astype(int), start)
        return code - 1, slots.times[np.minimum(rank, edges[step + 1] - 1)]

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
        processes, ends, state = self.fit.specification.processes, spans[1], state.copy()
        now, cause, active = spans[0].copy(), np.zeros(len(ends), dtype=int), np.arange(len(ends))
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
