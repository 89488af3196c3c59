"""The value of a marker's predictors, now or some time ago."""

from skjoint._design.associations.base import Signal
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
