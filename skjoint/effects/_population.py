"""The subjects that an effect is averaged over, each with its first covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.alarms.ranges import warn_of_implausible_values
from skjoint._data.columns import comparable, is_missing
from skjoint._data.follow_up import read_weights
from skjoint._data.visits import Rows, Schema, Visits
from skjoint._fitting.result import Fit
from skjoint._messages import few, suggest, warn
from skjoint._prediction.mean_curves import read_covariate_rows
from skjoint._prediction.planned import visits_like
from skjoint._typing import Array

_MOST_LEVELS = 20
_FOR_ERRORS = 2048  # sets of covariates, which give a standard error to 1 or 2%
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Population:
    """One visit for each distinct set of covariates, in an order that depends on them alone."""

    visits: Visits
    shares: Array  # which sum to one
    by: str
    values: Any  # of ``by``, sorted, as a column

    @classmethod
    def of(cls, fit: Fit, X: Any, by: str, names: list[str], sample_weight: Any) -> "Population":
        """Read these columns, and merge the subjects who differ only in ``by``."""
        visits, rows = first_covariates(fit, X, by, names)
        weights = read_weights(sample_weight, rows)
        weights = np.ones(len(visits.ids)) if weights is None else weights
        visits = visits.of_subjects(np.flatnonzero(weights))
        _warn_of_clocks(fit.specification.schema, visits, by)
        column = visits.columns[by]
        values = column[np.unique(comparable(column), return_index=True)[1]]
        if not 2 <= len(values) <= _MOST_LEVELS:
            raise ValueError(
                f"by= takes a column with 2 to {_MOST_LEVELS} levels, but {by!r} has "
                f"{len(values)} on the subjects' first rows: {few(values)}. Give X every arm, "
                "or a few chosen values."
            )
        others = [name for name in sorted(visits.columns) if name != by]
        keys = [np.nan_to_num(comparable(visits.columns[name]), nan=np.inf) for name in others]
        order = np.lexsort(keys)
        is_new = np.append(True, np.any([key[order][1:] != key[order][:-1] for key in keys], 0))
        shares = np.add.reduceat(weights[weights > 0][order], np.flatnonzero(is_new))
        return cls(visits.of_subjects(order[is_new]), shares / shares.sum(), by, values)

    @property
    def levels(self) -> list[Any]:
        """The values of ``by``, as a table shows them."""
        levels = pd.Index(np.asarray(self.values))
        is_whole = levels.dtype.kind == "f" and (levels == np.round(levels)).all()
        return list(levels.astype(int) if is_whole else levels)

    def at(self, level: int) -> Visits:
        """Return the visits with everyone at one level."""
        column = self.values[np.full(len(self.shares), level)]
        return replace(self.visits, columns=self.visits.columns | {self.by: column})

    def _of(self, chosen: Array, shares: Array) -> "Population":
        return replace(self, visits=self.visits.of_subjects(chosen), shares=shares)

    def thinned(self, parts: Array) -> "Population":
        """Return a weighted sample that stands for a large population in derivatives.

        ``parts`` are the (rows, ...) contributions to the estimates. Rows are drawn systematically
        in proportion to those, since a few subjects may carry most of a rare risk or a skewed mean.
        """
        if len(self.shares) <= _FOR_ERRORS:
            return self
        parts = np.abs(parts.reshape(len(parts), -1))
        chances = 2 * (parts / parts.sum(axis=0).clip(1e-300)).mean(axis=1) + self.shares
        chances /= chances.sum()
        order = np.argsort(chances / self.shares, kind="stable")
        steps = (np.arange(_FOR_ERRORS) + 0.5) / _FOR_ERRORS
        picks = order[np.searchsorted(np.cumsum(chances[order]), steps)]
        chosen, counts = np.unique(picks, return_counts=True)
        return self._of(chosen, counts / _FOR_ERRORS * (self.shares / chances)[chosen])

    def spread(self, size: int) -> "Population":
        """Repeat the common covariates, so that no row has a share above 1 / size."""
        counts = np.ceil(self.shares * size - 1e-9).clip(1).astype(int)
        chosen = np.repeat(np.arange(len(counts)), counts)
        return self._of(chosen, (self.shares / counts)[chosen])


def _warn_of_clocks(schema: Schema, firsts: Visits, by: str) -> None:
    """Warn of columns that start alike for all and then change, as a visit's label does."""
    clocks = [
        name
        for name, column in firsts.columns.items()
        if name in schema.varying and name not in (by, schema.time_col)
        if pd.Series(column).value_counts().max() >= _NEARLY_ALL * len(column)
    ]
    if clocks:
        warn(
            f"Column {few(clocks)} changes during follow-up, but effects hold it at its first "
            "value at all times. If it stands for the visit, they are therefore the first visit's. "
            f"Write it from the time in the formula, as in C({schema.time_col}) or "
            f"I({schema.time_col} > 0)."
        )


def first_covariates(fit: Fit, X: Any, by: str, names: list[str]) -> tuple[Visits, Rows]:
    """Return a visit at time 0 for each subject, with its first value of each column."""
    schema = fit.specification.schema
    known = [name for name in schema.covariates if name != schema.entry_col]
    if not isinstance(by, str) or by not in known:
        hint = suggest(by, known) if known else "It has none."
        raise ValueError(f"by={by!r} is no covariate of the model, so it has no effect. {hint}")
    visits, rows = read_covariate_rows(fit, X, [by, *names])
    visits = visits_like(visits, visits.first, np.zeros(len(visits.ids)), schema.time_col)
    if is_missing(visits.columns[by]).any():
        visits.require(by, slice(None))
    ranges = [
        one for one in fit.specification.ranges if one.column in {by, *names} - {schema.time_col}
    ]
    warn_of_implausible_values(visits, visits.time, ranges, schema)
    return visits, rows
