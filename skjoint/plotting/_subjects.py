"""Figures of subjects' markers over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from skjoint._data.columns import label_key
from skjoint._data.frames import as_pandas
from skjoint._data.targets import match_outcomes
from skjoint._data.visits import Schema, read_visits
from skjoint._design.arguments import default_cause_names
from skjoint._design.markers import Response, measured_rows
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._formula.parser import parse
from skjoint._model.families import DEFAULT_FAMILY
from skjoint._prediction.times import usual_span
from skjoint._typing import Array
from skjoint.metrics._causes import CauseNames, names_by_code
from skjoint.metrics._window import check_window
from skjoint.plotting._style import (
    COLOURS,
    GREY,
    binned_means,
    finish,
    label_shared,
    one_axes,
    plain,
    stacked_axes,
    style,
)


def _draw_levels(
    ax: Axes, response: Response, forecast: pd.DataFrame, times: Array, y: Array
) -> None:
    """Stack the probabilities of a marker's levels, and mark each measurement in its own level."""
    levels = response.levels or []
    names = response.distribution.forecast_names(response.name, levels)
    shares = np.array([forecast["estimate"].xs(name, level="marker") for name in names])
    axis = forecast.index.unique("time").to_numpy()
    colours = colormaps["Blues"](np.linspace(0.15, 0.8, len(levels)))
    areas = ax.stackplot(axis, shares, colors=colours, edgecolor="white", linewidth=0.5)
    middles = shares.cumsum(axis=0) - shares / 2
    heights = [
        np.interp(time, axis, middles[int(level)]) for time, level in zip(times, y, strict=True)
    ]
    ax.scatter(
        times, heights, 25, colours[y.astype(int)], edgecolors="black", zorder=3, clip_on=False
    )
    ax.set_ylim(0, 1)
    finish(ax, "", f"{response.name}\n(probability)")
    ax.legend(
        areas[::-1],
        [plain(level) for level in levels[::-1]],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        ncols=1 + len(levels) // 9,
    )


def plot_dynamic_prediction(
    model: Any,
    X: Any,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: int | str | None = None,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> Array:
    """Draw one patient's markers up to the landmark, their forecast, and then the prediction.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The model to predict with.
    X : data frame
        The visits of one subject.
    landmark : float, optional
        By default the model's own, or else the last visit.
    horizon : float, optional
        Where the figure ends; by default at the end of follow-up.
    cause : int or str, optional
        Draw this cause's cumulative incidence instead of survival.
    level : float, default=0.95
        Coverage of the bands.
    axes : sequence of Axes, optional
        One for each marker, and one more.

    Returns
    -------
    ndarray of Axes
        The markers', then the prediction's.
    """
    transformers, model = unwrap(model)
    X = transform(transformers, X)
    histories, specification = model._histories(X, landmark), model._fitted.specification
    if len(histories.ids) != 1:
        raise ValueError(f"X has {len(histories.ids)} subjects. Pass the visits of one.")
    visits, landmark = histories.visits, float(histories.landmarks[0])
    start, end = usual_span(histories)
    horizon = min(float(histories.follow_up[0]), end) if horizon is None else horizon
    check_window(landmark, horizon)
    axes = stacked_axes(axes, len(specification.markers) + 1).tolist()
    times = np.union1d(np.linspace(min(start, visits.time[0], landmark), horizon, 60), [landmark])
    forecast = model.predict_trajectory(X, landmark=landmark, times=times, level=level)
    for ax, marker, data in zip(
        axes, specification.markers, histories.cohort.markers, strict=False
    ):
        measured = visits.time[
            measured_rows(marker.response.expression, visits, histories.landmarks)
        ]
        if marker.response.distribution.has_thresholds:
            _draw_levels(ax, marker.response, forecast, measured, data.y)
            continue
        own = forecast.xs(marker.name, level="marker")
        ax.plot(measured, data.y, "o", color="black", markersize=4, label="measured", zorder=3)
        for index, (label, part) in enumerate(
            [("fitted", times <= landmark), ("forecast", times >= landmark)]
        ):
            ax.plot(
                times[part],
                own["estimate"][part],
                **style(index) | {"color": COLOURS[0]},
                label=label,
            )
        ax.fill_between(
            times, own["lower"], own["upper"], color=COLOURS[0], alpha=0.15, linewidth=0
        )
        finish(ax, "", marker.name)

    smooth = specification.smooth
    jumps = (
        np.append(np.linspace(landmark, horizon, 100), smooth.jumps)
        if smooth
        else model.unique_times_
    )
    jumps = jumps[(jumps > landmark) & (jumps < horizon)]
    times = np.union1d(jumps[:: 1 + len(jumps) // 300], [landmark, horizon])
    curve = model.predict_interval(X, landmark=landmark, times=times, cause=cause, level=level)
    last = axes[-1]
    steps = "default" if smooth else "steps-post"
    last.plot(times, curve["estimate"], drawstyle=steps, color=COLOURS[1], label="prediction")
    band: dict[str, Any] = {
        "step": None if smooth else "post",
        "color": COLOURS[1],
        "alpha": 0.2,
        "linewidth": 0,
    }
    last.fill_between(times, curve["lower"], curve["upper"], **band, label=f"{100 * level:g}% band")
    last.set_ylim(-0.02, 1.02)
    for ax in axes:
        ax.axvline(landmark, color=GREY, linestyle=":", linewidth=1)
    for ax in [one for one in axes[:-1] if one.get_legend() is None][:1]:
        ax.legend(frameon=False, ncols=3, fontsize="small")
    axes[0].set_title(
        plain(
            f"Subject {histories.ids[0]}, as known at {specification.schema.time_col} {landmark:g}"
        )
    )
    what = (
        "event-free survival"
        if cause is None
        else f"incidence of {specification.cause_names[model._outcome(cause) - 1]}"
    )
    finish(last, specification.schema.time_col, what).legend(frameon=False, fontsize="small")
    panels = np.array(axes, dtype=object)
    label_shared(panels, specification.schema.time_col)
    return panels


def plot_trajectories(
    X: Any,
    y: Any,
    marker: str,
    *,
    id_col: str = "id",
    time_col: str = "time",
    cause_names: CauseNames = None,
    max_subjects: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw subjects' measurements, coloured by outcome, under each outcome's mean.

    Parameters
    ----------
    X, y
        As for ``fit``.
    marker : str
        A numeric or ordered categorical column, or an expression such as ``"log(bili)"``.
    id_col, time_col : str
        The columns of the subject and the time.
    cause_names : list of str or dict, optional
        Names for causes 1, 2, ...
    max_subjects : int, default=100
        The most thin lines for each outcome. The means use everyone.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    expression = parse(f"{marker} ~ 1", "marker", response=True).response
    assert expression is not None
    kinds = dict.fromkeys([*expression.columns, time_col], "numbers")
    X, levels = as_pandas(X), None
    dtype = X.dtypes.get(expression.text)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        kinds[expression.text], levels = "labels", [label_key(one) for one in dtype.categories]
    visits, rows = read_visits(X, Schema(id_col, time_col, expression.columns, [], kinds, []))
    event = match_outcomes(y, rows).event
    measured = np.flatnonzero(visits.measured(expression.columns))
    points = np.column_stack(
        [
            visits.time[measured],
            Response(expression, {}, levels, DEFAULT_FAMILY).values(visits, measured),
        ]
    )
    subject, ax = visits.subject[measured], one_axes(ax)
    names = dict(enumerate(["censored", *default_cause_names(event.max())]))
    names |= names_by_code(cause_names)
    for code in np.unique(event[subject]):
        own = event[subject] == code
        lines = np.split(points[own], np.flatnonzero(np.diff(subject[own])) + 1)
        thin = LineCollection(
            lines[:: -(-len(lines) // max_subjects)],
            color=style(code)["color"],
            alpha=0.25,
            linewidth=0.6,
        )
        ax.add_collection(thin)
        ax.plot(
            *binned_means(*points[own].T),
            **style(code),
            linewidth=2.5,
            label=plain(f"{names[code]} ({len(lines)})"),
        )
    if levels:
        ax.set_yticks(range(len(levels)), [plain(level) for level in levels])
    return finish(ax, time_col, expression.text, legend=True)
