"""Predictive checks: a summary of the data against the same summary of simulated studies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from skjoint._data.targets import Outcomes
from skjoint._design.markers import measured_rows
from skjoint._estimators.inference import check_level
from skjoint._estimators.wrappers import transform_with_outcomes, unwrap
from skjoint._fitting.methods import draw_seed
from skjoint._messages import check_choice, check_number
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._simulation.replicas import Measurements, draw_replica
from skjoint._typing import Array
from skjoint.metrics._product_limit import ProductLimit
from skjoint.plotting._copies import as_copies
from skjoint.plotting._scales import draw_censored, marker_position, on_own_levels, tick_levels
from skjoint.plotting._style import COLOURS, finish, one_axes

_POINTS = 200
_MOST_PERIODS, _PER_PERIOD = 10, 40


def _product_limit(outcomes: Outcomes, real: Outcomes, times: Array, cause: int) -> Array:
    """Return Kaplan and Meier's survival, or Aalen and Johansen's incidence of a cause."""
    event = outcomes.event
    estimate = ProductLimit.of(outcomes.time, event > 0, event == cause, real.weights, real.entry)
    curve = estimate.incidence if cause else estimate.survival
    return np.asarray(curve[np.searchsorted(estimate.times, times, "right")])


def _period_ends(times: Array) -> Array:
    """Return the last time of each period but the last, so that they are about equally full.

    Tied visits overfill a period, so each is cut from what the earlier ones have left.
    """
    ends = []
    n_periods = min(len(times) // _PER_PERIOD, _MOST_PERIODS)
    while n_periods > 1:
        end = np.quantile(times, 1 / n_periods, method="lower")
        later = times[times > end]
        if len(later) < len(times) / n_periods / 2:
            break
        ends.append(end)
        times = later
        n_periods = min(n_periods - 1, len(times) // _PER_PERIOD)
    return np.array(ends)


def _narrowed(summaries: Array, variance_ratio: float) -> Array:
    """Give the (studies, points) summaries of thinned copies the spread of all the copies."""
    # The centre is itself simulated, and a band narrower than its error would reject a true model.
    factor = np.sqrt(variance_ratio + (1 - variance_ratio) / len(summaries))
    return np.asarray(summaries - (1 - factor) * (summaries - np.nanmean(summaries, axis=0)))


def _marker_summary(
    kind: str, real: Measurements, weights: Array, by_visit: bool
) -> tuple[Array, Callable[[Measurements], Array]]:
    """Return the points of the x axis, and the summary of measurements at them."""
    if kind == "distribution":
        axis = np.unique(real.values)
        if len(axis) > _POINTS:
            axis = np.union1d(
                np.linspace(axis[0], axis[-1], _POINTS),
                np.quantile(real.values, np.linspace(0, 1, _POINTS), method="nearest"),
            )

        def shares(one: Measurements) -> Array:
            totals = np.bincount(
                np.searchsorted(axis, one.values), weights[one.subject], len(axis) + 1
            )
            return np.asarray(totals.cumsum()[:-1] / totals.sum())

        return axis, shares
    edges = np.unique(real.time)[:-1] if by_visit else _period_ends(real.time)

    def means(one: Measurements, values: Array) -> Array:
        period = np.searchsorted(edges, one.time)
        own = weights[one.subject]
        size = len(edges) + 1
        with np.errstate(invalid="ignore"):
            return np.bincount(period, own * values, size) / np.bincount(period, own, size)

    def moment(one: Measurements) -> Array:
        mean = means(one, one.values)
        if kind == "mean":
            return mean
        return means(one, (one.values - mean[np.searchsorted(edges, one.time)]) ** 2)

    return means(real, real.time), moment


def plot_predictive_check(
    model: Any,
    X: Any,
    y: Any,
    kind: str = "distribution",
    *,
    marker: int | str = 0,
    cause: int | str | None = None,
    n_replicates: int = 100,
    level: float = 0.95,
    sample_weight: Any = None,
    random_state: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a summary of the data over its pointwise range in studies simulated from the fit.

    The studies are those of the estimator's ``simulate``, so subjects drop out of them as the model
    says. A marker is on the scale of its formula. An ordinal level counts as its own number or, if
    the levels are text, as its position from 0. A censored value counts as its limit, and an
    interval-censored event at the visit that found it, in the real and the simulated studies alike.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    X, y
        As for ``fit``.
    kind : {"distribution", "mean", "variance", "survival"}, default="distribution"
        A marker's cumulative distribution; its mean or variance in up to ten periods with about as
        many measurements each, or at each time if time is a factor; or the Kaplan-Meier curve.
    marker : int or str, default=0
        By position or by name.
    cause : int or str, optional
        With ``"survival"``, draw this cause's Aalen-Johansen incidence instead.
    n_replicates : int, default=100
        The number of simulated studies.
    level : float, default=0.95
        The share of them within the band.
    sample_weight : array-like, optional
        As for ``fit``. It weighs every summary. Whole numbers are frequencies, unless the model has
        ``se="robust"``, and each copy of a subject is simulated afresh. Beyond about 10,000 copies,
        or twice the subjects if that is more, fewer are simulated and the band is narrowed to
        match. It then includes the error of its own centre, which more replicates reduce.
    random_state : int, RandomState or Generator, default=0
        The seed.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.plotting import plot_predictive_check
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> ax = plot_predictive_check(model, X, y, "survival", n_replicates=5)
    """
    check_choice("kind", kind, ("distribution", "mean", "variance", "survival"))
    check_number("n_replicates", n_replicates, 2, whole=True)
    check_level(level)
    transformers, model = unwrap(model)
    fit = model._fitted
    training = model._observed(*transform_with_outcomes(transformers, model, X, y, sample_weight))
    training, variance_ratio = as_copies(fit, training)
    specification, seen, visits = fit.specification, training.outcomes, training.visits
    rng = np.random.default_rng(draw_seed(random_state))
    x_label = specification.schema.time_col
    replicas = (draw_replica(fit, training, rng) for _ in range(n_replicates))
    if kind == "survival":
        code = model._outcome(cause)
        start = 0 if seen.entry is None else seen.entry.min()
        jumps = np.unique(seen.time[seen.event > 0])
        axis = np.union1d(
            np.linspace(start, seen.time.max(), _POINTS), jumps[:: 1 + len(jumps) // 1000]
        )
        observed = _product_limit(seen, seen, axis, code)
        drawn = [_product_limit(one.outcomes, seen, axis, code) for one in replicas]
        names = specification.cause_names
        y_label = f"incidence of {names[code - 1]}" if code else "event-free survival"
    else:
        position = marker_position(specification, marker)
        response = specification.markers[position].response
        rows = measured_rows(response.expression, visits, training.limits)
        if not len(rows):
            raise ValueError(f"X has no measurement of {response.name} to check.")
        values = response.values(visits, rows)
        sides = response.distribution.censoring(values, response.given(visits, rows))
        real = Measurements(
            visits.subject[rows], visits.time[rows], on_own_levels(response, values)
        )
        seen_times = MarkerTimes(specification.markers[position], x_label).seen
        axis, summary = _marker_summary(kind, real, seen.weights, seen_times is not None)
        observed = summary(real)
        drawn = [
            summary(own._replace(values=on_own_levels(response, own.values)))
            for own in (one.measurements[position] for one in replicas)
        ]
        name = response.name
        if response.label and not response.expression.is_name:
            name = f"{name}, as {response.expression.text}"
        y_label = f"{kind} of {name}"
        if kind == "distribution":
            x_label, y_label = name, "cumulative share"

    copies = np.array(drawn)
    is_reached = ~np.isnan(copies).all(axis=0)  # perhaps no simulated subject has a late visit
    lower, middle, upper = quantiles = np.full((3, len(axis)), np.nan)
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    narrowed = _narrowed(copies[:, is_reached], variance_ratio)
    quantiles[:, is_reached] = np.nanquantile(narrowed, shares, axis=0)
    ax = one_axes(ax)
    has_steps = kind in ("distribution", "survival")
    steps, dots = ("steps-post", "") if has_steps else ("default", "o")
    ax.plot(axis, observed, f"k-{dots}", drawstyle=steps, lw=1.2, ms=3, zorder=3, label="observed")
    ax.plot(axis, middle, "--", drawstyle=steps, color=COLOURS[0], label="simulated")
    band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "label": f"{100 * level:g}% range"}
    ax.fill_between(axis, lower, upper, step="post" if has_steps else None, lw=0, **band)
    if kind == "distribution":
        limits, side = np.unique([real.values[sides != 0], sides[sides != 0]], axis=1)
        heights = observed[np.searchsorted(axis, limits)]
        draw_censored(ax, limits, heights, side, is_along_x=True)
        tick_levels(ax.xaxis, response)
    elif kind == "mean" and response.distribution.has_thresholds:
        tick_levels(ax.yaxis, response)
    return finish(ax, x_label, y_label, legend=True)
