"""Centring the nodes when a marker's precision has random effects.

Such a posterior is a funnel: at high precision the mean effects fit the few measurements closely
and the density is high, but there is little volume. The joint mode sits in that neck. Adding the
log of the volume moves it to where the mass is. This changes only where the nodes go.
"""

import numpy as np

from skjoint._engine.marker_terms import MarkerTerm
from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms import Expansion
from skjoint._model.families import safe_exp
from skjoint._model.linalg import congruence, dot, gram, outer, pack
from skjoint._typing import Array


class Funnel:
    """The log volume of one marker's mean effects, as a function of its dispersion effects."""

    def __init__(self, term: MarkerTerm, form: StandardForm) -> None:
        marker, data = term.marker, term.data
        power = marker.family.precision_power
        self.effects = marker.dispersion_effects
        counts = np.maximum(data.present.sum(axis=1, keepdims=True), 1)
        self._direction = power * data.dispersion_random.sum(axis=2) / counts
        precision = safe_exp(power * term.zeta) * data.present
        prior = form.parameters.covariance[marker.mean_effects, marker.mean_effects]
        values, axes = np.linalg.eigh(prior)
        products = gram(data.mean_random, precision, data.mean_random)
        gains = np.nan_to_num(congruence(products, axes * np.sqrt(np.abs(values))))
        self._gains = np.maximum(
            gains[:, 0] if len(prior) == 1 else pack(np.linalg.eigvalsh(gains)), 0
        )

    @staticmethod
    def applies_to(term: MarkerTerm) -> bool:
        marker = term.marker
        return bool(marker.has_random_dispersion and marker.family.precision_power and term.n_mean)

    def expand(self, b: Array) -> Expansion:
        direction = self._direction
        gains = self._gains * safe_exp(dot(direction, b))[:, None]
        shares = gains / (1 + gains)
        bend = 0.5 * dot(shares, 1 - shares)
        return Expansion(
            -0.5 * np.einsum("nk->n", np.log1p(gains)),
            -0.5 * np.einsum("nk->n", shares)[:, None] * direction,
            bend[:, None, None] * outer(direction, direction),
        )
