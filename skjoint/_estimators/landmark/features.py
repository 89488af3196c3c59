"""What a joint model makes of each subject at a landmark, as a table with a row per subject."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skjoint._data.ties import time_scale
from skjoint._data.visits import Visits
from skjoint._design.markers import design_at
from skjoint._estimators.landmark.table import centred, independent_columns
from skjoint._formula.matrix import Design
from skjoint._prediction.histories import Histories
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.trajectories import visits_at
from skjoint._typing import Array

_SLOPE_STEP = 1e-5  # as a share of the spread of the event times, and so a slope's accuracy
_NOISE = 1e-9  # the share of its size by which a feature that is the same for all may differ


def _change(design: Design, before: Visits, after: Visits) -> Array:
    """Difference a design's own columns, so that those far from 0 cost a slope no digits."""
    rows = np.arange(len(before.ids))
    return np.asarray(design_at(design, after, rows) - design_at(design, before, rows))


def posterior_features(histories: Histories, landmark: float, with_offsets: bool) -> pd.DataFrame:
    """Return the posterior means of each marker's predictor, its slope and its log dispersion.

    An offset describes a visit and not the subject. Only models stored with one still add it.
    """
    fit, form = histories.fit, histories.form
    step = _SLOPE_STEP * (time_scale(fit.unique_times) or 1)
    parts = [nodes.posterior.mean for _, nodes in histories.posteriors()]
    # All three are linear in the effects, so the mean effects give their means.
    effects = np.concatenate(parts)
    everyone = np.arange(len(histories.order))
    time_col = fit.specification.schema.time_col
    columns = {}
    for place, marker in zip(form.structure.markers, fit.specification.markers, strict=True):
        if not with_offsets:
            marker = replace(marker, response=replace(marker.response, known=None))
        times = [landmark, landmark + step]
        if (seen := MarkerTimes(marker, time_col, with_dispersion=True).seen) is not None:
            # With time as a factor it has no slope, and the value of its last scheduled visit.
            times = [seen[seen <= landmark + step].max(initial=seen[0])] * 2
        before, after = (
            visits_at(histories.visits, everyone, np.full(len(everyone), time), time_col)
            for time in times
        )
        now, later = marker.planned(before, everyone), marker.planned(after, everyone)
        change = replace(
            now,
            mean_fixed=_change(marker.mean.fixed, before, after) @ marker.mean.fixed_scaling,
            mean_random=_change(marker.mean.random, before, after) @ marker.mean.random_scaling,
            given={name: later.given[name] - now.given[name] for name in {"offset"} & {*now.given}},
        )
        at, rise = (place.predictors(one, form.parameters.fixed, effects) for one in (now, change))
        columns[f"value({marker.name})"] = at.eta
        columns[f"slope({marker.name})"] = rise.eta / step
        columns[f"variability({marker.name})"] = at.zeta
    values = histories.assemble([np.column_stack(list(columns.values()))])
    return pd.DataFrame(values, columns=list(columns))


def informative_features(given: pd.DataFrame, features: pd.DataFrame) -> list[str]:
    """Name the features that are neither constant nor a linear function of all before them."""
    values = features.to_numpy(dtype=float)
    varies = np.ptp(values, axis=0) > _NOISE * np.abs(values).max(axis=0)
    both = centred(np.hstack([given.to_numpy(dtype=float), values * varies]))
    return list(features.columns[independent_columns(both, _SLOPE_STEP)[given.shape[1] :]])
