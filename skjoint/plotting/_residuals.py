"""Figures of residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from skjoint._data.visits import read_visits
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._messages import check_choice
from skjoint._typing import Array
from skjoint.metrics._window import risk_table
from skjoint.plotting._style import COLOURS, GREY, binned_means, finish, one_axes

_DOTS: dict[str, Any] = {
    "marker": ".",
    "linestyle": "",
    "markersize": 4,
    "alpha": 0.4,
    "color": COLOURS[0],
}


def _scatter(ax: Axes, x: Array, y: Array, x_label: str, y_label: str) -> Axes:
    ax.plot(x, y, **_DOTS, markeredgewidth=0, rasterized=len(x) > 5000)
    ax.plot(*binned_means(x, y), color=COLOURS[1], linewidth=2, label="mean")
    ax.axhline(0, color=GREY, linestyle=":", linewidth=1)
    return finish(ax, x_label, y_label, legend=True)


def _normal_quantiles(ax: Axes, values: Array, label: str) -> Axes:
    ax.plot(special.ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values), **_DOTS)
    ax.axline((0, values.mean()), slope=values.std(), color=GREY, linestyle=":", linewidth=1)
    return finish(ax, "normal quantile", label)


def _cox_snell(ax: Axes, residuals: pd.DataFrame, cause: str) -> Axes:
    values = residuals["cox_snell"].to_numpy()
    rank, at_risk = risk_table(values)
    hazard = np.cumsum(np.bincount(rank, residuals["event"].to_numpy()) / at_risk)
    ax.step(
        np.unique(values), hazard, where="post", color=COLOURS[0], label="Nelson-Aalen estimate"
    )
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, label="unit exponential")
    return finish(ax, f"Cox-Snell residual, {cause}", "cumulative hazard", legend=True)


def plot_residuals(
    model: Any,
    X: Any,
    y: Any,
    kind: str = "fitted",
    *,
    marker: int | str = 0,
    cause: int | str = 1,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals of a marker or of a cause.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    X, y
        As for ``fit``.
    kind : {"fitted", "time", "qq", "martingale", "cox_snell"}, default="fitted"
        A marker's subject-level Pearson residuals against fitted values, time or normal quantiles;
        a cause's martingale residuals against the risk score at each subject's first visit; or the
        cumulative hazard of its Cox-Snell residuals, which should follow the diagonal.
    marker : int or str, default=0
        By position or by name.
    cause : int or str, default=1
        By code or by name.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    check_choice("kind", kind, ("fitted", "time", "qq", "martingale", "cox_snell"))
    transformers, model = unwrap(model)
    X, specification = transform(transformers, X), model._fitted.specification
    if kind in ("martingale", "cox_snell"):
        name = specification.cause_names[model._outcome(cause) - 1]
        residuals = model.event_residuals(X, y).xs(name, level="cause")
        if kind == "cox_snell":
            return _cox_snell(one_axes(ax), residuals, name)
        visits, _ = read_visits(X, specification.schema)
        risk = model.predict(X, landmark=visits.time[visits.first], cause=cause)
        return _scatter(
            one_axes(ax),
            risk,
            residuals["martingale"].to_numpy(),
            "risk score at the first visit",
            f"martingale residual, {name}",
        )
    names = [one.name for one in specification.markers]
    name = marker if isinstance(marker, str) else names[marker]
    check_choice("marker", name, names)
    residuals = model.marker_residuals(X, y).xs(name, level="marker")
    pearson, label = residuals["pearson"].to_numpy(), f"Pearson residual, {name}"
    if kind == "qq":
        return _normal_quantiles(one_axes(ax), pearson, label)
    if kind == "time":
        return _scatter(
            one_axes(ax),
            residuals.index.get_level_values(-1).to_numpy(),
            pearson,
            specification.schema.time_col,
            label,
        )
    return _scatter(one_axes(ax), residuals["fitted"].to_numpy(), pearson, f"fitted {name}", label)
