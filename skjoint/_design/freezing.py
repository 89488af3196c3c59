"""Freezing a specification on a training set: its knots, levels, centres and scales."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from skjoint._data.alarms.ranges import plausible_ranges
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema
from skjoint._design.arguments import Request
from skjoint._design.associations.builder import fit_associations, marker_signals
from skjoint._design.associations.modifiers import expand_modifiers
from skjoint._design.associations.value import Value
from skjoint._design.baselines import SmoothDesign
from skjoint._design.curves import Curves, Probe
from skjoint._design.intervals import (
    Strata,
    after_entry,
    interval_rows,
    make_intervals,
    terminal_events,
)
from skjoint._design.markers import Marker, check_effect_count, fit_designs, measured_rows
from skjoint._design.scaling import root_mean_squares, whitening
from skjoint._design.specification import Specification, place_markers
from skjoint._design.training import TrainingSet
from skjoint._formula.parser import MixedFormula
from skjoint._formula.transforms import MAX_COLUMNS
from skjoint._messages import few, subjects
from skjoint._model.structure import MarkerStructure


def count_causes(outcomes: Outcomes) -> int:
    """Return the number of causes, each of which must have an event."""
    counts = np.bincount(outcomes.event, outcomes.weights, minlength=2)[1:]
    if not counts.any():
        raise ValueError("y has no events: everyone is censored. Check that an event is True or 1.")
    if not counts.all():
        raise ValueError(
            f"y has no event of cause {few(np.flatnonzero(counts == 0) + 1)}. Code censoring as 0 "
            "and number the causes 1, 2, ... without gaps."
        )
    if outcomes.time.max() == 0:
        raise ValueError("Every time in y is 0. Give the times of the events and of censoring.")
    return len(counts)


def _survival_curves(
    formula: MixedFormula, training: TrainingSet, time_col: str, last_event: float
) -> Curves:
    """Freeze terms of the hazard on one row per interval, so that visits carry no weight."""
    visits = training.visits
    ends = np.minimum(training.outcomes.time, last_event)
    names = {name for factor in formula.expressions for name in factor.columns} - {time_col}
    rows = interval_rows(visits, sorted(names), ends, through_end=False)
    opening = visits.keep(rows)
    stops = make_intervals(visits, rows, ends, rows).stop
    # Those who outlast the events are spread over them, or default knots would pile up at the end.
    outlasts, event_times = stops == last_event, ends[training.outcomes.event > 0]
    spread = np.linspace(len(event_times) - 1, 0, outlasts.sum()).astype(int)
    stops[outlasts] = np.sort(event_times)[spread]
    opening.columns[time_col] = stops
    design, _ = fit_designs([formula], opening, np.arange(len(rows)))[0]
    return Curves.raw(design.without_intercept(), Value(), time_col, last_event)


def _scale_covariates(curves: Curves, probe: Probe, smooth: SmoothDesign | None) -> Curves:
    if smooth and not curves.by_subject.all():
        is_taken = ~curves.by_subject & smooth.spans(curves.common_values(probe.times), probe.times)
        if is_taken.any():
            raise ValueError(
                f"In survival, {few(np.array(curves.design.names)[is_taken])} is a function of "
                f"time that the {smooth.name} baseline holds already. Remove it."
            )
    sizes = root_mean_squares(probe.sample(curves))
    curves = probe.centre(curves)
    values = probe.sample(curves)
    where = "survival"
    if probe.stratum.any() and not curves.varies_in_time:
        values = values - pd.DataFrame(values).groupby(probe.stratum).transform("mean").to_numpy()
        where = "survival, within strata"
    return replace(curves, transform=whitening(values, curves.design.names, where, sizes))


def _hazard_columns(
    request: Request, markers: list[Marker], places: list[MarkerStructure], survival: list[Curves]
) -> list[str]:
    """Return the data's columns, time aside, that the hazard may read."""
    names = [name for curves in survival for name in curves.covariates] + request.strata
    for asked, marker, place in zip(request.markers, markers, places, strict=True):
        for term in asked.associations:
            names += [name for factor in term.modifier.factors for name in factor.columns]
            for signal in term.association.signals(*marker_signals(marker, place)):
                names += signal.columns
    return [name for name in dict.fromkeys(names) if name != request.schema.time_col]


def _probe(
    training: TrainingSet, columns: list[str], strata: Strata, request: Request, end: float
) -> Probe:
    """Cut follow-up where these columns change, to sample curves at up to 1,000 event times."""
    visits, outcomes = training.visits, training.outcomes
    ends = np.minimum(outcomes.time, end)
    rows = interval_rows(visits, columns, ends, through_end=False)
    intervals = make_intervals(visits, rows, ends, strata.codes(visits, rows))
    times = np.unique(ends[outcomes.event > 0])
    times = times[np.linspace(0, len(times) - 1, min(len(times), 1000)).astype(int)]
    return Probe(
        visits, rows, intervals, times, request.schema.time_col, end, request.smooth is not None
    )


def _check_intervals(request: Request, training: TrainingSet) -> None:
    outcomes = training.outcomes
    if outcomes.has_intervals and request.smooth is None:
        raise ValueError(
            f"The events of {subjects(training.visits.ids[outcomes.left < outcomes.time])} are "
            "interval-censored, but the Cox baseline needs exact times. Use baseline='weibull', "
            "'piecewise' or 'spline'."
        )


def _smooth_design(
    request: Request, training: TrainingSet, strata: Strata, names: list[str]
) -> SmoothDesign | None:
    """Choose a smooth baseline's knots, with an interval-censored event at its midpoint."""
    if request.smooth is None:
        return None
    visits, outcomes = training.visits, training.outcomes
    rows = interval_rows(visits, strata.columns, outcomes.time, through_end=False)
    intervals = make_intervals(visits, rows, outcomes.time, strata.codes(visits, rows))
    # Under either truncation, so that a spline has no freedom where nobody was seen.
    intervals = after_entry(intervals, outcomes.entry)
    events = terminal_events(intervals, outcomes.event, outcomes.time)
    left = outcomes.earliest[events.subject]
    design = SmoothDesign.fit(
        request.smooth, intervals, events, left, outcomes.weights, names, strata.labels
    )
    return replace(design, start=0.0) if request.truncation == "population" else design


def fit_specification(
    request: Request, training: TrainingSet, schema: Schema, after_event: str
) -> Specification:
    """Freeze every design on a training set."""
    visits, ends = training.visits, training.outcomes.time
    _check_intervals(request, training)
    # How far the hazard reaches: Breslow's has nothing after the last event.
    end = float(ends.max()) if request.smooth else training.outcomes.last_event
    cause_names = request.name_causes(count_causes(training.outcomes))
    markers = [
        Marker.fit(one, visits, measured_rows(one.mean.response, visits, training.limits))
        for one in request.markers
    ]
    places = place_markers(markers)
    check_effect_count(places[-1].effects.stop)
    by_cause = request.formulas_by_cause(cause_names)
    formulas = {formula.text: formula for formula in by_cause}
    raw = [
        _survival_curves(formula, training, schema.time_col, end) for formula in formulas.values()
    ]
    formula_of_cause = [list(formulas).index(formula.text) for formula in by_cause]
    n_columns = places[-1].fixed.stop + sum(len(raw[index].centre) for index in formula_of_cause)
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The model has {n_columns:,} design columns, and at most {MAX_COLUMNS:,} are "
            "supported. Merge levels or drop terms."
        )

    strata = Strata.fit(request.strata, visits, ends)
    columns = _hazard_columns(request, markers, places, raw)
    probe = _probe(training, columns, strata, request, end)
    smooth = _smooth_design(request, training, strata, cause_names)
    covariates = [_scale_covariates(curves, probe, smooth) for curves in raw]
    freeze = partial(_survival_curves, training=training, time_col=schema.time_col, last_event=end)
    requested = [expand_modifiers(one.associations, freeze) for one in request.markers]
    associations = fit_associations(markers, places, requested, covariates, probe)
    return Specification(
        schema,
        markers,
        covariates,
        formula_of_cause,
        associations,
        strata,
        cause_names,
        request.is_block,
        after_event,
        ranges=plausible_ranges(visits, np.minimum(ends, probe.follow_up), schema),
        smooth=smooth,
        truncation=request.truncation,
    )
