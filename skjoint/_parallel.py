"""Threads within a fit, and whole fits side by side under whichever joblib backend is active."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import TqdmWarning

from skjoint._messages import HeldWarnings, holding_warnings, warn

# Without ipywidgets tqdm warns on import, so that every notebook would begin with a warning.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm


_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, which is process-wide, until the last thread that asked for it is done."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


Out = TypeVar("Out")


def count_threads(n_jobs: int | None) -> int:
    """Return the threads for one fit, on this machine.

    The active joblib backend is not asked: inside a worker it would answer for its whole cluster.
    """
    if not n_jobs:
        return 1
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


def _with_warnings(function: Callable[..., Out], task: tuple[Any, ...]) -> tuple[Out, HeldWarnings]:
    with holding_warnings() as held:
        return function(*task), held


def run_all(
    function: Callable[..., Out],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: bool | None,
    unit: str,
) -> list[Out]:
    """Return the results in order, and give the workers' warnings in the caller's process.

    With ``verbose`` None the bar shows only on a terminal.
    """
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    finished = parallel(delayed(_with_warnings)(function, task) for task in tasks)
    hidden = None if verbose is None else not verbose
    results = list(tqdm(finished, total=len(tasks), unit=unit, disable=hidden))
    for _, held in results:
        for message, category in held:
            warn(message, category)
    return [result for result, _ in results]
