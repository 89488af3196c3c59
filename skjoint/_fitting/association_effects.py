"""Association coefficients by their modifiers' values, and per standard deviation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import Column, read_labels
from skjoint._design.associations.terms import AssociationTerm
from skjoint._design.specification import Specification
from skjoint._fitting.result import Fit
from skjoint._messages import few, suggest
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array


def modifier_grid(specification: Specification, at: Mapping[str, Any]) -> pd.DataFrame:
    """Return every combination of the modifiers' values, with time changing fastest."""
    usual, schema = specification.associations.modifier_values, specification.schema
    for name in at:
        if name not in usual and name != schema.time_col:
            hint = suggest(name, list(usual)) if usual else "Fit one such as 'value + value:drug'."
            raise ValueError(f"No association is multiplied by {name!r}. {hint}")
    values = {}
    for name in sorted({**usual, **at}, key=lambda name: name == schema.time_col):
        own = pd.Series(np.atleast_1d(np.asarray(at.get(name, usual.get(name)), object)).ravel())
        is_number = schema.kinds[name] == "numbers"
        own = pd.to_numeric(own, errors="coerce").astype(float) if is_number else own
        if own.empty or not (np.isfinite(own) if is_number else own.notna()).all():
            kind = "finite numbers" if is_number else "labels"
            raise ValueError(f"at[{name!r}] must be one or more {kind}; got {at[name]!r}.")
        values[name] = own.tolist()
    if not values:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(False)


def _multiplier(term: AssociationTerm, data: dict[str, Column], n_rows: int) -> Array:
    if term.modifier is None:
        return np.ones(n_rows)
    design = term.modifier.design
    values = design.matrix(data, n_rows)[:, 0]
    if not np.isfinite(values).all():
        name = design.variables[0]
        where = few(np.unique(np.asarray(data[name])[~np.isfinite(values)]))
        raise ValueError(f"{design.names[0]} is not finite where {name} is {where}.")
    return values


def multipliers(specification: Specification, process: int, grid: pd.DataFrame) -> Array:
    """Return the (grid, terms) values of the modifiers of a process's terms."""
    schema, terms = specification.schema, specification.associations.of(process)
    data: dict[str, Column] = {
        name: grid[name].to_numpy()
        if schema.kinds[name] == "numbers"
        else read_labels(name, grid[name], schema.orders.get(name))
        for name in grid
    }
    return np.reshape([_multiplier(term, data, len(grid)) for term in terms], (-1, len(grid))).T


def association_contrasts(
    specification: Specification, process: int, grid: pd.DataFrame
) -> dict[str, Array]:
    """Return the (grid, terms) weights that sum each association's coefficients, by its name."""
    names = np.array([term.plain_name for term in specification.associations.of(process)])
    weights = multipliers(specification, process, grid)
    return {name: weights * (names == name) for name in names.tolist()}


def _loadings(fit: Fit, time: float) -> Array:
    """Return each association term's (terms, effects) loadings at one time."""
    associations = fit.specification.associations
    columns = [np.zeros(0)]
    if modified := [term.name for term in associations.terms if term.modifier]:
        raise ValueError(
            f"The interaction {modified[0]!r} has no one standard deviation. Use per='unit', or "
            "association_hazard_ratios(rise=...) for a rise of your choice."
        )
    if associations.nonlinear:
        raise ValueError(
            f"The association of {associations.nonlinear[0].name!r} is nonlinear, so it has no one "
            "hazard ratio per standard deviation. Use hazard_ratio_curve."
        )
    for curves in associations.random_curves:
        if curves.varies_by_subject:
            raise ValueError(
                f"The random effects multiply {curves.covariates[0]!r}, so an association's "
                "standard deviation differs between subjects. Use per='unit'."
            )
        values = curves.common_values(np.array([float(time)]))[0]
        columns.append(values @ curves.transform)
    return np.einsum("m,amk->ak", np.concatenate(columns), associations.random_loadings)


def associations_per_deviation(fit: Fit, time: float) -> tuple[Array, Array, Array]:
    """Return the log hazard ratios, their delta-method errors and the standard deviations."""
    structure, loadings = fit.specification.structure, _loadings(fit, time)
    deviations = np.sqrt(np.einsum("ak,kl,al->a", loadings, fit.parameters.covariance, loadings))
    cause, term = np.nonzero(structure.in_hazard)
    positions = np.flatnonzero(term >= structure.n_covariates)
    cause, term = cause[positions], term[positions] - structure.n_covariates
    mixing = fit.specification.associations.mixing[np.ix_(term, term)] * (cause[:, None] == cause)
    coefficient = mixing @ fit.vector[structure.n_fixed + positions]

    rows, columns = structure.covariance.free
    of_variance = loadings[:, rows] * loadings[:, columns] * np.where(rows == columns, 1, 2)
    of_deviation = of_variance / np.maximum(2 * deviations, 1e-300)[:, None]
    gradient = np.zeros((len(positions), len(fit.vector)))
    gradient[:, structure.n_fixed + positions] = deviations[term, None] * mixing
    gradient[:, structure.spans.covariance] = coefficient[:, None] * of_deviation[term]
    se = np.full(len(positions), np.nan)
    if fit.covariance is not None:
        se = np.sqrt(np.diag(carry_covariance(gradient, fit.covariance)))
    units = np.array([one.unit for one in fit.specification.associations.terms])
    return coefficient * deviations[term], se, (deviations * units)[term]
