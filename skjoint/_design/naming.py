"""Markers given by name, and the arguments that are keyed by those names."""

from collections.abc import Mapping
from typing import Any

from skjoint._messages import few, suggest

REQUIRED = object()


def split_names(markers: Any) -> tuple[list[str] | None, Any]:
    """Return the names that ``markers`` gives, if it is a dict, and its formulas."""
    if not isinstance(markers, Mapping):
        return None, [markers] if isinstance(markers, str) else markers
    for name in markers:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The keys of markers are names, which must be text; got {name!r}.")
    return [str(name) for name in markers], list(markers.values())


def in_marker_order(argument: str, value: Any, names: list[str], default: Any = REQUIRED) -> Any:
    """Turn a dict by marker into a list, and leave any other value as it is."""
    if not isinstance(value, Mapping):
        return value
    for key in value:
        if key not in names:
            raise ValueError(
                f"{argument} has the key {key!r}, which is no marker. {suggest(key, names)}"
            )
    absent = [name for name in names if name not in value]
    if absent and default is REQUIRED:
        raise ValueError(
            f"{argument} has no entry for {few(absent)}. Give one for each marker, with None for "
            "a marker that is to have none."
        )
    return [value.get(name, default) for name in names]
