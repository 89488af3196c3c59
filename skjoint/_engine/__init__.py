"""The one engine behind every estimator: posterior, update, iteration and information."""
