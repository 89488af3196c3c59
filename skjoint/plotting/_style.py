"""What the figures have in common."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from skjoint._data.frequencies import are_counts, copies_of, quantiles
from skjoint._fitting.result import Fit
from skjoint._typing import Array

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#666666"
SYMBOLS = "osDPXp"  # no triangle, which marks a value that lies further out
_DASHES = ["-", "--", "-.", ":"]
_WIDEST_BAND = 100  # times the size of its curve
_LINE = 30  # the characters of a label that fit a panel as wide as a journal's column


def style(index: int) -> dict[str, Any]:
    """Return a colour and a dash, so that lines can be told apart in grey too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def plain(label: Any) -> str:
    """Keep matplotlib from reading a label as mathematics, or hiding it for its underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def wrapped(label: Any, width: int = _LINE) -> str:
    """Break a long label at its spaces."""
    lines = (
        textwrap.fill(line, width, break_long_words=False, break_on_hyphens=False)
        for line in str(label).split("\n")
    )
    return plain("\n".join(lines))


def value_text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(wrapped(title, _LINE + 4), fontsize="medium")


def log_axis(ax: Axes, which: str) -> None:
    """Make the x or the y axis logarithmic, with a few ticks in plain numbers."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high / low < 6:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 30 else (1, 3)))
    axis.set(
        major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_formatter=ticker.NullFormatter()
    )


def keep_curves_readable(ax: Axes, shown: Array, limits: Array) -> None:
    """Let a band leave the axes, if its ``limits`` would flatten what must be ``shown``."""
    shown = shown[np.isfinite(shown)]
    reach = np.abs(shown).max(initial=0)
    if reach and (np.abs(limits) > _WIDEST_BAND * reach).any():
        low = max(np.nanmin(limits), shown.min() - reach)
        high = min(np.nanmax(limits), shown.max() + reach)
        ax.set_ylim(low - reach / 20, high + reach / 20)


def legend_above(ax: Axes, n_columns: int, *entries: Any) -> None:
    """Put the legend between the axes and any title, where it can cover nothing."""
    legend = ax.legend(
        *entries,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=0.8,
        handlelength=1.5,
        handletextpad=0.4,
    )
    if title := ax.get_title():
        texts = legend.get_texts()
        height = 1.6 * texts[0].get_fontproperties().get_size() * -(-len(texts) // n_columns)
        ax.set_title(title, fontsize="medium", pad=6 + height)


def stacked_axes(axes: Sequence[Axes] | Array | None, count: int) -> Array:
    """Return the given axes, or new ones in a column."""
    if axes is None:
        size = 6.4, 0.7 + 1.9 * count
        axes = plt.subplots(count, sharex=True, figsize=size, layout="constrained", squeeze=False)[
            1
        ]
    panels = np.array(axes, dtype=object).ravel()
    if len(panels) != count:
        raise ValueError(f"This figure needs {count} axes; got {len(panels)}.")
    return panels


def one_axes(ax: Axes | None, height: float = 4.2) -> Axes:
    return plt.subplots(figsize=(6.4, height), layout="constrained")[1] if ax is None else ax


def finish(ax: Axes, x_label: str, y_label: str, legend: bool = False) -> Axes:
    ax.set(xlabel=wrapped(x_label), ylabel=wrapped(y_label))
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(frameon=False, fontsize="small")
    return ax


def label_shared(panels: Array, x_label: str) -> None:
    """Label every panel's x axis, but show the label only where the tick labels are shown."""
    for ax in panels:
        ax.set_xlabel(plain(x_label), visible=bool(ax.get_xticklabels()))


def binned_means(
    x: Array, y: Array, weights: Array | None = None, per_group: int = 40
) -> tuple[Array, Array]:
    """Return the means of both in up to eight groups of about equal size along ``x``."""
    weights = np.ones(len(x)) if weights is None else weights
    size = weights.sum() if are_counts(weights) else len(x)
    n_groups = int(np.clip(size // per_group, 1, 8))
    edges = quantiles(x, np.arange(1, n_groups) / n_groups, copies_of(weights))
    group = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    totals = np.bincount(group, weights)
    return np.bincount(group, weights * x) / totals, np.bincount(group, weights * y) / totals


DRAWSTYLES = {None: "default", "post": "steps-post"}


def trace(fit: Fit, start: float, end: float) -> tuple[Array, Any]:
    """Return up to about 300 times at which to draw a fit's curves, and their kind of step."""
    baseline = fit.specification.baseline
    inner = baseline.trace(start, end, fit.unique_times)
    times = np.union1d(inner[:: 1 + len(inner) // 300], [start, end])
    return times, None if baseline.is_smooth else "post"
