"""A climb ends on the signs of a stall, and goes on through an ordinary slow patch."""

import numpy as np
import pytest

from skjoint._engine.optimise.stalls import Trail


def trail(losses, scores):
    return Trail(-np.array(losses, dtype=float), np.array(scores, dtype=float))


@pytest.mark.parametrize(
    ("losses", "scores", "is_descending"),
    [
        ([0, 0.02, 0.1, 0.2, 0.3], [0.07, 0.08, 0.1, 0.12, 0.17], True),
        ([0, 0.02, 0.1, 0.2, 0.3], [0.5, 0.4, 0.2, 0.1, 0.05], False),  # to a root below the top
        ([0, 0.001, 0.002, 0.003, 0.004], [0.07, 0.08, 0.1, 0.12, 0.17], False),  # along a ridge
        ([0, 0.2, 0.1, 0.2, 0.3], [0.07, 0.08, 0.1, 0.12, 0.17], False),
        ([0, 0.2, 0.4], [0.07, 0.08, 0.1], False),
    ],
)
def test_only_a_growing_score_and_a_steady_loss_end_the_last_climb(losses, scores, is_descending):
    assert trail(losses, scores).is_descending() == is_descending


@pytest.mark.parametrize(
    ("scores", "is_noise"),
    [
        ([0.2, 0.0176, 0.0171, 0.0174, 0.0173], True),
        ([0.028, 0.022, 0.017, 0.013], False),
        ([0.05, 0.05, 0.05, 0.05], False),
        ([0.017, 0.017], False),
        ([], False),
    ],
)
def test_only_a_small_score_that_stays_put_counts_as_noise(scores, is_noise):
    assert trail(np.zeros(len(scores)), scores).is_at_noise_floor(0.01) == is_noise


def test_a_level_likelihood_is_no_stall_while_the_score_shrinks():
    assert trail(np.zeros(25), np.full(25, 0.1)).has_levelled_off()
    assert not trail(np.zeros(25), 0.9 ** np.arange(25)).has_levelled_off()
    assert not trail(-0.01 * np.arange(25), np.full(25, 0.1)).has_levelled_off()
