"""A subject's deviation from the curves of others with its covariates."""

from dataclasses import replace

from skjoint._design.associations.base import Association, Signal


class Latent(Association):
    """z(t)'b, for each predictor that has random effects."""

    name = "latent"

    def signals(self, mean: Signal, dispersion: Signal) -> list[Signal]:
        return [replace(one, fixed=None) for one in (mean, dispersion) if one.random.columns]
