"""State probabilities and expected counts, by a product over steps of transition matrices.

Given the random effects a subject's path is a Markov process. At the jumps of a Cox baseline a
step's matrix is I + dA, as in the Aalen-Johansen estimate. Over any other step it is the matrix
exponential of the step's hazards.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._model.cohort import Cohort
from skjoint._model.processes import NO_STATE, Processes
from skjoint._model.time.slots import even_cuts
from skjoint._prediction.steps import EXACT_UP_TO, PIECE, Steps, on_finer_grid
from skjoint._typing import Array

_STEPS = 128  # where there are too many times for each to be one
_LARGEST_JUMPS = 256
_SMOOTH_TIMES = 400  # up to which each of a smooth baseline's is a step
_CHEAP_TIMES = 20_000  # the same for jumps, if the hazards have no random effects
_SMALL, _CERTAIN = 1 / 16, 1e6  # hazards over a step: one for a short series, and the most needed
_TINY = 1e-300


def _at_jumps(hazards: Array) -> Array:
    """Turn (steps, states, destinations, ...) hazards into chances, scaled down if they pass 1."""
    total, own = hazards.sum(axis=2), np.arange(hazards.shape[1])
    chances = hazards / np.maximum(total, 1)[:, :, None]
    chances[:, own, own] = np.maximum(1 - total, 0)
    return chances


def _product(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("tsj...,tjk...->tsk...", left, right))


def _series(generator: Array) -> Array:
    """Return the states' rows of a small generator's exponential, to the fourth order."""
    own = np.arange(generator.shape[1])
    among_states = generator[:, :, : len(own)]
    result = among_states / 24
    for coefficient, factor in ((1 / 6, among_states), (1 / 2, among_states), (1, generator)):
        result[:, own, own] += coefficient
        result = _product(result, factor)
    result[:, own, own] += 1
    return result


def _scaled_and_squared(generator: Array, total: Array) -> Array:
    """Return the exponentials of generators of any size, given each state's total hazard."""
    n_states = generator.shape[1]
    n_halvings = np.ceil(np.log2(np.minimum(total.max(axis=1), _CERTAIN) / _SMALL))
    scale = np.maximum(total / _CERTAIN, 1) * 2 ** n_halvings[:, None]
    chances = _series(generator / scale[:, :, None])
    for done in range(int(np.nanmax(n_halvings))):
        own = n_halvings > done
        half = chances[own]
        whole = _product(half[:, :, :n_states], half)
        whole[:, :, n_states:] += half[:, :, n_states:]
        chances[own] = whole
    return chances


def _over_time(hazards: Array) -> Array:
    """The same for hazards that act throughout a step, which has room for any number of moves."""
    total, own = hazards.sum(axis=2) + _TINY, np.arange(hazards.shape[1])
    if len(own) == 1:
        chances = hazards * (-np.expm1(-total) / total)[:, :, None]
        chances[:, 0, 0] = np.exp(-total[:, 0])
        return chances
    hazards[:, own, own] = -total
    with np.errstate(over="ignore", invalid="ignore"):  # the large ones are replaced
        chances = _series(hazards)
    if (is_large := total.max(axis=1) > _SMALL).any():
        generators, totals = np.moveaxis(hazards, (1, 2), (-2, -1)), np.moveaxis(total, 1, -1)
        exact = _scaled_and_squared(generators[is_large], totals[is_large])
        np.moveaxis(chances, (1, 2), (-2, -1))[is_large] = exact
    return chances


def _exposure(before: Array, after: Array, is_jump: Array) -> Array:
    """Return the mean chance of being at risk during each step."""
    if is_jump.all():
        return before
    decay = np.maximum(np.log(before + _TINY) - np.log(after + _TINY), 1e-12)
    return before * np.where(is_jump[:, None, None], 1, -np.expm1(-decay) / decay)


@dataclass(frozen=True)
class Paths:
    """Where subjects will be at some times, under one value of the parameters."""

    form: StandardForm
    cohort: Cohort
    processes: Processes
    state: Array  # of each subject at its landmark
    wanted: Array  # the ranks of the times among the baseline's
    n_steps: int | None = None  # even ones, in place of as many as accuracy needs

    @property
    def n_states(self) -> int:
        return len(self.processes.states) or 1

    @property
    def _is_random(self) -> bool:
        return self.processes.has_frailty or len(self.form.structure.random_loadings) > 0

    @cached_property
    def _steps(self) -> Steps:
        form = self.form
        first = int(form.grid.slots.rank(self.cohort.end.min()))
        last = max(first, int(self.wanted.max()))
        cuts: Array | None
        if self.n_steps:
            cuts = even_cuts(form.grid.slots.times, self.n_steps)
        elif not form.baseline.is_smooth:
            cuts = self._cuts_among_jumps()
        elif last - first > _SMOOTH_TIMES:
            even = even_cuts(form.grid.slots.times[first:last], _STEPS - 1)
            cuts = np.append(first + even, last - 1)
        else:
            cuts = None
        if cuts is None:
            return Steps(form, first, last, None)
        return Steps(on_finer_grid(form), first, last, np.concatenate([cuts, self.wanted, [last]]))

    def _cuts_among_jumps(self) -> Array | None:
        """Choose by the fit alone, since the two kinds of step differ by a jump's square.

        The largest jumps, for which that matters, are steps of their own.
        """
        slots = self.form.grid.slots
        if len(slots.times) <= (EXACT_UP_TO if self._is_random else _CHEAP_TIMES):
            return None
        largest = slots.time_index[np.argsort(self.form.masses)[-_LARGEST_JUMPS:]]
        return np.concatenate([even_cuts(slots.times, _STEPS), largest, largest + 1])

    @cached_property
    def _is_jump(self) -> Array:
        """Flag the steps that are one jump of a Cox baseline."""
        return (np.diff(self._steps.cuts) == 1) & (not self.form.baseline.is_smooth)

    def _transitions(self, hazards: Array, is_jump: Array) -> Array:
        """Turn (processes, steps, ...) hazards into (steps, states, states + causes, ...)."""
        processes, n_states = self.processes, self.n_states
        shape = hazards.shape[1], n_states, n_states + processes.n_causes, *hazards.shape[2:]
        matrices = np.zeros(shape)
        to = np.where(processes.cause > 0, n_states + processes.cause - 1, processes.target)
        for process in np.flatnonzero(to != NO_STATE):
            origin = processes.origin[process]
            origins = slice(None) if origin == NO_STATE else slice(origin, origin + 1)
            matrices[:, origins, to[process]] += hazards[process][:, None]
        # Without states, survival is exp(-cumulative hazard), as in every other prediction.
        if not processes.states or not is_jump.any():
            return _over_time(matrices)
        matrices[is_jump] = _at_jumps(matrices[is_jump])
        if not is_jump.all():
            matrices[~is_jump] = _over_time(matrices[~is_jump])
        return matrices

    def _walk(self, subjects: Array, effects: Array, weights: Array | None) -> Array:
        """Return (cuts, states + causes + 1, subjects, nodes or 1) values, with the count last."""
        (n, _, n_nodes), n_states, steps = effects.shape, self.n_states, self._steps
        shape = len(steps) + 1, n_states + self.processes.n_causes + 1, n
        result = np.zeros((*shape, n_nodes if weights is None else 1))
        result[0, self.state[subjects], np.arange(n)] = 1
        now = np.broadcast_to(result[0, :n_states], (n_states, n, n_nodes))
        for part in steps.increments(self.cohort, subjects, effects):
            is_jump = self._is_jump[part.steps]
            matrices = self._transitions(part.hazards, is_jump)
            values = np.zeros((len(matrices), shape[1], n, n_nodes))
            alive = now.sum(axis=0)
            for matrix, own in zip(matrices, values, strict=True):
                now = np.einsum("snm,sknm->knm", now, matrix, out=own[:-1])[:n_states]
            if self.processes.has_frailty:
                alive = np.concatenate([alive[None], values[:, :n_states].sum(axis=1)])
                values[:, -1] = part.hazards[-1] * _exposure(alive[:-1], alive[1:], is_jump)
            if weights is not None:
                values = np.einsum("tknm,nm->tkn", values, weights)[..., None]
            result[1:][part.steps] = values
        np.cumsum(result[:, n_states:], axis=0, out=result[:, n_states:])
        result[:, :-1] /= result[:, :-1].sum(axis=1, keepdims=True)  # only rounding is at stake
        return result

    def _report(self, values: Array) -> Array:
        """Choose what to give of the walk's values."""
        return values

    def __call__(self, subjects: Array, effects: Array, weights: Array | None) -> Array:
        """Return (subjects, quantities, times, nodes) values, averaged if there are weights."""
        if weights is not None and not self._is_random:  # every node gives the same
            effects = effects[:, :, :1]
            weights = np.ones((len(subjects), 1))
        cuts, n_nodes = self._steps.cuts, effects.shape[2]
        at = np.searchsorted(cuts, np.clip(self.wanted, cuts[0], cuts[-1]))
        kept = len(cuts) * (n_nodes if weights is None else 1)
        size = max(1, min(PIECE // (64 * n_nodes * self.n_states), 4 * PIECE // kept))
        parts = []
        for start in range(0, max(len(subjects), 1), size):
            own = slice(start, start + size)
            chances = None if weights is None else weights[own]
            parts.append(self._report(self._walk(subjects[own], effects[own], chances))[at])
        return np.concatenate(parts, axis=2).transpose(2, 1, 0, 3)


@dataclass(frozen=True)
class TerminalCurves(Paths):
    """Survival and each cause's incidence, or their cumulative hazards, over all the paths."""

    as_hazards: bool = False

    def _report(self, values: Array) -> Array:
        alive = np.minimum(values[:, : self.n_states].sum(axis=1, keepdims=True), 1)
        causes = values[:, self.n_states : -1]
        if not self.as_hazards:
            return np.concatenate([np.minimum.accumulate(alive), causes], axis=1)
        total = np.maximum.accumulate(np.abs(np.log(np.maximum(alive, _TINY))))
        falls = np.maximum(np.diff(causes, axis=0, prepend=0), 0) + _TINY
        rises = np.diff(total, axis=0, prepend=0) * (falls / falls.sum(axis=1, keepdims=True))
        return np.concatenate([total, rises.cumsum(axis=0)], axis=1)
