"""What every association provides: a linear operation, and what to apply it to."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import ClassVar

from skjoint._design.calculus import TimeCourse
from skjoint._formula.matrix import Design
from skjoint._model.cohort import Intervals
from skjoint._typing import Array

CONSTANT = Design([], [[]], [1.0])
# Takes (subjects, points) arrays of intervals and of times, and adds a last axis of columns.
ByInterval = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Signal:
    """A marker's predictor x(t)'β + z(t)'b, or a part of it, that gives one term of the hazard."""

    name: str
    in_dispersion: bool
    unit: float  # the size of a typical change in it
    fixed: Design | None  # x, unless it is left out
    random: Design  # z
    effects: Array  # the positions of the predictor's effects among the engine's
    scaling: Array  # (columns of z, effects): from those to the user's

    @property
    def columns(self) -> list[str]:
        """The data's columns that it reads."""
        return (self.fixed.variables if self.fixed else []) + self.random.variables


@dataclass(frozen=True)
class Association:
    """A linear operation on functions of time. The defaults take the current value of the mean.

    Being linear, it applies to each column of a design, whatever the effects. A subclass holds its
    options as fields.
    """

    name: ClassVar[str]
    quantity: ClassVar[str] = "value"  # what a message calls the result
    time_power: ClassVar[int] = 0  # its unit is the signal's, times that of time to this power
    drops_constants: ClassVar[bool] = False  # a column that is constant in time gives zero
    integrates: ClassVar[bool] = False  # over time, so each column must be a product
    has_level: ClassVar[bool] = True  # with the fixed part, so that a function of it has meaning
    needs_random_effects: ClassVar[bool] = False  # a term without any is refused, not left out

    @property
    def label(self) -> str:
        """The text, options included, from which ``read_association`` makes it again."""
        options = [
            f"{field.name}={getattr(self, field.name):.15g}"
            for field in fields(self)
            if getattr(self, field.name) != field.default
        ]
        return f"{self.name}({', '.join(options)})" if options else self.name

    @property
    def delay(self) -> float:
        """How long after a covariate changes the result jumps."""
        return 0.0

    @property
    def looks_back(self) -> bool:
        """Whether it reads earlier times, and so needs ``carry``."""
        return self.delay > 0

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        """Choose what to operate on. Each signal gets a coefficient."""
        return [mean]

    def name_term(self, signal: Signal) -> str:
        return f"{signal.name}: {self.label}"

    def apply(self, course: TimeCourse, times: Array) -> Array:
        """Operate on functions of time, adding a last axis of columns to ``times``."""
        return course.at(times)

    def carry(self, within: ByInterval, intervals: Intervals) -> ByInterval:
        """Allow for covariates that were different in a subject's earlier intervals.

        ``within`` gives the result as though an interval's covariates had always held.
        """
        return within

    def check_mixed(self, column: str, time_col: str) -> None:
        """Refuse, if need be, a column such as log(age + time), which is not a product."""
        if self.integrates:
            raise ValueError(
                f"The {self.name!r} association cannot integrate {column}, which mixes {time_col} "
                f"with a covariate inside one function. Write it as a product, such as "
                f"{time_col}:x."
            )
