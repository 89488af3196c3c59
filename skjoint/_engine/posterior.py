"""The posterior of the random effects in one block. Fitting and prediction both start here."""

import numpy as np

from skjoint._engine.blocks import Block
from skjoint._engine.funnel import Funnel
from skjoint._engine.hazard_term import HazardTerm
from skjoint._engine.marker_terms import marker_term
from skjoint._engine.mode import find_mode
from skjoint._engine.nodes import ModeRule, Rule
from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms import Term, WeightedNodes
from skjoint._model.linalg import (
    combine,
    congruence,
    join,
    matvec,
    outer,
    product,
    transpose,
    zeros,
)
from skjoint._typing import Array

TIGHT = 1e-7  # posterior deviations from the mode


class Posterior:
    """Integrates out the random effects of a block with one rule.

    Attributes
    ----------
    log_likelihood : (subjects,), without the logs of the baseline jumps
    weighted : the posterior as weighted nodes
    mean, covariance : the posterior moments of ``b``
    excess : ``E[u u'] - I``, the covariance's score in standard coordinates
    gradient : the estimate of the mean gradient of the log posterior in ``u``
    drift : how far the nodes should move for that estimate to be zero, as the truth is
    """

    def __init__(
        self,
        block: Block,
        form: StandardForm,
        rule: Rule,
        start: Array | None = None,
        tolerance: float = TIGHT,
    ) -> None:
        self.form = form
        pairs = zip(form.structure.markers, block.markers, strict=True)
        self.markers = [marker_term(*pair, form.parameters.fixed) for pair in pairs]
        self.hazard = HazardTerm(form, block.hazard)
        self._terms: list[Term] = [*self.markers, self.hazard]
        if start is None:
            # At b = 0 a steep hazard can be astronomic; the markers' own mode is far nearer.
            origin = zeros(len(block), form.structure.n_effects)
            start = matvec(form.factor, find_mode(self.markers, form, origin, 0.3).u)
        funnels = [Funnel(term, form) for term in self.markers if Funnel.applies_to(term)]
        self.mode = find_mode([*self._terms, *funnels], form, start, tolerance)
        self._weigh(block, rule)
        self._summarise()

    def _weigh(self, block: Block, rule: Rule) -> None:
        """Place the nodes around the mode and weight them by the posterior."""
        nodes, root, factor = rule.nodes(block.subjects), self.mode.root, self.form.factor
        # The root is triangular, so its first columns move only exactly Gaussian directions.
        n_closed = root.shape[1] - rule.n_dimensions
        centre = self.mode.u + self.mode.last_step if rule.n_dimensions else self.mode.u
        self._frame = join([centre[:, :, None], root[:, :, n_closed:]], 2)
        closed = root[:, :, :n_closed]
        self._closed = product(closed, transpose(closed))
        frame = product(factor, self._frame)

        weights = nodes.quadratic(-0.5 * product(transpose(self._frame), self._frame))
        weights += nodes.log_weights
        for term in self._terms:
            weights += term.at_nodes(frame[:, term.effects], nodes)
        peak = weights.max(axis=1, keepdims=True)
        weights -= peak
        # Denormal weights would slow every later product many times over.
        np.exp(np.maximum(weights, -400, out=weights), out=weights)
        total = weights.sum(axis=1, keepdims=True)
        weights /= total
        log_volume = np.log(np.einsum("nkk->nk", root)).sum(axis=1)
        self.log_likelihood = (peak + np.log(total))[:, 0] + log_volume
        self.weighted = WeightedNodes(
            nodes,
            frame,
            weights,
            nodes.second_moments(weights),
            congruence(self._closed, factor.T),
            rule.row_order if isinstance(rule, ModeRule) else 1,
        )

    def _summarise(self) -> None:
        """Find the moments, corrected by Stein's identities.

        With ``g`` the gradient of the log posterior in the nodes' coordinates ``z``, the truth
        has ``E[g] = 0`` and ``E[g z'] = -I``. Adding the rule's errors in these to its moments
        cancels all of its error for a normal posterior, and most of it otherwise.
        """
        weighted, factor = self.weighted, self.form.factor
        in_effects = zeros(*weighted.frame.shape)
        for term in self._terms:
            in_effects[:, term.effects] += term.gradient_moments(weighted)
        gradients = product(factor.T, in_effects) - product(self._frame, weighted.moments)
        self.gradient = gradients[:, :, 0]
        spread = self._frame[:, :, 1:]
        errors = product(transpose(spread), gradients)
        self.drift = errors[:, :, 0]
        centre = weighted.moments[:, 1:, 0] + self.drift
        scatter = weighted.moments[:, 1:, 1:] + errors[:, :, 1:] - outer(centre, centre)
        scatter += np.eye(spread.shape[2])
        mean = self._frame[:, :, 0] + matvec(spread, centre)
        covariance = product(spread, product(scatter, transpose(spread))) + self._closed
        self.excess = covariance + outer(mean, mean)
        self.excess -= np.eye(mean.shape[1])
        self.mean = matvec(factor, mean)
        self.covariance = congruence(0.5 * (covariance + transpose(covariance)), factor.T)

    def effects_at_nodes(self) -> Array:
        """Return the nodes as (subjects, effects, nodes) values of ``b``, moved by the drift."""
        return (
            np.ascontiguousarray(self.weighted.moved_frame(self.drift)) @ self.weighted.nodes.points
        )

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw (subjects, effects, size) values of ``b``, every subject with the same numbers."""
        uniforms = (np.arange(size) + rng.random()) / size
        below = np.cumsum(self.weighted.weights, axis=1)[:, :-1, None] < uniforms
        nodes = np.take_along_axis(self.effects_at_nodes(), below.sum(axis=1)[:, None], axis=2)
        n_closed = nodes.shape[1] - self.weighted.nodes.n_dimensions
        closed = self.form.factor @ self.mode.root[:, :, :n_closed]
        return nodes + closed @ rng.standard_normal((n_closed, size))

    def response(self, cross: Array) -> tuple[Array, Array]:
        """Whiten (n, fixed, effects) curvatures, and return them with the scores' correction.

        A fixed effect's score is nearly linear in the gradient in ``b``, whose true mean is
        zero, so that part of its error can be taken off.
        """
        root = self.mode.uncoupled_root
        whitened = product(cross, product(self.form.factor, root))
        return whitened, matvec(whitened, combine(root, self.gradient))
