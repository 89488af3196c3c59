"""How objects are pickled: as plain values under a schema, with migrations from older formats."""
