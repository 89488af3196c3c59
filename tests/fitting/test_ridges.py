"""An association that runs off as its variance shrinks is stopped and named; a large one is not."""

import numpy as np
import pytest
from sklearn.base import clone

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


def test_an_association_that_the_data_determine_is_not_held_however_large(monkeypatch, pbc):
    model = MultivariateJointModel("log(bili) ~ time + (time | id)", "age")
    wanted = clone(model).fit(*pbc)
    for module in (progress, ridges):
        monkeypatch.setattr(module, "FAR_OUT", 0.1)
    assert shift_in_se(model.fit(*pbc), wanted) < 0.003
