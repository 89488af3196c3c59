"""Writing simulated moves and recurrences into a table of visits."""

import numpy as np
import pandas as pd

from skjoint._data.interim import Interim
from skjoint._data.visits import Visits
from skjoint._design.specification import Specification
from skjoint._model.processes import NO_STATE
from skjoint._prediction.trajectories import visits_at
from skjoint._typing import Array


def with_event_rows(
    specification: Specification,
    frame: pd.DataFrame,
    visits: Visits,
    events: Interim,
    start: Array,
    first_state: Array,
) -> tuple[pd.DataFrame, Array]:
    """Add a row without markers for each event; return the rows in order, and their subjects."""
    schema, states = specification.schema, specification.processes.states
    # A first visit after the first move could not show the state that came before it.
    unseen = np.flatnonzero((visits.time[visits.first] > start) & bool(states))
    subject, time = np.append(unseen, events.subject), np.append(start[unseen], events.time)
    target = np.append(first_state[unseen], events.target)
    order = np.lexsort((target == NO_STATE, time, subject))
    subject, time, target = subject[order], time[order], target[order]
    added = visits_at(visits, subject, time, schema.time_col)
    columns = {schema.id_col: visits.ids[subject], schema.time_col: time}
    rows = pd.DataFrame(columns | added.data(schema.covariates, slice(None)))
    if schema.entry_col:
        rows[schema.entry_col] = start[subject]
    whole = pd.concat([rows, frame], ignore_index=True)[frame.columns].astype(frame.dtypes)

    owner = np.append(subject, visits.subject)
    is_added = whole.index < len(rows)
    target = np.append(target, np.full(len(frame), NO_STATE))
    order = np.lexsort((np.append(time, visits.time), owner))  # stable, so a move comes first
    whole, owner, target = whole.iloc[order].reset_index(drop=True), owner[order], target[order]
    if schema.recurrent:
        whole[schema.recurrent] = (is_added[order] & (target == NO_STATE)).astype(int)
    if schema.state_col:
        latest = pd.Series(target).where(target != NO_STATE).groupby(owner).ffill().to_numpy()
        codes = np.where(np.isnan(latest), first_state[owner], latest).astype(int)
        is_number = schema.kinds[schema.state_col] == "numbers"
        whole[schema.state_col] = (
            np.array(states, dtype=float)[codes]
            if is_number
            else pd.Categorical.from_codes(codes, pd.Index(states))
        )
    return whole, owner
