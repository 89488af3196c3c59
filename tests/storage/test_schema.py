"""The schema and the classes agree."""

from dataclasses import fields, is_dataclass
from typing import get_args, get_type_hints

import pytest

from skjoint._storage.schema import RECORDS
from skjoint._storage.stored import from_plain, record_names, to_plain


@pytest.mark.parametrize(("kind", "name"), record_names().items(), ids=list(RECORDS))
def test_a_class_has_the_fields_of_its_record(kind, name):
    own = {field.name for field in fields(kind)} if is_dataclass(kind) else set(kind._fields)
    differing = own ^ set(RECORDS[name][1].split())
    assert not differing, (
        f"{kind.__name__} and the schema differ in {sorted(differing)}. Edit RECORDS[{name!r}] in "
        "skjoint/_storage/schema.py, and convert older models in the last step of migrations.py, "
        f"as in add(state, {name!r}, field=value). If the format is released, raise FORMAT first."
    )


def named_by(hint):
    """The classes that a field may hold, with their subclasses."""
    for argument in get_args(hint):
        yield from named_by(argument)
    if isinstance(hint, type) and hint.__module__.startswith("skjoint._"):
        if children := hint.__subclasses__():
            for child in children:
                yield from named_by(child)
        else:
            yield hint


def test_whatever_a_record_may_hold_is_a_record():
    hints = [hint for kind in record_names() for hint in get_type_hints(kind).values()]
    missing = {kind.__name__ for hint in hints for kind in named_by(hint)} - {
        kind.__name__ for kind in record_names()
    }
    assert not missing, f"Add {sorted(missing)} to RECORDS in skjoint/_storage/schema.py."


def test_a_forgotten_record_or_migration_is_refused(model):
    with pytest.raises(TypeError, match="Add Labels to RECORDS"):
        to_plain([model._fit.labels])
    plain = to_plain(model._fit)
    del plain["robust_ratios"]
    with pytest.raises(ValueError, match=r"differ in \['robust_ratios'\].*migrations.py"):
        from_plain(plain)
