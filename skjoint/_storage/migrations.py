"""The steps from each format to the next.

A step edits the plain state in place. It spells out its values and uses no class of today's, so
that it stays right whatever changes later. The step to a released format never changes.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from skjoint._storage.format1 import read_format_1
from skjoint._storage.schema import FORMAT, KIND

State = dict[str, Any]


def _walk(value: Any) -> Iterator[dict[str, Any]]:
    if type(value) is dict:
        yield value
        value = list(value.values())
    if type(value) in (list, tuple):
        for item in value:
            yield from _walk(item)


def each(state: State, kind: str) -> list[dict[str, Any]]:
    """Return the state's records of one kind, to be edited in place."""
    return [found for found in _walk(state["records"]) if found.get(KIND) == kind]


def add(state: State, kind: str, **fields: Any) -> None:
    """Give every record of one kind these new fields."""
    for found in each(state, kind):
        found.update(deepcopy(fields))


def _give_each_cause_its_slots(fit: dict[str, Any]) -> None:
    """Format 1 held jumps as (strata and times, causes), with zeros where a cause had no event."""
    table, parameters = fit["events"], fit["parameters"]
    cause, row = np.nonzero(table["counts"].T)
    slots = {
        KIND: "Slots",
        "times": table["times"],
        "process": cause,
        "stratum": table["stratum"][row],
        "time_index": table["time_index"][row],
        "n_processes": table["counts"].shape[1],
        "n_strata": len(fit["specification"]["strata"]["follow_up"]),
    }
    events = {"slots": slots, "counts": table["counts"][row, cause]}
    fit["events"], fit["baseline"] = {KIND: "EventCounts"} | events, {KIND: "Breslow"} | events
    parameters["baseline"] = np.log(parameters.pop("jumps")[row, cause])
    if fit["baseline_slopes"] is not None:
        fit["baseline_slopes"] = fit["baseline_slopes"][row, cause]


def _make_each_cause_a_process(specification: dict[str, Any]) -> None:
    names, associations = specification["cause_names"], specification["associations"]
    specification["formula_of_process"] = specification.pop("formula_of_cause")
    specification["processes"] = {
        KIND: "Processes",
        "names": list(names),
        "states": [],
        "cause": np.arange(1, len(names) + 1),
        "origin": np.full(len(names), -1),
        "target": np.full(len(names), -1),
    }
    associations["in_process"] = np.ones((len(names), len(associations["terms"])), dtype=bool)


def _to_format_2(state: State) -> None:
    for fit in each(state, "Fit"):
        _give_each_cause_its_slots(fit)
    add(state, "Fit", fingerprints=None, robust_ratios=None, weights=(1.0, 1.0))
    add(state, "Fit", on_boundary=None)

    for specification in each(state, "Specification"):
        _make_each_cause_a_process(specification)
    add(state, "Specification", ranges=[], smooth=None, truncation="entrants")
    add(state, "Response", known=None)
    add(state, "Curves", shift=None, modifier=None)
    add(state, "AssociationTerm", modifier=None)
    add(state, "Associations", modifier_values={})
    add(state, "Strata", quotes=False)

    add(state, "Design", groups=None)
    add(state, "Predictor", centring=None)
    add(state, "Response", label=None)

    add(state, "Schema", orders={}, entry_col=None, recurrent=None, state_col=None)


def _to_format_3(state: State) -> None:
    add(state, "Fit", first_time=None, with_weightless=None, jump_noise=None)
    add(state, "Fit", n_clusters=None, penalty=None, n_saved=0.0, recalibration=None)
    for fit in each(state, "Fit"):
        fit["n_subjects"] = len(fit["subjects"]["ids"])
    add(state, "Specification", deviations=None, spreads=None)
    add(state, "Associations", nonlinear=[])
    add(state, "AssociationTerm", nonlinear=None, centre=0.0, spread=None)
    add(state, "SplineBasis", degree=3)
    add(state, "Schema", companions={})
    for predictor in each(state, "Predictor"):
        predictor["random_scaling"] = np.diag(predictor.pop("random_scales"))
    for associations in each(state, "Associations"):
        associations["mixing"] = np.eye(len(associations["terms"]))


_STEP_TO = {2: _to_format_2, 3: _to_format_3}


def migrate(state: State) -> State:
    """Bring a state of any earlier format up to ``FORMAT``."""
    found = state.get("skjoint_format", 1)
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"This model was stored in format {found!r}, and this skjoint reads formats up to "
            f"{FORMAT}. It comes from a newer version: upgrade skjoint to "
            f"{state.get('skjoint_version', 'the latest')} to load it."
        )
    if found == 1:
        state = read_format_1(state)
    for target in range(found + 1, FORMAT + 1):
        _STEP_TO[target](state)
    return state
