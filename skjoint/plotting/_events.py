"""Figures of what will happen to one patient during follow-up."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from skjoint._data.follow_up import entry_times
from skjoint._data.interim import read_interim, state_codes
from skjoint._estimators.wrappers import transform, unwrap
from skjoint._model.processes import NO_STATE
from skjoint._prediction.times import check_window, usual_span
from skjoint._typing import Array
from skjoint.plotting._style import (
    COLOURS,
    DRAWSTYLES,
    GREY,
    finish,
    legend_above,
    one_axes,
    plain,
    set_title,
    trace,
)


class _Patient(NamedTuple):
    """One subject's history, and the times at which to predict."""

    model: Any
    X: Any
    histories: Any
    start: float
    times: Array  # from the landmark to the horizon
    step: str | None  # as Matplotlib takes it

    def finish(self, ax: Axes, y_label: str) -> Axes:
        landmark, time_col = self.times[0], self.model._fitted.specification.schema.time_col
        ax.axvline(landmark, color="black", linestyle=":", linewidth=1)
        ax.set_xlim(self.start, self.times[-1])
        set_title(ax, f"Subject {self.histories.ids[0]}, as known at {time_col} {landmark:g}")
        return finish(ax, time_col, y_label)


def _read_patient(model: Any, X: Any, landmark: float | None, horizon: float | None) -> _Patient:
    transformers, model = unwrap(model)
    X = transform(transformers, X)
    histories = model._histories(X, landmark)
    if len(histories.ids) != 1:
        raise ValueError(f"X has {len(histories.ids)} subjects. Pass the visits of one.")
    landmark, (start, end) = float(histories.landmarks[0]), usual_span(histories)
    horizon = min(float(histories.follow_up[0]), end) if horizon is None else horizon
    check_window(landmark, horizon)
    return _Patient(
        model, X, histories, min(start, landmark), *trace(model._fitted, landmark, horizon)
    )


def plot_state_probabilities(
    model: Any,
    X: Any,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one patient's states up to the landmark, and then stack the chance of each.

    The states are in colour, under the terminal causes in grey.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        A model with ``state_col=``.
    X, landmark, horizon
        As in :func:`plot_dynamic_prediction`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint.datasets import make_illness_death_data
    >>> from skjoint.plotting import plot_state_probabilities
    >>> X, y, truth = make_illness_death_data(200, return_truth=True, random_state=0)
    >>> model = truth.model.fit(X, y)
    >>> ax = plot_state_probabilities(model, X[X["id"] == X["id"].iloc[0]], landmark=1)
    """
    patient = _read_patient(model, X, landmark, horizon)
    model, times, visits = patient.model, patient.times, patient.histories.visits
    chances = model.predict_state_probabilities(patient.X, landmark=times[0], times=times)[0]
    specification = model._fitted.specification
    states, n_causes = specification.processes.states, len(specification.cause_names)
    colours = [*COLOURS[:-1][: len(states)]]  # black would pass for a cause
    if len(colours) < len(states):
        colours = [*colormaps["turbo"](np.linspace(0.1, 0.9, len(states)))]
    colours += [*colormaps["Greys"](np.linspace(0.6, 0.25, n_causes))]

    ax = one_axes(ax)
    codes = state_codes(visits, specification.schema.state_col, states)
    changes = np.flatnonzero(np.diff(codes, prepend=NO_STATE))
    edges = np.concatenate([[patient.start], visits.time[changes[1:]], times[:1]])
    for code, begin, end in zip(codes[changes], edges[:-1], edges[1:], strict=True):
        ax.axvspan(begin, end, color=colours[code], alpha=0.45, linewidth=0)
    areas = ax.stackplot(times, chances, colors=colours, step=patient.step, linewidth=0)
    ax.set_ylim(0, 1)
    patient.finish(ax, "probability")
    legend_above(ax, 3, list(areas)[::-1], [plain(name) for name in model.states_[::-1]])
    return ax


def plot_expected_events(
    model: Any,
    X: Any,
    *,
    landmark: float | None = None,
    horizon: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one patient's count of recurrent events up to the landmark, and then its expectation.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        A model with ``recurrent=``.
    X, landmark, horizon
        As in :func:`plot_dynamic_prediction`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint.datasets import make_recurrent_data
    >>> from skjoint.plotting import plot_expected_events
    >>> X, y, truth = make_recurrent_data(200, return_truth=True, random_state=0)
    >>> model = truth.model.fit(X, y)
    >>> ax = plot_expected_events(model, X[X["id"] == X["id"].iloc[0]], landmark=1)
    """
    patient = _read_patient(model, X, landmark, horizon)
    model, times, visits = patient.model, patient.times, patient.histories.visits
    expected = model.predict_expected_events(patient.X, landmark=times[0], times=times)[0]
    schema, processes = model._fitted.specification.schema, model._fitted.specification.processes
    entry = entry_times(visits, schema.entry_col)
    events = read_interim(visits, schema, processes.states, entry, times[:1])
    seen = events.time[events.target == NO_STATE]

    ax = one_axes(ax)
    count = len(seen)
    so_far = np.concatenate([[patient.start], seen, times[:1]]), np.r_[: count + 1, count]
    ax.step(*so_far, "o-", where="post", color=GREY, markevery=slice(1, -1), label="so far")
    ax.plot(
        times,
        count + expected,
        drawstyle=DRAWSTYLES[patient.step],
        color=COLOURS[1],
        label="expected",
    )
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    legend_above(patient.finish(ax, f"{schema.recurrent} (cumulative count)"), 2)
    return ax
