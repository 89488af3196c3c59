"""A fit's baseline hazards, as tables."""

import numpy as np
import pandas as pd

from skjoint._fitting.result import Fit
from skjoint._model.baselines.smooth import CurveBasis
from skjoint._model.time.slots import Slots
from skjoint._typing import Array


def _tabulate(fit: Fit, slots: Slots, masses: Array, times: Array) -> pd.DataFrame:
    """Add masses up to each of these times, within strata."""
    specification, labels = fit.specification, fit.specification.strata.labels
    values = slots.cumulate(masses, times).reshape(slots.n_processes, -1).T
    index = pd.Index(times, name=specification.schema.time_col, copy=True)
    if labels:
        index = pd.MultiIndex.from_product([pd.Index(labels, name="stratum"), index])
    return pd.DataFrame(values, index, specification.processes.names)


def cumulative_baseline(fit: Fit, times: Array | None = None) -> pd.DataFrame:
    """Return the cumulative hazards where every term is zero in the user's units."""
    times = fit.unique_times if times is None else times
    form = fit.form_covering(times)
    slots, parameters = form.baseline.slots, fit.parameters
    reference = fit.specification.reference_log_hazard(
        parameters.fixed, parameters.hazard, slots.times
    )
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        log_masses = np.log(form.masses) - reference[slots.time_index, slots.process]
        return _tabulate(fit, slots, np.exp(log_masses), times)


def typical_cumulative_hazard(fit: Fit, times: Array) -> pd.DataFrame:
    """Return the cumulative hazards at the centre of the design, with random effects of zero."""
    form = fit.form_covering(times)
    return _tabulate(fit, form.baseline.slots, form.masses, times)


def is_representable(fit: Fit, table: pd.DataFrame) -> bool:
    """Say whether a table is finite, and positive from each baseline's first event on."""
    values = table.to_numpy()[
        _tabulate(fit, fit.events.slots, fit.events.counts, fit.unique_times).to_numpy() > 0
    ]
    return bool(np.isfinite(values).all() and (values >= np.finfo(float).tiny).all())


def log_smooth_hazard(
    fit: Fit, curves: list[CurveBasis], times: Array, typical: bool
) -> tuple[Array, Array]:
    """Return (strata, causes, times) log hazards, and their errors by the delta method."""
    slots, vector, size = fit.baseline.slots, fit.vector, len(fit.vector)
    covariance = np.full((size, size), np.nan) if fit.covariance is None else fit.covariance
    centre, slopes = np.zeros(slots.n_processes), np.zeros((size, slots.n_processes))
    if not typical:  # the centring is quadratic, so central differences of any width are exact
        centring = fit.labels.centring
        centre = centring(vector)
        changes = [centring(vector + e) - centring(vector - e) for e in np.eye(size)]
        slopes = np.array(changes) / 2
    shape = slots.n_strata, slots.n_processes, len(times)
    logs, se = np.full(shape, -np.inf), np.full(shape, np.nan)
    first = size - fit.baseline.n_reported
    for curve in curves:
        columns = curve.basis.columns(times)
        own = slice(first, first + columns.shape[1])
        at = (curve.stratum, curve.process)
        gradient = np.tile(-slopes[:, curve.process], (len(times), 1))
        gradient[:, own], first = columns, own.stop
        used = gradient.any(axis=0)  # another parameter may lack an error
        variance = (gradient[:, used] @ covariance[used][:, used] * gradient[:, used]).sum(axis=1)
        logs[at] = columns @ vector[own] - centre[curve.process]
        se[at] = np.sqrt(np.maximum(variance, 0))
    return logs, se
