"""Predictions for subjects whose posterior has mass that nodes around its mode do not reach.

Under a Student marker any of a subject's values may be an outlier, and each such reading of them is
a peak of the posterior. The remedy is defensive importance sampling (Hesterberg, 1995): half of the
points come from the prior, and all are weighted by the density of the mixture.
"""

from dataclasses import dataclass

import numpy as np

from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.placement import Placement
from skjoint._engine.likelihood.posterior import WeightedNodes, pieces, weigh
from skjoint._engine.likelihood.rules import WIDENING, HermiteRule, SobolRule
from skjoint._model.linalg import log_determinant, transpose
from skjoint._model.structure import Structure, size_of
from skjoint._prediction.rules import prediction_rules
from skjoint._typing import Array

_N_NODES = 32_768
_PROBE_NODES = (128, 256, 1024, 2048)  # in one dimension, two, three and more
_STRETCH = 0.6  # a point 3.5 deviations out goes to 7, where the prior's points may still be sparse
_FAR = 2.5  # deviations past the root of the dimensions, where a normal has under 0.1% of its mass
_MOST_MISSED = 0.004  # of the posterior's mass. It moves a risk by less than that
# In Stein's identities, under a fine product rule. On real data nine subjects in ten are under
# 0.01, while nodes that straddled narrow peaks gave over 0.1.
_MOST_STEIN = 0.05
_LEAST_EFFECTIVE = 0.6  # of a normal posterior's effective sample size; ordinary ones keep over 0.8


@dataclass(frozen=True)
class DefensiveRule:
    """Sobol points in z: half as ``WIDENING`` sinh(s x) / s, and half from the closed form.

    That is the prior given the Gaussian markers, which is normal with each subject's own moments.
    """

    means: Array  # (subjects, dimensions, 1)
    precisions: Array  # (subjects, dimensions, dimensions)
    n_nodes: int
    seed: int = 0

    @classmethod
    def of(
        cls, placed: Placement, n_nodes: int = _N_NODES, subjects: slice = slice(None)
    ) -> "DefensiveRule":
        gradient = transpose(placed.open_frame[subjects, :, 1:]) @ placed.closed_gradient[subjects]
        precisions = -gradient[:, :, 1:]
        return cls(np.linalg.solve(precisions, gradient[:, :, :1]), precisions, n_nodes)

    @property
    def n_dimensions(self) -> int:
        return int(self.means.shape[1])

    def nodes(self, subjects: slice) -> Nodes:
        """Return those of the subjects for whom it was made."""
        plain = SobolRule.seeded(1, self.n_dimensions, self.n_nodes // 2, self.seed)
        x = plain.draws(subjects).astype(float)
        x = np.concatenate([x, -x], axis=2)
        lower = np.linalg.cholesky(self.precisions)
        from_prior = self.means + np.linalg.inv(transpose(lower)) @ x
        near_mode = np.broadcast_to(WIDENING * np.sinh(_STRETCH * x) / _STRETCH, from_prior.shape)
        z = np.concatenate([near_mode, from_prior], axis=2)

        sinh = _STRETCH * z / WIDENING
        log_near = -0.5 * ((np.arcsinh(sinh) / _STRETCH) ** 2 + np.log1p(sinh**2)).sum(axis=1)
        log_near -= self.n_dimensions * np.log(WIDENING)
        log_prior = -0.5 * ((transpose(lower) @ (z - self.means)) ** 2).sum(axis=1)
        log_prior += log_determinant(lower)[:, None]
        return Nodes.of(z, -np.logaddexp(log_near, log_prior) - np.log(self.n_nodes / 2))


def _far_share(nodes: Nodes, weights: Array) -> Array:
    is_far = (nodes.points[:, 1:] ** 2).sum(axis=1) > (np.sqrt(nodes.n_dimensions) + _FAR) ** 2
    return np.asarray((weights * is_far).sum(axis=1))


def _missed_share(found: WeightedNodes) -> Array:
    """Compare the mass that a rule gives to the posterior's far parts with that from a probe."""
    posterior, placed = found.posterior, found.posterior.placed
    n_nodes = _PROBE_NODES[min(found.nodes.n_dimensions, len(_PROBE_NODES)) - 1]
    probed = np.empty(len(found.weights))
    for own in pieces(placed, len(probed), n_nodes):
        probe = weigh(placed, own, DefensiveRule.of(placed, n_nodes, own).nodes(own))
        scale = np.exp(probe.log_likelihood - posterior.log_likelihood[own])
        probed[own] = scale * _far_share(probe.nodes, probe.weights)
    return np.asarray(np.abs(probed - _far_share(found.nodes, found.weights)))


def _is_unresolved(found: WeightedNodes) -> Array:
    """Flag peaks that fall between the nodes, as when the mode is a low bump between two of them.

    A coarse rule is excused, since such errors send its subjects on to a finer one.
    """
    rule = found.rule
    is_fine = rule.n_nodes >= prediction_rules(rule.n_dimensions)[-1].n_nodes
    errors = np.abs(found.posterior.stein_errors).max(axis=(1, 2))
    return np.asarray((errors > _MOST_STEIN) & (is_fine and isinstance(rule, HermiteRule)))


def expects_far_peaks(structure: Structure) -> bool:
    return any(one.family.expects_outliers and size_of(one.effects) for one in structure.markers)


def is_rescue(found: WeightedNodes) -> bool:
    return isinstance(found.rule, DefensiveRule)


def needs_rescue(found: WeightedNodes) -> Array:
    """Flag the subjects for whom a rule misses a peak, or puts its weight on a few points."""
    placed, rule = found.posterior.placed, found.rule
    flags = np.zeros(len(found.weights), dtype=bool)
    if not (placed.mode.found.all() and np.isfinite(placed.closed_gradient).all()):
        return flags  # they are refused
    if isinstance(rule, SobolRule):  # Kish's effective sample size, 1 / sum w^2
        if_normal = rule.n_nodes * (np.sqrt(2 * WIDENING**2 - 1) / WIDENING**2) ** rule.n_dimensions
        flags |= 1 / (found.weights**2).sum(axis=1) < _LEAST_EFFECTIVE * if_normal
    if expects_far_peaks(placed.form.structure):
        flags |= (_missed_share(found) > _MOST_MISSED) | _is_unresolved(found)
    return flags
