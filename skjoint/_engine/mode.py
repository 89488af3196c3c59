"""Each subject's posterior mode and the curvature there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skjoint._engine.standard_form import StandardForm
from skjoint._engine.terms import Expandable
from skjoint._model.linalg import (
    combine,
    congruence,
    dot,
    inverse_root,
    matvec,
    product,
    transpose,
    zeros,
)
from skjoint._typing import Array

_MAX_STEPS = 200
_MAX_COUPLING = 0.8


class Mode(NamedTuple):
    """A normal approximation to the posterior of ``u``, with covariance ``root @ root.T``."""

    u: Array
    last_step: Array  # the Newton step not taken, which is exact in the Gaussian directions
    root: Array
    uncoupled_root: Array  # the same from ``Expansion.curvature`` alone
    found: Array


def _expand(
    terms: Sequence[Expandable], factor: Array, u: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the log posterior, its gradient and the two roots of ``Mode`` at ``u``."""
    n, size = u.shape
    b = matvec(factor, u)
    value = -0.5 * dot(u, u)
    gradient, curvature = zeros(n, size), zeros(n, size, size)
    coupling = None
    for term in terms:
        own = term.effects
        part = term.expand(b[:, own])
        value += part.value
        gradient[:, own] += part.gradient
        curvature[:, own, own] += part.curvature
        if part.coupling is not None:
            coupling = np.zeros_like(curvature) if coupling is None else coupling
            coupling[:, own, own] += part.coupling
    precision = congruence(curvature, factor)
    precision += np.eye(size)
    root = uncoupled = inverse_root(precision)
    if coupling is not None:
        # The coupling can make the Hessian indefinite, so shrink it, continuously, if it is large.
        coupling = congruence(coupling, factor)
        relative = product(transpose(root), product(coupling, root))
        square = product(relative, relative)
        strength = (0.5 * np.einsum("nij,nij->n", square, square)) ** 0.25
        share = _MAX_COUPLING / np.maximum(strength, _MAX_COUPLING)
        root = inverse_root(precision + share[:, None, None] * coupling)
    return value, matvec(factor.T, gradient) - u, root, uncoupled


def find_mode(
    terms: Sequence[Expandable], form: StandardForm, start: Array, tolerance: float
) -> Mode:
    """Run Newton's method from ``b = start`` to within ``tolerance`` posterior deviations.

    The terms are left expanded at the mode. A subject stops once it has arrived, so its result
    does not depend on the others.
    """
    u = np.clip(matvec(form.inverse_factor, start), -30, 30)
    best, step = np.full(len(u), -np.inf), np.zeros_like(u)
    for remaining in range(_MAX_STEPS, -1, -1):
        value, gradient, root, uncoupled = _expand(terms, form.factor, u)
        worse = ~(value >= best - 1e-11 * (1 + np.abs(best)))
        whitened = combine(root, gradient)
        moving = ~worse & (dot(whitened, whitened) > tolerance**2)
        worse &= np.isfinite(best)
        if not remaining or not (moving.any() or worse.any()):
            break
        newton = matvec(root, whitened)
        length = np.sqrt(dot(newton, newton))
        reach = 4 + np.sqrt(dot(u, u))
        newton *= (reach / np.maximum(length, reach))[:, None]
        newton = np.where(moving[:, None], newton, 0)
        step = np.where(worse[:, None], step / 2, newton)
        u = u + np.where(worse[:, None], -step, step)
        best = np.where(worse, best, value)
    near = dot(whitened, whitened) < 1
    return Mode(
        u, matvec(root, whitened) * near[:, None], root, uncoupled, near & np.isfinite(value)
    )
