"""Figures of residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from skjoint._data.causes import cause_code
from skjoint._data.follow_up import read_weights
from skjoint._data.visits import Visits, read_visits
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._estimators.wrappers import transform_with_outcomes, unwrap
from skjoint._messages import check_choice
from skjoint._prediction.curves import predict_risk, process_scores
from skjoint._prediction.residuals import draw_hazards
from skjoint._typing import Array
from skjoint.metrics._product_limit import ProductLimit
from skjoint.plotting._copies import as_copies
from skjoint.plotting._scales import draw_censored, marker_position
from skjoint.plotting._style import COLOURS, GREY, binned_means, finish, one_axes

_DOTS: dict[str, Any] = {
    "marker": ".",
    "linestyle": "",
    "markersize": 4,
    "alpha": 0.4,
    "color": COLOURS[0],
}


def _dots(ax: Axes, x: Array, y: Array, sides: Array) -> None:
    exact = sides == 0
    ax.plot(x[exact], y[exact], **_DOTS, markeredgewidth=0, rasterized=len(x) > 5000)
    draw_censored(ax, x, y, sides, color=COLOURS[2], markersize=4, alpha=0.6, zorder=2)


def _scatter(
    ax: Axes, x: Array, y: Array, weights: Array, sides: Array, x_label: str, y_label: str
) -> Axes:
    _dots(ax, x, y, sides)
    ax.plot(*binned_means(x, y, weights), color=COLOURS[1], linewidth=2, label="mean")
    ax.axhline(0, color=GREY, linestyle=":", linewidth=1)
    return finish(ax, x_label, y_label, legend=True)


def _normal_quantiles(ax: Axes, values: Array, weights: Array, sides: Array, label: str) -> Axes:
    order, mean = np.argsort(values), np.average(values, weights=weights)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    _dots(ax, special.ndtri(shares), values[order], sides[order])
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    ax.axline((0, mean), slope=spread, color=GREY, linestyle=":", linewidth=1)
    return finish(ax, "normal quantile", label, legend=bool(sides.any()))


def _against_standard_normal(
    ax: Axes, values: Array, weights: Array, sides: Array, label: str
) -> Axes:
    """Draw a Q-Q plot, with the band in which each standard normal order statistic lies."""
    order = np.argsort(values)
    size = weights.sum() ** 2 / (weights**2).sum()
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    expected, rank = special.ndtri(shares), size * shares + 0.5
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
    lower, upper = (
        special.ndtri(special.betaincinv(rank[shown], size + 1 - rank[shown], tail))
        for tail in (0.025, 0.975)
    )
    band = "95% pointwise band"
    ax.fill_between(expected[shown], lower, upper, color=GREY, alpha=0.2, linewidth=0, label=band)
    _dots(ax, expected, values[order], sides[order])
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, label="standard normal")
    return finish(ax, "normal quantile", label, legend=True)


def _weighted(residuals: pd.DataFrame, weights: pd.Series) -> pd.DataFrame:
    """Add each subject's weight, and leave out those who have none."""
    own = weights.loc[residuals.index.get_level_values(0)].to_numpy()
    return residuals.assign(weight=own)[own > 0]


class _Event(NamedTuple):
    """What ``cause=`` names."""

    name: str
    processes: Array  # flags; from whichever state it came, a cause is one event
    code: int | None  # of a cause, 0 for any, or None for a single process


def _read_event(specification: Specification, cause: int | str | None) -> _Event:
    processes, causes = specification.processes, specification.cause_names
    if not causes and cause in (None, 1):  # as ``predict`` does
        return _Event(" or ".join(processes.names), np.ones(len(processes), bool), None)
    if cause is None:
        return _Event("any cause" if causes[1:] else causes[0], processes.ending_in(0), 0)
    if isinstance(cause, str) and cause not in causes and not processes.is_plain:
        check_choice("cause", cause, list(dict.fromkeys([*causes, *processes.names])))
        return _Event(cause, np.array(processes.names) == cause, None)
    code = cause_code(cause, causes, are_all=True)
    return _Event(causes[code - 1], processes.ending_in(code), code)


def _cox_snell(
    ax: Axes | None, model: Any, training: TrainingSet, event: _Event, random_state: Any
) -> Axes:
    fit = model._fitted
    if not fit.specification.processes.cause[event.processes].all():
        raise ValueError(
            f"The Cox-Snell plot is for an event that ends follow-up, and {event.name!r} does not: "
            "a subject may have it more than once. Use kind='martingale'."
        )
    training, _ = as_copies(fit, training)
    hazards = draw_hazards(fit, training, model._residual_generator(random_state))
    events = training.cohort(fit.specification).events
    failed = np.isin(np.arange(len(hazards)), events.subject[event.processes[events.process]])
    residuals = hazards[:, event.processes].sum(axis=1)
    values, at_risk, failing, _ = ProductLimit.of(
        residuals, failed, failed, training.outcomes.weights
    )
    hazard = np.cumsum(failing / at_risk)
    ax = one_axes(ax)
    ax.step(values, hazard, where="post", color=COLOURS[0], label="Nelson-Aalen estimate")
    ax.axline((0, 0), slope=1, color=GREY, linestyle=":", linewidth=1, label="unit exponential")
    return finish(ax, f"Cox-Snell residual, {event.name}", "cumulative hazard", legend=True)


def _martingale(
    ax: Axes | None, model: Any, X: Any, y: Any, visits: Visits, weights: Array, event: _Event
) -> Axes:
    table = model.event_residuals(X, y)
    residuals, hazards = (
        table[column].to_numpy().reshape(len(weights), -1)[:, event.processes].sum(axis=1)
        for column in ("martingale", "cox_snell")
    )
    histories = model._histories(X, visits.time[visits.first])
    shown = weights > 0
    if event.code is None:
        risk = process_scores(histories)[:, event.processes.argmax()]
        shown &= (hazards > 0) | (residuals != 0)  # others were never in the state that it leaves
        if not shown.any():
            raise ValueError(f"Nobody in X was ever at risk of {event.name!r}.")
    else:
        risk = predict_risk(histories, event.code - 1)
    return _scatter(
        one_axes(ax),
        risk[shown],
        residuals[shown],
        weights[shown],
        np.zeros(shown.sum()),
        "risk score at the first visit",
        f"martingale residual, {event.name}",
    )


def plot_residuals(
    model: Any,
    X: Any,
    y: Any,
    kind: str = "fitted",
    *,
    marker: int | str = 0,
    cause: int | str = 1,
    sample_weight: Any = None,
    random_state: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals of a marker or of a cause.

    Censored measurements are hollow triangles that point past their limit. Student's t with 2 or
    fewer degrees of freedom has no variance, so quantile residuals replace its Pearson residuals.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    X, y
        As for ``fit``.
    kind : {"fitted", "time", "qq", "quantile", "martingale", "cox_snell"}, default="fitted"
        A marker's subject-level Pearson residuals against fitted values, time or normal quantiles;
        a Q-Q plot of its randomised quantile residuals, which suits every family;
        a cause's martingale residuals against the risk score at each subject's first visit; or the
        cumulative hazard of its Cox-Snell residuals, which should follow the diagonal. These are
        taken at one posterior draw of each subject's random effects and of any unseen event time,
        because the posterior means in ``event_residuals`` are not exponential.
    marker : int or str, default=0
        By position or by name.
    cause : int or str, default=1
        By code or by name, or any name in the estimator's ``processes_``. A move or the recurrent
        event can repeat, so it has only martingale residuals, drawn for those ever at risk of it.
    sample_weight : array-like, optional
        As for ``fit``. It weighs the means, the quantiles and the cumulative hazard. For that
        hazard, frequencies count as copies with a draw each, as in :func:`plot_predictive_check`.
    random_state : int, RandomState or Generator, optional
        Seeds the quantile and Cox-Snell residuals, as in the estimator's ``quantile_residuals``.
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
    >>> from skjoint.plotting import plot_residuals
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> ax = plot_residuals(model, X, y, "quantile", random_state=0)
    """
    check_choice("kind", kind, ("fitted", "time", "qq", "quantile", "martingale", "cox_snell"))
    transformers, model = unwrap(model)
    X, y, sample_weight = transform_with_outcomes(transformers, model, X, y, sample_weight)
    specification = model._fitted.specification
    visits, rows = read_visits(X, specification.schema)
    given = read_weights(sample_weight, rows)
    weights = pd.Series(1.0 if given is None else given, model._by_id(visits.ids))
    if kind == "cox_snell":
        training = model._observed(X, y, sample_weight)
        return _cox_snell(ax, model, training, _read_event(specification, cause), random_state)
    if kind == "martingale":
        event = _read_event(specification, cause)
        return _martingale(ax, model, X, y, visits, weights.to_numpy(), event)
    position = marker_position(specification, marker)
    name = specification.markers[position].name
    is_pearson = kind != "quantile" and model._have_variance()[position]
    table = model._marker_residuals(X, y)
    if not is_pearson:
        table["quantile"] = model.quantile_residuals(X, y, random_state=random_state).to_numpy()
    table = _weighted(table[table.index.get_level_values(1) == name], weights)
    if table.empty:
        raise ValueError(f"X has no measurement of {name} to draw.")
    values = table["pearson" if is_pearson else "quantile"].to_numpy()
    label = f"{'Pearson' if is_pearson else 'quantile'} residual, {name}"
    own = table["weight"].to_numpy()
    sides = table["censored"].to_numpy()
    if kind in ("qq", "quantile"):
        draw = _normal_quantiles if is_pearson else _against_standard_normal
        return draw(one_axes(ax), values, own, sides, label)
    if kind == "time":
        x = table.index.get_level_values(-1)
        x_label = specification.schema.time_col
    else:
        x, x_label = table["fitted"], f"fitted {name}"
    return _scatter(one_axes(ax), x.to_numpy(), values, own, sides, x_label, label)
