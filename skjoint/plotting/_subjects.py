"""Figures of subjects' markers over time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from skjoint._data.causes import CauseNames, default_cause_names, names_by_code
from skjoint._data.columns import label_key
from skjoint._data.frames import as_pandas
from skjoint._data.targets import match_outcomes
from skjoint._data.visits import Rows, Schema, Visits, read_visits
from skjoint._design.known import Known, is_given_once
from skjoint._design.markers import Response, measured_rows
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import as_labels
from skjoint._formula.parser import parse
from skjoint._model.families import DEFAULT_FAMILY, FAMILIES
from skjoint._prediction.histories import Histories
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.times import check_window, read_times, usual_span
from skjoint._typing import Array
from skjoint.plotting._scales import (
    MarkerScale,
    draw_censored,
    marker_position,
    on_own_levels,
    tick_levels,
)
from skjoint.plotting._style import (
    COLOURS,
    DRAWSTYLES,
    GREY,
    binned_means,
    finish,
    label_shared,
    legend_above,
    one_axes,
    plain,
    set_title,
    stacked_axes,
    style,
    trace,
    wrapped,
)

_PER_MEAN = 15  # measurements, so that a rare outcome still gets a line
_SHORT_LINE = 18  # the characters that fit the height of a stacked panel


def _course(
    model: Any, histories: Histories, position: int, grid: Array, level: float
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a marker's forecast by name and time over a grid's span, and how to mark its times."""
    specification = histories.fit.specification
    rule = MarkerTimes(specification.markers[position], specification.schema.time_col)
    times = rule.within(grid)
    if not len(times):
        times = rule.by_default(grid)[:1]
    table = model._forecast(histories, {position: times}, level).droplevel(0)
    return table, {} if rule.seen is None else {"marker": "D", "markersize": 3}


def _draw_band(ax: Axes, course: pd.DataFrame, colour: str) -> None:
    band = course.index, course["lower"], course["upper"]
    if len(course) == 1:
        ax.vlines(*band, color=colour, alpha=0.15, linewidth=10)
    else:
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)


def _draw_measurements(ax: Axes, histories: Histories, position: int, scale: MarkerScale) -> Array:
    """Draw a patient's values of one marker, and return them as drawn."""
    response = scale.response
    data = histories.cohort.markers[position]
    visits = histories.visits
    times = visits.time[measured_rows(response.expression, visits, histories.landmarks)]
    values = scale(on_own_levels(response, data.y))
    sides = response.distribution.censoring(data.y, data.given)
    # A falling function, once undone, turns a lower limit into an upper one.
    sides = np.where(scale(data.y + 1e-6 * (1 + np.abs(data.y))) < scale(data.y), -sides, sides)
    exact = sides == 0
    ax.plot(
        times[exact], values[exact], "o", color="black", markersize=4, label="measured", zorder=3
    )
    draw_censored(ax, times, values, sides)
    return values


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


def _draw_prediction(
    ax: Axes,
    model: Any,
    X: Any,
    window: tuple[float, float],
    cause: int | str | None,
    level: float,
    look: dict[str, Any],
) -> Artist:
    """Draw survival or an incidence over a window, and return its band."""
    times, step = trace(model._fitted, *window)
    curve = model.predict_interval(X, landmark=window[0], times=times, cause=cause, level=level)
    ax.plot(times, curve["estimate"], drawstyle=DRAWSTYLES[step], **look)
    band: dict[str, Any] = {"step": step, "color": look["color"], "lw": 0}
    return ax.fill_between(times, curve["lower"], curve["upper"], alpha=0.15, **band)


def _prediction_label(model: Any, cause: int | str | None) -> str:
    if cause is None:
        return "event-free survival"
    name = model._fitted.specification.cause_names[model._outcome(cause) - 1]
    return wrapped(f"incidence of {name}", _SHORT_LINE)


def plot_dynamic_prediction(
    model: Any,
    X: Any,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    cause: int | str | None = None,
    level: float = 0.95,
    original_scale: bool = False,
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
    original_scale : bool, default=False
        Undo a continuous marker's transformation, so that ``log(bili)`` is drawn as ``bili`` on a
        log axis. The curve is then a median, not a mean.
    axes : sequence of Axes, optional
        One for each marker, and one more.

    Returns
    -------
    ndarray of Axes
        The markers', then the prediction's.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_dynamic_prediction
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> axes = plot_dynamic_prediction(model, X[X["id"] == 2], landmark=3, horizon=8)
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
    for position, marker in enumerate(specification.markers):
        ax = axes[position]
        forecast, marks = _course(model, histories, position, times, level)
        if marker.response.distribution.has_thresholds:
            rows = measured_rows(marker.response.expression, visits, histories.landmarks)
            data = histories.cohort.markers[position]
            _draw_levels(ax, marker.response, forecast, visits.time[rows], data.y)
            continue
        scale = MarkerScale.of(specification, position, original_scale)
        own = forecast.xs(marker.name, level="marker").apply(scale)
        values = _draw_measurements(ax, histories, position, scale)
        fitted = own["estimate"][own.index <= landmark]
        ahead = own["estimate"].iloc[max(len(fitted) - 1, 0) :]
        for index, (label, part) in enumerate([("fitted", fitted), ("forecast", ahead)]):
            ax.plot(part, **style(index) | {"color": COLOURS[0]}, label=label, **marks)
        _draw_band(ax, own, COLOURS[0])
        scale.set_axis(ax, np.append(values, own["estimate"]), own.to_numpy())
        finish(ax, "", wrapped(scale.label, _SHORT_LINE))

    last = axes[-1]
    look = {"color": COLOURS[1], "label": "prediction"}
    _draw_prediction(last, model, X, (landmark, horizon), cause, level, look).set_label(
        f"{100 * level:g}% band"
    )
    last.set_ylim(-0.02, 1.02)
    for ax in axes:
        ax.axvline(landmark, color=GREY, linestyle=":", linewidth=1)
    time_col = specification.schema.time_col
    set_title(axes[0], f"Subject {histories.ids[0]}, as known at {time_col} {landmark:g}")
    if curves := [one for one in axes[:-1] if one.get_legend() is None]:
        entries = {
            label: handle
            for ax in curves
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        legend_above(curves[0], 3 if len(entries) < 4 else 2, entries.values(), entries)
    legend_above(finish(last, time_col, _prediction_label(model, cause)), 2)
    last.figure.align_ylabels(axes)
    panels = np.array(axes, dtype=object)
    label_shared(panels, specification.schema.time_col)
    return panels


def plot_risk_updates(
    model: Any,
    X: Any,
    landmarks: ArrayLike,
    *,
    horizon: float | None = None,
    window: float | None = None,
    cause: int | str | None = 1,
    marker: int | str = 0,
    level: float = 0.95,
    original_scale: bool = False,
    axes: Sequence[Axes] | None = None,
) -> Array:
    """Draw one patient's measurements, and under them the risk as predicted at each landmark.

    The grey curve and band are the marker's fitted course, as known at the last landmark.

    Parameters
    ----------
    model, X, level, original_scale
        As in :func:`plot_dynamic_prediction`.
    landmarks : array-like
        The times of prediction. Each uses the visits up to it, and takes the patient as event-free.
    horizon : float, optional
        Where every curve ends; by default at the end of follow-up.
    window : float, optional
        The length of each curve, in place of a common horizon.
    cause : int, str or None, default=1
        The cause whose cumulative incidence is drawn, or None for event-free survival.
    marker : int or str, default=0
        The marker to show, by position or by name. The predictions use them all.
    axes : sequence of two Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
        The marker's, then the predictions'.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_risk_updates
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> axes = plot_risk_updates(model, X[X["id"] == 2], landmarks=[1, 4], window=3)
    """
    if horizon is not None and window is not None:
        raise ValueError("Give horizon or window, not both.")
    transformers, model = unwrap(model)
    X = transform(transformers, X)
    starts = np.unique(read_times(landmarks, "landmarks"))
    histories, specification = model._histories(X, starts[-1]), model._fitted.specification
    if len(histories.ids) != 1:
        raise ValueError(f"X has {len(histories.ids)} subjects. Pass the visits of one.")
    if horizon is None:
        horizon = min(float(histories.follow_up[0]), usual_span(histories)[1])
    windows = [(start, horizon if window is None else start + window) for start in starts]
    check_window(*windows[-1])
    time_col = specification.schema.time_col
    panels = stacked_axes(axes, 1 + bool(specification.markers))
    top, bottom = panels[0], panels[-1]
    set_title(top, f"Subject {histories.ids[0]}")
    if specification.markers:
        position = marker_position(specification, marker)
        scale = MarkerScale.of(specification, position, original_scale)
        _draw_past(top, model, histories, (position, scale), starts, level)
    for index, own in enumerate(windows):
        look = style(index) | {"label": f"from {own[0]:g}"}
        _draw_prediction(bottom, model, X, own, cause, level, look)
    legend_above(finish(bottom, time_col, _prediction_label(model, cause)), 3)
    bottom.set_ylim(0, min(bottom.get_ylim()[1], 1.02))
    bottom.figure.align_ylabels(panels)
    label_shared(panels, time_col)
    return panels


def _draw_past(
    ax: Axes,
    model: Any,
    histories: Histories,
    marker: tuple[int, MarkerScale],
    landmarks: Array,
    level: float,
) -> None:
    """Draw the marker at this position, on this scale, up to the last of some landmarks."""
    position, scale = marker
    values = _draw_measurements(ax, histories, position, scale)
    tick_levels(ax.yaxis, scale.response)
    shown, limits = values, values
    if not scale.response.distribution.has_thresholds:
        # Without the band, the axis would blow a trivial change up to the panel's whole height.
        first = min(histories.visits.time[0], landmarks[0])
        times = np.unique(np.linspace(first, landmarks[-1], 40))
        course, marks = _course(model, histories, position, times, level)
        course = course.xs(scale.response.name, level="marker").apply(scale)
        ax.plot(course["estimate"], color=GREY, linewidth=1, label="fitted", zorder=1, **marks)
        _draw_band(ax, course, GREY)
        shown, limits = np.append(values, course["estimate"]), course.to_numpy()
    scale.set_axis(ax, shown, limits)
    for index, landmark in enumerate(landmarks):
        ax.axvline(landmark, **style(index), linewidth=1)
    finish(ax, "", wrapped(scale.label, _SHORT_LINE))
    data = histories.cohort.markers[position]
    if scale.response.distribution.censoring(data.y, data.given).any():
        legend_above(ax, 2)


def _response_of_labels(expression: Expression, visits: Visits) -> Response:
    """Order the levels as a fit would: two as a binomial marker's, and more as an ordinal's."""
    measured = np.flatnonzero(visits.measured(expression.columns))
    labels = as_labels(expression.evaluate(visits.data(expression.columns, measured), {}))
    if labels is None:
        return Response(expression, {}, None, DEFAULT_FAMILY)
    found = [label_key(level) for level in labels.ordered_levels]
    is_ordered = labels.levels is not None or bool(pd.Categorical(labels.values).ordered)
    family = "binomial" if len(found) == 2 else "ordinal"
    levels = FAMILIES[family].order_labels(expression.text, found, is_ordered)
    return Response(expression, {}, levels, family)


def _read_marker(X: Any, marker: str, id_col: str, time_col: str) -> tuple[Response, Visits, Rows]:
    """Read the left side of a marker's formula, and its columns, without a model."""
    formula = parse(f"{marker} ~ 1", "marker", response=True)
    if formula.option != "limits":
        formula = replace(formula, option=None, known=())
    expression = formula.response
    assert expression is not None
    limits = [name for source in formula.expressions for name in source.columns]
    kinds = dict.fromkeys([*expression.columns, *limits, time_col], "numbers")
    X = as_pandas(X)
    response = Response(expression, {}, None, DEFAULT_FAMILY)
    dtype = X.dtypes.get(expression.text)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and not formula.option:
        kinds[expression.text] = "labels"
        response = Response(expression, {}, list(map(label_key, dtype.categories)), "ordinal")
    schema = Schema(id_col, time_col, expression.columns, [], kinds, [])
    try:
        visits, rows = read_visits(X, schema)
    except ValueError:  # the marker may be text; any other fault is raised again
        if formula.option:
            raise
        kinds = kinds | {name: "unknown" for name in expression.columns if name != time_col}
        visits, rows = read_visits(X, replace(schema, kinds=kinds))
        response = _response_of_labels(expression, visits)
    visits = visits.filled([name for name in limits if is_given_once(visits, name)])
    measured = np.flatnonzero(visits.measured(expression.columns))
    return replace(response, known=Known.fit(formula, visits, measured)), visits, rows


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
        A column of numbers, of two labels or of ordered categories, or an expression such as
        ``"log(bili)"``. With limits, as in ``"log(bili) | limits(lower=log(0.5))"``, censored
        values are marked as such, and count as their limit in the means.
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

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_trajectories
    >>> X, y = load_pbc()
    >>> ax = plot_trajectories(X, y, "albumin", max_subjects=30)
    """
    response, visits, rows = _read_marker(X, marker, id_col, time_col)
    event = match_outcomes(y, rows).event
    measured = np.flatnonzero(visits.measured(response.expression.columns))
    values = response.values(visits, measured)
    sides = response.distribution.censoring(values, response.given(visits, measured))
    points = np.column_stack([visits.time[measured], on_own_levels(response, values)])
    subject = visits.subject[measured]
    ax = one_axes(ax)
    names = dict(enumerate(["censored", *default_cause_names(event.max())]))
    names |= names_by_code(cause_names)
    is_shown = np.zeros(len(subject), bool)
    for code in np.unique(event[subject]):
        own = event[subject] == code
        lines = np.split(points[own], np.flatnonzero(np.diff(subject[own])) + 1)
        shown = slice(None, None, -(-len(lines) // max_subjects))
        thin = LineCollection(
            lines[shown],
            color=style(code)["color"],
            alpha=0.25,
            linewidth=0.6,
        )
        ax.add_collection(thin)
        times, means = binned_means(points[own, 0], points[own, 1], per_group=_PER_MEAN)
        ax.plot(
            times,
            means,
            marker="o" if len(times) == 1 else "",  # one point makes no line
            **style(code),
            linewidth=2.5,
            label=plain(f"{names[code]} ({len(lines)})"),
        )
        is_shown |= np.isin(subject, np.unique(subject[own])[shown])
    draw_censored(
        ax, points[:, 0], points[:, 1], sides * is_shown, color=GREY, markersize=4, zorder=1
    )
    tick_levels(ax.yaxis, response)
    legend_above(ax, 2)
    return finish(ax, time_col, response.expression.text)
