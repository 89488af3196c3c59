"""Each marker's mean at random effects of zero, with its confidence interval."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from skjoint._data.frames import as_pandas
from skjoint._data.visits import Rows, Visits, read_visits
from skjoint._design.known import LIMITS, Known
from skjoint._design.markers import Marker
from skjoint._fitting.result import Fit
from skjoint._messages import warn
from skjoint._model.families import Predictors
from skjoint._model.structure import MarkerStructure
from skjoint._prediction.planned import planned_given, warn_if_never_usable
from skjoint._prediction.trajectories import visits_on_grid
from skjoint._typing import Array

_STEP = 1e-5  # in the engine's scaled parameters
_TINY = 1e-15


def _known_for_mean(marker: Marker) -> Known:
    """Return a marker's trials and offsets. Its detection limits do not move its mean."""
    sources = marker.response.known.sources if marker.response.known else []
    return Known(None, [pair for pair in sources if pair[0] not in LIMITS])


def mean_columns(marker: Marker) -> list[str]:
    """Return the data's columns on which a marker's mean depends."""
    names = marker.mean.fixed.variables
    if marker.response.distribution.mean_needs_dispersion:
        names += marker.dispersion.fixed.variables
    return list(dict.fromkeys(names + _known_for_mean(marker).columns))


def read_covariates(fit: Fit, X: Any, names: list[str] | None = None) -> Visits:
    """Read only these columns, by default what the means need.

    Without ids each row is a subject, and without times it is at 0.
    """
    return read_covariate_rows(fit, X, names)[0]


def read_covariate_rows(fit: Fit, X: Any, names: list[str] | None) -> tuple[Visits, Rows]:
    schema = fit.specification.schema
    frame = as_pandas(X)
    present = {*frame.columns, *frame.index.names}
    if schema.id_col not in present:
        labels = frame.index if frame.index.is_unique else range(len(frame))
        frame = frame.assign(**{schema.id_col: list(labels)})
    if schema.time_col not in present:
        frame = frame.assign(**{schema.time_col: 0.0})
    if names is None:
        names = [name for marker in fit.specification.markers for name in mean_columns(marker)]
    kinds = {name: schema.kinds[name] for name in [schema.time_col, *names]}
    return read_visits(frame, replace(schema, kinds=kinds, markers=[]))


def _predictors(
    marker: Marker, place: MarkerStructure, visits: Visits, given: dict[str, Array]
) -> Callable[[Array], Predictors]:
    """Return the function from the fixed effects to the predictors at these visits."""
    rows = np.arange(len(visits.time))
    mean, dispersion = (
        replace(part, random=part.random.select([]), random_scaling=np.zeros((0, 0)))
        for part in (marker.mean, marker.dispersion)
    )
    of_mean = mean.arrays(visits, rows)[0]
    of_dispersion = np.zeros((len(rows), len(dispersion.fixed.columns)))
    if place.family.mean_needs_dispersion:
        of_dispersion = dispersion.arrays(visits, rows)[0]

    def at(fixed: Array) -> Predictors:
        eta = of_mean @ fixed[place.mean] + given.get("offset", 0)
        return Predictors(eta, of_dispersion @ fixed[place.dispersion], fixed[place.shape], given)

    return at


def _with_limits(
    fit: Fit, place: MarkerStructure, at: Callable[[Array], Predictors], z: float
) -> Array:
    """Return (forecasts, rows, 3) estimates and limits, symmetric on the scale of the link."""
    family, fixed = place.family, fit.parameters.fixed

    def link(values: Array) -> Array:
        if family.has_thresholds:  # each level's probability
            return np.asarray(
                special.logit(np.clip(family.forecast(at(values), None), _TINY, 1 - _TINY))
            )
        if family.mean_needs_dispersion:  # a count's mean, with its extra zeros
            return np.log(family.forecast(at(values), None))
        return at(values).eta[None]

    def inverse(values: Array) -> Array:
        if family.has_thresholds:
            return np.asarray(special.expit(values))
        if family.mean_needs_dispersion:
            return np.exp(values)
        return family.mean(at(fixed)._replace(eta=values[0]))[None]

    centre, steps = link(fixed), _STEP * np.eye(len(fixed))[place.fixed]
    slopes = np.stack([link(fixed + step) - link(fixed - step) for step in steps], -1) / (2 * _STEP)
    variance = np.full(centre.shape, np.nan)
    if fit.covariance is not None:
        covariance = fit.covariance[place.fixed, place.fixed]
        variance = ((slopes @ np.nan_to_num(covariance)) * slopes).sum(axis=-1)
        variance[(slopes != 0) @ np.isnan(np.diag(covariance))] = np.nan
    margin = z * np.sqrt(np.maximum(variance, 0))
    estimate = np.array(family.forecast(at(fixed), None))
    return np.stack([estimate, inverse(centre - margin), inverse(centre + margin)], axis=-1)


def mean_span(fit: Fit) -> tuple[float, float]:
    """Return the times between which the mean is shown, unless others are asked for."""
    specification = fit.specification
    if not specification.schema.entry_col:
        return 0.0, specification.follow_up
    if fit.first_time is not None:
        return max(fit.first_time, 0.0), specification.follow_up
    start = specification.smooth.start if specification.smooth else fit.events.slots.times[0]
    return float(start), specification.follow_up


def mean_trajectories(fit: Fit, visits: Visits, times: dict[int, Array], level: float) -> Array:
    """Return (subjects, quantities, 3) means and limits, in the order of ``Trajectories``."""
    specification = fit.specification
    time_col = specification.schema.time_col
    z = special.ndtri((1 + level) / 2)
    parts: list[Array] = []
    for index, own in times.items():
        marker = specification.markers[index]
        place = specification.structure.markers[index]
        planned = visits_on_grid(visits, own, time_col)
        warn_if_never_usable(marker.response, visits, time_col)
        given = planned_given(marker.response, visits, planned, time_col, with_limits=False)
        forecasts = _with_limits(fit, place, _predictors(marker, place, planned, given), z)
        parts.extend(forecasts.reshape(-1, len(visits.ids), len(own), 3))
    values = np.concatenate(parts, axis=1)
    if not fit.converged:
        warn("The fit did not converge, so these intervals may be meaningless.")
    elif np.isnan(values).any():
        warn(
            "The fit lacks standard errors, so these intervals are NaN. Refit with se='observed' "
            "or se='robust'."
        )
    return values
