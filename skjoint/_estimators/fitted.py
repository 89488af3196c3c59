"""Access to an estimator's fit."""

from typing import Any

import pandas as pd
from sklearn.exceptions import NotFittedError

from skjoint._fitting.result import Fit
from skjoint._typing import Array


class FittedMixin:
    """The state that the other mixins read."""

    _fit: Fit
    landmark: float | None
    horizon: float | None
    random_state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    @property
    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fit

    def _by_id(self, ids: Array) -> pd.Index:
        return pd.Index(ids, name=self._fitted.specification.schema.id_col)

    def _effects_frame(self, ids: Array, values: Array) -> pd.DataFrame:
        names = self._fitted.specification.effect_names
        return pd.DataFrame(values, self._by_id(ids), names, copy=True)
