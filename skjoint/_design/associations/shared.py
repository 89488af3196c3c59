"""The random effects themselves."""

from dataclasses import replace

import numpy as np

from skjoint._design.associations.base import CONSTANT, Association, Signal


class Shared(Association):
    """Each element of b, constant in time."""

    name = "shared"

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
