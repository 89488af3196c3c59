"""The figure of the time-dependent ROC curve."""

from typing import Any

from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from skjoint.metrics._causes import CauseNames
from skjoint.metrics._roc import roc_curve
from skjoint.plotting._style import GREY, finish, one_axes, plain, style


def plot_roc_curve(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the time-dependent ROC curve, with its area in the legend.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`skjoint.metrics.roc_curve`.
    label : str, optional
        The model's name in the legend. Call again on the same axes to add another.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.plotting import plot_roc_curve
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> ax = plot_roc_curve(y, risk, landmark=1, horizon=5)
    """
    false_positive, true_positive, _ = roc_curve(
        y,
        risk,
        landmark=landmark,
        horizon=horizon,
        cause=cause,
        cause_names=cause_names,
        entry=entry,
        sample_weight=sample_weight,
    )
    ax = one_axes(ax)
    earlier = len(ax.get_legend_handles_labels()[0])
    area = f"AUC {trapezoid(true_positive, false_positive):.2f}"
    name = area if label is None else plain(f"{label} ({area})")
    ax.plot(false_positive, true_positive, label=name, **style(earlier))
    if not earlier:
        ax.plot([0, 1], [0, 1], color=GREY, linestyle=":", linewidth=1, zorder=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    ax.legend(loc="lower right", fontsize="small", frameon=False, borderaxespad=0)
    return finish(ax, "1 - specificity", "sensitivity")
