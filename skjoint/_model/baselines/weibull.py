"""The Weibull baseline: scale x shape x t^(shape - 1)."""

from dataclasses import dataclass

import numpy as np

from skjoint._messages import DataWarning, warn
from skjoint._model.baselines.piecewise import PiecewiseBasis
from skjoint._model.baselines.smooth import Basis, CurveEvents, SmoothForm
from skjoint._typing import Array

# A share of the time at risk. A hazard that rose within less would be a spike, which no piece of
# its integral could follow.
_AT_THE_END = 0.005


@dataclass(frozen=True)
class WeibullBasis(Basis):
    """The log hazard is a + b log(t / unit), so that the shape is 1 + b."""

    unit: float

    @property
    def names(self) -> list[str]:
        return ["log(scale)", "log(shape)"]

    @property
    def constant(self) -> Array:
        return np.array([1.0, 0.0])

    def columns(self, times: Array) -> Array:
        logs = np.log(np.maximum(times / self.unit, 1e-40))
        return np.column_stack([np.ones(len(times)), logs])

    @property
    def cuts(self) -> Array:
        """They crowd towards 0, where the hazard is infinite if the shape is under one."""
        return self.unit * np.append(2.0 ** -np.arange(16), 2.0**-16 * 5.0 ** -np.arange(25))

    def to_user(self, values: Array) -> Array:
        a, b = values[..., 0], values[..., 1]
        log_shape = np.log(np.maximum(1 + b, 1e-300))
        return np.stack([a - b * np.log(self.unit) - log_shape, log_shape], axis=-1)

    def objection(self, values: Array) -> str | None:
        """Late entry hides the infinite cumulative hazard of a shape of 0 or less."""
        if values[1] > -1:
            return None
        return (
            f"falls faster than any Weibull hazard can: its shape would be {1 + values[1]:.2g}. "
            "Use baseline='piecewise' or 'spline'."
        )

    def moved(self, values: Array, deviation: Array) -> Array:
        """Let a draw that would more than halve the shape approach 0 and never reach it.

        With a handful of events, normal draws reach shapes of 0 or less, under which nobody
        survives the first instant.
        """
        shape = 1 + values[1]
        change = deviation[1] / shape
        if change > -0.5:
            return values + deviation
        return np.array([values[0] + deviation[0], shape / (-4 * change) - 1])


class WeibullBaseline(SmoothForm):
    """What ``baseline="weibull"`` stands for. It has no options."""

    _name = "weibull"

    def _basis(self, events: CurveEvents) -> Basis:
        if events.times[0] == 0:
            raise ValueError(
                f"{events.name} has an event at time 0, where a Weibull hazard is 0 or infinite. "
                "Give it the true, small time, or an interval with make_target(left=0)."
            )
        lead = events.end - np.average(events.times, weights=events.weights)
        if lead < _AT_THE_END * (events.end - events.start):
            warn(
                f"{events.name} has all its events at the end of its time at risk, {events.end:g}, "
                "so a Weibull shape would be infinite. Its hazard is taken to be constant instead. "
                "Merge small strata, or use baseline='cox'.",
                DataWarning,
            )
            return PiecewiseBasis(np.zeros(0))
        return WeibullBasis(float(np.exp(np.average(np.log(events.times), weights=events.weights))))
