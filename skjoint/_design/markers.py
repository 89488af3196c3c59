"""A marker's frozen designs, and its measurements as arrays."""

import copy
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from skjoint._data.columns import label_key
from skjoint._data.visits import Visits
from skjoint._design.arguments import MarkerRequest
from skjoint._design.grades import fit_grades, nearest_grades
from skjoint._design.known import Known, censor
from skjoint._design.scaling import root_mean_squares, untangling, whitening
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor, UnseenLevel, as_labels, match_levels
from skjoint._formula.matrix import Design
from skjoint._formula.parser import FormulaTerm, MixedFormula
from skjoint._messages import few
from skjoint._model.cohort import MarkerData, offsets_of
from skjoint._model.families import FAMILIES, WITH_OPTION, Family
from skjoint._typing import Array

MAX_EFFECTS = 64
_PIECE = 2**13  # rows


def design_at(design: Design, visits: Visits, rows: Array) -> Array:
    """Evaluate a design at some visits, naming the subjects at fault if it cannot be."""
    if not len(rows):
        return np.zeros((0, len(design.columns)))
    chosen = visits.index(rows)
    for name in design.variables:
        visits.require(name, chosen)
    try:
        matrix = design.matrix(visits.data(design.variables, chosen), len(rows))
    except UnseenLevel as error:
        raise ValueError(f"For {visits.who(rows[error.rows])}, {error}") from None
    if not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        raise ValueError(
            f"The term {design.names[bad.any(axis=0).argmax()]} is not finite for "
            f"{visits.who(rows[bad.any(axis=1)])}. Before the log of a zero, add a constant."
        )
    return matrix


def _scaled_design(design: Design, scaling: Array, visits: Visits, rows: Array) -> Array:
    """Return a design times a square matrix, in as little memory as it can be."""
    if not design.factors:  # an intercept alone, so one row stands for all
        return np.broadcast_to(np.array(design.multipliers) @ scaling, (len(rows), len(scaling)))
    matrix = design_at(design, visits, rows)
    for start in range(0, len(rows), _PIECE):
        piece = matrix[start : start + _PIECE].T
        piece[:] = scaling.T @ piece
    return matrix


def fit_designs(
    formulas: list[MixedFormula], visits: Visits, rows: Array, copies: Array | None
) -> list[tuple[Design, Design]]:
    """Freeze the fixed and random designs of formulas, with knots and levels from these visits.

    Each of the visits counts as often as its ``copies``.
    """

    @cache
    def fit_factor(expression: Expression) -> Factor:
        for name in expression.columns:
            visits.require(name, rows)
        return Factor.fit(expression, visits.data(expression.columns, visits.index(rows)), copies)

    return [(Design.fit(f.fixed, fit_factor), Design.fit(f.random, fit_factor)) for f in formulas]


@dataclass(frozen=True)
class Predictor:
    """The designs of a mean or a dispersion, and the maps from scaled effects to the user's."""

    fixed: Design
    random: Design
    fixed_scaling: Array
    random_scaling: Array
    unit: float  # the size of a typical change in the predictor
    centring: Array | None = None  # added to the scaled columns, if thresholds hold the intercept

    def without_intercept(self) -> "Predictor":
        """Drop the intercept, but keep the engine's columns centred as they were beside it."""
        fixed = self.fixed.without_intercept()
        scaling = self.fixed_scaling
        return replace(self, fixed=fixed, fixed_scaling=scaling[1:, 1:], centring=scaling[0, 1:])

    def arrays(self, visits: Visits, rows: Array) -> tuple[Array, Array]:
        fixed = _scaled_design(self.fixed, self.fixed_scaling, visits, rows)
        return (
            fixed if self.centring is None else fixed + self.centring,
            _scaled_design(self.random, self.random_scaling, visits, rows),
        )


@dataclass(frozen=True)
class Response:
    """The left of a marker's formula."""

    expression: Expression
    state: dict[str, Any]
    levels: list[str] | None  # the labels that stand for 0, 1, ...
    family: str
    label: str | None = None  # its key, if ``markers`` is a dict
    known: Known | None = None

    @property
    def distribution(self) -> Family:
        option = self.known.option if self.known else None
        return (WITH_OPTION[option] if option else FAMILIES)[self.family]

    @property
    def name(self) -> str:
        return self.label or self.default_name

    @property
    def default_name(self) -> str:
        if self.levels and not self.distribution.has_thresholds:
            return f"{self.expression.text}={self.levels[1]}"
        return self.expression.text

    def given(self, visits: Visits, rows: Array) -> dict[str, Array]:
        """Return the trials, limits and offset at these visits, if the formula has any."""
        return self.known.at(self.expression.text, visits, rows) if self.known else {}

    def values(self, visits: Visits, rows: Array) -> Array:
        text, family = self.expression.text, self.distribution
        if not len(rows):
            return np.zeros(0)
        data = visits.data(self.expression.columns, rows)
        result = self.expression.evaluate(data, copy.deepcopy(self.state))
        if labels := as_labels(result):
            result = labels.values
        if family.has_thresholds and self.levels:
            result = nearest_grades(
                result, labels, self.levels, text, lambda bad: visits.who(rows[bad])
            )
        try:
            y = np.asarray(
                match_levels(result, self.levels, text) if self.levels else result, float
            )
        except UnseenLevel as error:
            raise ValueError(f"For {visits.who(rows[error.rows])}, {error}") from None
        except (TypeError, ValueError):
            y = np.zeros(0)
        if y.shape != rows.shape:
            raise ValueError(f"The marker {text} must give one number for each measurement.")
        given = self.given(visits, rows)
        y = censor(y, given, not self.expression.is_name)
        if not np.isfinite(y).all():
            raise ValueError(
                f"The marker {text} is not finite for {visits.who(rows[~np.isfinite(y)])}. Correct "
                "those values or set them to NaN. For the log of a zero, give the detection limit, "
                "as in log(y) | limits(lower=log(0.1)) ~, or add a constant."
            )
        bad = family.outside_support(y, given)
        if bad.any():
            raise ValueError(
                f"A {self.family!r} marker takes {family.support}, but {text} is {few(y[bad])} for "
                f"{visits.who(rows[bad])}. {family.remedy}"
            )
        return y


def _fit_response(
    request: MarkerRequest, visits: Visits, rows: Array, copies: Array | None
) -> Response:
    expression, levels = request.mean.response, None
    assert expression is not None
    state: dict[str, Any] = {}
    data = visits.data(expression.columns, visits.index(rows))
    result = expression.evaluate(data, state, copies=copies)
    if not expression.is_name:
        Factor.fit(expression, data)  # checks it goes row by row
    labels = as_labels(result)
    family = FAMILIES[request.family]
    if family.has_thresholds:
        levels = fit_grades(result, expression.text, family)
    elif labels and family.takes_labels and not request.mean.option:
        is_ordered = labels.levels is not None or pd.Categorical(labels.values).ordered
        found = [label_key(level) for level in labels.ordered_levels]
        levels = family.order_labels(expression.text, found, is_ordered)
    return Response(expression, state, levels, request.family, label=request.label)


def _fit_predictor(
    designs: tuple[Design, Design], visits: Visits, rows: Array, where: str, y: Array | None
) -> Predictor:
    """Scale a predictor, to the size of the residuals of ``y`` if that is in its units."""
    fixed, random = (design_at(design, visits, rows) for design in designs)
    scaling = whitening(fixed, designs[0].names, where)
    whitening(random, designs[1].names, f"the random effects of {where}")  # only for its refusals
    unit = 1.0
    if y is not None:
        residual = y - fixed @ (scaling @ (y @ fixed @ scaling)) / len(y)
        unit = float(np.sqrt(np.mean(residual**2)))
        if unit <= 1e-10 * np.abs(y).max():
            raise ValueError(
                f"The terms of {where} fit its marker exactly. Remove the one that repeats it."
            )
    # Mixing the random effects leaves the model as it is only if all their covariances are free.
    mixed = untangling(random) if designs[1].may_correlate.all() else None
    random_scaling = np.diag(1 / root_mean_squares(random)) if mixed is None else mixed
    return Predictor(*designs, unit * scaling, unit * random_scaling, unit)


@dataclass(frozen=True)
class Marker:
    response: Response
    mean: Predictor
    dispersion: Predictor

    @property
    def name(self) -> str:
        return self.response.name

    @property
    def fixed_blocks(self) -> list[tuple[str, list[str], Array]]:
        """The name, terms and scaling of each block of its fixed effects."""
        shape = self.response.distribution.shape_names(self.response.levels)
        return [
            ("mean", self.mean.fixed.names, self.mean.fixed_scaling),
            ("dispersion", self.dispersion.fixed.names, self.dispersion.fixed_scaling),
            ("shape", shape, np.eye(len(shape))),
        ]

    @property
    def fixed_scaling(self) -> Array:
        """The map from the engine's fixed effects to the user's."""
        blocks = self.fixed_blocks
        scaling: Array = block_diag(*(block[2] for block in blocks))
        if (centring := self.mean.centring) is not None:  # the thresholds give back its shift
            scaling[-len(blocks[-1][1]) :, : len(centring)] = -centring
        return scaling

    @property
    def effect_names(self) -> list[str]:
        return [f"{self.name}: {term}" for term in self.mean.random.names] + [
            f"{self.name} dispersion: {term}" for term in self.dispersion.random.names
        ]

    @classmethod
    def fit(
        cls, request: MarkerRequest, visits: Visits, rows: Array, copies: Array | None
    ) -> "Marker":
        """Freeze a marker's designs on the visits at which it was measured, with their copies."""
        assert request.mean.response is not None
        text = request.mean.response.text
        if not len(rows):
            raise ValueError(f"The marker {text} has no measurements. Remove its formula.")
        response = _fit_response(request, visits, rows, copies)
        response = replace(response, known=Known.fit(request.mean, visits, rows, copies))
        y, given = response.values(visits, rows), response.given(visits, rows)
        if objection := response.distribution.objection(y, given):
            raise ValueError(f"The marker {text} {objection}.")
        if y.min() == y.max():
            value = response.levels[int(y[0])] if response.levels else f"{y[0]:g}"
            raise ValueError(f"The marker {text} is constant ({value}). Remove its formula.")
        formula = request.mean
        if response.distribution.has_thresholds:  # terms are coded as beside an intercept
            formula = replace(
                formula, fixed=[FormulaTerm(()), *(t for t in formula.fixed if t.factors)]
            )
        mean, dispersion = fit_designs([formula, request.dispersion], visits, rows, copies)
        check_effect_count(len(mean[1].columns) + len(dispersion[1].columns))
        family = response.distribution
        if family.has_dispersion and not dispersion[0].columns:
            raise ValueError(
                f"The dispersion formula {request.dispersion.text!r} needs a fixed term."
            )
        repeats = (np.diff(visits.subject[rows]) == 0).any()
        if mean[1].columns and not repeats and family.needs_repeats:
            raise ValueError(
                f"No subject has two measurements of {text}, so its random effects cannot be told "
                "from noise. Check the id column, or use it as a covariate instead."
            )
        in_units = y - given.get("offset", 0) if family.in_marker_units else None
        in_mean = _fit_predictor(mean, visits, rows, repr(request.mean.text), in_units)
        return cls(
            response,
            in_mean.without_intercept() if family.has_thresholds else in_mean,
            _fit_predictor(dispersion, visits, rows, repr(request.dispersion.text), None),
        )

    def planned(self, visits: Visits, rows: Array, with_dispersion: bool = True) -> MarkerData:
        """Return the designs at these visits, where nothing has been measured yet."""
        if with_dispersion or self.response.distribution.mean_needs_dispersion:
            dispersion = self.dispersion.arrays(visits, rows)
        else:
            sizes = len(self.dispersion.fixed.columns), len(self.dispersion.random.columns)
            dispersion = np.zeros((len(rows), sizes[0])), np.zeros((len(rows), sizes[1]))
        return MarkerData(
            offsets_of(visits.subject[visits.index(rows)], len(visits.ids)),
            np.broadcast_to(np.nan, len(rows)),
            *self.mean.arrays(visits, rows),
            *dispersion,
            self.response.given(visits, rows),
        )

    def data(self, visits: Visits, rows: Array) -> MarkerData:
        y = self.response.values(visits, rows)
        return replace(self.planned(visits, rows), y=y).sharing_designs()


def measured_rows(response: Expression | None, visits: Visits, limits: Array) -> Array:
    """Return the visits, up to each subject's limit, at which a marker was measured."""
    assert response is not None
    return np.flatnonzero(
        visits.measured(response.columns) & (visits.time <= limits[visits.subject])
    )


def check_effect_count(count: int) -> None:
    if count > MAX_EFFECTS:
        raise ValueError(
            f"The model has {count} or more random effects, and at most {MAX_EFFECTS} are "
            "supported. Use fewer markers or simpler (terms | id)."
        )
