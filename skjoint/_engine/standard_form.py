"""What every block shares at one value of the parameters."""

import numpy as np

from skjoint._model.covariance import VARIANCE_FLOOR
from skjoint._model.grid import TimeGrid
from skjoint._model.parameters import Parameters, Structure
from skjoint._typing import Array


def _split_effects(structure: Structure) -> tuple[Array, Array, Array]:
    """Return the effects that need quadrature, the others in the hazard, and their columns."""
    needed = np.zeros(structure.n_effects, dtype=bool)
    for marker in structure.markers:
        needed[marker.effects] = not marker.is_conjugate
    loaded = (structure.random_loadings != 0).any(axis=0) & ~needed
    return needed, loaded.any(axis=0), loaded.any(axis=1)


def quadrature_dimensions(structure: Structure) -> int:
    """Count the directions in which the posterior is not exactly Gaussian."""
    needed, in_hazard, columns = _split_effects(structure)
    return int(needed.sum() + min(in_hazard.sum(), structure.n_causes * columns.sum()))


def _quadrature_directions(structure: Structure, loadings: Array) -> Array:
    """Return columns that span those directions and move smoothly with the parameters."""
    needed, in_hazard, columns = _split_effects(structure)
    axes = np.eye(structure.n_effects)
    if in_hazard.sum() <= structure.n_causes * columns.sum():
        return np.hstack([axes[:, needed], axes[:, in_hazard]])
    spanning = loadings[:, columns].reshape(-1, structure.n_effects) * in_hazard
    return np.hstack([axes[:, needed], spanning.T])


class StandardForm:
    """Parameters with the quantities derived from them.

    The random effects are written ``b = factor @ u`` with ``u`` standard normal, which stays
    well conditioned when the covariance is singular. The factor is turned so that only the last
    ``quadrature_dimensions`` entries of ``u`` reach anything that is not Gaussian.
    """

    def __init__(self, structure: Structure, parameters: Parameters, grid: TimeGrid) -> None:
        self.structure, self.parameters, self.grid = structure, parameters, grid
        self.fixed_loadings, self.random_loadings = parameters.loadings(structure)
        self.cumulative_weights = grid.cumulative_weights(parameters.jumps)
        roots, self.axes = np.linalg.eigh(parameters.root)
        self.deviations = np.sqrt(roots**2 + VARIANCE_FLOOR)
        symmetric = (self.axes * self.deviations) @ self.axes.T
        directions = symmetric @ _quadrature_directions(structure, self.random_loadings)
        turn, triangle = np.linalg.qr(directions, mode="complete")
        turn[:, : directions.shape[1]] *= np.where(np.diag(triangle) < 0, -1, 1)
        self.turn = turn[:, ::-1]
        self.factor = symmetric @ self.turn
        self.inverse_factor = self.turn.T @ (self.axes / self.deviations) @ self.axes.T

    def covariance_gradient(self, excess: Array) -> Array:
        """Turn ``E[u u'] - I``, with any leading axes, into the gradient in the covariance.

        The exact value is symmetric. An estimate is not, and its error in a row shrinks with
        that row's variance, so each pair of entries leans on the row with the smaller one.
        """
        to_axes = self.axes.T @ self.turn
        scaled = to_axes @ excess @ to_axes.T / self.deviations[:, None]
        sums = self.deviations[:, None] + self.deviations
        return self.axes @ ((scaled + scaled.swapaxes(-1, -2)) / (2 * sums)) @ self.axes.T
