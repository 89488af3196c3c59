"""What a design takes from each marker's own mixed model: fitted values, and spreads."""

from typing import NamedTuple

import numpy as np

from skjoint._design.associations.base import Association, Signal
from skjoint._design.curves import Curves, Probe
from skjoint._design.markers import Marker
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array

# Of a term's unit. An effect that has no variance alone may gain one in the joint fit, and is then
# most in need of a penalty.
_LEAST_SPREAD = 0.05


class MixedFit(NamedTuple):
    """One marker fitted without the events or the other markers, in the engine's units."""

    fixed: Array
    covariance: Array
    effects: Array  # (subjects, effects): posterior means


class SeparateModel(NamedTuple):
    """A marker with its own fit, and the visits at which it was measured."""

    marker: Marker
    place: MarkerStructure
    fit: MixedFit
    rows: Array
    copies: Array | None  # of those visits
    is_stand_in: bool  # for a simulation, which has no data

    def _coefficients(self, signal: Signal) -> tuple[Array, Array]:
        """Return the signal's coefficients of its fixed columns, and the map to its effects."""
        place, marker = self.place, self.marker
        predictor = marker.dispersion if signal.in_dispersion else marker.mean
        span = place.dispersion if signal.in_dispersion else place.mean
        own = self.fit.fixed[span.start - place.fixed.start : span.stop - place.fixed.start]
        axes = np.eye(len(self.fit.covariance))[signal.effects - place.effects.start]
        return predictor.fixed_scaling @ own, signal.scaling @ axes

    def visit_times(self, association: Association, probe: Probe) -> tuple[Array, Array]:
        """Return the subject and the time of each measurement, as (measurements, 1) arrays."""
        # At time 0 a slope may be undefined, and all areas are the same.
        earliest = probe.times[0] if association.time_power else 0
        times = np.maximum(probe.visits.time[self.rows], earliest)
        return probe.visits.subject[self.rows, None], times[:, None]

    def fitted_values(self, signal: Signal, association: Association, probe: Probe) -> Array:
        """Return the subject's own value, slope or the like at each measurement."""
        assert signal.fixed is not None
        fixed, to_effects = self._coefficients(signal)
        subject, times = self.visit_times(association, probe)
        x, z = (
            probe.at(probe.curves(design, association).surviving, subject, times)[:, 0]
            for design in (signal.fixed, signal.random)
        )
        return np.asarray(x @ fixed + (z * (self.fit.effects[subject[:, 0]] @ to_effects.T)).sum(1))

    def spread(
        self, signal: Signal, association: Association, modifier: Curves | None, probe: Probe
    ) -> float:
        """Return a term's standard deviation between subjects, as a root mean square over time.

        A modifier counts by its root mean square, so that the marker's origin does not matter.
        """
        fixed, to_effects = self._coefficients(signal)
        z = probe.across(probe.curves(signal.random, association).surviving) @ to_effects
        variances = probe.mean_of_subjects(((z @ self.fit.covariance) * z).sum(axis=2))
        if signal.fixed is not None:
            values = probe.across(probe.curves(signal.fixed, association).surviving) @ fixed
            variances = variances + probe.variance_of_subjects(values)
        least = _LEAST_SPREAD * signal.unit * probe.follow_up**association.time_power
        variances = np.maximum(variances, least**2)
        if modifier:
            variances = variances * probe.mean_of_subjects(probe.across(modifier)[:, :, 0] ** 2)
        return float(np.sqrt(variances.mean()))
