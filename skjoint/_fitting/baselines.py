"""A fit's cumulative baseline hazards, as a table."""

import numpy as np
import pandas as pd

from skjoint._fitting.result import Fit
from skjoint._model.slots import Slots
from skjoint._typing import Array


def _tabulate(fit: Fit, slots: Slots, masses: Array) -> pd.DataFrame:
    """Add masses up to each of the fit's times, within strata."""
    specification, labels = fit.specification, fit.specification.strata.labels
    values = slots.cumulate(masses, fit.unique_times).reshape(slots.n_processes, -1).T
    index = pd.Index(fit.unique_times, name=specification.schema.time_col, copy=True)
    if labels:
        index = pd.MultiIndex.from_product([pd.Index(labels, name="stratum"), index])
    return pd.DataFrame(values, index, specification.cause_names)


def cumulative_baseline(fit: Fit) -> pd.DataFrame:
    """Return the cumulative hazards where every term is zero in the user's units."""
    form = fit.form_covering(fit.unique_times)
    slots, parameters = form.baseline.slots, fit.parameters
    reference = fit.specification.reference_log_hazard(
        parameters.fixed, parameters.hazard, slots.times
    )
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        log_masses = np.log(form.masses) - reference[slots.time_index, slots.process]
        return _tabulate(fit, slots, np.exp(log_masses))


def typical_cumulative_hazard(fit: Fit) -> pd.DataFrame:
    """Return the cumulative hazards at the centre of the design, with random effects of zero."""
    form = fit.form_covering(fit.unique_times)
    return _tabulate(fit, form.baseline.slots, form.masses)


def is_representable(fit: Fit, table: pd.DataFrame) -> bool:
    """Say whether a table is finite, and positive from each baseline's first event on."""
    values = table.to_numpy()[_tabulate(fit, fit.events.slots, fit.events.counts).to_numpy() > 0]
    return bool(np.isfinite(values).all() and (values >= np.finfo(float).tiny).all())
