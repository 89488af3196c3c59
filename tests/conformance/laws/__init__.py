"""A law takes a fitted case, and yields a sentence for each violation."""
