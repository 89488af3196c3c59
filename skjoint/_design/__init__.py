"""A model's design matrices: from formulas and visits to the engine's arrays."""
