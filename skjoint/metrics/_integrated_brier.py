"""The Brier score, averaged over horizons."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from skjoint._concordance import undefined
from skjoint._data.columns import check_not_dates
from skjoint._messages import few
from skjoint._typing import Array
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window, check_window


def _read_times(times: ArrayLike, landmark: float) -> Array:
    check_not_dates("times", times)
    grid = np.asarray(times, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise ValueError(
            f"times must be two or more finite, increasing times; got {few(grid.ravel())}. For a "
            "single horizon, use brier_score."
        )
    check_window(landmark, grid[-1])
    if grid[0] < landmark:
        raise ValueError(
            f"times starts at {grid[0]:g}, before the landmark ({landmark:g}). Give times on the "
            "study's clock, from the landmark on."
        )
    return grid


def integrated_brier_score(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    times: ArrayLike,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    r"""Return the mean of :func:`brier_score` over horizons, by the trapezoidal rule.

    .. math:: \frac{1}{u_K - u_1} \int_{u_1}^{u_K} \mathrm{BS}(u) \, du

    Parameters
    ----------
    y, landmark, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.
    risk : array-like of shape (n_subjects, n_times)
        The predicted probability of the cause between the landmark and each time. Unlike
        scikit-survival's function, this takes risks and not survival probabilities.
    times : array-like of shape (n_times,)
        Two or more increasing horizons :math:`u_1, \ldots, u_K`. The first may be the landmark,
        where every risk should be 0.

    Returns
    -------
    float
        Lower is better. NaN, with a warning, if no one is at risk.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import integrated_brier_score
    >>> y = make_target([1, 1, 0, 0], [2, 4, 6, 7])
    >>> risk = [[0.6, 0.9], [0.3, 0.6], [0.2, 0.4], [0.1, 0.2]]  # a column for each time
    >>> round(integrated_brier_score(y, risk, landmark=1, times=[3, 5]), 2)
    0.08
    """
    code, grid = cause_code(cause, cause_names), _read_times(times, landmark)
    if np.shape(risk)[1:] != grid.shape:
        raise ValueError(
            f"risk has shape {np.shape(risk)}, but there are {len(grid)} times. Give a row for "
            "each subject and a column for each time, for one cause."
        )
    is_frame, scores = isinstance(risk, pd.DataFrame), []
    for time, (_, column) in zip(grid, pd.DataFrame(risk).items(), strict=True):
        # No one has failed at the landmark itself, so there any window serves to say who is in.
        follow_up = landmark, time if time > landmark else grid[1], code, entry, sample_weight
        window = Window.of(
            y, column if is_frame else column.to_numpy(), *follow_up, probability=True
        )
        if not len(window):
            return undefined("The integrated Brier score", NO_ONE_AT_RISK)
        cases, weights = (window.cases, window.weights) if time > landmark else (0, window.size)
        scores.append(weights @ (cases - window.risk) ** 2 / window.size.sum())
    window.warn_if_unobserved()
    return float(trapezoid(scores, grid) / (grid[-1] - grid[0]))
