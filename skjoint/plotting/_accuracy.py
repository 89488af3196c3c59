"""Figures of predictive accuracy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from skjoint._data.causes import CauseNames, cause_code
from skjoint._messages import check_choice, check_number, few
from skjoint.metrics._calibration import calibration
from skjoint.metrics._discrimination import roc_curve
from skjoint.metrics._scorers import HIGHER_IS_BETTER
from skjoint.metrics._window import NO_ONE_AT_RISK, Window
from skjoint.plotting._style import GREY, finish, one_axes, plain, style

_NAMES = {
    "mape": "MAPE",
    "brier": "Brier score",
    "integrated_brier": "integrated Brier score",
    "auc": "AUC",
    "concordance": "concordance",
    "log_loss": "log loss",
    "ici": "calibration index",
}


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

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.plotting import plot_calibration
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> ax = plot_calibration(y, risk, landmark=1, horizon=5, n_groups=2)
    """
    check_number("n_groups", n_groups, 1, whole=True)
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        raise ValueError(f"There is nothing to draw: {NO_ONE_AT_RISK}.")
    window.warn_if_unobserved()
    predicted, observed, variance = calibration(window, n_groups).T
    margin = 1.96 * np.sqrt(variance)
    ax = one_axes(ax)
    if not ax.containers:
        ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1)
    bars = np.minimum(margin, observed), np.minimum(margin, np.maximum(1 - observed, 0))
    name = None if label is None else plain(label)
    ax.errorbar(
        predicted, observed, bars, marker="o", capsize=3, label=name, **style(len(ax.containers))
    )
    return finish(
        ax,
        f"predicted risk from {landmark:g} to {horizon:g}",
        "observed incidence",
        legend=bool(label),
    )


def _points(name: str, frame: pd.DataFrame, metric: str, cause: int | str) -> pd.DataFrame:
    """Return the model, landmark, horizon, estimate and limits of each point to draw."""
    frame = frame.reset_index([level for level in frame.index.names if level])
    has_intervals = {"estimate", "lower", "upper"} <= set(frame)
    needed = {"metric", "landmark", "horizon", "cause", "estimate" if has_intervals else "score"}
    if missing := sorted(needed - set(frame)):
        raise ValueError(
            f"The results have no {few(missing)}. Pass the whole table that compare_dynamic or "
            "cross_validate_dynamic returns."
        )
    causes = frame["cause_name" if isinstance(cause, str) and "cause_name" in frame else "cause"]
    chosen = frame[(frame["metric"] == metric) & (causes == cause)]
    if chosen.empty:
        raise ValueError(
            f"The results of {name or 'model'!r} have no {metric!r} for cause {cause!r}. "
            f"Their causes are {few(causes.unique())}, and metrics {few(frame['metric'].unique())}."
        )
    if "model" not in chosen:
        chosen = chosen.assign(model=name or "model")
    elif name:
        chosen = chosen.assign(model=[f"{name}, {model}" for model in chosen["model"]])
    if has_intervals:
        return chosen
    folds = chosen.groupby(["model", "landmark", "horizon"], sort=False)["score"]
    mean, se = folds.mean(), folds.sem()
    return pd.DataFrame({"estimate": mean, "lower": mean - se, "upper": mean + se}).reset_index()


def _dashes(index: int) -> Any:
    """Return a pattern that no other index has."""
    return style(index)["linestyle"] if index < 4 else (0, (4, 1, *(1, 1) * (index - 2)))


def _legend_above(ax: Axes, handles: list[Line2D]) -> None:
    """Put the legend where it covers no point, in as many columns as the width allows."""
    for columns in range(min(len(handles), 4), 0, -1):
        legend = ax.legend(
            handles=handles,
            ncols=columns,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            borderaxespad=0,
            columnspacing=1,
            fontsize="small",
            frameon=False,
        )
        if legend.get_window_extent().width <= ax.get_window_extent().width:
            return


def plot_accuracy(
    results: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    metric: str = "brier",
    cause: int | str = 1,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cross-validated metric over the horizons, with its uncertainty.

    Each model has a colour and a symbol. Each landmark gets a line with its own dashes, unless
    each has a single horizon. Points at one horizon stand slightly apart, so that all bars show.

    Parameters
    ----------
    results : DataFrame, or dict from a model's name to one
        From ``compare_dynamic``, when the bars are its intervals from ``lower`` to ``upper``, or
        from ``cross_validate_dynamic``, when they are one standard error of the folds each way.
    metric : str, default="brier"
        What to draw: any metric of :func:`skjoint.model_selection.cross_validate_dynamic`.
    cause : int or str, default=1
        The cause, by code, or by name if the table has a ``cause_name``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.model_selection import cross_validate_dynamic
    >>> from skjoint.plotting import plot_accuracy
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age")
    >>> scores = cross_validate_dynamic(model, X, y, landmarks=2, horizons=[5, 7], cv=2)
    >>> ax = plot_accuracy(scores)
    """
    check_choice("metric", metric, _NAMES)
    named = {"": results} if isinstance(results, pd.DataFrame) else results
    table = pd.concat([_points(name, frame, metric, cause) for name, frame in named.items()])
    models, landmarks = list(table["model"].unique()), sorted(table["landmark"].unique())
    is_sliding = not table.duplicated(["model", "landmark"]).any()
    ax = one_axes(ax)
    handles = []
    lines = []
    for index, model in enumerate(models):
        own = table[table["model"] == model].sort_values(["landmark", "horizon"])
        look: dict[str, Any] = style(index) | {"marker": "osD^v"[index % 5], "markersize": 4}
        if is_sliding or len(landmarks) == 1:
            lines.append((own, plain(model), look))
        else:
            look["linestyle"] = "none"
            for landmark, part in own.groupby("landmark"):
                dashed = look | {"linestyle": _dashes(landmarks.index(landmark))}
                lines.append((part, plain(f"{model}, landmark {landmark:g}"), dashed))
        handles.append(Line2D([], [], label=plain(model), **look))
    if not is_sliding and len(landmarks) > 1:
        handles += [
            Line2D([], [], color=GREY, linestyle=_dashes(index), label=f"landmark {landmark:g}")
            for index, landmark in enumerate(landmarks)
        ]
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * min(4, 24 / len(lines))  # in points
    for (part, label, look), shift in zip(lines, shifts, strict=True):
        bars = part["estimate"] - part["lower"], part["upper"] - part["estimate"]
        drawn = ax.errorbar(
            part["horizon"], part["estimate"], bars, elinewidth=0.8, label=label, **look
        )
        if len(part) == 1:  # there is no line to show the landmark's dashes
            drawn[2][0].set_linestyle(look["linestyle"])
        for artist in drawn.get_children():  # shifted on the page only, so the data stay exact
            artist.set_transform(
                ax.transData + ScaledTranslation(shift / 72, 0, ax.figure.dpi_scale_trans)
            )
    ax.margins(x=0.12)
    if table["horizon"].nunique() <= 6:
        horizons = table["horizon"].unique().astype(float)
        if np.diff(np.sort(horizons)).min(initial=np.inf) > np.ptp(horizons) / 8:
            texts = [f"{horizon:g}" for horizon in horizons]
            windows = table[["horizon", "landmark"]].drop_duplicates()
            if len(landmarks) > 1 and is_sliding and len(windows) == len(horizons):
                # Nothing else in the figure says that each point has a landmark of its own.
                texts = [f"{end:g}\nfrom {start:g}" for end, start in windows.to_numpy()]
            ax.set_xticks(horizons, texts)
    better = "higher" if metric in HIGHER_IS_BETTER else "lower"
    finish(ax, "horizon", f"{_NAMES[metric]}\n({better} is better)")
    _legend_above(ax, handles)
    return ax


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
