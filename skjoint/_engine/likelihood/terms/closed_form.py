"""The prior and the conjugate markers, with the closed effects integrated out."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.base import Expansion
from skjoint._engine.likelihood.terms.gaussian import SumOfSquares
from skjoint._model.linalg import (
    combine,
    dot,
    inverse_root,
    join,
    log_determinant,
    matvec,
    product,
    transpose,
    zeros,
)
from skjoint._typing import Array


@dataclass(frozen=True)
class ClosedForm:
    """In the open effects u, the log of that integral is value + linear'u - u'(precision)u / 2.

    Given u the closed effects are normal, with mean ``centre + slope @ u`` and covariance
    ``root @ root'``.
    """

    value: Array
    linear: Array
    precision: Array
    centre: Array
    slope: Array
    root: Array

    @classmethod
    def of(cls, markers: Iterable[SumOfSquares], form: StandardForm, n: int) -> "ClosedForm":
        size, k = form.structure.n_effects, form.n_closed
        value, linear, products = np.zeros(n), zeros(n, size), zeros(n, size, size)
        for sums in markers:
            value += sums.constant - 0.5 * sums.squares
            linear[:, sums.effects] = sums.cross
            products[:, sums.effects, sums.effects] = sums.products
        _, linear, precision, _ = Expansion(value, linear, products).through(form.factor)
        precision += np.eye(size)
        root = inverse_root(precision[:, :k, :k])
        whitened = combine(root, linear[:, :k])
        cross = product(transpose(root), precision[:, :k, k:])
        return cls(
            value + 0.5 * dot(whitened, whitened) + log_determinant(root),
            linear[:, k:] - combine(cross, whitened),
            precision[:, k:, k:] - product(transpose(cross), cross),
            matvec(root, whitened),
            -product(root, cross),
            root,
        )

    def expand(self, u: Array) -> Expansion:
        gradient = self.linear - matvec(self.precision, u)
        return Expansion(
            self.value + 0.5 * dot(u, self.linear + gradient), gradient, self.precision
        )

    def along(self, frame: Array) -> tuple[Array, Array]:
        """Return the function as a quadratic form in (1, z), and its gradient as a map of z."""
        gradient = -product(self.precision, frame)
        form = 0.5 * product(transpose(frame), gradient)
        form[:, 0] += combine(frame, self.linear)
        form[:, 0, 0] += self.value
        gradient[:, :, 0] += self.linear
        return form, gradient

    def extend(self, directions: Array) -> Array:
        """Let the closed effects follow (subjects, open effects, k) changes in the open ones."""
        return join([product(self.slope, directions), directions], 1)

    def full_root(self, open_root: Array) -> Array:
        """Return a triangular root of the covariance of all the effects."""
        below = zeros(len(open_root), open_root.shape[1], self.root.shape[1])
        return join([join([self.root, below], 1), self.extend(open_root)], 2)
