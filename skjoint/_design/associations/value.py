"""The current value of a marker's predictors."""

from skjoint._design.associations.base import Association, Signal


class Value(Association):
    """x(t)'β + z(t)'b for the mean, and for a dispersion that has random effects."""

    name = "value"

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [mean, dispersion] if dispersion.random.columns else [mean]
