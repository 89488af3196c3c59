"""What scorers, searches and cross-validation ask of any dynamic predictor."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from skjoint._data.targets import Outcomes
from skjoint._data.visits import Rows, Schema, Visits, read_visits
from skjoint._design.training import read_test_set
from skjoint._estimators.fitted import FittedMixin
from skjoint._prediction.curves import predict_curves
from skjoint._prediction.histories import Histories
from skjoint._prediction.leakage import warn_if_subjects_are_split
from skjoint._prediction.times import warn_if_beyond
from skjoint._typing import Array


class Overview(NamedTuple):
    """What a fitted predictor says about itself."""

    schema: Schema
    cause_names: list[str]
    converged: bool
    is_smooth: bool = False  # whether its curves change between the training events


class DynamicPredictor(ABC):
    """An estimator that turns histories up to a landmark into cumulative incidences."""

    @abstractmethod
    def _id_column(self) -> str:
        """Return the column that names the subject, even before ``fit``."""

    @abstractmethod
    def _overview(self) -> Overview:
        """Describe the fit, or raise ``NotFittedError``."""

    def _read(self, X: Any) -> tuple[Visits, Rows]:
        return read_visits(X, self._overview().schema)

    @abstractmethod
    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        """Read and check subjects to score, in order of first appearance."""

    @abstractmethod
    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        """Return (chosen subjects, 1 + causes, times): survival, then each cause's incidence."""


class JointPredictor(FittedMixin, DynamicPredictor):
    """A joint model as a dynamic predictor."""

    def _overview(self) -> Overview:
        fit = self._fitted
        specification = fit.specification
        is_smooth = specification.smooth is not None
        return Overview(specification.schema, specification.cause_names, fit.converged, is_smooth)

    def _read_test_set(self, X: Any, y: Any, sample_weight: Any) -> tuple[Visits, Rows, Outcomes]:
        visits, rows, outcomes = read_test_set(X, y, self._fitted.specification, sample_weight)
        warn_if_subjects_are_split(self._fitted, visits, outcomes.time)
        return visits, rows, outcomes

    def _histories_at(self, X: Any, chosen: Array, landmark: float) -> Histories:
        visits = self._read(X)[0].of_subjects(chosen)
        return Histories.at(self._fitted, visits, np.full(len(chosen), float(landmark)))

    def _incidences(self, X: Any, chosen: Array, landmark: float, times: Array) -> Array:
        histories = self._histories_at(X, chosen, landmark)
        warn_if_beyond(times, histories.follow_up)
        return predict_curves(histories, times, slice(None))
