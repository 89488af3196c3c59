"""The stored form of an estimator: a versioned dict of plain Python and NumPy values.

A dataclass is stored as a dict of its fields, so renaming or adding a field of anything that
``Fit`` holds changes the format. Raise ``FORMAT`` then, and convert older states in ``restore``.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from skjoint._fitting.methods import METHODS, Method
from skjoint._fitting.result import Fit

FORMAT = 1

_hints = cache(get_type_hints)


def _to_plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _to_plain(getattr(value, field.name)) for field in fields(value)}
    return [_to_plain(item) for item in value] if isinstance(value, list) else value


def _from_plain(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if get_origin(kind) in (Union, UnionType):
        return _from_plain(get_args(kind)[0], value)
    if get_origin(kind) is list:
        return [_from_plain(get_args(kind)[0], item) for item in value]
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _hints(kind)
        return kind(**{name: _from_plain(hints[name], field) for name, field in value.items()})
    return value


def store(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the state for an estimator's ``__dict__``."""
    attributes = dict(attributes)
    fit, method, options = attributes.pop("_fit", None), attributes["method"], None
    if isinstance(method, Method):
        attributes["method"], options = method._name, method.get_params()
    return {
        "skjoint_format": FORMAT,
        "attributes": attributes,
        "method_options": options,
        "fit": _to_plain(fit),
    }


def restore(state: dict[str, Any]) -> dict[str, Any]:
    """Return the ``__dict__`` for a state."""
    found = state.get("skjoint_format")
    if found != FORMAT:
        raise ValueError(
            f"This model was stored in format {found!r}, and this skjoint reads formats up to "
            f"{FORMAT}. It comes from a newer version: upgrade skjoint to load it."
        )
    attributes = dict(state["attributes"])
    if state["method_options"] is not None:
        attributes["method"] = METHODS[attributes["method"]](**state["method_options"])
    if state["fit"] is not None:
        attributes["_fit"] = _from_plain(Fit, state["fit"])
    return attributes
