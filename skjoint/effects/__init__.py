"""The effects of a treatment in the population: on the markers, on the risks, and through both."""

from skjoint.effects._tables import mediated_risks, population_means, population_risks

__all__ = ["mediated_risks", "population_means", "population_risks"]
