"""The model near one value of its parameters, rewritten so that every predictor is linear.

Write b = R e with e standard normal. The terms' channels are then c = K e, for one matrix K that
stacks R and each process's loadings times R. The *linear* parameters are the markers' fixed
effects, each process's coefficients of its covariates and fixed columns, and the changes in K that
the associations and the covariance make. Unlike the covariance itself, K stays well behaved where
a variance is zero.
"""

import numpy as np
from scipy import sparse

from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.derivatives import Expectation, pairs
from skjoint._typing import Array

_DENSE = 20  # entries for each that is not zero, below which a dense product is faster
_LARGEST_MOVE = 100  # whose square, times single precision's rounding, is a thousandth


class LinearForm:
    """The linear parameters, and the chain rule from them to ``Parameters.coordinates``.

    Attributes
    ----------
    channels : K, as (channels, effects)
    moves : sparse (associations + covariance, channels x effects): how K moves with each
    own, own_channels : the places of each process's coefficients and channels
    jacobian : (linear parameters, coordinates)
    """

    def __init__(self, form: StandardForm) -> None:
        self.form, structure = form, form.structure
        _, n_columns, q = form.random_loadings.shape
        self.n_columns = structure.n_covariates + structure.fixed_loadings.shape[1]
        processes = range(structure.n_processes)
        self.own = [_nth(structure.n_fixed, self.n_columns, c) for c in processes]
        self.own_channels = [_nth(q, n_columns, c) for c in processes]
        self.n_own = self.own[-1].stop

        process, term = np.nonzero(structure.in_hazard)
        is_association = term >= structure.n_covariates
        self._associations = structure.n_fixed + np.flatnonzero(is_association)
        self._process = process[is_association]
        self._term = term[is_association] - structure.n_covariates

        root = form.factor @ form.turn.T
        loadings = np.vstack([np.eye(q), *form.random_slopes])
        self.channels = loadings @ root
        self._directions = structure.covariance.directions(form.parameters.root)
        by_association = np.zeros((len(self._term), *self.channels.shape))
        for move, c, a in zip(by_association, self._process, self._term, strict=True):
            move[self.own_channels[c]] = structure.random_loadings[a] @ root
        moves = np.concatenate([by_association, loadings @ self._directions])
        self.moves = sparse.csr_array(moves.reshape(len(moves), self.channels.size))
        self._dense_moves = self.moves.toarray() if moves.size < _DENSE * self.moves.nnz else None
        # Huge moves cancel, as those of a calendar year's powers do at a single event time.
        self.allows_single = bool(np.abs(moves).max(initial=0) < _LARGEST_MOVE)
        self.size = self.n_own + len(moves)
        self.jacobian = self._jacobian()

    def _jacobian(self) -> Array:
        form, structure = self.form, self.form.structure
        jacobian, n_fixed = np.zeros((self.size, structure.n_parameters)), structure.n_fixed
        jacobian[:n_fixed, :n_fixed] = np.eye(n_fixed)
        fixed_parts = form.parameters.fixed_parts(structure)
        for own, loadings in zip(self.own, form.fixed_slopes, strict=True):
            jacobian[own][structure.n_covariates :, :n_fixed] = loadings
        for at, (c, term) in enumerate(zip(*np.nonzero(structure.in_hazard), strict=True), n_fixed):
            if term < structure.n_covariates:
                jacobian[self.own[c].start + term, at] = 1
            else:
                fixed_part = fixed_parts[term - structure.n_covariates]
                jacobian[self.own[c]][structure.n_covariates :, at] = fixed_part
        moving = np.append(
            self._associations, np.arange(structure.n_parameters)[structure.spans.covariance]
        )
        jacobian[np.arange(self.n_own, self.size), moving] = 1
        return jacobian

    def from_entries(self, left: Array, right: Array, over: Expectation) -> Array:
        """Turn derivatives in K, left_c right_e, into those in the parameters that move K.

        The arrays are (subjects, channels, k) and (subjects, effects, k).
        """
        (n, _, k), entries = left.shape, pairs(left, right)
        if self._dense_moves is not None:
            return over.times(self._dense_moves[None], entries)
        n_moves, n_entries = self.moves.shape
        flat = self.moves.astype(left.dtype) @ entries.swapaxes(0, 1).reshape(n_entries, n * k)
        return np.asarray(flat).reshape(n_moves, n, k).swapaxes(0, 1)

    def information(self, linear: Array, hazard_scores: Array, channel_scores: Array) -> Array:
        """Return J' I J less the score times the second derivative of the linear parameters.

        An association multiplies both the fixed effects and R.
        """
        structure = self.form.structure
        information = self.jacobian.T @ linear @ self.jacobian
        in_columns = hazard_scores[:, structure.in_hazard.shape[1] :]
        for at, c, a in zip(self._associations, self._process, self._term, strict=True):
            second = np.zeros(len(information))
            spans = structure.spans
            in_root = structure.random_loadings[a].T @ channel_scores[self.own_channels[c]]
            second[spans.fixed] = in_columns[c] @ structure.fixed_loadings[a]
            second[spans.covariance] = np.tensordot(self._directions, in_root, 2)
            information[at] -= second
            information[:, at] -= second
        return (information + information.T) / 2


def _nth(first: int, size: int, position: int) -> slice:
    return slice(first + position * size, first + (position + 1) * size)
