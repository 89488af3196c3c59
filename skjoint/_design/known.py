"""The known numbers that go with a marker's measurements: trials, limits and offsets."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.visits import Schema, Visits
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor
from skjoint._formula.parser import MixedFormula
from skjoint._messages import DataWarning, few, warn
from skjoint._typing import Array

LIMITS = ("lower", "upper")
NEUTRAL = {"lower": -np.inf, "upper": np.inf, "trials": 1.0, "offset": 0.0}  # as if there were none

_ROUNDING = 2e-7  # relative, and enough for values that were stored in single precision
_ROUNDING_OF_FUNCTIONS = 1e-14  # absolute, as for a logarithm near zero


def is_given_once(visits: Visits, column: str) -> bool:
    """Say whether every subject has a column on just one row, which then stands for them all."""
    return bool((np.add.reduceat(visits.measured([column]), visits.first, dtype=int) == 1).all())


def varying_columns(visits: Visits, schema: Schema) -> list[str]:
    """Return the covariates whose gaps must not be filled with a subject's other values.

    Before ``fit`` has seen the data, ``schema.varying`` holds the columns that are only limits.
    """
    return [
        name
        for name in schema.covariates
        if visits.varies(name).any() or (name in schema.varying and not is_given_once(visits, name))
    ]


def _warn_of_gaps(column: str, visits: Visits, rows: Array) -> None:
    """Warn of gaps in a limit that could also be meant to hold for each subject throughout."""
    is_there = visits.measured([column])
    gaps = rows[~is_there[rows]]
    has_one = np.logical_or.reduceat(is_there, visits.first)[visits.subject[rows]]
    if len(gaps) and has_one.all() and not visits.varies(column).any():
        warn(
            f"Column {column!r} has gaps beside measurements of {visits.who(gaps)}, so those have "
            "no limit. If each subject's one limit holds at all its visits, fill the gaps with it. "
            "Otherwise write -inf for no lower limit, and inf for no upper one.",
            DataWarning,
        )


def _fit_source(
    name: str, source: Expression | float, visits: Visits, rows: Array, copies: Array | None
) -> Factor | float:
    if not isinstance(source, Expression):
        return source
    for column in source.columns:
        if name in LIMITS:
            _warn_of_gaps(column, visits, rows)
        else:
            visits.require(column, rows)
    is_used = visits.measured(source.columns)[rows]
    is_used |= not is_used.any()
    data = visits.data(source.columns, rows[is_used])
    factor = Factor.fit(source, data, None if copies is None else copies[is_used])
    if factor.levels or len(factor.full) != 1:
        raise ValueError(f"{source.text} must give one number for each visit, to serve as {name}.")
    return factor


def _values(source: Factor, visits: Visits, rows: Array, at_gaps: float) -> Array:
    columns = source.expression.columns
    complete = visits.measured(columns)[rows]
    values = np.full(len(rows), at_gaps)
    if complete.any():
        values[complete] = source.evaluate(visits.data(columns, rows[complete]))[:, 0]
    return values


def is_usable(name: str, source: Factor, visits: Visits) -> Array:
    """Flag the visits that have some trials, or a finite offset."""
    values = _values(source, visits, np.arange(len(visits.time)), np.nan)
    return np.asarray(np.isfinite(values) & ((values > 0) | (name != "trials")))


def evaluate_source(name: str, source: Factor | float, visits: Visits, rows: Array) -> Array:
    """Return trials, a limit or an offset at some visits. A missing limit is no limit."""
    if not isinstance(source, Factor):
        return np.full(len(rows), source)
    expression = source.expression
    for column in [] if name in LIMITS else expression.columns:
        visits.require(column, rows)
    values = _values(source, visits, rows, NEUTRAL[name])
    bad = ~np.isfinite(values)
    if name in LIMITS and bad.any():
        # So is an infinite one, as the log of a limit of zero, or any function of an infinite one.
        columns = visits.data(expression.columns, rows).values()
        numbers = [column for column in columns if isinstance(column, np.ndarray)]
        values[np.isnan(values) & np.any([np.isinf(one) for one in numbers], axis=0)] = NEUTRAL[
            name
        ]
        bad = np.isnan(values) | (values == -NEUTRAL[name])
    if bad.any():
        raise ValueError(
            f"{expression.text} is not finite for {visits.who(rows[bad])}, so it cannot serve as "
            f"{name}. Correct it, or set the marker to NaN at those visits."
            + (f" For no limit, give NaN or {NEUTRAL[name]}." if name in LIMITS else "")
        )
    return values


def check_given(marker: str, given: dict[str, Array], visits: Visits, rows: Array) -> None:
    """Refuse trials that are no counts, and limits that cross."""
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


@dataclass(frozen=True)
class Known:
    """The frozen sources of ``Predictors.given``: numbers, or expressions over columns."""

    option: str | None  # "trials" or "limits"
    sources: list[tuple[str, Factor | float]]  # those of one name add up

    @classmethod
    def fit(
        cls, formula: MixedFormula, visits: Visits, rows: Array, copies: Array | None = None
    ) -> "Known | None":
        sources = [
            (name, _fit_source(name, one, visits, rows, copies)) for name, one in formula.known
        ]
        return cls(formula.option, sources) if sources else None

    @property
    def columns(self) -> list[str]:
        factors = [source for _, source in self.sources if isinstance(source, Factor)]
        return list(dict.fromkeys(name for one in factors for name in one.expression.columns))

    def at(self, marker: str, visits: Visits, rows: Array) -> dict[str, Array]:
        """Return the checked numbers at some visits."""
        given: dict[str, Array] = {}
        for name, source in self.sources:
            given[name] = given.get(name, 0) + evaluate_source(name, source, visits, rows)
        check_given(marker, given, visits, rows)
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
