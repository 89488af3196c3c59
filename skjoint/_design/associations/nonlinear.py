"""Freezing the nonlinear functions of an association: their knots, centres and scales."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skjoint._data.frequencies import quantiles
from skjoint._design.associations.base import Signal
from skjoint._design.associations.modifiers import Modified
from skjoint._design.associations.separate import SeparateModel
from skjoint._design.associations.terms import AssociationTerm, NonlinearSignal, suffix_of
from skjoint._design.curves import Probe
from skjoint._design.scaling import root_mean_squares, whitening
from skjoint._formula.factors import Factor
from skjoint._formula.matrix import Design
from skjoint._messages import few, warn
from skjoint._model.nonlinear import Function
from skjoint._typing import Array

_NO_VARIATION = 1e-3  # of a signal's unit
_MOST_DRIFT = 8  # the error of a standard error grows with its square, and is here up to 4%
_FAR = 20  # standard deviations, as a calendar year is from 0 and an age is not


class FrozenSignal(NamedTuple):
    signal: NonlinearSignal
    terms: list[list[AssociationTerm]]  # by entry
    mixing: Array  # as ``Associations.mixing``; the engine's terms are uncorrelated over the visits


def _function(entry: Modified, values: Array, model: SeparateModel) -> tuple[Function, Array]:
    """Return an entry's function, and the map from its outputs to the user's terms."""
    asked = entry.transformation
    if asked is None or asked.spline is None:
        return Function(asked.name, asked.power) if asked else Function("power"), np.eye(1)
    if model.is_stand_in and asked.text.count("knots=") < 2:
        raise ValueError(f"To simulate, give {asked.text} its knots= and Boundary.knots=.")
    factor = Factor.fit(asked.spline, {"value": values}, model.copies)
    knots = np.array(factor.state["ns#0"]["knots"])
    if factor.reduced is not None or not np.diff(knots).all():
        raise ValueError(
            f"The association {asked.text} has an intercept or a repeated knot. The baseline is "
            "its intercept; give it distinct knots, or fewer."
        )
    function = Function("ns", knots=tuple(knots.tolist()))
    own = np.column_stack(function(knots[1:], 0)[0])  # both bases are 0 at the first knot
    return function, np.linalg.solve(own, factor.evaluate({"value": knots[1:]}))


def _names(entry: Modified, signal: Signal, function: Function) -> list[str]:
    numbers = [f"[{k + 1}]" for k in range(function.width)] if function.knots else [""]
    return [f"{signal.name}: {entry.label}{k}{suffix_of(entry.modifier)}" for k in numbers]


def _warn_of_far_origins(name: str, design: Design, columns: Array) -> None:
    """Warn where a curve with no intercept has a level that a small change of slope moves far."""
    deviations = columns.std(axis=0)
    is_far = (deviations > 0) & (np.abs(columns.mean(axis=0)) > _FAR * deviations)
    if is_far.any():
        warn(
            f"An ordinal marker's curve has no intercept, so a function of {name!r} depends on the "
            f"origin of {few(np.array(design.names)[is_far])}, which is far from the data. Centre "
            "that in the marker's formula, as with scale()."
        )


def freeze_signal(
    signal: Signal,
    entries: list[Modified],
    model: SeparateModel,
    n_effects: tuple[int, int],
    probe: Probe,
    places: tuple[int, int],
) -> FrozenSignal:
    """Freeze the entries of one association.

    ``n_effects`` counts the model's fixed and random ones, and ``places`` has the positions of its
    marker and of itself.
    """
    assert signal.fixed is not None
    association = entries[0].association
    name = association.name_term(signal)
    fixed, random = (probe.curves(x, association).surviving for x in (signal.fixed, signal.random))
    values = model.fitted_values(signal, association, probe)
    unit = signal.unit * probe.follow_up**association.time_power
    if not random.survives.any() or np.ptp(values) < _NO_VARIATION * unit:
        raise ValueError(
            f"A function of {name!r} cannot be estimated: it needs random effects by which that "
            "differs between subjects. Give the marker (1 | id), or (1 + time | id) for a slope."
        )
    probe.check_finite(random)
    if not probe.is_smooth and model.drift(signal, association, probe) > _MOST_DRIFT:
        warn(
            f"{name!r} changes far more over time, alike for everyone, than between subjects. A "
            "function of it is hard to tell from the Cox baseline, and its standard errors may be "
            "too small. Use 'average', or subtract a usual value from the marker."
        )
    functions, bases = zip(*(_function(one, values, model) for one in entries), strict=True)
    of_x = model.marker.mean.fixed_scaling @ np.eye(n_effects[0])[model.place.mean]
    of_z = signal.scaling @ np.eye(n_effects[1])[signal.effects]
    frozen = NonlinearSignal(
        name,
        fixed,
        random,
        of_x * fixed.survives[:, None],
        of_z * random.survives[:, None],
        list(functions),
        [one.modifier for one in entries],
        block_diag(*bases),
        quantiles(values, [0.01, 0.5, 0.99], model.copies),
    )

    at_visits = model.visit_times(association, probe)
    if model.place.family.has_thresholds and any(one.name != "power" for one in functions):
        _warn_of_far_origins(name, signal.fixed, probe.at(fixed, *at_visits)[:, 0])
    columns = np.hstack([probe.at(one, *at_visits)[:, 0] for one in frozen.multipliers])
    columns = columns * frozen.terms_at(values)
    centres = np.average(columns, 0, model.copies)
    sizes, columns = root_mean_squares(columns), columns - centres
    if model.copies is not None:
        columns *= np.sqrt(model.copies / model.copies.mean())[:, None]
    names = [_names(one, signal, f) for one, f in zip(entries, functions, strict=True)]
    mixing = whitening(columns, [text for own in names for text in own], "association", sizes)
    units = root_mean_squares(columns)
    scales = iter(zip(units.tolist(), centres.tolist(), strict=True))
    terms = [
        [
            AssociationTerm(
                text, places[0], False, association.label, size, None, one.modifier, places[1], mean
            )
            for text, (size, mean) in zip(own, scales, strict=False)
        ]
        for one, own in zip(entries, names, strict=True)
    ]
    return FrozenSignal(frozen, terms, units[:, None] * mixing)
