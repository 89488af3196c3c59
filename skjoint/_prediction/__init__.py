"""Dynamic predictions, from the same design and posterior code as the fit."""
