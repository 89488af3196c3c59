"""Figures of a fit's estimates, and of how it reached them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.baselines import (
    cumulative_baseline,
    is_representable,
    typical_cumulative_hazard,
)
from skjoint._messages import check_choice
from skjoint._typing import Array
from skjoint.plotting._style import (
    COLOURS,
    GREY,
    finish,
    label_shared,
    one_axes,
    plain,
    stacked_axes,
    style,
)

_LARGEST_BASELINE = 1e30  # beyond this or its inverse, the axis would tell a reader nothing


def plot_hazard_ratios(
    model: Any,
    *,
    level: float = 0.95,
    per: str = "unit",
    time: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot of the hazard ratios.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    level, per, time
        As in the estimator's ``hazard_ratios``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    table = unwrap(model)[1].hazard_ratios(level, per=per, time=time)
    if table.empty:
        raise ValueError("The model has no such hazard ratios to draw.")
    terms, causes = table.index.unique("term"), table.index.unique("outcome")
    ax = one_axes(ax, 1.2 + 0.25 * len(terms) * (1 + 0.5 * len(causes)))
    for index, cause in enumerate(causes):
        own = table.xs(cause, level="outcome")
        position = terms.get_indexer(own.index.get_level_values("term")) + 0.6 * (
            (index + 0.5) / len(causes) - 0.5
        )
        colour = style(index)["color"]
        ax.hlines(position, own["lower"], own["upper"], color=colour)
        ax.plot(
            own["hazard_ratio"],
            position,
            "osD^v"[index % 5],
            color=colour,
            markersize=5,
            label=plain(cause),
        )
    ax.axvline(1, color=GREY, linestyle=":", linewidth=1)
    ax.set(xscale="log", ylim=(len(terms) - 0.5, -0.5))
    low, high = ax.get_xlim()
    if high / low < 1000:
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5), numticks=12)
            if high / low > 5
            else ticker.AutoLocator()
        )
    ax.xaxis.set(
        major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_formatter=ticker.NullFormatter()
    )
    ax.set_yticks(range(len(terms)), [plain(term) for term in terms])
    unit = "unit" if per == "unit" else "standard deviation"
    return finish(
        ax, f"hazard ratio per {unit} ({100 * level:g}% interval)", "term", legend=len(causes) > 1
    )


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
    """
    model = unwrap(model)[1]
    names = list(model.random_effects_)
    if not names:
        raise ValueError("The model has no random effects.")
    name = effect if isinstance(effect, str) else names[effect]
    check_choice("effect", name, names)
    means, margins = (
        model.random_effects_[name].to_numpy(),
        1.96 * model.random_effects_sd_[name].to_numpy(),
    )
    ranks = np.arange(0, len(means), 1 + len(means) // 2000)  # more lines would only overlap
    shown, ax = np.argsort(means)[ranks], one_axes(ax)
    ax.vlines(
        ranks + 1,
        (means - margins)[shown],
        (means + margins)[shown],
        color=COLOURS[5],
        linewidth=0.7,
    )
    ax.plot(ranks + 1, means[shown], ".", color=COLOURS[0], markersize=3)
    ax.axhline(0, color=GREY, linestyle=":", linewidth=1)
    return finish(ax, "subjects, in order of their effect", name)


def plot_baseline_hazards(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative baseline hazard of each cause and stratum.

    A baseline is the hazard where every term is zero. Write ``center(age)`` in the formula to
    make that a typical subject. If zero is so far from the data that the baseline is of no use,
    the figure is for average covariates and random effects of zero, and its axis says so.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    fit, ax = unwrap(model)[1]._fitted, one_axes(ax)
    specification, table = fit.specification, cumulative_baseline(fit)
    is_moderate = table.max().between(1 / _LARGEST_BASELINE, _LARGEST_BASELINE).all()
    y_label = "cumulative baseline hazard"
    if not (is_moderate and is_representable(fit, table)):
        table, y_label = typical_cumulative_hazard(fit), "cumulative hazard of a typical subject"
    strata = specification.strata
    labels: list[Any] = [*strata.labels] or [None]
    for index, (label, end) in enumerate(zip(labels, strata.follow_up, strict=True)):
        own = table if label is None else table.loc[label]
        for position, (cause, curve) in enumerate(own[own.index <= end].items()):
            name = cause if label is None else f"{cause}, {' | '.join(strata.columns)} = {label}"
            look = style(position) | {
                "linestyle": style(position if label is None else index)["linestyle"]
            }
            ax.step(curve.index, curve, where="post", label=plain(name), **look)
    return finish(ax, specification.schema.time_col, y_label, legend=True)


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
    """
    model = unwrap(model)[1]
    history, summary, panels = model.history_, model.summary(), stacked_axes(axes, 3)
    panels[0].plot(history["log_likelihood"], ".-", color=COLOURS[0])
    panels[0].ticklabel_format(axis="y", useOffset=False)
    panels[1].semilogy(history["score"], ".-", color=COLOURS[0])
    has_errors = summary["se"].notna().all()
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
    finish(panels[2], "iteration", "estimate less final" + " (SE)" * bool(has_errors))
    panels[2].legend(frameon=False, fontsize="small", ncols=2)
    label_shared(panels, "iteration")
    return panels
