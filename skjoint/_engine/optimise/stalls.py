"""Signs, in the iterations so far, that a climb will get no further."""

from typing import NamedTuple

import numpy as np

from skjoint._typing import Array

PATIENCE, _LEAST_GAIN = 20, 0.01  # iterations, and what they must add to the log likelihood
_DESCENT, _LEAST_LOSS = 4, 0.1  # iterations in a row, and what they must take from it
_AT_FLOOR, _NOISE_FLOOR = 4, 3  # iterations in a row, and their scores over the tolerance


class Trail(NamedTuple):
    """The iterations of a climb under one rule."""

    likelihoods: Array
    scores: Array  # their lengths, in standard errors

    def has_levelled_off(self) -> bool:
        """Say whether the last iterations neither gained nor halved the score."""
        if len(self.scores) <= PATIENCE:
            return False
        gain = self.likelihoods[-1] - self.likelihoods[-PATIENCE - 1]
        has_halved = self.scores[-PATIENCE:].min() <= self.scores[:-PATIENCE].min() / 2
        return bool(gain <= _LEAST_GAIN and not has_halved)

    def is_misled(self, is_corrected: bool) -> bool:
        """Say whether a coarse rule's score has stopped leading anywhere.

        It need not have a root. The sign is that it no longer shrinks, while the likelihood falls.
        A corrected rule's likelihood is not that of its score, so it gets longer but no such test.
        """
        patience = 5 if is_corrected else 2
        if len(self.scores) <= patience:
            return False
        if self.scores[-patience:].min() < self.scores[:-patience].min():
            return False
        return is_corrected or bool((np.diff(self.likelihoods[-patience - 1 :]) < 0).all())

    def is_descending(self) -> bool:
        """Say the same of the finest rule, which takes more proof since the fit then fails."""
        if len(self.scores) <= _DESCENT:
            return False
        losses = -np.diff(self.likelihoods[-_DESCENT - 1 :])
        has_grown = self.scores[-_DESCENT:].min() > self.scores[-_DESCENT - 1]
        return bool(has_grown and losses.min() > 0 and losses.sum() > _LEAST_LOSS)

    def is_at_noise_floor(self, tolerance: float) -> bool:
        """Say whether the score stays put just above the tolerance.

        Sampled points leave such noise along an axis of no variance, and no step removes it.
        """
        last = self.scores[-_AT_FLOOR:]
        is_small = len(last) == _AT_FLOOR and last.max() < _NOISE_FLOOR * tolerance
        return bool(is_small and last.min() > 0.8 * last.max())
