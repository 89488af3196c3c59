"""Rescaling or shifting a marker, a covariate or the clock does only that to the result.

A call's ``unit`` says what becomes of its answer. None leaves it as it is. ``"time"``,
``"duration"`` and ``"marker"`` convert it. Under ``"by column"`` each column has some unit of its
own, as a figure's coordinates do. Under ``"mixed"`` each entry has, and it is not compared.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tests.conformance.calls import CALLS, calls_for
from tests.conformance.cases import Fitted
from tests.conformance.laws.comparing import disagreements_of_fits
from tests.conformance.options import holds
from tests.conformance.studies import Unit

MARKER_HAS_UNITS = {"family": ["gaussian", "student"], "shape": [None, "square", "spline"]}
CLOCK_IS_FIXED = {"link": ["area"], "shape": ["expit"]}  # whose argument has the clock's unit
# An area adds up a marker's level, and a modifier multiplies it.
MARKER_HAS_NO_ORIGIN = MARKER_HAS_UNITS | {
    "link": ["latent", "shared", "value", "average"],
    "modifier": [None],
}
READS_NO_LEVEL = MARKER_HAS_NO_ORIGIN | {"family": ["ordinal"], "shape": [None, "square"]}
# Otherwise time 0 is where risk, a Weibull hazard or a marker's past starts, or where its
# random effects are independent.
CLOCK_HAS_NO_ORIGIN = {
    "entry_col": ["entry"],
    "truncation": ["entrants"],
    "baseline": ["cox", "piecewise", "spline"],
    "link": ["latent", "shared", "value"],
    "memory": [False],
    "random": ["(1 | id)", "(1 + time | id)", None],
}


def _in_units(study, clock, marker, covariate):
    def converted(frame):
        units = dict.fromkeys(["time", "entry", "left"], clock)
        units |= dict.fromkeys(["age", "dose"], covariate)
        units |= {"y": marker, "limit": marker, "known": Unit(marker.scale)}
        return frame.assign(**{k: unit.to(frame[k]) for k, unit in units.items() if k in frame})

    visits = converted(study.visits)
    subjects = converted(study.subjects)
    return replace(
        study, visits=visits, subjects=subjects, clock=clock, marker=marker, covariate=covariate
    )


def _aligned(entries, expected):
    """Change a column's scale and origin to those that bring it nearest to another."""
    if entries.keys() != expected.keys():
        return entries
    found, wanted = (np.array([one[at] for at in entries], float) for one in (entries, expected))
    known = np.isfinite(found + wanted)
    if not known.any():
        return entries
    found = found - found[known].mean()
    size = found[known].std()
    return dict(
        zip(entries, found * wanted[known].std() / (size or 1) + wanted[known].mean(), strict=True)
    )


def _converted(study, name, found, expected):
    """Return an answer in the original units."""
    unit = CALLS[name].unit
    if unit == "by column":
        return {column: _aligned(own, expected.get(column, {})) for column, own in found.items()}
    back = {
        None: lambda labels, value: value,
        "time": lambda labels, value: study.clock.back(value),
        "duration": lambda labels, value: value / study.clock.scale,
        "marker": lambda labels, value: study.marker.back(value) if "y" in labels else value,
    }[unit]
    return {k: {at: back(at, value) for at, value in own.items()} for k, own in found.items()}


def _compare(law, fitted, study):
    other = Fitted.to(fitted.case, study)
    names = [name for name in calls_for(fitted) if CALLS[name].unit != "mixed"]
    return disagreements_of_fits(law, fitted, other, names, convert=partial(_converted, study))


def units(fitted):
    marker = Unit(1000) if holds(MARKER_HAS_UNITS, fitted.case) else Unit()
    clock = Unit() if holds(CLOCK_IS_FIXED, fitted.case) else Unit(365.25)
    return _compare("units", fitted, _in_units(fitted.study, clock, marker, Unit(0.01)))


def origins(fitted):
    clock = Unit(shift=85) if holds(CLOCK_HAS_NO_ORIGIN, fitted.case) else Unit()
    marker = Unit(shift=140) if holds(MARKER_HAS_NO_ORIGIN, fitted.case) else Unit()
    # An ordinal marker's curve has no intercept, so the covariates' origins set its level.
    has_origin = fitted.case["family"] == "ordinal" and not holds(READS_NO_LEVEL, fitted.case)
    covariate = Unit() if has_origin else Unit(shift=2000)
    return _compare("origins", fitted, _in_units(fitted.study, clock, marker, covariate))
