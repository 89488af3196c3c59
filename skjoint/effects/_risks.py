"""A cause's incidence over a population and over the prior of the random effects.

Each subject gets its own few points of one Sobol sequence, so the work hardly grows with their
number. Derivatives come from a smaller sample, with steps in time that stay as they are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from skjoint._data.follow_up import entry_times
from skjoint._data.interim import state_codes
from skjoint._data.visits import Visits
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.optimise.audit import cumulative_hazards
from skjoint._fitting.jump_noise import JumpNoise, slopes_by_parameter
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort
from skjoint._model.parameters import Parameters
from skjoint._prediction.curves import time_ranks
from skjoint._prediction.states import TerminalCurves
from skjoint._prediction.survival import FEW_STEPS, Survival
from skjoint._prediction.times import warn_if_beyond
from skjoint._typing import Array
from skjoint.effects._delta import changes_along, error_axes
from skjoint.effects._population import Population

# Nodes in all. The first give a risk to about 2e-4, and the second an error to 1 or 2%.
_NODES, _NODES_FOR_ERRORS = 2**16, 2**12
_FEWEST_ROWS = 256  # among which they are shared
_FOR_ENTRANTS = 32  # nodes a subject, if they must be weighed by its survival to entry
_PIECES = 8  # of each curve of a Cox baseline, within which a risk depends on the jumps' sum
_STATE_STEPS = 16

# The levels of ``by`` in the hazard and in the markers.
Scenario = tuple[int, int]


def columns_of_risks(fit: Fit) -> list[str]:
    entry_col = fit.specification.schema.entry_col
    return fit.specification.hazard_columns + ([entry_col] if entry_col else [])


def _normal_points(n_rows: int, n_nodes: int, n_dimensions: int) -> Array:
    """Return (rows, dimensions, nodes) antithetic points, each row's a run of one sequence."""
    from scipy.stats import qmc  # slow to import

    if not n_dimensions:
        return np.zeros((n_rows, 0, 1))
    size = n_rows * n_nodes // 2
    uniform = qmc.Sobol(n_dimensions, seed=0).random_base2((size - 1).bit_length())[:size]
    half = special.ndtri(uniform.clip(1e-12)).reshape(n_rows, -1, n_dimensions).swapaxes(1, 2)
    return np.concatenate([half, -half], axis=2)


@dataclass(frozen=True)
class _Sample:
    """Some subjects with their nodes, under each scenario."""

    fit: Fit
    people: Population
    n_nodes: int  # in all
    scenarios: list[Scenario]
    times: Array
    cause: int
    is_frozen: bool

    @cached_property
    def entry(self) -> Array:
        entry = entry_times(self.people.visits, self.fit.specification.schema.entry_col)
        return np.zeros(len(self.people.shares)) if entry is None else entry

    @cached_property
    def _is_selected(self) -> bool:
        """Whether the effects have their prior at time 0, and entrants are its survivors."""
        return self.fit.specification.truncation == "population" and bool(self.entry.any())

    @cached_property
    def form(self) -> StandardForm:
        return self.fit.form_covering(np.concatenate([self.entry, self.times, [0]]))

    @cached_property
    def _points(self) -> Array:
        n_rows, form = len(self.people.shares), self.form
        each = 2 ** int(np.log2(max(self.n_nodes / n_rows, 2)))
        each = max(each, _FOR_ENTRANTS * self._is_selected)
        return _normal_points(n_rows, each, form.open_factor.shape[1])

    def _visits(self, level: int) -> Visits:
        visits, recurrent = self.people.at(level), self.fit.specification.schema.recurrent
        none = {recurrent: np.zeros(len(visits.ids))} if recurrent else {}
        return replace(visits, columns=visits.columns | none)

    @cached_property
    def from_entry(self) -> list[Cohort]:
        events_alone = replace(self.fit.specification, markers=[])
        return [
            events_alone.cohort(self._visits(hazard), self.entry, in_markers=self._visits(markers))
            for hazard, markers in self.scenarios
        ]

    def _curves(self, form: StandardForm, cohort: Cohort) -> Survival | TerminalCurves:
        specification, wanted = self.fit.specification, time_ranks(form, self.times)
        processes = specification.processes
        if processes.states:
            states = state_codes(
                self.people.visits, specification.schema.state_col, processes.states
            )
            n_steps = _STATE_STEPS if self.is_frozen else None
            return TerminalCurves(form, cohort, processes, states, wanted, n_steps)
        options = FEW_STEPS, processes.n_causes, self.is_frozen
        return Survival(form, cohort, wanted, True, False, *options)

    def _weights(self, form: StandardForm, cohort: Cohort, effects: Array) -> Array:
        if not self._is_selected:
            return np.full((len(effects), effects.shape[2]), 1 / effects.shape[2])
        return np.asarray(special.softmax(-cumulative_hazards(cohort, form, effects), axis=1))

    def shares_of_risk(self, parameters: Parameters) -> Array:
        """Return each row's part of the risks, as (scenarios, rows, times)."""
        base, risks = self.form, []
        form = StandardForm(base.structure, parameters, base.baseline, base.grid)
        # The axes stay those of the estimates, with the most telling first.
        axes = base.turn[:, base.n_closed :][:, ::-1]
        effects = form.factor @ form.turn.T @ axes @ self._points
        for cohort in self.from_entry:
            curves, weights = self._curves(form, cohort), self._weights(form, cohort, effects)
            risks.append(curves(np.arange(len(effects)), effects, weights)[:, self.cause, :, 0])
        return np.asarray(risks * self.people.shares[:, None])


def _entered(sample: _Sample, stratum: Array) -> Array:
    """Return the share of the population that is in each slot's stratum, and has entered by it."""
    slots = sample.form.baseline.slots
    joining = np.zeros((slots.n_strata, len(slots.times) + 1))
    np.add.at(joining, (stratum, slots.rank(sample.entry)), sample.people.shares)
    return np.asarray(joining.cumsum(axis=1)[slots.stratum, slots.time_index])


def _in_jumps(sample: _Sample) -> Array:
    """Return the (slots, scenarios, times) derivatives of the risks in a Cox baseline's log jumps.

    Each piece of a curve is moved as a whole, in all strata at once. Its effect on a risk is then
    shared among its jumps up to that time, in proportion to their sizes and to who has entered.
    """
    fit, slots, masses = sample.fit, sample.form.baseline.slots, sample.form.masses
    parameters, step = fit.parameters, 1e-5
    _, first, curve, sizes = np.unique(slots.curve, True, True, True)
    piece = (np.arange(len(slots)) - first[curve]) * _PIECES // sizes[curve]
    strata = [cohort.intervals.stratum[cohort.intervals.last] for cohort in sample.from_entry]
    is_felt = slots.time_index[:, None] < time_ranks(sample.form, sample.times)
    reached = [_entered(sample, stratum) * masses for stratum in strata]
    here = sample.shares_of_risk(parameters)
    slopes = np.zeros((len(slots), len(strata), len(sample.times)))
    label = slots.process * _PIECES + piece
    for moved in np.unique(label[is_felt.any(axis=1)]):
        own = label == moved
        baseline = parameters.baseline + step * own
        changes = (sample.shares_of_risk(replace(parameters, baseline=baseline)) - here) / step
        for scenario, stratum in enumerate(strata):
            felt = reached[scenario][own, None] * is_felt[own]
            totals, by_stratum = np.zeros((2, slots.n_strata, len(sample.times)))
            np.add.at(totals, slots.stratum[own], felt)
            np.add.at(by_stratum, stratum, changes[scenario])
            slopes[own, scenario] = felt * (by_stratum / totals.clip(1e-300))[slots.stratum[own]]
    return slopes


def _variances(sample: _Sample, contrasts: Array) -> Array:
    """Return the (contrasts, times) variances, from the estimates and from the baseline's jumps."""
    fit, structure = sample.fit, sample.fit.specification.structure
    shape = len(contrasts), len(sample.times)
    if (axes := error_axes(fit, np.arange(len(fit.vector)))) is None:
        return np.full(shape, np.nan)

    def risks(vector: Array) -> Array:
        baseline = (
            vector[structure.spans.baseline] if fit.baseline.is_smooth else fit.parameters.baseline
        )
        parameters = Parameters.from_vector(structure, vector, baseline)
        return np.asarray(contrasts @ sample.shares_of_risk(parameters).sum(axis=1))

    changes = changes_along(risks, fit.vector, axes).reshape(len(axes), shape[0] * shape[1])
    if fit.baseline_slopes is None:
        return np.asarray((changes**2).sum(axis=0).reshape(shape))
    in_jumps = (contrasts @ _in_jumps(sample)).reshape(len(fit.baseline_slopes), -1)
    counts = fit.events.counts / fit.weights[0]
    noise = fit.jump_noise or JumpNoise.of_counts(counts * fit.worth, len(fit.vector))
    through_levels, variances = noise.carried(counts, in_jumps)
    following = slopes_by_parameter(
        structure, fit.baseline.process, fit.baseline_slopes, in_jumps.T
    )
    changes += axes @ (following.T + through_levels)
    return np.asarray(((changes**2).sum(axis=0) + variances).reshape(shape))


def contrasts_of_risks(
    fit: Fit,
    people: Population,
    scenarios: list[Scenario],
    contrasts: Array,
    times: Array,
    cause: int,
) -> tuple[Array, Array]:
    """Return (contrasts, times) combinations of the scenarios' risks, and their errors."""
    asked = scenarios, times, cause
    whole = _Sample(fit, people.spread(_FEWEST_ROWS), _NODES, *asked, is_frozen=False)
    strata = np.concatenate([cohort.intervals.stratum for cohort in whole.from_entry])
    specification = fit.specification
    warn_if_beyond(
        times, specification.baseline.known_until(specification.strata.follow_up[strata])
    )
    parts = whole.shares_of_risk(fit.parameters)
    people = whole.people.thinned(np.moveaxis(parts, 1, 0))
    some = _Sample(fit, people, _NODES_FOR_ERRORS, *asked, is_frozen=True)
    estimates = contrasts @ parts.sum(axis=1)
    return estimates, np.sqrt(_variances(some, contrasts))
