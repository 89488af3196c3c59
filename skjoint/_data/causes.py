"""The names of the causes, and finding one by its name or its code."""

from collections.abc import Mapping, Sequence
from typing import Any

from skjoint._messages import suggest

CauseNames = Sequence[str] | Mapping[int, str] | None


def names_by_code(cause_names: CauseNames) -> dict[int, str]:
    """Read ``cause_names`` as the estimators take it: a list, or a dict from code to name."""
    if cause_names is None:
        return {}
    if isinstance(cause_names, Mapping):
        return {code: str(name) for code, name in cause_names.items()}
    names = [cause_names] if isinstance(cause_names, str) else cause_names
    return dict(enumerate(map(str, names), start=1))


def name_causes(cause_names: Any, n_causes: int) -> list[str]:
    """Check the names given to the causes, or make some up."""
    codes = range(1, n_causes + 1)
    names = cause_names
    if names is None:
        return default_cause_names(n_causes)
    if not n_causes and len(names):
        raise ValueError("y has no events, so cause_names has nothing to name. Leave it out.")
    if isinstance(names, Mapping):
        names = [names.get(code) for code in codes] if len(names) == n_causes else []
    names = [names] if isinstance(names, str) else list(names)
    is_text = [isinstance(name, str) for name in names]
    if len(set(names)) != len(names) or is_text != [True] * n_causes:
        raise ValueError(
            f"cause_names must give a distinct name to each of the {n_causes} causes in y, as "
            f"a list or as a dict from code to name; got {cause_names!r}."
        )
    return [str(name) for name in names]  # NumPy's strings become plain ones


def default_cause_names(n_causes: int) -> list[str]:
    return ["event"] if n_causes == 1 else [f"cause {code + 1}" for code in range(n_causes)]


def cause_code(cause: Any, cause_names: CauseNames, *, are_all: bool = False) -> int:
    """Return the code of a cause that is given by its code or by its name.

    A metric may be told of some names or none, so any code passes unless these ``are_all``.
    """
    if not (are_all or isinstance(cause, str)):
        return cause
    names = names_by_code(cause_names)
    if not names and are_all:
        raise ValueError(
            "The model has no terminal event, and so no cause. Use predict_expected_events or "
            "predict_state_probabilities, or predict and score for the next event of any kind."
        )
    if not names:
        raise ValueError(
            f"cause is {cause!r}, but y holds only codes. Pass the model's cause_names= as well, "
            "or give the code."
        )
    valid = [*names] * are_all + [*names.values()]
    if isinstance(cause, (list, tuple)) or cause not in valid:
        hint = " Names come from cause_names=." if are_all and isinstance(cause, str) else ""
        raise ValueError(f"Unknown cause {cause!r}. {suggest(cause, valid)}{hint}")
    return [*names][valid.index(cause) % len(names)]
