"""The rise in each term of the hazard that a hazard ratio is for."""

import copy
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from skjoint._design.associations import read_association
from skjoint._design.associations.terms import AssociationTerm
from skjoint._design.specification import Specification
from skjoint._fitting.result import Fit
from skjoint._formula.expressions import Expression
from skjoint._messages import suggest

_TRIAL_VALUES = np.array([0.03, 0.4, 1.0, 7.0, 900.0])


class RatioTerm(NamedTuple):
    """A row of the table of hazard ratios."""

    name: str
    marker: str | None  # the name of the marker, for an association with its mean
    logged: str | None = None  # the column of which the term is a logarithm
    doubling: float | None = None  # the term's rise when that column doubles
    deviation: float | None = None  # a covariate's standard deviation


def rise_on_doubling(expression: Expression, state: dict[str, Any]) -> float | None:
    """Return what doubling its column adds to an expression, if that is always the same."""
    if len(expression.columns) != 1:
        return None
    with np.errstate(all="ignore"):
        try:
            before, after = (
                np.asarray(
                    expression.evaluate({expression.columns[0]: values}, copy.deepcopy(state)),
                    dtype=float,
                )
                for values in (_TRIAL_VALUES, 2 * _TRIAL_VALUES)
            )
        except (TypeError, ValueError):  # labels, or a spline
            return None
        rises = after - before
    is_constant = (
        rises.ndim == 1 and np.isfinite(rises).all() and np.allclose(rises, rises[0], 1e-9, 0)
    )
    return float(rises[0]) if is_constant and rises[0] != 0 else None


def _deviation(fit: Fit, formula: int, at: int) -> float | None:
    """Return a covariate's standard deviation between the training subjects, if the fit has it."""
    specification = fit.specification
    curves = specification.covariates[formula]
    term = curves.design.select([at])
    schema = specification.schema
    changing = {schema.time_col, *schema.varying, *schema.event_columns}
    if changing & set(term.variables):
        return None
    if specification.deviations is not None:
        return float(specification.deviations[formula][at])
    # A model stored without them holds most of them in other forms, though without weights.
    for column in fit.fingerprints or []:
        if column.role == "hazard" and [column.name] == term.names:
            return column.deviation * abs(term.multipliers[0])
    if specification.strata.labels or changing & set(specification.hazard_columns):
        return None
    # The transform then whitens one centred row for each subject, so its inverse holds the spread.
    return float(np.linalg.norm(np.linalg.inv(curves.transform)[:, at]))


def _covariate_terms(fit: Fit, formula: int) -> list[RatioTerm]:
    design, terms = fit.specification.covariates[formula].design, []
    for at, (name, pairs) in enumerate(zip(design.names, design.columns, strict=True)):
        factor, rise = design.factors[pairs[0][0]], None
        if len(pairs) == 1 and factor.levels is None:
            rise = rise_on_doubling(factor.expression, factor.state)
        terms.append(
            RatioTerm(
                name,
                None,
                factor.expression.columns[0] if rise else None,
                rise and rise * design.multipliers[at],
                _deviation(fit, formula, at),
            )
        )
    return terms


def _association_term(specification: Specification, term: AssociationTerm) -> RatioTerm:
    if (
        term.nonlinear is not None
        or term.in_dispersion
        or not 0 <= term.marker < len(specification.markers)
    ):
        return RatioTerm(term.name, None)
    marker = specification.markers[term.marker]
    if term.plain_name not in _level_names(marker.name, term):
        return RatioTerm(term.name, None)
    response, family = marker.response, marker.response.distribution
    if family.in_marker_units:
        rise = rise_on_doubling(response.expression, response.state)
    else:  # under a log link, it is the mean that doubles
        rise = None if family.is_bounded else float(np.log(2))
    return RatioTerm(term.name, marker.name, response.expression.columns[0], rise)


def _level_names(marker: str, term: AssociationTerm) -> list[str]:
    """Return the names that a term has if it is in its marker's own units, as no slope is."""
    if read_association(term.kind).time_power:
        return []
    return [f"{marker}: {term.kind}", f"{marker}: Intercept"]


def hazard_terms(fit: Fit) -> list[RatioTerm]:
    """Describe the covariates' rows of the summary and then the associations', in its order."""
    specification, associations = fit.specification, fit.specification.associations
    covariates = [_covariate_terms(fit, at) for at in range(len(specification.covariates))]
    return [term for at in specification.formula_of_process for term in covariates[at]] + [
        _association_term(specification, term)
        for process in range(len(specification.processes.names))
        for term in associations.of(process)
    ]


def _check_unit(key: Any, unit: Any) -> None:
    is_number = isinstance(unit, Real) and not isinstance(unit, bool)
    is_word = isinstance(unit, str) and unit in ("unit", "sd", "doubling")
    if not is_word and not (is_number and np.isfinite(float(unit)) and unit != 0):
        raise ValueError(
            f"per[{key!r}] must be 'unit', 'sd', 'doubling' or a number other than 0; got {unit!r}."
        )


def read_units(per: str | Mapping[str, Any], terms: list[RatioTerm]) -> list[Any]:
    """Return each term's unit. A term's own name comes before its marker's or its column's."""
    if isinstance(per, str):
        if not any(term.doubling for term in terms):
            raise ValueError(
                "No term of the hazard is a logarithm, so none has a hazard ratio per doubling. "
                "Write one in a formula, as in log(bili)."
            )
        return ["doubling" if term.doubling else "unit" for term in terms]
    units: list[Any] = ["unit"] * len(terms)
    names = [term.name for term in terms]
    for key, unit in sorted(per.items(), key=lambda item: item[0] in names):
        _check_unit(key, unit)
        chosen = [at for at, name in enumerate(names) if name == key] or [
            at
            for at, term in enumerate(terms)
            if key is not None
            and (key == term.marker or (unit == "doubling" and key == term.logged))
        ]
        if not chosen:
            hint = suggest(str(key), list(dict.fromkeys(names)))
            raise ValueError(f"per names {key!r}, which is no term of the hazard. {hint}")
        for at in chosen:
            if unit == "doubling" and not terms[at].doubling:
                raise ValueError(
                    f"{names[at]!r} is not the logarithm of a column or of a marker's level, so a "
                    "doubling has no one hazard ratio. Give its rise as a number."
                )
            units[at] = unit
    return units
