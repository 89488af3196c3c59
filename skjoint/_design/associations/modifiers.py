"""Freezing the covariates and functions of time that multiply associations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.frequencies import quantiles
from skjoint._design.associations.base import Association
from skjoint._design.associations.formula import RequestedTerm
from skjoint._design.associations.transformations import Transformation
from skjoint._design.curves import Curves, Probe
from skjoint._design.scaling import whitening
from skjoint._formula.parser import MixedFormula

_FEW_VALUES = 5
_N_TIMES = 50


class Modified(NamedTuple):
    """An association, the one column that multiplies it, if any, and any function of it."""

    association: Association
    modifier: Curves | None
    transformation: Transformation | None = None

    @property
    def label(self) -> str:
        return self.transformation.text if self.transformation else self.association.label


def expand_modifiers(
    requested: Sequence[RequestedTerm], freeze: Callable[[MixedFormula], Curves]
) -> list[Modified]:
    """Give each column of each term's modifier an entry, in the order written.

    One association's modifiers are coded together, and the plain association is their intercept.
    So ``value + value:sex`` gives a contrast, and ``value:sex`` a coefficient for each sex. A
    spline of the value holds the plain one.
    """
    entries = []
    for term in requested:
        if not term.modifier.factors:
            entries.append(Modified(term.association, None, term.transformation))
            continue
        together = [
            replace(other.modifier, is_absorbed=other is not term)
            for other in requested
            if other.quantity == term.quantity or other.holds(term)
        ]
        together.sort(key=lambda modifier: len(modifier.factors))
        whole = freeze(MixedFormula("", None, together, [], None))
        for column in range(len(whole.centre)):
            design = whole.design.select([column])
            one = replace(whole, design=design, centre=np.zeros(1), transform=np.eye(1))
            entries.append(Modified(term.association, one, term.transformation))
    return entries


def check_modifiers(entries: list[Modified], marker: str, probe: Probe) -> None:
    """Refuse an association's modifiers if one is constant, or follows from the others."""
    plain = [one._replace(modifier=None) for one in entries]
    for entry in dict.fromkeys(
        bare for bare, one in zip(plain, entries, strict=True) if one.modifier
    ):
        own = [one.modifier for bare, one in zip(plain, entries, strict=True) if bare == entry]
        own.sort(key=lambda modifier: modifier is not None)
        values = [probe.sample(one) if one else np.ones((len(probe.stratum), 1)) for one in own]
        names = [one.design.names[0] if one else "Intercept" for one in own]
        whitening(np.hstack(values), names, f"what multiplies '{marker}: {entry.label}'")


def usual_values(modifiers: list[Curves], probe: Probe) -> dict[str, list[Any]]:
    """Choose where hazard ratios are shown by default: at each of a few values, or at quartiles."""
    values: dict[str, list[Any]] = {}
    for name in dict.fromkeys(name for one in modifiers for name in one.design.variables):
        if name == probe.time_col:
            times = np.linspace(probe.times[0], probe.times[-1], _N_TIMES)
            values[name] = np.unique(times).tolist()
            continue
        column = probe.visits.columns[name][probe.rows]
        if isinstance(column, pd.Categorical):
            values[name] = column.remove_unused_categories().categories.tolist()
            continue
        is_label = any(
            factor.levels and factor.expression.columns == [name]
            for one in modifiers
            for factor in one.design.factors
            if len(factor.levels or []) == len(np.unique(column))
        )
        if not is_label and len(np.unique(column)) > _FEW_VALUES:
            column = quantiles(column, [0.25, 0.5, 0.75], probe.copies)
        values[name] = np.unique(column).tolist()
    return values
