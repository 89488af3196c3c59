"""One value of the parameters, rewritten for standard normal effects."""

from functools import cached_property

import numpy as np

from skjoint._model.baselines import Baseline
from skjoint._model.covariance import VARIANCE_FLOOR
from skjoint._model.parameters import Parameters
from skjoint._model.structure import Structure
from skjoint._model.time.grid import TimeGrid
from skjoint._typing import Array


def _split_effects(structure: Structure) -> tuple[Array, Array, Array, Array]:
    """Return the effects that need quadrature, and the others that are in the hazard.

    Return also how those reach it: by which linear columns, and by which (k, effects) combinations
    in the signals of nonlinear terms.
    """
    needed = np.zeros(structure.n_effects, dtype=bool)
    for marker in structure.markers:
        needed[marker.effects] = not marker.is_conjugate
    loaded = (structure.random_loadings != 0).any(axis=0) & ~needed
    signals = np.zeros((0, structure.n_effects))
    if structure.nonlinear:
        signals = np.unique(structure.nonlinear.random_loadings * ~needed, axis=0)
        signals = signals[signals.any(axis=1)]
    return needed, loaded.any(axis=0) | signals.any(axis=0), loaded.any(axis=1), signals


def quadrature_dimensions(structure: Structure) -> int:
    """Count the directions in which the posterior is not exactly Gaussian.

    They are the effects of markers that are not conjugate, and of the rest the fewer of: those in
    the hazard, and processes x the hazard's linear columns, plus those of its signals.
    """
    needed, in_hazard, columns, signals = _split_effects(structure)
    combinations = structure.n_processes * columns.sum() + len(signals)
    return int(needed.sum() + min(in_hazard.sum(), combinations))


def outer_effects(structure: Structure) -> Array:
    """Flag the effects on a precision within which a marker's mean effects are nested."""
    is_outer = np.zeros(structure.n_effects, dtype=bool)
    for marker in structure.markers:
        is_outer[marker.dispersion_effects] = marker.has_funnel
    return is_outer


def _quadrature_directions(structure: Structure, loadings: Array) -> Array:
    """Return columns that span those directions and move smoothly with the parameters."""
    needed, in_hazard, columns, signals = _split_effects(structure)
    axes, is_outer = np.eye(structure.n_effects), outer_effects(structure)
    own = [axes[:, is_outer], axes[:, needed & ~is_outer]]
    if in_hazard.sum() <= structure.n_processes * columns.sum() + len(signals):
        return np.hstack([*own, axes[:, in_hazard]])
    spanning = loadings[:, columns].reshape(-1, structure.n_effects) * in_hazard
    return np.hstack([*own, spanning.T, signals.T])


class StandardForm:
    """Parameters with the quantities derived from them.

    The random effects are written ``b = factor @ u`` with ``u`` standard normal, which stays
    well conditioned when the covariance is singular. The factor is turned so that only the last
    ``quadrature_dimensions`` entries of ``u``, the *open* ones, reach anything that is not
    Gaussian. The others are *closed*: they are integrated in closed form. The
    ``outer_effects`` depend on the very last ``n_outer`` entries alone.
    """

    def __init__(
        self, structure: Structure, parameters: Parameters, baseline: Baseline, grid: TimeGrid
    ) -> None:
        self.structure, self.parameters = structure, parameters
        self.baseline, self.grid = baseline, grid
        self.fixed_loadings, self.random_loadings = parameters.loadings(structure)
        # How the effects move the coefficient of each column, whichever predictor it belongs to.
        self.fixed_slopes, self.random_slopes = self.fixed_loadings, self.random_loadings
        if structure.nonlinear:
            self.fixed_slopes = self.fixed_loadings + structure.nonlinear.fixed_loadings
            self.random_slopes = self.random_loadings + structure.nonlinear.random_loadings
        self.log_rates = np.append(baseline.spread(parameters.baseline), 0)  # 0 for ``NO_SLOT``
        self.masses = baseline.masses(parameters.baseline)
        self.cumulative_weights = grid.cumulative_weights(self.masses[:, None])
        roots, self.axes = np.linalg.eigh(parameters.root)
        self.deviations = np.sqrt(roots**2 + VARIANCE_FLOOR)
        symmetric = (self.axes * self.deviations) @ self.axes.T
        directions = symmetric @ _quadrature_directions(structure, self.random_loadings)
        turn, triangle = np.linalg.qr(directions, mode="complete")
        turn[:, : directions.shape[1]] *= np.where(np.diag(triangle) < 0, -1, 1)
        self.turn = turn[:, ::-1]
        self.factor = symmetric @ self.turn
        self.inverse_factor = self.turn.T @ (self.axes / self.deviations) @ self.axes.T
        self.n_closed = structure.n_effects - directions.shape[1]
        self.n_outer = int(outer_effects(structure).sum())
        self.open_factor = self.factor[:, self.n_closed :]

    @cached_property
    def root_jacobian(self) -> Array:
        """The derivative of D in the coordinates of R, from dD = R dR + dR R."""
        return self.structure.covariance.jacobian(self.parameters.root)

    def _times_sums_of_deviations(self, matrix: Array, power: int) -> Array:
        sums = self.deviations[:, None] + self.deviations
        return self.axes @ (self.axes.T @ matrix @ self.axes * sums**power) @ self.axes.T

    def to_root_gradient(self, gradient: Array) -> Array:
        """Turn a gradient G in the covariance into R G + G R, the gradient in its root."""
        return self._times_sums_of_deviations(gradient, 1)

    def from_root_gradient(self, gradient: Array) -> Array:
        return self._times_sums_of_deviations(gradient, -1)

    def covariance_gradient(self, excess: Array) -> Array:
        """Turn ``E[u u'] - I``, with any leading axes, into the gradient in the covariance.

        With F the factor, d log L / dD = F^-T (E[u u'] - I) F^-1 / 2.

        The exact value is symmetric. An estimate is not, and its error in a row shrinks with
        that row's variance, so each pair of entries leans on the row with the smaller one.
        """
        to_axes = self.axes.T @ self.turn
        scaled = to_axes @ excess @ to_axes.T / self.deviations[:, None]
        sums = self.deviations[:, None] + self.deviations
        return self.axes @ ((scaled + scaled.swapaxes(-1, -2)) / (2 * sums)) @ self.axes.T
