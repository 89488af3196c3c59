"""The private names that released pickles import, kept importable wherever they move.

Estimators and options objects are pickled under public names. Scorers, splitters, test results,
step functions and the cells of nested frames are pickled under the private names below. When one
of them moves, change its right side; the left side never changes.
"""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

TODAY = {
    "_data.nested:make_cell": "_data.nested:make_cell",
    "_design.nested:make_cell": "_data.nested:make_cell",
    "_estimators.comparison:LikelihoodRatioResult": "_estimators.comparison:LikelihoodRatioResult",
    "_prediction.times:_Curve": "_prediction.times:_Curve",
    "metrics._scorers:_WindowScorer": "metrics._scorers:_WindowScorer",
    "model_selection._split:SubjectKFold": "model_selection._split:SubjectKFold",
}


def _find(module: str, name: str) -> Any:
    if f"{module}:{name}" not in TODAY:
        raise AttributeError(f"module 'skjoint.{module}' has no attribute {name!r}")
    return resolve_name(f"skjoint.{TODAY[f'{module}:{name}']}")


def keep_old_paths() -> None:
    """Make each name that has moved importable from its old module, or a stand-in for that."""
    for module in {old.partition(":")[0] for old, new in TODAY.items() if old != new}:
        path = f"skjoint.{module}"
        try:
            __import__(path)
        except ModuleNotFoundError:
            sys.modules[path] = ModuleType(path)
        vars(sys.modules[path])["__getattr__"] = partial(_find, module)
