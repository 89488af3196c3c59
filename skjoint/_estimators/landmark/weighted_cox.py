"""scikit-survival's Cox model, with weights and whatever the columns' units."""

from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.utils.validation import check_is_fitted, validate_data
from sksurv.functions import StepFunction
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import check_array_survival

from skjoint._concordance import harrell_concordance
from skjoint._data.nested import object_column
from skjoint._estimators.landmark.partial_likelihood import PartialLikelihood, maximise
from skjoint._estimators.landmark.table import centred, independent_columns
from skjoint._typing import Array

_HIGHEST = 50.0  # a log hazard this far above all those of the training set is a certain event
_SHARE_OF_HEADING = 0.05  # a column with less of the way to infinity is not blamed for it


def _weights(sample_weight: Any, size: int) -> Array:
    return np.ones(size) if sample_weight is None else np.asarray(sample_weight, dtype=float)


class WeightedCox(CoxPHSurvivalAnalysis):
    """``CoxPHSurvivalAnalysis`` with positive weights, fitted on centred and whitened columns.

    The arguments and attributes are its parent's, in the user's units. The curves rest on the
    hazard of a training subject, since that of a subject with all columns at 0 may overflow.

    Attributes
    ----------
    undetermined_ : ndarray of bool
        The columns of which the events say nothing. Their coefficients are 0.
    diverging_ : ndarray of bool
        The columns whose coefficients have no finite estimate.
    converged_ : bool
        Whether a finite maximum was reached.
    """

    __metadata_request__fit = {"sample_weight": True}  # noqa: RUF012
    __metadata_request__score = {"sample_weight": True}  # noqa: RUF012

    def fit(self, X: Any, y: Array, sample_weight: Any = None) -> Self:
        """Maximise the partial likelihood, less the ridge penalty ``alpha``."""
        self._validate_params()
        values, likelihood, times = self._read(X, y, sample_weight)
        size = values.shape[1]
        alpha = np.full(size, self.alpha) if np.ndim(self.alpha) == 0 else self.alpha
        if alpha.shape != (size,) or (alpha < 0).any():
            raise ValueError(f"alpha must be 0 or more: one number, or one for each of {size}.")
        # Those who left before the first event are in no risk set.
        informative = slice(likelihood.starts[0], None)
        units = np.abs(centred(values[informative])).max(axis=0)
        units[units == 0] = np.inf
        scaled = (values - values[informative].mean(axis=0)) / units
        scaled[: likelihood.starts[0]] = 0
        ridge = np.diag(np.sqrt(alpha) / units)
        stacked = np.vstack([scaled * np.sqrt(likelihood.weights)[:, None], ridge])
        used = independent_columns(stacked)
        to_scaled = np.zeros((size, used.sum()))
        if used.any():
            root = np.linalg.qr(stacked[:, used], mode="r")
            to_scaled[used] = solve_triangular(root, np.eye(used.sum()))
        penalty = (ridge @ to_scaled).T @ (ridge @ to_scaled)
        summit = maximise(likelihood, scaled @ to_scaled, penalty, self.n_iter, self.tol)
        heading = np.zeros(size) if summit.heading is None else np.abs(to_scaled @ summit.heading)

        self.coef_ = to_scaled @ summit.coefficients / units
        self.undetermined_ = ~used
        self.diverging_ = heading > _SHARE_OF_HEADING * heading.max()
        self.converged_ = summit.is_finished and summit.heading is None
        self._fit_baseline(values, likelihood, times)
        return self

    def fit_offset(self, X: Any, y: Array, sample_weight: Any = None) -> Self:
        """Estimate the baseline alone, for one column that is already a log hazard ratio."""
        self.coef_ = np.ones(1)
        self.undetermined_ = np.zeros(1, dtype=bool)
        self.diverging_ = np.zeros(1, dtype=bool)
        self.converged_ = True
        self._fit_baseline(*self._read(X, y, sample_weight))
        return self

    def _read(self, X: Any, y: Array, sample_weight: Any) -> tuple[Array, PartialLikelihood, Array]:
        """Return the columns sorted by time, their likelihood, and the distinct times."""
        values = validate_data(self, X, dtype=np.float64)
        event, time = check_array_survival(values, y)
        order = np.argsort(time, kind="stable")
        weights = _weights(sample_weight, len(time))[order]
        likelihood = PartialLikelihood(event[order], time[order], weights, self.ties)
        return values[order], likelihood, np.unique(time)

    def _fit_baseline(self, values: Array, likelihood: PartialLikelihood, times: Array) -> None:
        first = likelihood.starts[0]
        self._reference = values[first + np.argmax(values[first:] @ self.coef_)].copy()
        jumps = likelihood.jumps(np.minimum((values - self._reference) @ self.coef_, 0))
        self._times = times
        self._hazard = np.append(0, np.cumsum(jumps))[
            np.searchsorted(likelihood.times, times, "right")
        ]

    @property
    def unique_times_(self) -> Array:
        return self._times

    @property
    def cum_baseline_hazard_(self) -> StepFunction:
        with np.errstate(divide="ignore", over="ignore"):
            at_zero = np.exp(np.log(self._hazard) - self._reference @ self.coef_)
        return StepFunction(self._times, at_zero)

    @property
    def baseline_survival_(self) -> StepFunction:
        return StepFunction(self._times, np.exp(-self.cum_baseline_hazard_.y))

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> Array:
        """Return each row's cumulative hazard: a step function, or its values at the times."""
        check_is_fitted(self, "coef_")
        values = validate_data(self, X, dtype=np.float64, reset=False)
        ratios = np.exp(np.minimum((values - self._reference) @ self.coef_, _HIGHEST))
        if return_array:
            return np.outer(ratios, self._hazard)
        return object_column([StepFunction(self._times, self._hazard, a=one) for one in ratios])

    def predict_survival_function(self, X: Any, return_array: bool = False) -> Array:
        """Return each row's survival: a step function, or its values at the times."""
        survival: Array = np.exp(-self.predict_cumulative_hazard_function(X, return_array=True))
        if return_array:
            return survival
        return object_column([StepFunction(self._times, row) for row in survival])

    def score(self, X: Any, y: Array, sample_weight: Any = None) -> float:
        """Return Harrell's concordance, with each pair weighted by its subjects' weights."""
        if sample_weight is None:
            return float(super().score(X, y))
        event, time = check_array_survival(X, y)
        return harrell_concordance(
            event, time, self.predict(X), _weights(sample_weight, len(time)), time
        )


# Pickles find the class through the public name that holds it, so that this file may move.
WeightedCox.__module__ = "skjoint"
WeightedCox.__qualname__ = "LandmarkModel._Cox"
