"""The figures of how an association's hazard ratio changes with time, covariates and the marker."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from skjoint._estimators.nonlinear import hazard_ratio_curve
from skjoint._estimators.wrappers import unwrap
from skjoint._typing import Array
from skjoint.plotting._ratios import RatioRange
from skjoint.plotting._style import (
    GREY,
    SYMBOLS,
    finish,
    label_shared,
    log_axis,
    plain,
    stacked_axes,
    style,
    value_text,
    wrapped,
)

_FEWEST_FOR_A_LINE = 8


def _text(value: Any) -> str:
    return plain(value_text(value))


def _draw(ax: Axes, table: pd.DataFrame, along: str, others: list[str], is_line: bool) -> None:
    """Draw one association, with a line or a set of points for each combination of ``others``."""
    groups = list(table.groupby(others, sort=False)) if others else [((), table)]
    span = RatioRange.of(table)
    for index, (values, own) in enumerate(groups):
        label = ", ".join(f"{plain(n)} = {_text(v)}" for n, v in zip(others, values, strict=True))
        colour = style(index)["color"]
        if is_line:
            own = own.sort_values(along)
            ratio, lower, upper = span.clip(own)
            ax.fill_between(own[along], lower, upper, color=colour, alpha=0.15, lw=0)
            is_inside = ratio == own["hazard_ratio"]
            ax.plot(own[along], np.where(is_inside, ratio, np.nan), label=label, **style(index))
            continue
        position = np.arange(len(own)) + 0.4 * ((index + 0.5) / len(groups) - 0.5)
        span.draw(ax, "y", position, own, SYMBOLS[index % len(SYMBOLS)], color=colour, label=label)
        ax.set_xticks(range(len(own)), [_text(value) for value in own[along]])
        ax.set_xlim(-0.5, len(own) - 0.5)
    ax.axhline(1, color=GREY, linestyle=":", linewidth=1)
    if is_line:  # a band that was clipped must be seen to leave the axes
        ax.set_yscale("log")
        values = table[["hazard_ratio", "lower", "upper"]].to_numpy()
        ax.set_ylim(
            span.low if (values < span.low).any() else None,
            span.high if (values > span.high).any() else None,
        )
    log_axis(ax, "y")


def _draw_panel(ax: Axes, table: pd.DataFrame, along: str, is_line: bool) -> list[str]:
    """Draw one cause's association, and return the columns by which its lines differ."""
    # A column that multiplies only other associations would draw the same line twice.
    others = [
        name
        for name in table.index.names[2:]
        if name != along
        and (
            len(table.index.unique(name)) == 1
            or table["hazard_ratio"].unstack(name).nunique(axis=1).max() > 1
        )
    ]
    rows = table.droplevel([0, 1]).reset_index().drop_duplicates([*others, along])
    _draw(ax, rows, along, others, is_line)
    return others


def plot_association_hazard_ratios(
    model: Any,
    at: Mapping[str, Any] | None = None,
    *,
    level: float = 0.95,
    rise: float = 1.0,
    axes: Sequence[Axes] | Array | None = None,
) -> Array:
    """Draw each association's hazard ratio against time, or by a covariate's level.

    The column with the most values runs along the x axis, and the others get a colour for each
    combination. Many numbers give a line with a pointwise band, and a few give points with bars.
    A bar that runs towards 0 or infinity ends in an arrow.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    at, level, rise
        As in the estimator's ``association_hazard_ratios``.
    axes : sequence of Axes, optional
        One for each cause and association.

    Returns
    -------
    ndarray of Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_association_hazard_ratios
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age")
    >>> model = model.set_params(association="value + value:time").fit(X, y)
    >>> axes = plot_association_hazard_ratios(model)
    """
    table = unwrap(model)[1].association_hazard_ratios(at, level, rise=rise)
    names = list(table.index.names[2:])
    if not names:
        raise ValueError(
            "No association changes with time or a covariate. Use plot_hazard_ratios, or fit one "
            "such as 'value + value:time'."
        )
    sizes = {name: len(table.index.unique(name)) for name in names}
    along = max(reversed(names), key=sizes.__getitem__)
    is_line = sizes[along] >= _FEWEST_FOR_A_LINE and table.index.unique(along).dtype.kind == "f"
    parts = list(table.groupby(level=[0, 1], sort=False))
    panels = stacked_axes(axes, len(parts))
    if axes is None:
        panels[0].figure.set_figheight(1.4 + 2.4 * len(parts))
    for ax, ((cause, term), own) in zip(panels, parts, strict=True):
        others = _draw_panel(ax, own, along, is_line)
        has_causes = len(table.index.unique(0)) > 1
        ax.set_title(wrapped(f"{term}, for {cause}" if has_causes else term), loc="left", size=10)
        finish(ax, along, f"Hazard ratio for a rise of {rise:g}", legend=bool(others))
    label_shared(panels, along)
    return panels


def plot_hazard_ratio_curve(
    model: Any,
    values: ArrayLike | None = None,
    *,
    reference: float | None = None,
    term: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    axes: Sequence[Axes] | Array | None = None,
) -> Array:
    """Draw each nonlinear association's hazard ratio against the marker, with a pointwise band.

    Parameters
    ----------
    model, values, reference, term, at, level
        As in :func:`skjoint.hazard_ratio_curve`. If time multiplies an association, it takes three
        values by default.
    axes : sequence of Axes, optional
        One for each cause and nonlinear association.

    Returns
    -------
    ndarray of Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_hazard_ratio_curve
    >>> model = MultivariateJointModel("albumin ~ time + (1 | id)", association="ns(value, 2)")
    >>> axes = plot_hazard_ratio_curve(model.fit(*load_pbc()))
    """
    specification = unwrap(model)[1]._fitted.specification
    time_col = specification.schema.time_col
    if times := specification.associations.modifier_values.get(time_col):
        at = {time_col: np.quantile(times, [0.1, 0.5, 0.9]), **(at or {})}
    table = hazard_ratio_curve(model, values, reference=reference, term=term, at=at, level=level)
    parts = list(table.groupby(level=[0, 1], sort=False))
    if axes is None:  # each panel has a marker of its own along the x axis
        size = 6.4, 0.8 + 3 * len(parts)
        axes = plt.subplots(len(parts), figsize=size, layout="constrained", squeeze=False)[1]
    panels = stacked_axes(axes, len(parts))
    for ax, ((cause, name), own) in zip(panels, parts, strict=True):
        others = _draw_panel(ax, own, "value", len(own.index.unique("value")) >= _FEWEST_FOR_A_LINE)
        if len(specification.processes) > 1:
            ax.set_title(wrapped(cause), loc="left", size=10)
        finish(ax, name, f"Hazard ratio against {own['reference'].iloc[0]:.3g}", bool(others))
    return panels
