"""The pickling of estimators and options objects, with their records as plain values."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from pkgutil import resolve_name
from typing import Any

from skjoint._storage.migrations import migrate
from skjoint._storage.schema import FORMAT, KIND, RECORDS
from skjoint._version import __version__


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


def _is_ours(kind: type[Any]) -> bool:
    return kind.__module__.partition(".")[0] == "skjoint"


def _default_arguments(kind: type[Any]) -> dict[str, Any]:
    """Return the defaults of skjoint's own constructors, which a user's subclass may hide."""
    return {
        name: parameter.default
        for parent in reversed(kind.__mro__)
        if _is_ours(parent) and "__init__" in vars(parent)
        for name, parameter in signature(vars(parent)["__init__"]).parameters.items()
        if parameter.default is not parameter.empty
    }


class Stored:
    """Pickles in the versioned format. It goes before ``BaseEstimator`` among a class's bases.

    Attributes that are records of the schema are stored as plain values, and the others as they
    are. An object stored before its constructor gained an argument takes that argument's default.
    """

    def __getstate__(self) -> dict[str, Any]:
        attributes, records = {}, {}
        for name, value in vars(self).items():
            if type(value) in record_names():
                records[name] = to_plain(value)
            else:
                attributes[name] = value
        stamps = {"skjoint_format": FORMAT, "skjoint_version": __version__}
        return stamps | {"attributes": attributes, "records": records}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate(state)
        defaults = _default_arguments(type(self))
        # A subclass may give an argument as a class attribute, which a default must not hide.
        given = {name for kind in type(self).__mro__ if not _is_ours(kind) for name in vars(kind)}
        vars(self).update({name: value for name, value in defaults.items() if name not in given})
        vars(self).update(state["attributes"] | from_plain(state["records"]))
