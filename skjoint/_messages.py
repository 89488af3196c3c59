"""Pieces of error messages and warnings."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataWarning(UserWarning):
    """Data that can be used as they are, but that often come from a mistake.

    One filter silences them all: ``warnings.simplefilter("ignore", skjoint.DataWarning)``.
    """


def few(values: Iterable[Any], limit: int = 5) -> str:
    """List the first few distinct values."""
    distinct = dict.fromkeys(v.item() if isinstance(v, np.generic) else v for v in values)
    shown = ", ".join(repr(value)[:60] for value in islice(distinct, limit))
    return shown + (f" and {len(distinct) - limit} more" if len(distinct) > limit else "")


def subjects(ids: Iterable[Any]) -> str:
    """Name a few subjects."""
    ids = list(dict.fromkeys(ids))
    return f"subject {few(ids)}" if len(ids) == 1 else f"subjects {few(ids)}"


def suggest(name: Any, valid: Iterable[Any]) -> str:
    """Point to the valid names that are nearest to a wrong one."""
    valid = list(valid)
    folded = {str(option).strip().casefold(): option for option in valid}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    return f"Choose from {few(valid, 12)}."


def check_choice(argument: str, value: Any, valid: Collection[Any]) -> None:
    """Refuse a value that is not one of a few."""
    if not (value is None or isinstance(value, str)) or value not in valid:
        raise ValueError(f"Unknown {argument} {value!r}. {suggest(value, valid)}")


def check_number(
    argument: str, value: Any, low: float, high: float = np.inf, *, whole: bool = False
) -> None:
    """Refuse a value that is not a number in a closed range."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{argument} must be a {'whole ' * whole}number, {limits}; got {value!r}.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
