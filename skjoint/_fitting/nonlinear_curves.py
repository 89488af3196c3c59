"""A fit's nonlinear associations as curves: the log hazard against the signal."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._design.associations.terms import NonlinearSignal
from skjoint._fitting.association_effects import modifier_grid, multipliers
from skjoint._fitting.result import Fit
from skjoint._messages import few, warn
from skjoint._typing import Array

_EXPLOSIVE = np.log(1000)  # a factor on the hazard, beyond that of a straight line


class FittedCurve(NamedTuple):
    """One signal in one process's hazard."""

    process: str
    signal: NonlinearSignal
    marker: int
    rows: Array  # of its terms in the summary
    grid: pd.DataFrame  # values of the columns that multiply associations
    multipliers: Array  # (grid, terms)

    def contrasts(self, values: Array, reference: float) -> Array:
        """Return the (grid, values, terms) weights that give log hazard ratios."""
        rises = self.signal.terms_at(values) - self.signal.terms_at(np.array([reference]))
        rises[values == reference] = 0  # or rounding over rounding would give a p-value
        return np.asarray(self.multipliers[:, None] * rises)


def fitted_curves(fit: Fit, at: Mapping[str, Any] | None = None) -> Iterator[FittedCurve]:
    specification, associations = fit.specification, fit.specification.associations
    if not associations.nonlinear:
        return
    grid, outcomes = modifier_grid(specification, at or {}), fit.labels.index.droplevel("term")
    for position, process in enumerate(specification.processes.names):
        rows = np.flatnonzero(outcomes.isin([("association", process)]))
        terms, weights = associations.of(position), multipliers(specification, position, grid)
        for place, signal in enumerate(associations.nonlinear):
            if own := [k for k, term in enumerate(terms) if term.nonlinear == place]:
                marker = terms[own[0]].marker
                yield FittedCurve(process, signal, marker, rows[own], grid, weights[:, own])


def departures_from_a_line(signal: NonlinearSignal) -> Array | None:
    """Return (k, terms) contrasts that are zero just when the curve is a straight line.

    They are None if its terms cannot make a line, as ``expit(value)`` alone cannot.
    """
    knots = [knot for function in signal.functions for knot in function.knots]
    ends = np.union1d(signal.usual, knots)
    values = np.interp(np.linspace(0, len(ends) - 1, 20 * len(ends)), range(len(ends)), ends)
    basis, line = signal.terms_at(values), np.column_stack([values**0, values - values.mean()])
    rest = basis - line @ np.linalg.lstsq(line, basis)[0]
    scales = basis.std(axis=0)
    widths = [function.width for function in signal.functions]
    modifiers = np.repeat([one.design.names[0] if one else "" for one in signal.modifiers], widths)
    contrasts, has_line = [], False
    for modifier in np.unique(modifiers):
        own = modifiers == modifier
        _, sizes, axes = np.linalg.svd(rest[:, own] / scales[own], full_matrices=False)
        is_curved = sizes > 1e-9 * np.sqrt(len(values))
        has_line |= not is_curved.all()
        contrasts.append(axes[is_curved] * scales[own] @ np.eye(len(own))[own])
    return np.vstack(contrasts) if has_line else None


def warn_of_steep_tails(fit: Fit) -> None:
    """Warn of a power or ``exp()`` that explodes as far past the usual values as they reach."""
    for curve in fitted_curves(fit):
        if not any(function.outgrows_a_line for function in curve.signal.functions):
            continue
        low, middle, high = curve.signal.usual
        coefficients = fit.labels.to_user(fit.vector)[curve.rows]
        for edge in high, low:
            reach = edge - middle
            near, far = (curve.contrasts(edge + reach * np.array([1e-4, 1]), edge) @ coefficients).T
            if (excess := np.abs(far - near / 1e-4).max()) > _EXPLOSIVE:
                warn(
                    f"The association of {curve.signal.name!r} with {curve.process} explodes in "
                    f"the tails. Its fitted values lie between {low:.3g} and {high:.3g}, and at "
                    f"{edge + reach:.3g} the log hazard is already {excess:.3g} from a straight "
                    "line. Risks for subjects or times that reach such values mean little. Use "
                    "ns(), which is linear beyond its boundary knots."
                )
                break


def warn_of_partial_ratios(fit: Fit) -> None:
    """Warn that one of a curve's terms cannot rise while the others stay."""
    names = [
        signal.name
        for signal in fit.specification.associations.nonlinear
        if sum(function.width for function in set(signal.functions)) > 1
    ]
    if names:
        warn(
            f"The terms of {few(names)} form a curve, so the ratio of one term is not that for a "
            "rise in the marker. Use hazard_ratio_curve."
        )
