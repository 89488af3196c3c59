"""Records to and from plain Python and NumPy values, as the schema lays them out."""

from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import Any

from skjoint._storage.schema import KIND, RECORDS


@cache
def record_names() -> dict[type, str]:
    """Return the stored name of each class in the schema."""
    return {resolve_name(f"skjoint.{path}"): name for name, (path, _) in RECORDS.items()}


def _map_items(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to the items of a dict, list or tuple, and leave anything else alone."""
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value


def to_plain(value: Any) -> Any:
    """Replace each record by a dict of its name and its fields."""
    kind = type(value)
    if name := record_names().get(kind):
        fields = RECORDS[name][1].split()
        return {KIND: name} | {field: to_plain(getattr(value, field)) for field in fields}
    if kind.__module__.startswith("skjoint._"):
        # Pickle would name its private module, which could then never move.
        raise TypeError(f"Add {kind.__name__} to RECORDS in skjoint/_storage/schema.py.")
    return _map_items(to_plain, value)


def from_plain(value: Any) -> Any:
    """Undo ``to_plain``."""
    value = _map_items(from_plain, value)
    if type(value) is not dict or KIND not in value:
        return value
    name = value.pop(KIND)
    path, fields = RECORDS[name]
    # A class's default must not stand in for a forgotten migration.
    if differing := set(fields.split()) ^ set(value):
        raise ValueError(
            f"The stored {name} and this skjoint's schema differ in {sorted(differing)}. Refit a "
            "model from a development version; otherwise _storage/migrations.py lacks a step."
        )
    return resolve_name(f"skjoint.{path}")(**value)
