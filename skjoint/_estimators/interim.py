"""The estimators' predictions of recurrent events and of states."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._estimators.predicting import PredictionMixin
from skjoint._prediction.curves import predict_paths
from skjoint._prediction.times import read_times, warn_if_beyond
from skjoint._typing import Array


class InterimMixin(PredictionMixin):
    """What will happen during follow-up, given the markers and the events up to a landmark."""

    def _paths(self, X: Any, landmark: Any, times: Any, rows: int | slice) -> Array:
        histories = self._histories(X, landmark)
        axis = histories.fit.unique_times if times is None else read_times(times)
        if times is not None:
            warn_if_beyond(axis, histories.follow_up)
        return predict_paths(histories, axis, rows)

    def predict_expected_events(
        self, X: Any, *, landmark: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> Array:
        r"""Predict the number of recurrent events after the landmark and before the terminal one.

        With history :math:`H(s)` of markers and events up to the landmark :math:`s`, this is

        .. math:: E[N(\min(t, T)) - N(s) \mid T > s, H(s)].

        Parameters
        ----------
        X, landmark, times
            As in :meth:`predict_survival_function`. Events after the landmark are ignored.

        Returns
        -------
        ndarray of shape (n_subjects, n_times)
            The expected counts, which are 0 up to the landmark.
        """
        if not self._fitted.specification.processes.has_frailty:
            raise ValueError("The model has no recurrent event. Fit it with recurrent='column'.")
        return self._paths(X, landmark, times, -1)

    def predict_state_probabilities(
        self, X: Any, *, landmark: ArrayLike | None = None, times: ArrayLike | None = None
    ) -> Array:
        """Predict the chance of being in each state, and of having had each terminal cause.

        Parameters
        ----------
        X, landmark, times
            As in :meth:`predict_survival_function`. Moves after the landmark are ignored.

        Returns
        -------
        ndarray of shape (n_subjects, n_states + n_causes, n_times)
            The second axis is labelled by :attr:`states_` and sums to one. Up to the landmark, a
            subject is shown in the state that it has then.
        """
        if not self._fitted.specification.processes.states:
            raise ValueError(
                "The model has no states. Fit it with state_col='column', or use "
                "predict_cumulative_incidence."
            )
        return self._paths(X, landmark, times, slice(-1))

    @property
    def states_(self) -> Array:
        """The names of a multi-state model's states, and then of its causes."""
        specification = self._fitted.specification
        if not specification.processes.states:
            raise AttributeError("Only a model fitted with state_col= has states_.")
        return np.array(specification.processes.states + specification.cause_names, dtype=object)

    @property
    def processes_(self) -> Array:
        """The names of the hazards: the causes, by state if any, the moves, the recurrent event."""
        return np.array(self._fitted.specification.processes.names, dtype=object)
