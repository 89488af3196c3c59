"""The interface between the posterior and the factors of a subject's likelihood.

A ``Term`` is a log likelihood as a function of the open effects u. Once the nodes are placed, at
u = frame @ (1, z), it gives an ``Integrand``, which is the same function of z.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.terms.derivatives import Derivatives, Expectation
from skjoint._model.families import Curvature
from skjoint._model.linalg import congruence, matvec
from skjoint._model.structure import MarkerStructure
from skjoint._typing import Array

_MANY_NODES = 24


class Expansion(NamedTuple):
    """A log likelihood to second order, by subject.

    Minus its Hessian is ``curvature``, which is never indefinite, plus ``coupling``, such as
    links mean effects to dispersion effects.
    """

    value: Array
    gradient: Array
    curvature: Array
    coupling: Array | None = None

    def through(self, factor: Array) -> "Expansion":
        """Turn an expansion in b into one in u, where b = factor @ u."""
        coupling = None if self.coupling is None else congruence(self.coupling, factor)
        gradient = matvec(factor.T, self.gradient)
        return Expansion(self.value, gradient, congruence(self.curvature, factor), coupling)


class AtNodes(NamedTuple):
    """An integrand at the nodes of some subjects."""

    log_values: Array  # (subjects, nodes), less the integrand's ``linear`` part
    moments: Callable[[Array], Array]  # from the nodes' weights, to be called once


class RowScores(NamedTuple):
    """A marker's derivatives at each row, by predictor: expected slopes, and curvature at the mode.

    It must be the very curvature that scaled the nodes, since the two are later subtracted.
    """

    slopes: list[Array]
    information: Curvature


class RowsInUse:
    """Leaves out the rows that are padding for all of a few subjects, if that saves time."""

    def __init__(self, weights: Array, nodes: Nodes) -> None:
        """``weights`` is (subjects, rows), and zero for padding."""
        self._size, self._kept = weights.shape[1], None
        if nodes.points.shape[2] >= _MANY_NODES:
            is_used = np.asarray(weights.any(axis=0))
            is_used[0] = True
            self._kept = None if is_used.all() else np.flatnonzero(is_used)

    def of(self, values: Array) -> Array:
        """Select along the second axis, unless the values are the same at all rows."""
        return values if self._kept is None or values.shape[1] == 1 else values[:, self._kept]

    def padded(self, values: Array) -> Array:
        if self._kept is None:
            return values
        whole = np.zeros((len(values), self._size, *values.shape[2:]), values.dtype)
        whole[:, self._kept] = values
        return whole


class Expandable(Protocol):
    """A part of the function whose mode centres the nodes."""

    def expand(self, u: Array) -> Expansion: ...


class Integrand(Protocol):
    """A log likelihood as a function of z.

    Its *moments* are the posterior means of whatever it needs, times (1, z): an array of
    (subjects, quantities, 1 + dimensions).
    """

    @property
    def linear(self) -> Array:
        """The (subjects, 1 + dimensions) coefficients of the part that is linear in (1, z)."""

    @property
    def n_rows(self) -> int:
        """How many array elements a subject needs for each node."""

    def allows_single(self, subjects: slice | Array) -> bool:
        """Say whether single precision loses under about 1e-4 of these subjects' log values."""

    def at(self, subjects: slice | Array, nodes: Nodes) -> AtNodes: ...

    def normal_moments(self, order: int) -> Array:
        """Return the moments as if z were standard normal."""

    def gradient(self, moments: Array, of_points: Array) -> Array:
        """Return E[dl/du (1, z)'], given also ``of_points``, which is E[(1, z)]."""


class MarkerIntegrand(Integrand, Protocol):
    def row_scores(self, moments: Array, mode: Array) -> RowScores: ...

    def derivatives(self, marker: MarkerStructure, over: Expectation) -> Derivatives: ...


class Term(Expandable, Protocol):
    """One factor of the likelihood."""

    def along(self, frame: Array) -> Integrand: ...


class MarkerTerm(Term, Protocol):
    def along(self, frame: Array) -> MarkerIntegrand: ...
