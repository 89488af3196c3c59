"""An association's whole coefficient, at given values of what multiplies it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import Column, read_labels
from skjoint._design.associations.builder import AssociationTerm
from skjoint._design.specification import Specification
from skjoint._messages import few, suggest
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


def association_contrasts(
    specification: Specification, process: int, grid: pd.DataFrame
) -> dict[str, Array]:
    """Return the (grid, terms) weights that sum each association's coefficients, by its name."""
    schema, terms = specification.schema, specification.associations.of(process)
    data: dict[str, Column] = {
        name: grid[name].to_numpy()
        if schema.kinds[name] == "numbers"
        else read_labels(name, grid[name], schema.orders.get(name))
        for name in grid
    }
    contrasts = {term.plain_name: np.zeros((len(grid), len(terms))) for term in terms}
    for position, term in enumerate(terms):
        contrasts[term.plain_name][:, position] = _multiplier(term, data, len(grid))
    return contrasts
