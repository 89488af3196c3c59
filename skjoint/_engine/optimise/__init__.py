"""Finding the maximum, and recognising when there is none."""
