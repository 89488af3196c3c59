"""A model's frozen design, which turns any checked visits into a cohort."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise

import numpy as np
from scipy.linalg import block_diag

from skjoint._data.alarms.ranges import PlausibleRange
from skjoint._data.follow_up import entry_times
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema, Visits
from skjoint._design.associations.lagged import felt_from
from skjoint._design.associations.terms import Associations
from skjoint._design.baselines import CoxDesign, SmoothDesign
from skjoint._design.curves import BoundCurves, Curves, stack
from skjoint._design.events import last_known_alive, with_events
from skjoint._design.intervals import Strata, build_intervals
from skjoint._design.markers import Marker, measured_rows
from skjoint._formula.matrix import Design
from skjoint._model.baselines import Baseline
from skjoint._model.cohort import Cohort, HazardPoints
from skjoint._model.copies import with_interval_censoring, with_truncation
from skjoint._model.covariance import CovariancePattern
from skjoint._model.processes import Processes
from skjoint._model.structure import MarkerStructure, Structure
from skjoint._model.time.slots import EventCounts
from skjoint._typing import Array


def _spans(start: int, sizes: list[int]) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=start))]


def place_markers(markers: list[Marker]) -> list[MarkerStructure]:
    """Lay the markers' effects out one after another, the mean's before the dispersion's."""
    places, fixed, effects = [], 0, 0
    for marker in markers:
        mean, dispersion, shape = _spans(fixed, [len(part[1]) for part in marker.fixed_blocks])
        sizes = [len(predictor.random.columns) for predictor in (marker.mean, marker.dispersion)]
        in_mean, in_dispersion = _spans(effects, sizes)
        family, shifts = marker.response.distribution, marker.dispersion.random.columns == [[]]
        places.append(
            MarkerStructure(family, mean, dispersion, shape, in_mean, in_dispersion, shifts)
        )
        fixed, effects = shape.stop, in_dispersion.stop
    return places


def covariance_pattern(markers: list[Marker], group: Array) -> CovariancePattern:
    """Let the effects of a group correlate, as far as their formulas allow."""
    is_free = group[:, None] == group
    for marker, place in zip(markers, place_markers(markers), strict=True):
        mean, dispersion = place.mean_effects, place.dispersion_effects
        is_free[mean, mean] = marker.mean.random.may_correlate
        is_free[dispersion, dispersion] = marker.dispersion.random.may_correlate
    return CovariancePattern(is_free)


@dataclass(frozen=True)
class Specification:
    """Everything that ``fit`` learns from the data before it estimates anything."""

    schema: Schema
    markers: list[Marker]
    covariates: list[Curves]  # one for each distinct survival formula
    formula_of_process: list[int]
    associations: Associations
    strata: Strata
    cause_names: list[str]
    processes: Processes
    is_block: bool
    after_event: str
    ranges: list[PlausibleRange] = field(default_factory=list)
    smooth: SmoothDesign | None = None  # the baseline, unless it is Breslow's
    truncation: str = "entrants"
    # Of the ``covariates`` between subjects, unless it was stored without them.
    deviations: list[Array] | None = None
    spreads: list[Array] | None = None  # the same over the event times, if a penalty needs them

    @property
    def baseline(self) -> CoxDesign | SmoothDesign:
        return self.smooth or CoxDesign()

    @property
    def follow_up(self) -> float:
        return float(self.strata.follow_up.max())

    @property
    def hazard_curves(self) -> tuple[list[Curves], list[Curves], list[Curves]]:
        return self.covariates, *self.associations.hazard_curves

    def require_markers(self) -> None:
        """Refuse what is about markers, in a model of the events alone."""
        if not self.markers:
            raise ValueError("This is about the markers, and a model with markers=[] has none.")

    @property
    def designs(self) -> list[Design]:
        """Every design that has coefficients or multiplies one."""
        predictors = [one for marker in self.markers for one in (marker.mean, marker.dispersion)]
        modifiers = [term.modifier for term in self.associations.terms if term.modifier]
        of_markers = [design for one in predictors for design in (one.fixed, one.random)]
        return of_markers + [curves.design for curves in self.covariates + modifiers]

    @property
    def hazard_columns(self) -> list[str]:
        """The data's columns, time aside, on which the hazard depends."""
        names = [name for group in self.hazard_curves for one in group for name in one.covariates]
        return list(dict.fromkeys(names + self.strata.columns + self.schema.state_columns))

    @cached_property
    def structure(self) -> Structure:
        places = place_markers(self.markers)
        associations = self.associations
        sizes = [len(curves.centre) for curves in self.covariates]
        formula = np.repeat(np.arange(len(sizes)), sizes)
        own = formula == np.array(self.formula_of_process)[:, None]
        in_hazard = np.hstack([own, associations.in_process])
        counts = [place.effects.stop - place.effects.start for place in places]
        group = np.repeat(np.arange(len(places)) * self.is_block, counts)
        held = np.zeros(associations.in_process.shape)
        if self.processes.has_frailty:  # it is independent, and on the recurrent hazard's scale
            group = np.append(group, -1)
            held[-1, -1] = 1
        fixed_loadings, random_loadings, nonlinear = associations.for_engine()
        return Structure(
            places,
            fixed_loadings,
            random_loadings,
            in_hazard,
            covariance_pattern(self.markers, group),
            any(curves.varies_in_time for group in self.hazard_curves for curves in group),
            held,
            nonlinear,
        )

    @cached_property
    def fixed_scaling(self) -> Array:
        """The map from the engine's fixed effects to the user's."""
        return np.asarray(block_diag(np.eye(0), *(marker.fixed_scaling for marker in self.markers)))

    @cached_property
    def effect_scaling(self) -> Array:
        """The map from the engine's random effects to the user's."""
        predictors = [p for marker in self.markers for p in (marker.mean, marker.dispersion)]
        blocks = [predictor.random_scaling for predictor in predictors]
        return np.asarray(block_diag(*blocks, np.eye(int(self.processes.has_frailty))))

    @property
    def effect_names(self) -> list[str]:
        names = [name for marker in self.markers for name in marker.effect_names]
        return names + [f"{self.schema.recurrent}: frailty"] * self.processes.has_frailty

    @property
    def forecast_names(self) -> list[list[str]]:
        """For each marker, the quantities that its forecast gives."""
        responses = [marker.response for marker in self.markers]
        return [one.distribution.forecast_names(one.name, one.levels) for one in responses]

    def delayed_jumps(self, visits: Visits, ends: Array) -> tuple[Array, Array]:
        """Return the subjects and times at which lagged terms feel a change of covariates."""
        subjects, times = [np.zeros(0, dtype=int)], [np.zeros(0)]
        for curves in chain(*self.associations.hazard_curves):
            if lag := curves.association.delay:
                _, rows = build_intervals(visits, curves.unmodified.covariates, ends)
                changes = np.setdiff1d(rows, visits.first)
                subjects.append(visits.subject[changes])
                times.append(felt_from(visits.time[changes], lag))
        return np.concatenate(subjects), np.concatenate(times)

    def cohort(
        self,
        visits: Visits,
        limits: Array,
        outcomes: Outcomes | None = None,
        *,
        carries_on: bool = False,
        in_markers: Visits | None = None,
    ) -> Cohort:
        """Use measurements up to ``limits``, and follow-up as far as the outcomes.

        Without these the subjects are event-free at their limits, and their last interval is the
        one that carries on. With ``carries_on`` the hazard is right after the outcomes too.
        ``in_markers`` are the same visits with other covariates, for the associations to read.
        """
        markers = [
            marker.data(visits, measured_rows(marker.response.expression, visits, limits))
            for marker in self.markers
        ]
        is_open = outcomes is None
        if outcomes is None:
            entry = entry_times(visits, self.schema.entry_col)
            outcomes = Outcomes(np.zeros(len(limits), dtype=int), limits, entry=entry)
        event, stops = outcomes.event, outcomes.time
        if not is_open and self.smooth is None and self.processes.is_plain:
            # There is no hazard after the last event.
            stops = np.where(event > 0, stops, np.minimum(stops, self.covariates[0].follow_up))
        whole, rows = build_intervals(
            visits, self.hazard_columns, stops, self.strata, through_end=is_open
        )
        who, cuts = self.delayed_jumps(visits, stops)
        if self.processes.has_frailty and outcomes.entry is not None:  # recurrences count from it
            who, cuts = np.append(who, np.arange(len(stops))), np.append(cuts, outcomes.entry)
        whole, origin = whole.cut(who, cuts)
        reach = whole.stop.copy()
        reach[whole.last] = np.inf if is_open or carries_on else stops
        spans, sources = replace(whole, stop=reach), (None, in_markers, in_markers)
        bound = [
            [BoundCurves(curves, visits, rows[origin], spans, own) for curves in group]
            for group, own in zip(self.hazard_curves, sources, strict=True)
        ]

        def hazard_design(interval: Array, times: Array) -> HazardPoints:
            return HazardPoints(*(stack(group, interval, times) for group in bound))

        intervals = whole.clipped(outcomes.entry if self.truncation == "entrants" else None)
        intervals, events = with_events(
            intervals, rows[origin], visits, outcomes, self.schema, self.processes
        )
        return Cohort(markers, intervals, events, outcomes.weights, hazard_design)

    def with_unseen_times(self, cohort: Cohort, outcomes: Outcomes) -> Cohort:
        """Replace each subject whose event is interval-censored by a mixture of copies."""
        if not outcomes.has_intervals or self.smooth is None:
            return cohort
        curves = np.array([(curve.process, curve.stratum) for curve in self.smooth.curves])
        left = last_known_alive(cohort.events, outcomes, self.processes)
        return with_interval_censoring(cohort, left, self.smooth.jumps, curves)

    def for_fitting(self, cohort: Cohort, outcomes: Outcomes) -> Cohort:
        """Return the cohort whose likelihood is the model's, with weights that average one."""
        cohort = replace(cohort, weights=cohort.weights / cohort.weights.mean())
        cohort = self.with_unseen_times(cohort, outcomes)
        if self.truncation == "population" and outcomes.entry is not None:
            return with_truncation(cohort, outcomes.entry)
        return cohort

    def count_events(self, cohort: Cohort) -> EventCounts:
        return EventCounts.of(cohort, self.structure.n_processes, len(self.strata.follow_up))

    def baseline_for(self, cohort: Cohort) -> Baseline:
        return self.baseline.for_cohort(cohort, (len(self.processes), len(self.strata.follow_up)))

    def reference_log_hazard(self, fixed: Array, hazard: Array, times: Array) -> Array:
        """Return the (times, processes) part of the log relative hazard that centring took off."""
        structure = self.structure
        parts = [curves.reference(times) @ curves.transform for curves in self.covariates]
        effects = self.fixed_scaling @ fixed
        for term in self.associations.terms:
            value = np.zeros(len(times))
            if term.fixed:
                place = structure.markers[term.marker]
                own = effects[place.dispersion if term.in_dispersion else place.mean]
                value = term.fixed.reference(times) @ own
            parts.append((value[:, None] + term.centre) / term.unit)
        values = np.hstack(parts)
        values[:, structure.n_covariates :] @= self.associations.mixing
        return values @ hazard.T
