"""What a design takes from each marker's own mixed model: fitted values, and spreads."""

from typing import NamedTuple

import numpy as np

from skjoint._design.associations.base import Association, Signal
from skjoint._design.associations.terms import NonlinearSignal
from skjoint._design.curves import Curves, Probe
from skjoint._design.markers import Marker
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array

# Of a term's unit. An effect that has no variance alone may gain one in the joint fit, and is then
# most in need of a penalty.
_LEAST_SPREAD = 0.05
_N_NODES = 9  # exact for the variance of the highest power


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

    def _between_subjects(
        self, signal: Signal, association: Association, probe: Probe
    ) -> tuple[Array, Array]:
        """Return (subjects, times) means and variances of a signal, over the effects' prior."""
        fixed, to_effects = self._coefficients(signal)
        z = probe.across(probe.curves(signal.random, association).surviving) @ to_effects
        variances = ((z @ self.fit.covariance) * z).sum(axis=2).clip(0)
        means = np.zeros(variances.shape)
        if signal.fixed is not None:
            means = probe.across(probe.curves(signal.fixed, association).surviving) @ fixed
        least = _LEAST_SPREAD * signal.unit * probe.follow_up**association.time_power
        whole = probe.mean_of_subjects(variances) + probe.variance_of_subjects(means)
        return means, variances + np.maximum(least**2 - whole, 0)

    def drift(self, signal: Signal, association: Association, probe: Probe) -> float:
        """Return how far the cohort's mean moves over time, in spreads between subjects."""
        means = probe.mean_of_subjects(self._between_subjects(signal, association, probe)[0])
        return float(means.std()) / self.spread(signal, association, None, probe)

    def spread(
        self, signal: Signal, association: Association, modifier: Curves | None, probe: Probe
    ) -> float:
        """Return a term's standard deviation between subjects, as a root mean square over time.

        A modifier counts by its root mean square, so that the marker's origin does not matter.
        """
        means, variances = self._between_subjects(signal, association, probe)
        variances = probe.mean_of_subjects(variances) + probe.variance_of_subjects(means)
        if modifier:
            variances = variances * probe.mean_of_subjects(probe.across(modifier)[:, :, 0] ** 2)
        return float(np.sqrt(variances.mean()))

    def curve_spread(
        self, signal: Signal, association: Association, curve: NonlinearSignal, probe: Probe
    ) -> Array:
        """Return R such that |R a| is the same spread of the whole curve with coefficients a.

        Each function is centred at each time before its modifier multiplies it, since the baseline
        and the modifier's own coefficient take up the rest.
        """
        means, variances = self._between_subjects(signal, association, probe)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_N_NODES)
        weights /= weights.sum()

        def terms(node: float) -> Array:
            values = means + np.sqrt(variances) * node
            return curve.terms_at(values.ravel()).reshape(*values.shape, -1)

        centres = np.tensordot(weights, [probe.mean_of_subjects(terms(z)) for z in nodes], 1)
        multipliers = np.concatenate([probe.across(one) for one in curve.multipliers], axis=2)
        # A power of a marker far from 0 all but repeats the marker, so no cross-products are made.
        roots = []
        for node, weight in zip(nodes, weights, strict=True):
            shares = weight * probe.shares[:, None, None] / means.shape[1]
            rows = np.sqrt(shares) * multipliers * (terms(node) - centres)
            roots.append(np.linalg.qr(rows.reshape(-1, rows.shape[2]), mode="r"))
        return np.asarray(np.linalg.qr(np.vstack(roots), mode="r"))
