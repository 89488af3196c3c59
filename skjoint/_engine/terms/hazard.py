"""The events' factor of the likelihood.

With r the relative hazard, and weights w that sum a baseline's masses over a subject's follow-up,

    log likelihood = sum over events of (log baseline + log r) - sum over points j of w_j r_j.
"""

from dataclasses import dataclass

import numpy as np

from skjoint._engine.blocks import HazardBlock
from skjoint._engine.nodes import Nodes
from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms.base import AtNodes, Expansion
from skjoint._model.hazard import log_relative_hazard
from skjoint._model.linalg import (
    combine,
    dot,
    gram,
    join,
    matvec,
    pack,
    product,
    safe_exp,
    take,
    transpose,
)
from skjoint._typing import Array


def _over_events(design: Array, coefficients: Array) -> Array:
    """Apply (processes, columns, k) coefficients to a design that is summed over events."""
    n, processes, columns = design.shape
    flat = coefficients.reshape(processes * columns, coefficients.shape[2])
    return matvec(flat.T, design.reshape(n, processes * columns))


@dataclass(frozen=True)
class HazardTerm:
    """The ``Term`` of the events. Its rows are the grid points of each process in turn."""

    weights: Array  # (subjects, rows)
    offset: Array  # (subjects, rows): log r is offset + loadings' u
    loadings: Array  # (subjects or 1, dimensions, rows)
    event_offset: Array  # (subjects,): the same for the sum over the events
    event_loadings: Array  # (subjects, dimensions)

    @classmethod
    def of(cls, form: StandardForm, data: HazardBlock) -> "HazardTerm":
        structure, parameters, events = form.structure, form.parameters, data.at_events
        weights = data.weights(form.cumulative_weights)[:, :, 0]
        n, rows = len(weights), weights[0].size
        offset, loadings = log_relative_hazard(structure, parameters, data.points, form.open_factor)
        at_events = _over_events(
            events.covariates, parameters.hazard[:, : structure.n_covariates, None]
        ) + _over_events(events.fixed, form.fixed_loadings @ parameters.fixed[:, None])
        return cls(
            weights.reshape(n, rows),
            pack(np.broadcast_to(pack(offset), weights.shape)).reshape(n, rows),
            pack(loadings).reshape(*loadings.shape[:2], rows),
            at_events[:, 0] + form.log_rates[data.event_slots].sum(axis=1),
            _over_events(events.random, form.random_loadings @ form.open_factor),
        )

    def increments(self, u: Array) -> Array:
        """Return w r at each point."""
        return self.weights * safe_exp(self.offset + combine(self.loadings, u))

    def expand(self, u: Array) -> Expansion:
        increments = self.increments(u)
        # Interpolation fails only where the hazard is very steep, and may then turn it negative.
        value = self.event_offset + dot(self.event_loadings, u) - np.abs(increments.sum(axis=1))
        gradient = self.event_loadings - matvec(self.loadings, increments)
        return Expansion(value, gradient, gram(self.loadings, increments, self.loadings))

    def along(self, frame: Array) -> "HazardIntegrand":
        maps, linear = product(transpose(self.loadings), frame), combine(frame, self.event_loadings)
        maps[:, :, 0] += self.offset
        linear[:, 0] += self.event_offset
        return HazardIntegrand(self, maps, linear)


@dataclass(frozen=True)
class HazardIntegrand:
    """Its moments are those of r at each point."""

    term: HazardTerm
    maps: Array  # (subjects, rows, 1 + dimensions): log r as a map of z
    linear: Array

    @property
    def n_rows(self) -> int:
        return int(self.maps.shape[1])

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes:
        relative = nodes.affine(take(self.maps, subjects))
        safe_exp(relative, out=relative)
        cumulative = nodes.total(relative, take(self.term.weights, subjects))
        return AtNodes(-np.abs(cumulative), lambda weights: nodes.moments(relative, weights))

    def normal_moments(self, order: int) -> Array:
        """Use E[exp(c + l'z) (1, z)] = exp(c + l'l / 2) (1, l)."""
        shifts = self.maps[:, :, 1:]
        mean = safe_exp(self.maps[:, :, :1] + 0.5 * (shifts**2).sum(axis=2, keepdims=True))
        return join([mean, mean * shifts], 2)

    def gradient(self, moments: Array, of_points: Array) -> Array:
        pull = product(self.term.loadings, moments * self.term.weights[:, :, None])
        return self.term.event_loadings[:, :, None] * of_points[:, None] - pull

    def moved(self, moments: Array, drift: Array) -> Array:
        """Return the moments after adding (subjects, dimensions) to every node."""
        change = np.clip(matvec(self.maps[:, :, 1:], drift), -1, 1)
        return moments * np.exp(change, out=change)[:, :, None]
