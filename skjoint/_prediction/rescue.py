"""Predictions for subjects whose posterior has mass that nodes around its mode do not reach.

The remedy is defensive importance sampling (Hesterberg, 1995): half of the points come from around
the posterior's peaks and half from the prior, and all are weighted by the density of the mixture.
"""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.placement import Placement
from skjoint._engine.likelihood.posterior import WeightedNodes, pieces, weigh
from skjoint._engine.likelihood.rules import WIDENING, HermiteRule, SobolRule
from skjoint._model.structure import Structure, size_of
from skjoint._prediction.peaks import Peaks, closed_form_normal, find_peaks, fresh_starts
from skjoint._prediction.rules import prediction_rules
from skjoint._typing import Array

_N_NODES = 32_768
# In one dimension, two and so on. The last is also for any more.
_PROBE_NODES = (128, 256, 1024, 2048)
_FEW_STARTS, _MANY_STARTS = (4, 16, 32), (16, 256, 512)
_HEAVY, _N_HEAVIEST = 0.001, 32  # a point's weight, which is about 0.0001 once all peaks are found
_ROUGH = 100  # effective points, of which a rescue mostly has thousands
_STRETCH = 0.6  # a point 3.5 deviations out goes to 7, where the prior's points may still be sparse
# Deviations past the root of the dimensions. A normal has under 0.1% of its mass beyond the first.
# The second shows a missed peak even where a rule's error in the nearer tails makes up for it.
_FAR = (2.5, 12)
_MOST_MISSED = 0.004  # of the posterior's mass. It moves a risk by less than that
# In Stein's identities, under a fine product rule. On real data nine subjects in ten are under
# 0.01, while nodes that straddled narrow peaks gave over 0.1.
_MOST_STEIN = 0.05
_LEAST_EFFECTIVE = 0.6  # of a normal posterior's effective sample size; ordinary ones keep over 0.8


@dataclass(frozen=True)
class DefensiveRule:
    """Sobol points in z: half as ``WIDENING`` sinh(s x) / s about the peaks, half from the prior.

    That is the prior given the Gaussian markers, which is normal with each subject's own moments.
    """

    peaks: Peaks
    means: Array  # (subjects, dimensions, 1)
    roots: Array  # (subjects, dimensions, dimensions) of the prior's covariances
    n_nodes: int
    seed: int = 0

    @property
    def n_dimensions(self) -> int:
        return int(self.means.shape[1])

    def _log_density(self, z: Array) -> Array:
        """Return that of the sum of the two halves, without the normal's constant."""
        x = np.linalg.inv(self.roots) @ (z - self.means)
        total = -0.5 * (x**2).sum(axis=1) - np.linalg.slogdet(self.roots)[1][:, None]
        n_peaks = self.peaks.centres.shape[1]
        for at in range(n_peaks):
            centre, root = self.peaks.centres[:, at], WIDENING * self.peaks.roots[:, at]
            sinh = _STRETCH * np.linalg.inv(root) @ (z - centre)
            own = -0.5 * ((np.arcsinh(sinh) / _STRETCH) ** 2 + np.log1p(sinh**2)).sum(axis=1)
            total = np.logaddexp(total, own - np.linalg.slogdet(root)[1][:, None] - np.log(n_peaks))
        return np.asarray(total)

    def nodes(self, subjects: slice) -> Nodes:
        """Return those of the subjects for whom it was made."""
        plain = SobolRule.seeded(1, self.n_dimensions, self.n_nodes // 2, self.seed)
        x = plain.draws(subjects).astype(float)
        x = np.stack([x, -x], axis=3).reshape(1, self.n_dimensions, -1)
        runs = np.split(WIDENING * np.sinh(_STRETCH * x) / _STRETCH, self.peaks.roots.shape[1], 2)
        near_peaks = self.peaks.centres + self.peaks.roots @ np.stack(runs, axis=1)
        z = np.concatenate([*near_peaks.swapaxes(0, 1), self.means + self.roots @ x], axis=2)
        return Nodes.of(z, -self._log_density(z) - np.log(self.n_nodes / 2))


def _by_dimensions(sizes: tuple[int, ...], n_dimensions: int) -> int:
    return sizes[min(n_dimensions, len(sizes)) - 1]


def _without_nests(placed: Placement) -> Placement:
    """Nesting would move the points off the peaks."""
    return replace(placed, find_nests=list)


def _effective_size(found: WeightedNodes) -> Array:
    """Return Kish's effective sample size, 1 / sum w^2."""
    return np.asarray(1 / (found.weights**2).sum(axis=1))


def sample_around(
    peaks: Peaks, placed: Placement, n_nodes: int = _N_NODES, seed: int = 0
) -> WeightedNodes:
    """Weight a defensive sample of a posterior that may have several peaks."""
    rule = DefensiveRule(peaks, *closed_form_normal(placed, slice(None)), n_nodes, seed)
    # Stein's corrections are on the scale of one peak, and the slopes of a narrower one swamp them.
    return WeightedNodes.of(_without_nests(placed), rule, corrected=False)


def rescue(placed: Placement) -> WeightedNodes:
    """Sample one subject's posterior. Points of great weight lie near a peak that was missed."""
    dimensions = placed.open_frame.shape[1]
    if not expects_far_peaks(placed.form.structure):
        prior = closed_form_normal(placed, slice(None))
        return WeightedNodes.of(placed, DefensiveRule(Peaks.at_mode(dimensions), *prior, _N_NODES))
    peaks = find_peaks(placed, fresh_starts(placed, _by_dimensions(_FEW_STARTS, dimensions)))
    if peaks.n_distinct > 1:  # lines that join some values of each peak may give yet more
        peaks = find_peaks(placed, fresh_starts(placed, _by_dimensions(_MANY_STARTS, dimensions)))
    found = sample_around(peaks, placed)
    while found.weights.max() > _HEAVY:
        heaviest = found.effects()[:, :, np.argsort(-found.weights[0])[:_N_HEAVIEST]]
        more = find_peaks(placed, np.concatenate([peaks.effects(placed), heaviest], axis=2))
        if more.n_distinct <= peaks.n_distinct:
            break
        peaks, found = more, sample_around(more, placed)
    return found


def is_rough(found: WeightedNodes) -> Array:
    """Flag the subjects for whom even a rescue puts its weight on a few points."""
    return (_effective_size(found) < _ROUGH) & is_rescue(found)


def _far_share(nodes: Nodes, weights: Array) -> Array:
    """Return the (distances, subjects) shares of the mass beyond each of ``_FAR``."""
    beyond = np.linalg.norm(nodes.points[:, 1:], axis=1) - np.sqrt(nodes.n_dimensions)
    return np.array([(weights * (beyond > far)).sum(axis=1) for far in _FAR])


def _missed_share(found: WeightedNodes) -> Array:
    """Compare the mass that a rule gives to the posterior's far parts with that from a probe."""
    posterior, placed = found.posterior, _without_nests(found.posterior.placed)
    n_nodes = _by_dimensions(_PROBE_NODES, found.nodes.n_dimensions)
    n_starts = _by_dimensions(_FEW_STARTS, found.nodes.n_dimensions)
    probed = np.empty((len(_FAR), len(found.weights)))
    for own in pieces(placed, len(found.weights), n_nodes):
        peaks = find_peaks(placed, fresh_starts(placed, n_starts, own), own)
        rule = DefensiveRule(peaks, *closed_form_normal(placed, own), n_nodes)
        probe = weigh(placed, own, rule.nodes(own))
        scale = np.exp(probe.log_likelihood - posterior.log_likelihood[own])
        probed[:, own] = scale * _far_share(probe.nodes, probe.weights)
    return np.asarray(np.abs(probed - _far_share(found.nodes, found.weights)).max(axis=0))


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
    if isinstance(rule, SobolRule):
        if_normal = rule.n_nodes * (np.sqrt(2 * WIDENING**2 - 1) / WIDENING**2) ** rule.n_dimensions
        flags |= _effective_size(found) < _LEAST_EFFECTIVE * if_normal
    if expects_far_peaks(placed.form.structure):
        flags |= (_missed_share(found) > _MOST_MISSED) | _is_unresolved(found)
    return flags
