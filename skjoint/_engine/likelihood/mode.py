"""Each subject's posterior mode and the curvature there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.terms.base import Expandable
from skjoint._model.linalg import combine, dot, inverse_root, matvec, product, transpose
from skjoint._typing import Array

_MAX_STEPS = 200  # from above, a step lowers a log hazard by one, and 150 is the most it can be
# In all, for each digit of the tolerance. A hazard too steep for its grid has a slope that is not
# that of its value, and would use up every step; the grid is then refined.
_HALVINGS_FOR_EACH_DIGIT = 16
_MAX_COUPLING = 0.8  # of the rest of the curvature, so that a fifth of that always remains


class Mode(NamedTuple):
    """A normal approximation to the open effects, with covariance ``root @ root.T``."""

    u: Array
    last_step: Array  # the Newton step not taken
    root: Array
    uncoupled_root: Array  # the same from ``Expansion.curvature`` alone
    found: Array


def _expand(terms: Sequence[Expandable], u: Array) -> tuple[Array, Array, Array, Array]:
    """Return the log posterior, its gradient and the two roots of ``Mode`` at ``u``."""
    value, gradient, precision, coupling = terms[0].expand(u)
    for term in terms[1:]:
        part = term.expand(u)
        value, gradient = value + part.value, gradient + part.gradient
        precision = precision + part.curvature
        if part.coupling is not None:
            coupling = part.coupling if coupling is None else coupling + part.coupling
    root = uncoupled = inverse_root(precision)
    if coupling is not None:
        # The coupling can make the Hessian indefinite, so shrink it, continuously, if it is large.
        relative = product(transpose(root), product(coupling, root))
        square = product(relative, relative)
        strength = (0.5 * np.einsum("nij,nij->n", square, square)) ** 0.25
        share = _MAX_COUPLING / np.maximum(strength, _MAX_COUPLING)
        root = inverse_root(precision + share[:, None, None] * coupling)
    return value, gradient, root, uncoupled


def find_mode(terms: Sequence[Expandable], start: Array, tolerance: float) -> Mode:
    """Run Newton's method, u += H^-1 g, to within ``tolerance`` posterior deviations.

    A subject stops once it has arrived, so its result does not depend on the others.
    """
    u = np.clip(start, -30, 30)
    best, step = np.full(len(u), -np.inf), np.zeros_like(u)
    halvings = np.zeros(len(u), dtype=int)
    most_halvings = _HALVINGS_FOR_EACH_DIGIT * max(1, -np.log10(tolerance))
    for remaining in range(_MAX_STEPS, -1, -1):
        value, gradient, root, uncoupled = _expand(terms, u)
        worse = ~(value >= best - 1e-11 * (1 + np.abs(best)))
        whitened = combine(root, gradient)
        newton = matvec(root, whitened)
        length = np.sqrt(dot(newton, newton))
        moving = ~worse & (dot(whitened, whitened) > tolerance**2) & np.isfinite(length)
        moving &= halvings < most_halvings
        worse &= np.isfinite(best)
        if not remaining or not (moving.any() or worse.any()):
            break
        halvings += worse
        reach = 4 + np.sqrt(dot(u, u))
        newton *= (reach / np.maximum(length, reach))[:, None]
        undone = np.where(halvings < most_halvings, 0.5, 1)[:, None] * step
        step = np.where(worse[:, None], step - undone, np.where(moving[:, None], newton, 0))
        u = u + np.where(worse[:, None], -undone, step)
        best = np.where(worse, best, value)
    near = dot(whitened, whitened) < 1
    return Mode(
        u, matvec(root, whitened) * near[:, None], root, uncoupled, near & np.isfinite(value)
    )
