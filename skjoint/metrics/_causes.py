"""Causes by name, where there is no fitted model to know the names."""

from collections.abc import Mapping, Sequence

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


def cause_code(cause: int | str, cause_names: CauseNames) -> int:
    """Return the code of a cause that is given by its code or by its name."""
    if not isinstance(cause, str):
        return cause
    codes = {name: code for code, name in names_by_code(cause_names).items()}
    if not codes:
        raise ValueError(
            f"cause is {cause!r}, but y holds only codes. Pass the model's cause_names= as well, "
            "or give the code."
        )
    if cause not in codes:
        raise ValueError(f"Unknown cause {cause!r}. {suggest(cause, codes)}")
    return codes[cause]
