"""The figures of a treatment's effects in the population."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from skjoint._data.columns import label_key
from skjoint._data.targets import Outcomes
from skjoint._estimators.wrappers import transform_with_outcomes, unwrap
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.mean_curves import mean_span
from skjoint._prediction.planned import visits_like
from skjoint._typing import Array
from skjoint.effects import mediated_risks, population_means, population_risks
from skjoint.metrics._product_limit import ProductLimit
from skjoint.plotting._style import (
    DRAWSTYLES,
    GREY,
    finish,
    label_shared,
    one_axes,
    plain,
    stacked_axes,
    style,
    value_text,
)

_N_TIMES = 30
_FEWEST_FOR_A_BAND = 5


def _draw(ax: Axes, table: pd.DataFrame, prefix: str = "", step: Any = None) -> None:
    """Draw a curve with its band, or points with bars, for each label of the last level."""
    for index, (label, own) in enumerate(table.groupby(level=-1, sort=False)):
        own = own.droplevel(-1).sort_index()
        look = {"label": plain(prefix + value_text(label)), **style(index)}
        if len(own) >= _FEWEST_FOR_A_BAND:
            ax.fill_between(
                own.index,
                own["lower"],
                own["upper"],
                color=look["color"],
                step=step,
                alpha=0.15,
                lw=0,
            )
            ax.plot(own["estimate"], drawstyle=DRAWSTYLES[step], **look)
        else:
            bars = own["estimate"] - own["lower"], own["upper"] - own["estimate"]
            ax.errorbar(own.index, own["estimate"], bars, marker="o", capsize=3, **look)


def _usual_times(model: Any) -> Array:
    """Return even steps over the follow-up that every stratum has."""
    fit = unwrap(model)[1]._fitted
    return np.linspace(mean_span(fit)[0], fit.specification.strata.follow_up.min(), _N_TIMES)


def _times_of_risks(model: Any, times: ArrayLike | None) -> tuple[ArrayLike, Any]:
    """Return the times, and their kind of step: a Cox baseline with few jumps is drawn at each."""
    if times is not None:
        return times, None
    fit, usual = unwrap(model)[1]._fitted, _usual_times(model)
    jumps = fit.events.slots.times
    if fit.baseline.is_smooth or len(jumps) > 2 * _N_TIMES:
        return usual, None
    return np.union1d(jumps.clip(usual[0], usual[-1]), usual[[0, -1]]), "post"


def plot_population_means(
    model: Any,
    X: Any,
    *,
    by: str,
    times: ArrayLike | None = None,
    level: float = 0.95,
    sample_weight: Any = None,
    axes: Sequence[Axes] | Array | None = None,
) -> Array:
    """Draw each arm's mean of each marker had nobody dropped out, with pointwise bands.

    Parameters
    ----------
    model, X, by, times, level, sample_weight
        As in :func:`skjoint.effects.population_means`. By default the times span follow-up.
    axes : sequence of Axes, optional
        One for each marker, or for each grade of an ordinal one.

    Returns
    -------
    ndarray of Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug").fit(X, y)
    >>> axes = plot_population_means(model, X, by="drug")
    """
    specification = unwrap(model)[1]._fitted.specification
    time_col = specification.schema.time_col
    if times is None:
        grid = _usual_times(model)
        for marker in specification.markers:
            grid = MarkerTimes(marker, time_col).by_default(grid)
        times = grid
    table = population_means(model, X, by=by, times=times, level=level, sample_weight=sample_weight)
    parts = list(table.groupby(level="marker", sort=False))
    panels = stacked_axes(axes, len(parts))
    grades = [name for own in specification.forecast_names if len(own) > 1 for name in own]
    if axes is None and len(parts) == 1:
        panels[0].figure.set_figheight(4.2)
    for ax, (name, own) in zip(panels, parts, strict=True):
        _draw(ax, own.droplevel("marker"), f"{by} = ")
        label = f"probability of {name}" if name in grades else str(name)
        finish(ax, time_col, label, legend=ax is panels[0])
    label_shared(panels, time_col)
    return panels


def _observed_risk(outcomes: Outcomes, cause: int) -> tuple[Array, Array]:
    """Return the Aalen-Johansen incidence, as a mean over the subjects from each one's entry."""
    time, weights = (outcomes.earliest + outcomes.time) / 2, outcomes.weights
    time = time if outcomes.has_intervals else outcomes.time
    curve = ProductLimit.of(
        time, outcomes.event > 0, outcomes.event == cause, weights, outcomes.entry
    )
    entered = np.zeros(len(time), dtype=int)
    if outcomes.entry is not None:
        entered = np.searchsorted(curve.times, outcomes.entry, "right")
    joining = np.bincount(entered, weights, len(curve.times) + 1) / weights.sum()
    alive, rises = 0.0, np.zeros(len(curve.times))
    for at, (at_risk, failing, own) in enumerate(zip(*curve[1:], strict=True)):
        alive += joining[at]
        rises[at] = alive * own / at_risk
        alive *= 1 - failing / at_risk
    return curve.times, np.cumsum(rises)


def _draw_observed(
    ax: Axes, model: Any, data: tuple[Any, Any, Any], table: pd.DataFrame, by: str, cause: Any
) -> None:
    transformers, inner = unwrap(model)
    training = inner._observed(*transform_with_outcomes(transformers, inner, *data)).counted()
    visits, times = training.visits, table.index.unique("time")
    firsts = visits_like(visits, visits.first, visits.time[visits.first], inner.time_col)
    arms = pd.Series(firsts.columns[by]).map(label_key).to_numpy()
    name = "Kaplan-Meier" if len(inner._fitted.specification.cause_names) == 1 else "Aalen-Johansen"
    for index, arm in enumerate(table.index.unique("level")):
        outcomes = training.outcomes.take(np.flatnonzero(arms == label_key(arm)))
        steps, risks = _observed_risk(outcomes, inner._code(cause))
        shown = np.union1d(
            steps[(steps > times.min()) & (steps < times.max())], times[times <= steps[-1]]
        )
        values = np.append(0, risks)[np.searchsorted(steps, shown, "right")]
        ax.step(shown, values, where="post", color=style(index)["color"], linewidth=0.8)
    ax.plot(
        [],
        [],
        color=GREY,
        linewidth=0.8,
        label=name + ", at midpoints" * training.outcomes.has_intervals,
    )


def _risk_label(model: Any, cause: int | str) -> str:
    inner = unwrap(model)[1]
    return f"risk of {inner._fitted.specification.cause_names[inner._code(cause) - 1]}"


def plot_population_risks(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    by: str,
    times: ArrayLike | None = None,
    cause: int | str = 1,
    level: float = 0.95,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's standardised risk with its band, over what was seen in that arm.

    In a randomised trial the two should agree, so this checks the fit. In a cohort they also differ
    by confounding, which only the model's curves allow for.

    Parameters
    ----------
    model, X, by, times, cause, level, sample_weight
        As in :func:`skjoint.effects.population_risks`. By default the times span follow-up.
    y : structured array or data frame, optional
        The outcomes, as for ``fit``, to add each arm's Kaplan-Meier or Aalen-Johansen curve.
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
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel([], "age + drug").fit(X, y)
    >>> ax = plot_population_risks(model, X, y, by="drug")
    """
    times, step = _times_of_risks(model, times)
    table = population_risks(
        model, X, by=by, times=times, cause=cause, level=level, sample_weight=sample_weight
    )
    ax = one_axes(ax)
    _draw(ax, table, f"{by} = ", step)
    if y is not None:
        _draw_observed(ax, model, (X, y, sample_weight), table, by, cause)
    return finish(ax, unwrap(model)[1].time_col, _risk_label(model, cause), legend=True)


def plot_mediated_risks(
    model: Any,
    X: Any,
    *,
    by: str,
    times: ArrayLike | None = None,
    cause: int | str = 1,
    level: float = 0.95,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the total, direct and indirect effects on the risk over time, with pointwise bands.

    Parameters
    ----------
    model, X, by, times, cause, level, sample_weight
        As in :func:`skjoint.effects.mediated_risks`. By default the times span follow-up.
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
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug")
    >>> ax = plot_mediated_risks(model.set_params(association="value").fit(X, y), X, by="drug")
    """
    times, step = _times_of_risks(model, times)
    table = mediated_risks(
        model, X, by=by, times=times, cause=cause, level=level, sample_weight=sample_weight
    )
    ax = one_axes(ax)
    ax.axhline(0, color=GREY, linestyle=":", linewidth=1)
    _draw(ax, table, step=step)
    label = f"effect of {by} on the {_risk_label(model, cause)}"
    return finish(ax, unwrap(model)[1].time_col, label, legend=True)
