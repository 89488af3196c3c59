"""Pieces of error messages and warnings."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any

import numpy as np

# Packages whose code can stand between the user's line and a warning.
_GO_BETWEENS = {
    *("skjoint", "sklearn", "sksurv", "formulaic", "pandas", "joblib", "distributed", "tqdm"),
    *("concurrent", "contextlib", "functools", "multiprocessing", "runpy", "threading"),
}

HeldWarnings = list[tuple[str, type[Warning]]]
_held: ContextVar[HeldWarnings | None] = ContextVar("held_warnings", default=None)


class DataWarning(UserWarning):
    """Data that can be used as they are, but that often come from a mistake.

    One filter silences them all: ``warnings.simplefilter("ignore", skjoint.DataWarning)``.

    Examples
    --------
    >>> import warnings
    >>> from skjoint import DataWarning, MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)  # stop instead of warning
    ...     model = MultivariateJointModel("albumin ~ time + (1 | id)").fit(*load_pbc())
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


@contextmanager
def holding_warnings() -> Iterator[HeldWarnings]:
    """Collect what ``warn`` is given in this thread, for a worker to hand to its caller."""
    held: HeldWarnings = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def _package(frame: FrameType) -> str:
    module = frame.f_globals.get("__package__") or frame.f_globals.get("__name__", "")
    return str(module).partition(".")[0]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the caller's own line."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and _package(frame) in _GO_BETWEENS:
        frame = frame.f_back
        level = level + 1
    # The stack of a worker that scikit-learn started holds no line of the user's.
    warnings.warn(message, category, stacklevel=2 if _package(frame) in _GO_BETWEENS else level)
