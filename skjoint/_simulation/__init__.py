"""New measurements and events, drawn from a model."""
