"""The several peaks of a posterior, found by Newton's method from many starts.

Under a Student marker any of a subject's values may be an outlier, and each such reading of them is
a peak. A peak can be too narrow for a sample to hit, but the density's polynomial tails slope
towards it from far away.
"""

from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.placement import Placement, place_nodes
from skjoint._engine.likelihood.posterior import weigh
from skjoint._engine.likelihood.rules import ModeRule, SobolRule
from skjoint._engine.likelihood.terms.general import GeneralIntegrand
from skjoint._model.linalg import transpose
from skjoint._typing import Array

N_PEAKS = 8
_N_OUTLIERS = 4  # starts for each Student marker
_START_SPREAD = 1.5  # in prior deviations
_TOLERANCE = 0.05  # in a peak's own deviations
_LEAST_SHARE = 1e-4  # of the highest peak's mass, both by Laplace's approximation


def closed_form_normal(placed: Placement, subjects: slice) -> tuple[Array, Array]:
    """Return the prior given the Gaussian markers, as z = mean + root x for standard normal x."""
    gradient = transpose(placed.open_frame[subjects, :, 1:]) @ placed.closed_gradient[subjects]
    precisions = -gradient[:, :, 1:]
    roots = np.linalg.inv(transpose(np.linalg.cholesky(precisions)))
    return np.linalg.solve(precisions, gradient[:, :, :1]), roots


class Peaks(NamedTuple):
    """A normal approximation at each. A subject with few peaks has them repeated."""

    centres: Array  # (subjects, peaks, dimensions, 1), in z
    roots: Array  # (subjects, peaks, dimensions, dimensions) of the covariances in z

    @classmethod
    def at_mode(cls, n_dimensions: int) -> "Peaks":
        centres = np.zeros((1, 1, n_dimensions, 1))
        return cls(centres, centres + np.eye(n_dimensions))

    @property
    def n_distinct(self) -> int:
        """How many the first subject has."""
        return len(np.unique(self.centres[0], axis=0))

    def effects(self, placed: Placement) -> Array:
        """Return the (subjects, effects, peaks) values of b."""
        return _in_effects(placed.frame, transpose(self.centres[..., 0]))


def _in_effects(frame: Array, z: Array) -> Array:
    return np.asarray(frame[:, :, :1] + frame[:, :, 1:] @ z)


def _through_outliers(marker: GeneralIntegrand, subjects: slice, roots: Array) -> Array:
    """Return the least moves of z, in the prior's metric, that reach the worst fitted values."""
    maps, data = marker.maps[0][subjects], marker.term.data
    residuals = (data.y[subjects] - maps[:, :, 0]) * data.present[subjects]
    worst = np.argsort(-np.abs(residuals), axis=1, kind="stable")[:, :_N_OUTLIERS]
    loadings = np.take_along_axis(maps[:, :, 1:], worst[:, :, None], axis=1) @ roots
    lengths = np.take_along_axis(residuals, worst, 1) / (loadings**2).sum(axis=2).clip(1e-12)
    moves = roots @ transpose(loadings) * lengths[:, None]
    return np.pad(moves, [(0, 0), (0, 0), (0, _N_OUTLIERS - worst.shape[1])])


def fresh_starts(placed: Placement, n_scattered: int, subjects: slice = slice(None)) -> Array:
    """Scatter some over the prior, and let a few more believe a value that the mode does not."""
    means, roots = closed_form_normal(placed, subjects)
    x = SobolRule.seeded(1, means.shape[1], n_scattered).draws(subjects)
    z = [means + _START_SPREAD * roots @ np.concatenate([x, -x], axis=2)]
    for marker in placed.markers.values():
        if isinstance(marker, GeneralIntegrand) and marker.term.family.expects_outliers:
            z.append(_through_outliers(marker, subjects, roots))
    return _in_effects(placed.frame[subjects], np.concatenate(z, axis=2))


def _highest_distinct(found: Peaks, log_masses: Array) -> Peaks:
    """Keep the peaks with most mass, counting two within a deviation of each other as one."""
    everyone = np.arange(len(log_masses))
    is_left = log_masses >= log_masses.max(axis=1, keepdims=True) + np.log(_LEAST_SHARE)
    kept, n_kept = np.zeros((len(everyone), N_PEAKS), int), np.zeros(len(everyone), int)
    for place in range(N_PEAKS):
        if not is_left.any():
            break
        n_kept += is_left.any(axis=1)
        kept[:, place] = np.where(is_left, log_masses, -np.inf).argmax(axis=1)
        centre, root = (part[everyone, kept[:, place], None] for part in found)
        is_left &= ((np.linalg.inv(root) @ (found.centres - centre)) ** 2).sum(axis=(2, 3)) > 1
    kept = np.take_along_axis(kept, np.arange(N_PEAKS) % n_kept[:, None], axis=1)
    return Peaks(*(part[everyone[:, None], kept] for part in found))


def find_peaks(placed: Placement, starts: Array, subjects: slice = slice(None)) -> Peaks:
    """Climb from the mode and from these (subjects, effects, starts) values of b."""
    starts = np.concatenate([placed.frame[subjects, :, :1], starts], axis=2)
    n, n_effects, n_starts = starts.shape
    block = placed.block.take(np.arange(len(placed.block))[subjects].repeat(n_starts))
    climbed = place_nodes(block, placed.form, transpose(starts).reshape(-1, n_effects), _TOLERANCE)
    frame = placed.open_frame[subjects, None]
    dimensions = frame.shape[2]
    laplace = weigh(climbed, slice(None), ModeRule(dimensions).nodes(block.subjects))
    is_found = (climbed.mode.found & np.isfinite(laplace.log_likelihood)).reshape(n, n_starts)

    frames = climbed.open_frame.reshape(n, n_starts, dimensions, 1 + dimensions).copy()
    frames[~is_found] = np.broadcast_to(frame, frames.shape)[~is_found]
    frames[..., :1] -= frame[..., :1]
    in_z = np.linalg.inv(frame[..., 1:]) @ frames
    log_masses = np.where(is_found, laplace.log_likelihood.reshape(n, n_starts), -np.inf)
    return _highest_distinct(Peaks(in_z[..., :1], in_z[..., 1:]), log_masses)
