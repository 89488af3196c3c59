"""An association that runs off as its variance shrinks is stopped and named; a large one is not."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks.random_models import random_cohort
from skjoint import MultivariateJointModel
from skjoint._engine.optimise import progress, ridges
from tests.cases import shift_in_se


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is singular")
def test_a_fit_stopped_on_a_ridge_is_as_good_as_one_far_along_it(monkeypatch):
    X, y, model = random_cohort(244, (80, 401), with_options=True)
    with pytest.warns(UserWarning, match="do not determine the association coefficient of y1"):
        stopped = clone(model).fit(X, y)
    for module in (progress, ridges):
        monkeypatch.setattr(module, "FAR_OUT", 22)
    with pytest.warns(UserWarning, match="do not determine"):
        further = model.fit(X, y)
    assert stopped.converged_
    assert stopped.log_likelihood_ == pytest.approx(further.log_likelihood_, abs=0.15)
    early, late = stopped.summary(), further.summary()
    assert (
        late.loc["association", "estimate"].min() < 2 * early.loc["association", "estimate"].min()
    )
    assert (np.abs(early["estimate"] - late["estimate"]) < early["se"]).all()
    risks = [one.predict(X, landmark=1, horizon=3) for one in (stopped, further)]
    np.testing.assert_allclose(*risks, atol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skjoint.DataWarning")
def test_an_association_that_spreads_the_hazards_without_end_is_given_up_early():
    X, y, model = random_cohort(267, (80, 401), with_options=True)
    with pytest.warns(ConvergenceWarning, match="no finite maximum in .* y0: value"):
        model.set_params(se=None).fit(X, y)
    assert not model.converged_
    assert model.n_iter_ < 50


def test_a_level_profile_that_turns_down_is_no_separation():
    X, y, model = random_cohort(49, (80, 401), with_options=True)
    y["left"][y["left"] == 0] = 0.001  # see the next test
    assert model.fit(X, y).converged_
    assert model.summary().loc["association", "estimate"].item() > 10


@pytest.mark.slow
def test_a_maximum_that_only_a_few_copies_have_is_not_reported():
    """One event may lie just after 0, and the likelihood rises as the Weibull shape falls to 0."""
    X, y, model = random_cohort(49, (80, 401), with_options=True)
    with pytest.raises(ValueError, match="faster than any Weibull"):
        model.fit(X, y)


def test_an_association_that_the_data_determine_is_not_held_however_large(monkeypatch, pbc):
    model = MultivariateJointModel("log(bili) ~ time + (time | id)", "age")
    wanted = clone(model).fit(*pbc)
    for module in (progress, ridges):
        monkeypatch.setattr(module, "FAR_OUT", 0.1)
    assert shift_in_se(model.fit(*pbc), wanted) < 0.003
