"""A climb ends on the signs of a stall, and goes on through an ordinary slow patch."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from skjoint import HeterogeneousVarianceJointModel, MultivariateJointModel
from skjoint._engine.information.observed import Observed
from skjoint._engine.optimise import defect_correction, exact
from skjoint._engine.optimise.ascent import Ascent
from skjoint._engine.optimise.ridges import find_separation
from skjoint._engine.optimise.stalls import Trail
from tests.cases import BILIRUBIN, shift_in_se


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


@pytest.mark.parametrize("association", [-30, 30])
@pytest.mark.parametrize(("gain", "is_separated"), [(-0.5, False), (0.5, True), (3, False)])
def test_separation_needs_a_profile_that_rises_slowly_outwards(
    pbc, association, gain, is_separated
):
    """The gain is the slope of the log likelihood over a doubling of the association."""
    fit = MultivariateJointModel(BILIRUBIN, association="value", se=None).fit(*pbc)._fitted
    structure, size = fit.specification.structure, fit.specification.structure.n_parameters
    gradient, curvatures = np.zeros(size), np.ones(size)
    gradient[structure.spans.hazard], curvatures[structure.spans.hazard] = gain / association, 1e-4
    parameters = replace(fit.parameters, hazard=np.full((1, 1), association))
    here = SimpleNamespace(form=fit.form, parameters=parameters, gradient=gradient)
    information = Observed(np.diag(curvatures), np.zeros((0, size)), np.zeros_like)
    found = find_separation(here, information, np.zeros(1, dtype=bool), np.array([8.0]))
    assert (found is not None) == is_separated


def test_a_guide_that_strays_is_not_tried_again(monkeypatch, pbc):
    markers = [f"{name} ~ time + (1 | id)" for name in ("log(bili)", "albumin", "log(protime)")]
    wanted = HeterogeneousVarianceJointModel(markers, survival="age").fit(*pbc)
    tried, left, honest = [], [], Ascent.correct_defect_of

    def climb_and_note_guides(run, ascent, guides, *rest):
        arrived = defect_correction.climb_cheaply(run, ascent, guides, *rest)
        left[:] = [guide.n_nodes for guide in guides]
        return arrived

    monkeypatch.setattr(exact, "climb_cheaply", climb_and_note_guides)
    monkeypatch.setattr(defect_correction, "_WORTHWHILE", 1)  # so that any coarser rule is a guide
    monkeypatch.setattr(defect_correction, "_has_strayed", lambda *_: True)
    monkeypatch.setattr(
        Ascent, "correct_defect_of", lambda *own: tried.append(own[1].n_nodes) or honest(*own)
    )
    found = HeterogeneousVarianceJointModel(markers, survival="age").fit(*pbc)
    assert found.converged_
    assert shift_in_se(found, wanted) < 0.02
    assert tried
    assert tried == sorted(set(tried))
    assert not set(tried) & set(left)
