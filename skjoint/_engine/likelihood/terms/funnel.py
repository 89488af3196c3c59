"""Centring the nodes when a marker's precision has random effects.

The joint mode sits in the neck of the funnel, where the density is high but there is little volume.
Adding the log of the volume gives the mode of the precision's marginal posterior, where the mass
is. This changes only where the nodes go.
"""

from dataclasses import dataclass

import numpy as np

from skjoint._engine.likelihood.blocks import MarkerBlock
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.base import Expansion
from skjoint._model.linalg import (
    combine,
    congruence,
    dot,
    eigenvalues,
    gram,
    matvec,
    outer,
    safe_exp,
)
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array


@dataclass(frozen=True)
class Funnel:
    """The log volume of a marker's mean effects: -sum_k log(1 + gain_k exp(direction'u)) / 2."""

    direction: Array  # (subjects, dimensions)
    gains: Array  # (subjects, mean effects): the data's precision over the prior's

    @classmethod
    def of(
        cls,
        marker: MarkerStructure,
        data: MarkerBlock,
        form: StandardForm,
        products: Array | None = None,
    ) -> "Funnel":
        """``products`` is Z'WZ, if that is already known."""
        power, parameters = marker.family.precision_power, form.parameters
        (mean_effects, mean), (dispersion_effects, dispersion) = data.random
        counts = np.maximum(data.present.sum(axis=1, keepdims=True), 1)
        direction = power * dispersion.sum(axis=2) / counts
        if products is None:
            zeta = combine(data.fixed[1][1], parameters.fixed[marker.dispersion])
            products = gram(mean, safe_exp(power * zeta) * data.present, mean)
        values, axes = np.linalg.eigh(parameters.covariance[mean_effects, mean_effects])
        gains = eigenvalues(np.nan_to_num(congruence(products, axes * np.sqrt(np.abs(values)))))
        return cls(matvec(form.open_factor[dispersion_effects].T, direction), np.maximum(gains, 0))

    def expand(self, u: Array) -> Expansion:
        direction = self.direction
        gains = self.gains * safe_exp(dot(direction, u))[:, None]
        shares = gains / (1 + gains)
        curvature = 0.5 * dot(shares, 1 - shares)
        return Expansion(
            -0.5 * np.einsum("nk->n", np.log1p(gains)),
            -0.5 * np.einsum("nk->n", shares)[:, None] * direction,
            curvature[:, None, None] * outer(direction, direction),
        )
