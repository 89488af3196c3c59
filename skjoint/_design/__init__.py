"""From frames, formulas and outcomes to the checked arrays that the engine takes."""
