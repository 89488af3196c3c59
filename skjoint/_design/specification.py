"""A model's frozen design, which turns any checked visits into a cohort."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from skjoint._data.alarms.ranges import PlausibleRange
from skjoint._data.visits import Schema, Visits
from skjoint._design.associations.builder import Associations
from skjoint._design.curves import BoundCurves, Curves, stack
from skjoint._design.markers import Marker, measured_rows
from skjoint._design.segments import Strata, make_segments, segment_rows
from skjoint._model.cohort import Cohort, HazardPoints
from skjoint._model.families import FAMILIES
from skjoint._model.parameters import MarkerStructure, Structure
from skjoint._typing import Array


def place_markers(markers: list[Marker]) -> list[MarkerStructure]:
    """Lay the markers' effects out one after another, the mean's before the dispersion's."""
    places, fixed, effects = [], 0, 0
    for marker in markers:
        spans = []
        for predictor in (marker.mean, marker.dispersion):
            p, q = len(predictor.fixed.columns), len(predictor.random.columns)
            spans.append((slice(fixed, fixed + p), slice(effects, effects + q)))
            fixed, effects = fixed + p, effects + q
        (mean, mean_effects), (dispersion, dispersion_effects) = spans
        shifts = marker.dispersion.random.columns == [[]]
        family = FAMILIES[marker.response.family]
        places.append(
            MarkerStructure(family, mean, dispersion, mean_effects, dispersion_effects, shifts)
        )
    return places


@dataclass(frozen=True)
class Specification:
    """Everything that ``fit`` learns from the data before it estimates anything."""

    schema: Schema
    markers: list[Marker]
    covariates: list[Curves]  # one for each distinct survival formula
    formula_of_cause: list[int]
    associations: Associations
    strata: Strata
    cause_names: list[str]
    is_block: bool
    after_event: str
    ranges: list[PlausibleRange] = field(default_factory=list)  # older stored models have none

    @property
    def follow_up(self) -> float:
        return float(self.strata.follow_up.max())

    @property
    def hazard_curves(self) -> tuple[list[Curves], list[Curves], list[Curves]]:
        return self.covariates, self.associations.fixed_curves, self.associations.random_curves

    @property
    def hazard_columns(self) -> list[str]:
        """The data's columns, time aside, on which the hazard depends."""
        names = [name for group in self.hazard_curves for one in group for name in one.covariates]
        return list(dict.fromkeys(names + self.strata.columns))

    @cached_property
    def structure(self) -> Structure:
        places, associations = place_markers(self.markers), self.associations
        sizes = [len(curves.centre) for curves in self.covariates]
        formula = np.repeat(np.arange(len(sizes)), sizes)
        own = formula == np.array(self.formula_of_cause)[:, None]
        in_hazard = np.hstack([own, np.ones((len(own), len(associations.terms)), dtype=bool)])
        counts = [place.effects.stop - place.effects.start for place in places]
        group = np.repeat(np.arange(len(places)) * self.is_block, counts)
        in_covariance = group[:, None] == group
        for marker, place in zip(self.markers, places, strict=True):
            mean, dispersion = place.mean_effects, place.dispersion_effects
            in_covariance[mean, mean] = marker.mean.random.may_correlate
            in_covariance[dispersion, dispersion] = marker.dispersion.random.may_correlate
        return Structure(
            places,
            associations.fixed_loadings,
            associations.random_loadings,
            in_hazard,
            in_covariance,
            any(curves.varies_in_time for group in self.hazard_curves for curves in group),
        )

    @cached_property
    def fixed_scaling(self) -> Array:
        """The map from the engine's fixed effects to the user's."""
        predictors = [p for marker in self.markers for p in (marker.mean, marker.dispersion)]
        return np.asarray(block_diag(*(predictor.fixed_scaling for predictor in predictors)))

    @cached_property
    def effect_scales(self) -> Array:
        predictors = [p for marker in self.markers for p in (marker.mean, marker.dispersion)]
        return np.concatenate([predictor.random_scales for predictor in predictors])

    @property
    def effect_names(self) -> list[str]:
        return [name for marker in self.markers for name in marker.effect_names]

    def cohort(
        self, visits: Visits, limits: Array, ends: Array, event: Array | None = None
    ) -> Cohort:
        """Use measurements up to ``limits`` and follow-up to ``ends``.

        Without ``event`` the subjects are still event-free, and their last segment is the one
        that carries on.
        """
        markers = [
            marker.data(visits, measured_rows(marker.response.expression, visits, limits))
            for marker in self.markers
        ]
        stops = ends
        if event is not None:  # after the last event there is no hazard to be exposed to
            stops = np.where(event > 0, ends, np.minimum(ends, self.covariates[0].follow_up))
        rows = segment_rows(visits, self.hazard_columns, stops, through_end=event is None)
        segments = make_segments(visits, rows, stops, self.strata.codes(visits, rows))
        bound = [
            [BoundCurves(curves, visits, rows, segments) for curves in group]
            for group in self.hazard_curves
        ]

        def hazard_design(segment: Array, times: Array) -> HazardPoints:
            return HazardPoints(*(stack(group, segment, times) for group in bound))

        event = np.zeros(len(ends), dtype=int) if event is None else event
        return Cohort(markers, segments, event, ends, hazard_design)

    def reference_log_hazard(self, fixed: Array, hazard: Array, times: Array) -> Array:
        """Return the (times, causes) part of the log relative hazard that centring took off."""
        structure = self.structure
        parts = [curves.reference(times) @ curves.transform for curves in self.covariates]
        effects = self.fixed_scaling @ fixed
        for term in self.associations.terms:
            place = structure.markers[term.marker]
            own = effects[place.dispersion if term.in_dispersion else place.mean]
            value = term.fixed.reference(times) @ own if term.fixed else np.zeros(len(times))
            parts.append(value[:, None] / term.unit)
        return np.hstack(parts) @ hazard.T
