"""The rate at which a marker's mean is changing."""

from skjoint._design.associations.lagged import Lagged
from skjoint._design.calculus import TimeCourse
from skjoint._typing import Array


class Slope(Lagged):
    """The derivative of x(t)'β + z(t)'b, taken from the left."""

    name = quantity = "slope"
    time_power = -1
    drops_constants = True
    needs_random_effects = True

    def apply(self, course: TimeCourse, times: Array) -> Array:
        return course.slope(self.earlier(times), from_zero=self.lag > 0)
