"""The figure of a marker's mean over time, by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from skjoint._data.frames import as_pandas
from skjoint._design.known import LIMITS, is_usable
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._formula.factors import Factor
from skjoint._messages import few
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.mean_curves import mean_columns, mean_span, read_covariates
from skjoint.plotting._scales import MarkerScale, marker_position
from skjoint.plotting._style import finish, one_axes, plain, set_title, style, value_text

_MOST_CURVES = 12


def _typical(column: pd.Series) -> Any:
    """Return a value that occurs: the lower median of numbers, or the commonest label."""
    if pd.api.types.is_numeric_dtype(column):
        return column.quantile(0.5, interpolation="lower")
    return column.mode().iloc[0]


def _group_profiles(fit: Any, X: Any, by: list[str], position: int) -> pd.DataFrame:
    """Return a row for each group, with the other covariates at their typical first values."""
    visits = read_covariates(fit, X)
    columns = [name for name in visits.columns if name != fit.specification.schema.time_col]
    everything = pd.DataFrame(visits.data(columns, slice(None)))
    known = fit.specification.markers[position].response.known
    for name, source in known.sources if known else []:
        if isinstance(source, Factor) and name not in LIMITS:
            own = [one for one in source.expression.columns if one in columns and one not in by]
            if own:  # a row without exposure or trials is not typical of anything
                everything.loc[~is_usable(name, source, visits), own] = None
    first = everything.groupby(visits.subject).first()
    profiles = everything[by].dropna().drop_duplicates().sort_values(by, ignore_index=True)
    return profiles.assign(**{name: _typical(first[name]) for name in columns if name not in by})


def plot_mean_trajectories(
    model: Any,
    X: Any,
    by: str | Sequence[str] | None = None,
    *,
    marker: int | str = 0,
    times: ArrayLike | None = None,
    level: float = 0.95,
    original_scale: bool = False,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a marker's mean over time for each group, with its confidence band.

    The curves are those of the estimator's ``predict_mean_trajectory``. With time as a factor,
    lines join the means at the times that ``fit`` saw.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    X : data frame
        With `by`, the study's visits. Without it, a row or a subject for each curve.
    by : str or list of str, optional
        Columns of the marker's formula whose values make the groups. The other covariates are held
        at their median or commonest first value, which the title gives.
    marker : int or str, default=0
        By position or by name. Name an ordinal marker's level as in ``"stage=3"``; by default it is
        the highest.
    times, level
        As in ``predict_mean_trajectory``.
    original_scale : bool, default=False
        As in :func:`plot_dynamic_prediction`.
    labels : dict, optional
        The legend's text for each group's value, tuple of values, or id.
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
    >>> from skjoint.plotting import plot_mean_trajectories
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time * drug + (1 | id)").fit(X, y)
    >>> ax = plot_mean_trajectories(model, X, by="drug")
    """
    transformers, model = unwrap(model)
    X = as_pandas(transform(transformers, X))
    specification = model._fitted.specification
    forecasts, time_col = specification.forecast_names, specification.schema.time_col
    owners = [at for at, own in enumerate(forecasts) if marker in own]
    position = owners[0] if owners else marker_position(specification, marker)
    name = marker if owners else forecasts[position][-1]
    columns = [one for one in mean_columns(specification.markers[position]) if one != time_col]
    groups = [by] if isinstance(by, str) else list(by or [])
    if absent := [one for one in groups if one not in columns]:
        raise ValueError(
            f"The mean of {name} does not depend on {few(absent)}, so its curves would be the "
            f"same. Add it to the marker's formula, as in {time_col} * {absent[0]}."
        )
    X = _group_profiles(model._fitted, X, groups, position) if groups else X
    visits = read_covariates(model._fitted, X)
    ids = visits.ids
    if len(ids) > _MOST_CURVES:
        raise ValueError(
            f"The figure would have {len(ids)} curves. Give by= a column with a few values, or "
            "give X a row for each curve."
        )
    axis = model._marker_times(times, mean_span(model._fitted))[position]
    table = model._mean_course(visits, {position: axis}, level).xs(name, level="marker")
    has_few_times = MarkerTimes(specification.markers[position], time_col).seen is not None
    scale = MarkerScale.of(specification, position, original_scale)
    ax = one_axes(ax)
    table = table.apply(scale)
    for index, key in enumerate(ids):
        own, text = table.xs(key).sort_index(), str(key)
        if groups:
            values = tuple(X[one].iloc[index] for one in groups)
            text = ", ".join(f"{one} = {value_text(X[one].iloc[index])}" for one in groups)
            key = values if len(values) > 1 else values[0]
        look = style(index)
        if has_few_times:
            look.update(marker="o", markersize=4)
        ax.plot(own["estimate"], **look, label=plain((labels or {}).get(key, text)))
        ax.fill_between(
            own.index, own["lower"], own["upper"], color=look["color"], alpha=0.15, lw=0
        )
    scale.set_axis(ax, table["estimate"].to_numpy(), table.to_numpy())
    if groups and (held := [one for one in columns if one not in groups]):
        set_title(ax, "At " + ", ".join(f"{one} = {value_text(X[one].iloc[0])}" for one in held))
    label = scale.label if len(forecasts[position]) == 1 else f"probability of {name}"
    return finish(ax, time_col, label, legend=len(ids) > 1)
