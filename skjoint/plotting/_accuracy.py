"""Figures of predictive accuracy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from skjoint._messages import check_choice, check_number, few
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._mape import calibration
from skjoint.metrics._window import NO_ONE_AT_RISK, Window
from skjoint.plotting._style import GREY, finish, one_axes, plain, style

_NAMES = {"mape": "MAPE", "brier": "Brier score", "auc": "AUC", "concordance": "concordance"}


def plot_calibration(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    n_groups: int = 4,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed against predicted incidence by risk group, with 95% intervals.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`skjoint.metrics.mape_score`. For the intervals, whole-number weights count
        subjects, and others are scaled to their effective sample size.
    n_groups : int, default=4
        Groups of equal size by predicted risk.
    label : str, optional
        The model's name in the legend. Call again on the same axes to add another.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    check_number("n_groups", n_groups, 1, whole=True)
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        raise ValueError(f"There is nothing to draw: {NO_ONE_AT_RISK}.")
    window.warn_if_unobserved()
    predicted, observed, variance = calibration(window, n_groups).T
    margin, ax = 1.96 * np.sqrt(variance), one_axes(ax)
    if not ax.containers:
        ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1)
    errors = np.minimum(margin, observed), np.minimum(margin, np.maximum(1 - observed, 0))
    name = None if label is None else plain(label)
    ax.errorbar(
        predicted, observed, errors, marker="o", capsize=3, label=name, **style(len(ax.containers))
    )
    return finish(
        ax,
        f"predicted risk from {landmark:g} to {horizon:g}",
        "observed incidence",
        legend=bool(label),
    )


def plot_accuracy(
    results: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    metric: str = "brier",
    cause: int | str = 1,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cross-validated metric over the horizons, with the standard error of the folds.

    Parameters
    ----------
    results : DataFrame, or dict from a model's name to one
        From :func:`skjoint.model_selection.cross_validate_dynamic`. Each landmark gets a line,
        unless each has a single horizon.
    metric : {"mape", "brier", "auc", "concordance"}, default="brier"
        What to draw.
    cause : int or str, default=1
        The cause, by code or by name.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    check_choice("metric", metric, _NAMES)
    models = {"model": results} if isinstance(results, pd.DataFrame) else results
    ax = one_axes(ax)
    for index, (name, frame) in enumerate(models.items()):
        causes = frame["cause"]
        if isinstance(cause, str) and "cause_name" in frame:
            causes = frame["cause_name"]
        chosen = frame[(frame["metric"] == metric) & (causes == cause)]
        if chosen.empty:
            raise ValueError(
                f"The results of {name!r} have no {metric!r} for cause {cause!r}. "
                f"Their causes are {few(causes)}."
            )
        table = chosen.groupby(["landmark", "horizon"])["score"].agg(["mean", "sem"]).reset_index()
        is_sliding = table["landmark"].is_unique
        lines = [(0, table)] if is_sliding else list(table.groupby("landmark"))
        for line, (landmark, part) in enumerate(lines):
            label = name if len(lines) == 1 else f"{name}, landmark {landmark:g}"
            look = style(index) | {
                "linestyle": style(line + index * (len(lines) == 1))["linestyle"]
            }
            ax.errorbar(
                part["horizon"],
                part["mean"],
                part["sem"],
                marker="osD^v"[index % 5],
                capsize=3,
                label=plain(label),
                **look,
            )
    better = "lower" if metric in ("mape", "brier") else "higher"
    return finish(ax, "horizon", f"{_NAMES[metric]} ({better} is better)", legend=True)
