"""The random effects themselves."""

from dataclasses import replace

from skjoint._design.associations.base import CONSTANT, Association, Signal


class Shared(Association):
    """Each element of b, constant in time."""

    name = "shared"

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [
            replace(
                whole,
                name=f"{whole.name}: {effect}",
                unit=float(whole.effect_scales[j]),
                fixed=None,
                random=CONSTANT,
                effects=whole.effects[[j]],
                effect_scales=whole.effect_scales[[j]],
            )
            for whole in (mean, dispersion)
            for j, effect in enumerate(whole.random.names)
        ]

    def name_term(self, signal: Signal) -> str:
        return signal.name
