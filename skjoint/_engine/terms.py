"""The interface between the posterior and the factors of a subject's likelihood."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from skjoint._engine.nodes import Nodes
from skjoint._model.linalg import copy, matvec
from skjoint._typing import Array


class Expansion(NamedTuple):
    """A log likelihood to second order in the random effects, by subject.

    Minus its Hessian is ``curvature``, which is never indefinite, plus ``coupling``, which
    links mean effects to dispersion effects.
    """

    value: Array
    gradient: Array
    curvature: Array
    coupling: Array | None = None


@dataclass(frozen=True)
class WeightedNodes:
    """The one form of a posterior: weighted nodes plus a covariance that they share.

    The nodes of ``b`` are ``frame @ nodes.points``. The shared covariance holds what was
    integrated in closed form, or under the Laplace approximation everything.
    """

    nodes: Nodes
    frame: Array  # (subjects, effects, 1 + dimensions)
    weights: Array  # (subjects, nodes)
    moments: Array  # (subjects, 1 + dimensions, 1 + dimensions) of the points
    shared: Array  # (subjects, effects, effects)
    row_order: int  # points along one predictor for an expectation under ``shared`` alone

    def moved_frame(self, drift: Array) -> Array:
        """Return the frame after adding (subjects, dimensions) to every node."""
        frame = copy(self.frame)
        frame[:, :, 0] += matvec(frame[:, :, 1:], drift)
        return frame


class Expandable(Protocol):
    """A part of the function whose mode centres the nodes. Arrays cover ``effects`` only."""

    effects: slice

    def expand(self, b: Array) -> Expansion:
        """Expand the function around ``b``."""


class Term(Expandable, Protocol):
    """One factor of the likelihood.

    After ``expand`` the methods are called in the order below, and each may keep what the later
    ones need.
    """

    def at_nodes(self, frame: Array, nodes: Nodes) -> Array:
        """Return the log likelihood at each node."""

    def gradient_moments(self, posterior: WeightedNodes) -> Array:
        """Return the posterior mean of the gradient in ``b`` times the points."""
