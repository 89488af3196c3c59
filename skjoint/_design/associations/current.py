"""The associations that read a marker at one time: its value, its slope and its random part."""

from dataclasses import replace

import numpy as np

from skjoint._design.associations.base import CONSTANT, Association, Signal
from skjoint._design.associations.lagged import Lagged
from skjoint._design.calculus import TimeCourse
from skjoint._typing import Array


class Value(Lagged):
    """x(t)'β + z(t)'b for the mean, and for a dispersion that has random effects."""

    name = "value"

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [mean, dispersion] if dispersion.random.columns else [mean]

    def apply(self, course: TimeCourse, times: Array) -> Array:
        return course.at(self.earlier(times))


class Slope(Lagged):
    """The derivative of x(t)'β + z(t)'b, taken from the left."""

    name = quantity = "slope"
    time_power = -1
    drops_constants = True
    needs_random_effects = True

    def apply(self, course: TimeCourse, times: Array) -> Array:
        return course.slope(self.earlier(times), from_zero=self.lag > 0)


class Latent(Association):
    """z(t)'b, for each predictor that has random effects."""

    name = "latent"
    has_level = False

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [replace(one, fixed=None) for one in (mean, dispersion) if one.random.columns]


class Shared(Association):
    """Each element of b, constant in time."""

    name = "shared"
    has_level = False

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [
            replace(
                whole,
                name=f"{whole.name}: {effect}",
                unit=float(np.linalg.norm(whole.scaling[j])),
                fixed=None,
                random=CONSTANT,
                scaling=whole.scaling[[j]],
            )
            for whole in (mean, dispersion)
            for j, effect in enumerate(whole.random.names)
        ]

    def name_term(self, signal: Signal) -> str:
        return signal.name
