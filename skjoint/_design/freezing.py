"""Freezing a specification on a training set: its knots, levels, centres and scales."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.alarms.ranges import plausible_ranges
from skjoint._data.causes import name_causes
from skjoint._data.frequencies import are_counts, deviation, one_subject, quantiles_of_copies
from skjoint._data.targets import Outcomes
from skjoint._data.visits import Schema
from skjoint._design.arguments import MarkerTerms, Request
from skjoint._design.associations.builder import TermGroup, fit_associations, marker_signals
from skjoint._design.associations.current import Value
from skjoint._design.associations.modifiers import expand_modifiers
from skjoint._design.associations.separate import MixedFit, SeparateModel
from skjoint._design.baselines import SmoothDesign
from skjoint._design.curves import Curves, Probe
from skjoint._design.events import events_by_state, last_known_alive
from skjoint._design.intervals import Strata, build_intervals
from skjoint._design.markers import (
    Marker,
    check_effect_count,
    design_at,
    fit_designs,
    measured_rows,
)
from skjoint._design.processes import by_process, fit_processes
from skjoint._design.scaling import root_mean_squares, whitening
from skjoint._design.specification import Specification, place_markers
from skjoint._design.training import TrainingSet
from skjoint._formula.parser import MixedFormula
from skjoint._formula.transforms import MAX_COLUMNS
from skjoint._messages import few, subjects
from skjoint._model.processes import Processes
from skjoint._model.structure import MarkerStructure, count_effects, size_of
from skjoint._typing import Array

# Beyond so many copies, one time for all of a subject's is spread well enough.
_MOST_SPREAD_OUT = 10**6


def count_causes(outcomes: Outcomes, schema: Schema) -> int:
    """Return the number of causes, each of which must have an event."""
    counts = np.bincount(outcomes.event, outcomes.weights, minlength=1)[1:]
    if not counts.any() and not schema.event_columns:
        raise ValueError("y has no events: everyone is censored. Check that an event is True or 1.")
    if not counts.all():
        raise ValueError(
            f"y has no event of cause {few(np.flatnonzero(counts == 0) + 1)}. Code censoring as 0 "
            "and number the causes 1, 2, ... without gaps."
        )
    if outcomes.time.max() == 0:
        raise ValueError("Every time in y is 0. Give the times of the events and of censoring.")
    return len(counts)


def _spread_over_events(
    training: TrainingSet, rows: Array, stops: Array, last_event: float
) -> tuple[Array, Array, Array | None]:
    """Return the intervals' rows, times and copies, with those who outlast the events among them.

    Default knots would otherwise pile up at the end. Whole copies of a subject get different times,
    as so many subjects would.
    """
    outcomes, copies = training.outcomes, training.copies_at(rows)
    if copies is not None and are_counts(copies) and copies.sum() < _MOST_SPREAD_OUT:
        repeats = np.where(stops == last_event, np.rint(copies), 1).astype(int)
        rows, stops, copies = (np.repeat(one, repeats) for one in (rows, stops, copies / repeats))
    outlasts, failed = stops == last_event, outcomes.event > 0
    if not failed.any():
        return rows, stops, copies
    of_events = (outcomes.weights / one_subject(outcomes.weights))[failed]
    shares = np.linspace(1, 0, outlasts.sum())
    stops[outlasts] = quantiles_of_copies(outcomes.time[failed], of_events, shares, np.floor)
    return rows, stops, copies


def _survival_curves(
    formula: MixedFormula, training: TrainingSet, time_col: str, last_event: float
) -> Curves:
    """Freeze terms of the hazard on one row per interval, so that visits carry no weight."""
    visits = training.visits
    ends = np.minimum(training.outcomes.time, last_event)
    names = {name for factor in formula.expressions for name in factor.columns} - {time_col}
    intervals, rows = build_intervals(visits, sorted(names), ends)
    rows, stops, copies = _spread_over_events(training, rows, intervals.stop, last_event)
    opening = visits.keep(rows)
    opening.columns[time_col] = stops
    design, _ = fit_designs([formula], opening, np.arange(len(rows)), copies)[0]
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


def _deviations(curves: Curves, training: TrainingSet) -> Array:
    """Return each covariate's standard deviation between subjects; NaN if it depends on time."""
    first = training.visits.first
    steady = np.flatnonzero(~curves.has("time", "mixed"))
    values = design_at(curves.design.select(steady.tolist()), training.visits, first)
    deviations = np.full(len(curves.centre), np.nan)
    copies = training.copies_at(first)
    deviations[steady] = [deviation(column, copies, ddof=0) for column in values.T]
    return deviations


def _hazard_columns(
    request: Request,
    groups: list[MarkerTerms],
    markers: list[Marker],
    places: list[MarkerStructure],
    survival: list[Curves],
) -> list[str]:
    """Return the data's columns, time aside, that the hazard may read."""
    names = [name for curves in survival for name in curves.covariates] + request.strata
    for group in groups:
        for terms, marker, place in zip(group, markers, places, strict=True):
            for term in terms:
                names += [name for factor in term.modifier.factors for name in factor.columns]
                for signal in term.association.signals(*marker_signals(marker, place)):
                    names += signal.columns
    return [name for name in dict.fromkeys(names) if name != request.schema.time_col]


def _distinct(values: list[Any]) -> tuple[list[Any], Array]:
    """Return the distinct values, and the position of each among them."""
    firsts, position = np.unique([values.index(value) for value in values], return_inverse=True)
    return [values[first] for first in firsts], position


def _probe(
    training: TrainingSet,
    columns: list[str],
    strata: Strata,
    request: Request,
    end: float,
    interim_times: Array,
) -> Probe:
    """Cut follow-up where these columns change, to sample curves at up to 1,000 event times."""
    visits, outcomes = training.visits, training.outcomes
    ends = np.minimum(outcomes.time, end)
    intervals, rows = build_intervals(visits, columns, ends, strata)
    times = np.unique(ends[outcomes.event > 0] if outcomes.event.any() else interim_times)
    times = times[np.linspace(0, len(times) - 1, min(len(times), 1000)).astype(int)]
    time_col, is_smooth = request.schema.time_col, request.smooth is not None
    return Probe(visits, rows, intervals, times, time_col, end, is_smooth, training.copies_at(rows))


def _check_intervals(request: Request, training: TrainingSet) -> None:
    outcomes = training.outcomes
    if outcomes.has_intervals and request.smooth is None:
        raise ValueError(
            f"The events of {subjects(training.visits.ids[outcomes.left < outcomes.time])} are "
            "interval-censored, but the Cox baseline needs exact times. Use baseline='weibull', "
            "'piecewise' or 'spline'."
        )


def _smooth_design(
    request: Request, training: TrainingSet, strata: Strata, processes: Processes
) -> SmoothDesign | None:
    """Choose a smooth baseline's knots, with an interval-censored event at its midpoint."""
    if request.smooth is None:
        return None
    visits, outcomes, schema = training.visits, training.outcomes, request.schema
    # From entry under either truncation, so that a spline has no freedom where nobody was seen.
    intervals, events = events_by_state(visits, outcomes, schema, processes, strata)
    left = np.minimum(last_known_alive(events, outcomes, processes)[events.subject], events.time)
    design = SmoothDesign.fit(
        request.smooth, intervals, events, left, outcomes.weights, processes.names, strata.labels
    )
    return replace(design, start=0.0) if request.truncation == "population" else design


def with_new_baselines(
    specification: Specification, request: Request, training: TrainingSet
) -> Specification:
    """Freeze the strata and any smooth baseline's knots afresh on another cohort."""
    visits, outcomes = training.visits, training.outcomes
    schema, processes = specification.schema, specification.processes
    strata = Strata.fit(specification.strata.columns, visits, outcomes.time)
    events = events_by_state(visits, outcomes, schema, processes)[1]
    if lacking := set(range(len(processes))) - set(events.process.tolist()):
        raise ValueError(
            f"The cohort has no event of {few(processes.names[at] for at in sorted(lacking))}, so "
            "that baseline cannot be refitted. Use a cohort with events of every kind."
        )
    end = float(outcomes.time.max() if specification.smooth else events.time.max())
    return replace(
        specification,
        strata=strata,
        smooth=_smooth_design(request, training, strata, processes),
        covariates=[replace(curves, follow_up=end) for curves in specification.covariates],
    )


def _stand_in(place: MarkerStructure, n_subjects: int) -> MixedFit:
    """Return moderate values, which serve to scale terms when there are no data to fit."""
    size = size_of(place.effects)
    effects = np.random.default_rng(0).standard_normal((n_subjects, size))
    return MixedFit(np.zeros(size_of(place.fixed)), np.eye(size), effects)


def fit_specification(
    request: Request,
    training: TrainingSet,
    schema: Schema,
    after_event: str,
    fit_alone: Callable[[Marker, TrainingSet], MixedFit] | None = None,
) -> Specification:
    """Freeze every design on a training set.

    Nonlinear associations and penalties need ``fit_alone``, which fits one marker's mixed model.
    """
    visits, ends = training.visits, training.outcomes.time
    _check_intervals(request, training)
    cause_names = name_causes(request.cause_names, count_causes(training.outcomes, schema))
    if request.cause_names is None and cause_names == [schema.recurrent]:  # both are "event"
        cause_names = ["terminal event"]
    processes, interim = fit_processes(visits, training.outcomes, schema, cause_names)
    # How far the hazard reaches: Breslow's has nothing after the last event.
    last_event = interim.time.max(initial=training.outcomes.last_event)
    end = float(ends.max() if request.smooth else last_event)
    markers = []
    for one in request.markers:
        rows = measured_rows(one.mean.response, visits, training.limits)
        markers.append(Marker.fit(one, visits, rows, training.copies_at(rows)))
    places = place_markers(markers)
    n_fixed, n_effects = count_effects(places)
    check_effect_count(n_effects + processes.has_frailty)
    formulas, formula_of = _distinct(
        by_process("survival", request.survival, processes, cause_names)
    )
    asked, group_of = _distinct(
        by_process("association", request.associations, processes, cause_names)
    )
    freeze = partial(_survival_curves, training=training, time_col=schema.time_col, last_event=end)
    raw = [freeze(formula) for formula in formulas]
    n_columns = n_fixed + sum(len(raw[index].centre) for index in formula_of)
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The model has {n_columns:,} design columns, and at most {MAX_COLUMNS:,} are "
            "supported. Merge levels or drop terms."
        )

    strata = Strata.fit(request.strata, visits, ends)
    columns = _hazard_columns(request, asked, markers, places, raw)
    probe = _probe(training, columns, strata, request, end, interim.time)
    smooth = _smooth_design(request, training, strata, processes)
    covariates = [_scale_covariates(curves, probe, smooth) for curves in raw]
    groups = [
        TermGroup(
            [expand_modifiers(terms, freeze) for terms in group],
            group_of == at,
            [covariates[index] for index in np.unique(formula_of[group_of == at])],
        )
        for at, group in enumerate(asked)
    ]

    @cache
    def separate(index: int) -> SeparateModel:
        marker, place = markers[index], places[index]
        fit = fit_alone(marker, training) if fit_alone else _stand_in(place, len(ends))
        rows = measured_rows(marker.response.expression, visits, training.limits)
        return SeparateModel(marker, place, fit, rows, training.copies_at(rows), not fit_alone)

    shrinks = request.penalty.get("association", 0) != 0
    spreads = None
    if request.penalty.get("hazard", 0) != 0:
        spreads = [np.sqrt(probe.variance_of_subjects(probe.across(x)).mean(axis=0)) for x in raw]
    return Specification(
        schema,
        markers,
        covariates,
        formula_of.tolist(),
        fit_associations(markers, places, groups, processes, probe, separate, shrinks),
        strata,
        cause_names,
        processes,
        request.is_block,
        after_event,
        ranges=plausible_ranges(visits, np.minimum(ends, probe.follow_up), schema),
        smooth=smooth,
        truncation=request.truncation,
        deviations=[_deviations(curves, training) for curves in raw],
        spreads=spreads,
    )
