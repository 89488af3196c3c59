"""A fit's cumulative baseline hazards, as a table."""

import numpy as np
import pandas as pd

from skjoint._fitting.result import Fit
from skjoint._typing import Array


def _tabulate(fit: Fit, jumps: Array) -> pd.DataFrame:
    """Add (slots, causes) jumps up to each of the fit's times, within strata."""
    specification, events = fit.specification, fit.events
    totals, labels = events.cumulate(jumps), specification.strata.labels
    stratum = np.arange(max(len(labels), 1))[:, None]
    reached = events.position(stratum, events.rank(fit.unique_times))
    begun = reached > events.position(stratum, np.zeros(1, dtype=int))
    values = np.where(begun[:, :, None], totals[reached - 1], 0).reshape(reached.size, -1)
    index = pd.Index(fit.unique_times, name=specification.schema.time_col, copy=True)
    if labels:
        index = pd.MultiIndex.from_product([pd.Index(labels, name="stratum"), index])
    return pd.DataFrame(values, index, specification.cause_names)


def cumulative_baseline(fit: Fit) -> pd.DataFrame:
    """Return the cumulative hazards where every term is zero in the user's units."""
    events, parameters = fit.events, fit.parameters
    reference = fit.specification.reference_log_hazard(
        parameters.fixed, parameters.hazard, events.times
    )
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        return _tabulate(fit, np.exp(np.log(parameters.jumps) - reference[events.time_index]))


def typical_cumulative_hazard(fit: Fit) -> pd.DataFrame:
    """Return the cumulative hazards at the centre of the design, with random effects of zero."""
    return _tabulate(fit, fit.parameters.jumps)


def is_representable(fit: Fit, table: pd.DataFrame) -> bool:
    """Say whether a table is finite, and positive from each baseline's first event on."""
    values = table.to_numpy()[_tabulate(fit, fit.events.counts).to_numpy() > 0]
    return bool(np.isfinite(values).all() and (values >= np.finfo(float).tiny).all())
