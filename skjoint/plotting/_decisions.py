"""The decision curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from skjoint._data.causes import CauseNames
from skjoint.metrics._validation import net_benefit
from skjoint.metrics._window import NO_ONE_AT_RISK
from skjoint.plotting._style import GREY, finish, one_axes, plain, style

_STRATEGIES = "treat all", "treat none"


def plot_decision_curve(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    thresholds: ArrayLike | None = None,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    label: str = "model",
    ax: Axes | None = None,
) -> Axes:
    """Draw the net benefit of a model against the threshold, beside treating all and none.

    Parameters
    ----------
    y, risk, landmark, horizon, thresholds, cause, cause_names, entry, sample_weight
        As in :func:`skjoint.metrics.net_benefit`. By default the thresholds are 1% to 60%.
    label : str, default="model"
        The model's name in the legend. Call again on the same axes to add another.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on. They end a little below 0, where treating all leaves them.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.plotting import plot_decision_curve
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> ax = plot_decision_curve(y, risk, landmark=1, horizon=5)
    """
    table = net_benefit(
        y,
        risk,
        landmark=landmark,
        horizon=horizon,
        thresholds=np.arange(1, 61) / 100 if thresholds is None else thresholds,
        cause=cause,
        cause_names=cause_names,
        entry=entry,
        sample_weight=sample_weight,
    ).sort_index()
    if table["all"].isna().all():
        raise ValueError(f"There is nothing to draw: {NO_ONE_AT_RISK}.")
    ax = one_axes(ax)
    if _STRATEGIES[0] not in [line.get_label() for line in ax.lines]:
        ax.plot(table.index, table["all"], color=GREY, linewidth=1, label=_STRATEGIES[0])
        ax.axhline(0, color=GREY, linestyle=":", linewidth=1, label=_STRATEGIES[1])
    models = [line for line in ax.lines if line.get_label() not in _STRATEGIES]
    marker = "o" if len(table) < 8 else None
    models += ax.plot(table["model"], label=plain(label), marker=marker, **style(len(models)))
    drawn = np.concatenate([np.ravel(line.get_ydata()) for line in models])
    top = max(drawn.max(), table["all"].max(), 0.01)
    ax.set_ylim(min(-0.15 * top, max(1.05 * drawn.min(), -top)), 1.08 * top)
    return finish(ax, f"risk threshold (time {landmark:g} to {horizon:g})", "net benefit", True)
