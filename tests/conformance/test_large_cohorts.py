"""The short cuts for large cohorts give what the ordinary path gives."""

import sys
from unittest.mock import patch

import numpy as np
import pytest

from skjoint._engine.optimise import exact
from skjoint._engine.optimise.ascent import Ascent
from skjoint._prediction.steps import Steps
from tests.conformance.answers import ONE_FIT
from tests.conformance.calls import HISTORY, calls_for
from tests.conformance.cases import Fitted
from tests.conformance.laws.comparing import disagreements, disagreements_of_fits
from tests.conformance.laws.frequencies import frequencies
from tests.conformance.options import PLAIN
from tests.conformance.studies import draw_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT_CUTS = 1e-3  # their stated accuracy, which the single draws of a band come near
ESTIMATES = ["converged_", "summary", "random_effects_", "predict"]


def set_threshold(monkeypatch, threshold, value):
    """Set a threshold in every module that has imported it by name."""
    modules = [one for name, one in sys.modules.items() if name.startswith("skjoint._")]
    holders = [module for module in modules if threshold in vars(module)]
    assert holders
    for module in holders:
        monkeypatch.setattr(module, threshold, value)


def spy(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def fit_as_large(case, study):
    """Fit, and check that it started from a pilot and ended by Newton's steps."""
    with (
        spy(exact, "carry_over") as pilot,
        spy(exact, "final_information") as information,
        spy(Ascent, "use_newton") as newton,
    ):
        fitted = Fitted.to(case, study)
    assert pilot.called
    assert information.called
    assert newton.called
    return fitted


def assert_same_fit(ordinary, large):
    assert large.inner.converged_
    assert large.inner.log_likelihood_ == pytest.approx(ordinary.inner.log_likelihood_, abs=0.05)
    assert list(disagreements_of_fits("layout_of_the_fit", ordinary, large, ESTIMATES)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels",
    [
        {"random": "(1 + time | id)", "link": "value", "causes": 2, "strata": "centre"},
        {"family": "poisson", "weights": "counts", "se": "robust", "entry_col": "entry"},
        {"baseline": "weibull", "intervals": True, "hazard": "scale(age) + dose"},
        {"baseline": "piecewise", "entry_col": "entry", "truncation": "population"},
        {"recurrent": "relapse", "state_col": "state"},
    ],
    ids="-".join,
)
def test_a_pilot_and_newtons_steps_reach_the_ordinary_fit(levels, monkeypatch):
    case = PLAIN | levels
    study = draw_study(case, 400, 0)
    ordinary = Fitted.to(case, study)
    set_threshold(monkeypatch, "LARGE", 100)
    set_threshold(monkeypatch, "PILOT_STEP", 2)  # a sixteenth would have too few events
    assert_same_fit(ordinary, fit_as_large(case, study))


@pytest.mark.slow
def test_twenty_thousand_subjects_take_that_path_unaided(monkeypatch):
    study = draw_study(PLAIN, 20_000, 0)
    large = fit_as_large(PLAIN, study)
    set_threshold(monkeypatch, "LARGE", np.inf)
    assert_same_fit(Fitted.to(PLAIN, study), large)


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels",
    [
        {"link": "value", "random": "(1 + time | id)", "causes": 2},
        {"link": "area", "strata": "centre", "entry_col": "entry", "weights": "fractions"},
        {"link": "value", "recurrent": "relapse", "state_col": "state"},
    ],
    ids="-".join,
)
def test_long_steps_predict_and_simulate_as_every_event_time_does(levels, monkeypatch):
    case = PLAIN | levels
    set_threshold(monkeypatch, "EXACT_UP_TO", 10**6)
    # The two kinds of step between states differ by a jump's square, so the jumps must be small.
    ordinary = Fitted.to(case, draw_study(case, 700 if case["state_col"] else 200, 0))
    names = [
        name
        for name in calls_for(ordinary, HISTORY)
        if name.startswith("predict") and "(" not in name
    ]
    with spy(Steps, "increments") as exactly:
        assert list(disagreements([], ordinary, ordinary, names, ONE_FIT)) == []
    set_threshold(monkeypatch, "EXACT_UP_TO", 40)
    large = ordinary.on(ordinary.study)
    with spy(Steps, "increments") as roughly:
        assert list(disagreements([], ordinary, large, names, SHORT_CUTS)) == []
    assert all(call.args[0].grid is None for call in exactly.call_args_list)
    assert any(call.args[0].grid is not None for call in roughly.call_args_list)
    assert list(frequencies(large)) == []


def test_copies_do_not_make_a_cohort_large_enough_for_a_pilot(monkeypatch):
    case = PLAIN | {"baseline": "weibull", "intervals": True}
    set_threshold(monkeypatch, "LARGE", 1000)
    with spy(exact, "pilot_problem") as pilot:
        fitted = Fitted.to(case, draw_study(case, 200, 0))
    assert fitted.inner.converged_
    assert not pilot.called
