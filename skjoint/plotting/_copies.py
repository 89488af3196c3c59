"""Turning frequency weights into subjects, for figures that draw random numbers for each."""

from dataclasses import replace

import numpy as np

from skjoint._data.frequencies import are_frequencies
from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit

_MOST_COPIES = 10_000
_MOST_PER_SUBJECT = 2  # on average, where the subjects alone are many


def as_copies(fit: Fit, training: TrainingSet) -> tuple[TrainingSet, float]:
    """Repeat subjects by their frequencies, and leave sampling weights as they are.

    Too many copies are thinned in proportion, and share their subject's weight. The second result
    is the variance of a mean over all the copies, as a share of that over those returned.
    """
    training = training.counted()
    weights = training.outcomes.weights
    if not are_frequencies(weights, fit.se):
        return training, 1.0
    weights = np.rint(weights)
    most = max(_MOST_COPIES, _MOST_PER_SUBJECT * len(weights))
    counts = np.ceil(weights * min(1, most / weights.sum())).astype(int)
    chosen = np.repeat(np.arange(len(counts)), counts)
    copies = training.take(chosen)
    shares = (weights / counts)[chosen]
    copies = replace(copies, outcomes=copies.outcomes._replace(weight=shares))
    return copies, float(shares.sum() / (shares**2).sum())
