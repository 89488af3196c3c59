"""The pickling of estimators and options objects."""

from inspect import signature
from typing import Any

from skjoint._storage.migrations import migrate
from skjoint._storage.records import from_plain, record_names, to_plain
from skjoint._storage.schema import FORMAT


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
        return {"skjoint_format": FORMAT, "attributes": attributes, "records": records}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate(state)
        defaults = _default_arguments(type(self))
        # A subclass may give an argument as a class attribute, which a default must not hide.
        given = {name for kind in type(self).__mro__ if not _is_ours(kind) for name in vars(kind)}
        vars(self).update({name: value for name, value in defaults.items() if name not in given})
        vars(self).update(state["attributes"] | from_plain(state["records"]))
