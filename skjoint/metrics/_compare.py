"""The AUC and Brier score of several models, with standard errors and paired tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from skjoint._concordance import count_pairs, undefined
from skjoint._data.causes import CauseNames, cause_code
from skjoint._estimators.inference import check_level
from skjoint._typing import Array
from skjoint.metrics._inputs import read_follow_up
from skjoint.metrics._window import NO_ONE_AT_RISK, Window, copies_for_errors

_COLUMNS = ["estimate", "se", "lower", "upper", "difference", "difference_se", "p"]
_ROUNDING = 1e-12  # a difference or an error below this is zero


def _share_outranked(risk: Array, others: Array, weights: Array) -> Array:
    below, total = count_pairs(risk, np.full(len(risk), len(others)), others, weights)
    return below / total


def _auc(window: Window) -> tuple[float, Array]:
    """Return the AUC and its derivative in each row's weight."""
    risk, weights, cases, controls = window.risk, window.weights, window.cases, window.controls
    ranked_right, slopes = np.zeros(len(window)), np.zeros(len(window))
    ranked_right[cases] = _share_outranked(risk[cases], risk[controls], weights[controls])
    ranked_right[controls] = _share_outranked(-risk[controls], -risk[cases], weights[cases])
    auc = np.average(ranked_right[cases], weights=weights[cases])
    for group in (cases, controls):
        slopes[group] = (ranked_right[group] - auc) / weights[group].sum()
    return float(auc), slopes


def _brier(window: Window) -> tuple[float, Array]:
    """Return the Brier score and its derivative in each row's weight."""
    losses = (window.cases - window.risk) ** 2
    brier = np.average(losses, weights=window.weights)  # the weights add up to the number at risk
    return float(brier), (losses - brier) / window.weights.sum()


def _rows(metric: str, windows: list[Window], copies: Array, level: float) -> Array:
    """Return one metric's part of the table. The windows differ only in their risks."""
    window, rows = windows[0], np.full((len(windows), len(_COLUMNS)), np.nan)
    name = "AUC" if metric == "auc" else "Brier score"
    if not len(window):
        return rows + undefined(f"The {name}", NO_ONE_AT_RISK)
    groups = [window.cases, window.controls] if metric == "auc" else [window.weights > 0]
    fewest = min(copies[np.unique(window.subject[group])].sum() for group in groups)
    if not fewest:
        return rows + undefined(f"The {name}", window.why_no_pair)
    estimates, slopes = map(
        np.array, zip(*map(_auc if metric == "auc" else _brier, windows), strict=True)
    )
    difference = estimates[1:] - estimates[0]
    rows[:, 0], rows[1:, 4] = estimates, difference
    if fewest < 2:
        undefined(f"The {name}'s standard error", "it would rest on a single case or control")
        return rows
    influences = np.array([window.influence(own) for own in slopes])
    both = window.standard_errors(np.vstack([influences, influences[1:] - influences[0]]), copies)
    se, difference_se = np.split(both, [len(windows)])
    margin = ndtri((1 + level) / 2) * se
    rows[:, 1] = se
    rows[:, 2] = estimates - margin
    rows[:, 3] = estimates + margin
    rows[:, 2:4] = rows[:, 2:4].clip(0, 1)
    z = np.abs(difference) / np.maximum(difference_se, _ROUNDING)
    rows[1:, 5] = difference_se
    rows[1:, 6] = 2 * ndtr(-z * (np.abs(difference) > _ROUNDING))
    return rows


def compare_risks(
    y: Any,
    risks: Mapping[str, ArrayLike] | pd.DataFrame,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    r"""Return each model's AUC and Brier score with intervals, and test it against the first.

    .. math:: \mathrm{se}^2 = \frac{1}{n(n-1)} \sum_i \phi_i^2

    :math:`\phi_i` is the influence of subject :math:`i` among the :math:`n` at risk, both directly
    and through the estimated censoring curve (Blanche and others, Biometrics 2015). A difference
    takes the difference of the influences, so it allows for the subjects being the same. The
    predictions count as fixed: they must come from models that were fitted to other subjects.

    Parameters
    ----------
    y : structured array of shape (n_subjects,)
        Event, then time: one record for each subject. An interval-censored event is shared out
        over its interval, with a warning that the errors take the shares as known.
    risks : dict from a model's name to an array-like of shape (n_subjects,), or DataFrame
        Each model's predicted probabilities of the cause within the window. They are ignored, and
        may be NaN, for a subject who is not at risk at the landmark.
    landmark, horizon, cause, cause_names, entry
        As in :func:`brier_score`.
    sample_weight : array-like of shape (n_subjects,), optional
        Whole numbers count subjects. Any others are sampling weights, whose scale does not matter.
    level : float, default=0.95
        The coverage of the intervals, which are normal and cut at 0 and 1.

    Returns
    -------
    DataFrame
        Indexed by ``metric`` (``"auc"`` and ``"brier"``) and ``model``, with ``estimate``, ``se``,
        ``lower`` and ``upper``. ``difference`` is the estimate less the first model's, with
        ``difference_se`` and the two-sided ``p``; these three are NaN for the first model.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import compare_risks
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> risks = {"guess": [0.5, 0.2, 0.6, 0.4, 0.3, 0.5, 0.1, 0.7], "model": risk}
    >>> compare_risks(y, risks, landmark=1, horizon=5)["estimate"].round(2).tolist()
    [0.46, 0.91, 0.29, 0.12]
    """
    if not isinstance(risks, Mapping | pd.DataFrame) or not len(risks.keys()):
        raise ValueError(
            "risks must be a dict from each model's name to its predicted risks, such as "
            "{'landmark': risk_a, 'joint': risk_b}, with at least one model."
        )
    check_level(level)
    code = cause_code(cause, cause_names)
    outcomes = read_follow_up(y, entry, sample_weight)
    follow_up = landmark, horizon, code, entry, sample_weight
    windows = [
        Window.of(y, risk, *follow_up, probability=True, name=f"risks[{name!r}]")
        for name, risk in risks.items()
    ]
    if len(windows[0]):
        windows[0].warn_if_unobserved()
    copies = copies_for_errors(outcomes, windows[0])
    metrics = ["auc", "brier"]
    return pd.DataFrame(
        np.vstack([_rows(metric, windows, copies, level) for metric in metrics]),
        pd.MultiIndex.from_product([metrics, list(risks.keys())], names=["metric", "model"]),
        _COLUMNS,
    )
