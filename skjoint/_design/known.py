"""The known numbers that go with a marker's measurements: trials, limits and offsets."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.visits import Visits
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor
from skjoint._formula.parser import MixedFormula
from skjoint._messages import few
from skjoint._typing import Array

_ROUNDING = 2e-7  # relative, and enough for values that were stored in single precision
_ROUNDING_OF_FUNCTIONS = 1e-14  # absolute, as for a logarithm near zero


def _fit_source(
    name: str, source: Expression | float, visits: Visits, rows: Array
) -> Factor | float:
    if not isinstance(source, Expression):
        return source
    for column in source.columns:
        visits.require(column, rows)
    factor = Factor.fit(source, visits.data(source.columns, rows))
    if factor.levels or len(factor.full) != 1:
        raise ValueError(f"{source.text} must give one number for each visit, to serve as {name}.")
    return factor


def _evaluate(name: str, source: Factor | float, visits: Visits, rows: Array) -> Array:
    if not isinstance(source, Factor):
        return np.full(len(rows), source)
    if not len(rows):
        return np.zeros(0)
    expression = source.expression
    for column in expression.columns:
        visits.require(column, rows)
    values = source.evaluate(visits.data(expression.columns, rows))[:, 0]
    # An infinite limit is no limit, as for the log of a limit of zero.
    bad = np.isnan(values) if name in ("lower", "upper") else ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"{expression.text} is not finite for {visits.who(rows[bad])}, so it cannot serve as "
            f"{name}. Correct it, or set the marker to NaN at those visits."
        )
    return values


@dataclass(frozen=True)
class Known:
    """The frozen sources of ``Predictors.given``: numbers, or expressions over columns."""

    option: str | None  # "trials" or "limits"
    sources: list[tuple[str, Factor | float]]  # those of one name add up

    @classmethod
    def fit(cls, formula: MixedFormula, visits: Visits, rows: Array) -> "Known | None":
        sources = [(name, _fit_source(name, one, visits, rows)) for name, one in formula.known]
        return cls(formula.option, sources) if sources else None

    def at(self, marker: str, visits: Visits, rows: Array) -> dict[str, Array]:
        """Return the checked numbers at some visits."""
        given: dict[str, Array] = {}
        for name, source in self.sources:
            given[name] = given.get(name, 0) + _evaluate(name, source, visits, rows)
        trials = given.get("trials", np.zeros(len(rows)))
        if (bad := (trials < 0) | (trials != np.floor(trials))).any():
            raise ValueError(
                f"The trials of {marker} must be whole numbers from 0 up, but are "
                f"{few(trials[bad])} for {visits.who(rows[bad])}. Correct them."
            )
        if np.any(crossed := given.get("lower", -np.inf) >= given.get("upper", np.inf)):
            raise ValueError(
                f"The lower limit of {marker} is not below its upper limit for "
                f"{visits.who(rows[crossed])}. Values up to lower= and from upper= on are "
                "censored, so swap the limits or correct them."
            )
        return given


def censor(y: Array, given: dict[str, Array], is_computed: bool) -> Array:
    """Move values that are past a limit, or short of it only by rounding, to that limit."""
    for name, side in (("lower", 1), ("upper", -1)):
        if name in given:
            limit = given[name]
            size = np.where(np.isfinite(limit), np.abs(limit), 0)
            slack = _ROUNDING * size + _ROUNDING_OF_FUNCTIONS * is_computed
            y = np.where(side * y <= side * limit + slack, limit, y)
    return y
