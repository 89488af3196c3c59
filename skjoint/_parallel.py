"""Running whole fits side by side, under whichever joblib backend is active."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

Out = TypeVar("Out")


def run_all(
    function: Callable[..., Out],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: bool | None,
    unit: str,
) -> list[Out]:
    """Return the results in order. With ``verbose`` None the bar shows only on a terminal."""
    results = Parallel(n_jobs, return_as="generator")(delayed(function)(*task) for task in tasks)
    hidden = None if verbose is None else not verbose
    return list(tqdm(results, total=len(tasks), unit=unit, disable=hidden))
