"""Every warning about the data given to ``fit``."""

from dataclasses import replace

import pandas as pd

from skjoint._data.alarms import clocks, rows
from skjoint._data.causes import default_cause_names
from skjoint._data.visits import read_visits
from skjoint._design import hazard_review, suspicious_values
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet


def review_training_set(
    frame: pd.DataFrame, training: TrainingSet, specification: Specification
) -> None:
    """Warn of likely mistakes. Only ``fit`` calls this, so bootstrap replicates are silent."""
    visits, schema = training.visits, specification.schema
    ids, event, ends = visits.ids, training.outcomes.event, training.outcomes.time
    responses = [marker.response.expression for marker in specification.markers]
    markers = list(dict.fromkeys(name for one in responses for name in one.columns))

    causes = specification.cause_names
    are_named = causes != default_cause_names(len(causes))
    rows.warn_of_no_censoring(ids, event, causes[0] if are_named else None)
    if not training.outcomes.has_intervals:
        clocks.warn_of_tied_events(ids, event, ends, training.outcomes.entry)
    # If the time column is the wrong one, the other checks of time would only mislead.
    if not clocks.warn_of_constant_time(visits, schema.time_col):
        last_visit = visits.time[visits.last]
        if specification.after_event == "drop":  # the dropped visits are the evidence
            given, _ = read_visits(frame, replace(schema, kinds={schema.time_col: "numbers"}))
            last_visit = given.time[given.last][training.order]
        if not clocks.warn_of_different_units(ids, last_visit, ends, schema.time_col):
            hazard_review.review_hazards(training, specification)
        if schema.entry_col is None:
            clocks.warn_of_late_entry(frame, visits, ends, schema)
        clocks.warn_of_functions_of_time(visits, schema, markers)
        rows.warn_of_doubled_rows(visits, schema, markers)
    smooth, entry = specification.smooth, training.outcomes.entry
    if smooth and entry is not None and specification.truncation == "population":
        smooth.warn_of_unseen_years(entry.min())
    suspicious_values.warn_of_markers_in_hazard(visits, specification, markers)
    suspicious_values.warn_of_misplaced_limits(visits, training.limits, specification)
    suspicious_values.warn_of_values_inside_limits(visits, training.limits, specification)
    coded = suspicious_values.warn_of_codes(visits, training.limits, specification)
    suspicious_values.warn_of_outliers(visits, training.limits, specification, coded)
