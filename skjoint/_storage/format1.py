"""The layout of format 1, whose records were dicts known only by their place. It is frozen."""

from pkgutil import resolve_name
from typing import Any

from skjoint._storage.schema import KIND

# The fields that hold a record, or a list of records, and its kind.
_PARTS = {
    "Fit": {
        "specification": "Specification",
        "parameters": "Parameters",
        "events": "EventTable",
        "history": "History",
        "subjects": "Subjects",
    },
    "Specification": {
        "schema": "Schema",
        "markers": "Marker",
        "covariates": "Curves",
        "associations": "Associations",
        "strata": "Strata",
    },
    "Marker": {"response": "Response", "mean": "Predictor", "dispersion": "Predictor"},
    "Response": {"expression": "Expression"},
    "Predictor": {"fixed": "Design", "random": "Design"},
    "Design": {"factors": "Factor"},
    "Factor": {"expression": "Expression"},
    "Curves": {"design": "Design"},
    "Associations": {"terms": "AssociationTerm", "random_curves": "Curves"},
    "AssociationTerm": {"fixed": "Curves"},
}
_METHODS = {"auto": "AdaptiveQuadrature", "laplace": "Laplace", "mcem": "MonteCarloEM"}


def _named(kind: str, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, list):
        return [_named(kind, item) for item in value]
    parts = {field: _named(part, value[field]) for field, part in _PARTS.get(kind, {}).items()}
    return {KIND: kind} | value | parts


def read_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Lay out a state as later formats do: attributes, and records that give their names."""
    if "skjoint_format" not in state:  # an options object, which stored its bare attributes
        return {"skjoint_format": 1, "attributes": dict(state), "records": {}}
    attributes, options = dict(state["attributes"]), state["method_options"]
    if options is not None:
        attributes["method"] = resolve_name(f"skjoint:{_METHODS[attributes['method']]}")(**options)
    records = {} if state["fit"] is None else {"_fit": _named("Fit", state["fit"])}
    return {"skjoint_format": 1, "attributes": attributes, "records": records}
