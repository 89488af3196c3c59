"""What is known of each subject at a landmark, as a table with a row per subject."""

from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import is_missing, label_key
from skjoint._data.ties import same_time, time_scale
from skjoint._data.visits import Visits
from skjoint._messages import few, subjects
from skjoint._prediction.histories import Histories
from skjoint._prediction.trajectories import visits_at
from skjoint._typing import Array

_SLOPE_STEP = 1e-5  # as a share of the spread of the event times
_REDUNDANT = 1e-7  # the share of a column's size that those before it leave unexplained


def last_values(visits: Visits, names: list[str], landmark: float, scale: float) -> pd.DataFrame:
    """Return each column's last value at or before the landmark."""
    in_time = (visits.time <= landmark) | same_time(visits.time, landmark, scale)
    table = pd.DataFrame(index=pd.RangeIndex(len(visits.ids)))
    for name in names:
        column = visits.columns[name]
        known = np.where(in_time & ~is_missing(column), np.arange(len(in_time)), -1)
        last = np.maximum.reduceat(known, visits.first)
        if (last < 0).any():
            raise ValueError(
                f"Column {name!r} has no value by the landmark {landmark:g} for "
                f"{subjects(visits.ids[last < 0])}. Impute a first value, use a later landmark, "
                "or remove those subjects from X and y."
            )
        visits.require(name, last)
        table[name] = column[last]
    return table


def levels_of(table: pd.DataFrame) -> dict[str, list[str]]:
    """Return the levels that occur in each column of labels."""
    return {
        name: [label_key(level) for level in column.cat.remove_unused_categories().cat.categories]
        for name, column in table.select_dtypes("category").items()
    }


def with_indicators(table: pd.DataFrame, levels: dict[str, list[str]], ids: Array) -> pd.DataFrame:
    """Replace labels by a column for each level but the first."""
    columns: dict[str, Any] = {}
    for name, column in table.items():
        if name not in levels:
            columns[name] = column
            continue
        keys = np.array([label_key(level) for level in column.cat.categories])[column.cat.codes]
        if (unseen := ~np.isin(keys, levels[name])).any():
            raise ValueError(
                f"Column {name!r} has the level {few(np.unique(keys[unseen]))} for "
                f"{subjects(ids[unseen])}, which no training subject at risk had at this "
                "landmark. Merge rare levels."
            )
        columns |= {f"{name}[{level}]": (keys == level).astype(float) for level in levels[name][1:]}
    return pd.DataFrame(columns, table.index)


def posterior_features(histories: Histories, landmark: float) -> pd.DataFrame:
    """Return the posterior means of each marker's predictor, its slope and its log dispersion."""
    fit, form = histories.fit, histories.form
    step = _SLOPE_STEP * (time_scale(fit.unique_times) or 1)
    parts = [nodes.posterior.mean for _, nodes in histories.posteriors()]
    # All three are linear in the effects, so the mean effects give their means.
    effects, n = np.concatenate(parts), len(histories.order)
    subject, times = np.repeat(np.arange(n), 2), np.tile([landmark, landmark + step], n)
    visits = visits_at(histories.visits, subject, times, fit.specification.schema.time_col)
    columns = []
    for place, marker in zip(form.structure.markers, fit.specification.markers, strict=True):
        designs = marker.planned(visits, np.arange(2 * n))
        at = place.predictors(designs, form.parameters.fixed, effects)
        columns += [at.eta[::2], (at.eta[1::2] - at.eta[::2]) / step, at.zeta[::2]]
    names = [
        f"{kind}({marker.name})"
        for marker in fit.specification.markers
        for kind in ("value", "slope", "variability")
    ]
    return pd.DataFrame(histories.assemble([np.column_stack(columns)]), columns=names)


def informative_columns(table: pd.DataFrame) -> list[str]:
    """Name the columns that are neither constant nor a linear function of those before them."""
    basis, names = np.full((len(table), 1), len(table) ** -0.5), []
    for name, column in table.items():
        values = column.to_numpy()
        rest = values - basis @ (basis.T @ values)
        if (size := np.linalg.norm(rest)) > _REDUNDANT * np.linalg.norm(values):
            basis = np.column_stack([basis, rest / size])
            names.append(name)
    return names
