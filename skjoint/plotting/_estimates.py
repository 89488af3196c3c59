"""Figures of a fit's estimates, and of how it reached them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.baselines import (
    cumulative_baseline,
    is_representable,
    typical_cumulative_hazard,
)
from skjoint._fitting.result import Fit
from skjoint._messages import check_choice
from skjoint._typing import Array
from skjoint.plotting._ratios import RatioRange
from skjoint.plotting._style import (
    COLOURS,
    GREY,
    SYMBOLS,
    finish,
    label_shared,
    legend_above,
    log_axis,
    one_axes,
    plain,
    stacked_axes,
    style,
    wrapped,
)

_SMOOTH_TIMES = 200
_LARGEST_BASELINE = 1e30  # beyond this or its inverse, the axis would tell a reader nothing


def _label_below_one(ax: Axes, lowest: float) -> None:
    """Extend the axis to a tick below 1, if a ratio lies there with no number to read it by."""
    low, high = ax.get_xlim()
    ticks = ax.get_xticks()
    if lowest < 1 and high > 1 and not ((ticks >= low) & (ticks < 1 - 1e-9)).any():
        # A round number, far enough from 1 that the two labels stay apart.
        limit = min(low, (low / high) ** 0.15)
        tick = max((one for one in (0.5, 0.6, 0.7, 0.8, 0.9) if one <= limit), default=None)
        if tick is not None and high > 1.25:
            ax.set_xticks([tick, *ticks[(ticks >= 1 - 1e-9) & (ticks <= high)]])
            ax.set_xlim(tick * 0.97, high)


def plot_hazard_ratios(
    model: Any,
    *,
    level: float = 0.95,
    per: str | Mapping[str, str | float] = "unit",
    time: float | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot of the hazard ratios.

    A ratio or an interval that runs towards 0 or infinity, as for a level without events, ends in
    an arrow, so that the others stay readable. A ratio off the axis is written beside its arrow.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    level, per, time
        As in the estimator's ``hazard_ratios``. Units that differ stand beside their terms.
    labels : dict, optional
        The text to show for some terms, in place of their names.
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
    >>> from skjoint.plotting import plot_hazard_ratios
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> ax = plot_hazard_ratios(model)
    """
    table = unwrap(model)[1].hazard_ratios(level, per=per, time=time)
    if table.empty:
        raise ValueError("The model has no such hazard ratios to draw.")
    terms, causes = table.index.unique("term"), table.index.unique("outcome")
    for term in labels or {}:
        check_choice("Each key of labels", term, list(terms))
    texts = [wrapped((labels or {}).get(term, term), 20) for term in terms]
    if "unit" in table:
        units = table["unit"].groupby("term").first()
        texts = [f"{text}\nper {units[term]}" for text, term in zip(texts, terms, strict=True)]
    lines = max(1 + 0.5 * len(causes), 1.3 + 0.7 * max(text.count("\n") for text in texts))
    ax = one_axes(ax, 1.2 + 0.25 * len(terms) * lines)
    span = RatioRange.of(table)
    for index, cause in enumerate(causes):
        own = table.xs(cause, level="outcome")
        position = terms.get_indexer(own.index.get_level_values("term")) + 0.6 * (
            (index + 0.5) / len(causes) - 0.5
        )
        look = {"color": style(index)["color"], "markersize": 5, "label": plain(cause)}
        span.draw(ax, "x", position, own, SYMBOLS[index % len(SYMBOLS)], **look)
    ax.axvline(1, color=GREY, linestyle=":", linewidth=1)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    log_axis(ax, "x")
    _label_below_one(ax, table["hazard_ratio"].min())
    ax.set_yticks(range(len(terms)), texts)
    unit = "" if "unit" in table else " per unit" if per == "unit" else " per SD"
    interval = f"\n({100 * level:g}% interval)" if span.has_intervals else ""
    finish(ax, f"hazard ratio{unit}{interval}", "term")
    ax.yaxis.label.set_visible(False)
    handles = ax.get_legend_handles_labels()[0] if len(causes) > 1 else []
    if handles := handles + span.legend_entries(table, ">"):
        legend_above(ax, 2, handles, [one.get_label() for one in handles])
    return ax


def plot_random_effects(model: Any, effect: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw a caterpillar plot: one effect's posterior means in order, with 95% intervals.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    effect : int or str, default=0
        A column of ``random_effects_``, by position or by name.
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
    >>> from skjoint.plotting import plot_random_effects
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> ax = plot_random_effects(model)
    """
    model = unwrap(model)[1]
    model._fitted.training_subjects("plot_random_effects")
    names = list(model.random_effects_)
    if not names:
        raise ValueError("The model has no random effects.")
    name = effect if isinstance(effect, str) else names[effect]
    check_choice("effect", name, names)
    means = model.random_effects_[name].to_numpy()
    margins = 1.96 * model.random_effects_sd_[name].to_numpy()
    ranks = np.arange(0, len(means), 1 + len(means) // 2000)  # more lines would only overlap
    shown = np.argsort(means)[ranks]
    ax = one_axes(ax)
    ax.vlines(
        ranks + 1,
        (means - margins)[shown],
        (means + margins)[shown],
        color=COLOURS[5],
        linewidth=0.7,
    )
    ax.plot(ranks + 1, means[shown], ".", color=COLOURS[0], markersize=3)
    ax.axhline(0, color=GREY, linestyle=":", linewidth=1)
    return finish(ax, "subjects, in order of effect", name)


def _baseline_times(fit: Fit) -> Array:
    """Return the jumps of a Cox baseline, or times that trace a smooth one and its corners."""
    smooth = fit.specification.smooth
    if smooth is None:
        return fit.unique_times
    even = np.linspace(smooth.start, smooth.end, _SMOOTH_TIMES)
    return np.unique(np.concatenate([even, smooth.jumps, np.nextafter(smooth.jumps, np.inf)]))


def _baseline_curves(fit: Fit, table: pd.DataFrame) -> Iterator[tuple[Any, str, dict[str, Any]]]:
    """Yield each stratum's rows within its follow-up, once for each cause and with its style."""
    strata = fit.specification.strata
    labels: list[Any] = [*strata.labels] or [None]
    for index, (label, end) in enumerate(zip(labels, strata.follow_up, strict=True)):
        own = table if label is None else table.xs(label, level="stratum")
        for position, cause in enumerate(fit.specification.processes.names):
            name = cause if label is None else f"{cause}, {' | '.join(strata.columns)} = {label}"
            dash = style(position if label is None else index)["linestyle"]
            look = style(position) | {"linestyle": dash, "label": plain(name)}
            yield own[own.index.get_level_values(-1) <= end], cause, look


def _draw_cumulative(ax: Axes, fit: Fit, typical: bool) -> str:
    """Draw the cumulative hazards over the time at risk, and return the label of their axis."""
    specification, times = fit.specification, _baseline_times(fit)
    table = (typical_cumulative_hazard if typical else cumulative_baseline)(fit, times)
    for own, cause, look in _baseline_curves(fit, table):
        curve = own[cause] - own[cause].iloc[0] * bool(specification.smooth)
        ax.plot(curve, drawstyle="default" if specification.smooth else "steps-post", **look)
    if specification.schema.entry_col and not specification.smooth:  # it is flat from 0 to here
        margin = (times[-1] - times[1]) / 20 or times[1] / 20
        ax.set_xlim(max(times[1] - margin, ax.get_xlim()[0]), times[-1] + margin)
    label = "cumulative hazard of a typical subject" if typical else "cumulative baseline hazard"
    return label + (f", from {times[0]:.3g}" if times[0] > 0 else "")


def _draw_hazard(ax: Axes, model: Any, typical: bool, level: float) -> str:
    """Draw the hazards with their bands, and return the label of their axis."""
    times = _baseline_times(model._fitted)
    table = model.baseline_hazard(times[times > 0], level, typical=typical)
    for own, cause, look in _baseline_curves(model._fitted, table):
        curve = own.xs(cause, level="cause")
        ax.plot(curve["estimate"], **look)
        band = curve["lower"], curve["upper"]
        ax.fill_between(curve.index, *band, color=look["color"], alpha=0.15, linewidth=0)
    # Where few are at risk the band can be wide enough to flatten the curves.
    highest = max(np.max(line.get_ydata()) for line in ax.lines)
    ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * highest))
    label = "hazard of a typical subject" if typical else "baseline hazard"
    return f"{label} ({100 * level:g}% band)"


def plot_baseline_hazards(
    model: Any,
    *,
    cumulative: bool = True,
    typical: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the baseline hazard of each cause and stratum.

    A baseline is the hazard where every term is zero. Write ``center(age)`` in the formula to
    make that a typical subject. If zero is so far from the data that the baseline is of no use,
    the figure is for average covariates and random effects of zero, and its axis says so.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    cumulative : bool, default=True
        If false, draw the hazard itself with a pointwise band. That needs a smooth baseline.
    typical : bool, default=False
        Draw it for average covariates and random effects of zero in any case.
    level : float, default=0.95
        Coverage of the band.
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
    >>> from skjoint.plotting import plot_baseline_hazards
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> ax = plot_baseline_hazards(model)
    """
    model = unwrap(model)[1]
    fit, table = model._fitted, cumulative_baseline(model._fitted)
    is_moderate = table.max().between(1 / _LARGEST_BASELINE, _LARGEST_BASELINE).all()
    typical = typical or not (is_moderate and is_representable(fit, table))
    ax = one_axes(ax)
    label = (
        _draw_cumulative(ax, fit, typical)
        if cumulative
        else _draw_hazard(ax, model, typical, level)
    )
    legend_above(ax, 1 if fit.specification.strata.labels else 2)
    return finish(ax, fit.specification.schema.time_col, label)


def plot_convergence(model: Any, *, axes: Sequence[Axes] | None = None) -> Array:
    """Draw the log-likelihood, the score and the estimates, iteration by iteration.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    axes : sequence of three Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_convergence
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> axes = plot_convergence(model)
    """
    model = unwrap(model)[1]
    history = model.history_
    summary = model.summary()
    panels = stacked_axes(axes, 3)
    panels[0].plot(history["log_likelihood"], ".-", color=COLOURS[0])
    panels[0].ticklabel_format(axis="y", useOffset=False)
    panels[1].semilogy(history["score"], ".-", color=COLOURS[0])
    has_errors = (summary["se"] > 0).all()
    gaps = (history.iloc[:, 3:].to_numpy() - summary["estimate"].to_numpy()) / (
        summary["se"].to_numpy() if has_errors else 1
    )
    for index, block in enumerate(summary.index.unique("block")):
        lines = panels[2].plot(
            history.index,
            gaps[:, summary.index.isin([block], level="block")],
            **style(index),
            linewidth=1,
        )
        lines[0].set_label(block)
    panels[2].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    finish(panels[0], "", "log-likelihood")
    finish(panels[1], "", "score (SE)")
    finish(panels[2], "iteration", "estimate less\nfinal" + " (SE)" * bool(has_errors))
    legend_above(panels[2], 3)
    label_shared(panels, "iteration")
    return panels
