import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

from skjoint import MultivariateJointModel, likelihood_ratio_test
from skjoint.datasets import make_joint_data
from tests.cases import ALBUMIN, BILIRUBIN, first_subjects


def test_hazard_ratios_per_unit(competing_model):
    table, ratios = competing_model.summary(0.9), competing_model.hazard_ratios(0.9)
    assert len(ratios) == 6
    expected = np.exp(table.loc[ratios.index, ["estimate", "lower", "upper"]])
    np.testing.assert_allclose(ratios[["hazard_ratio", "lower", "upper"]], expected)


@pytest.mark.parametrize(("association", "loadings"), [("latent", [[1, 2]]), ("shared", np.eye(2))])
def test_hazard_ratios_per_standard_deviation(association, loadings, pbc):
    model = MultivariateJointModel(BILIRUBIN, association=association).fit(*pbc)
    ratios, params = model.hazard_ratios(per="sd", time=2), model.params_.to_numpy()

    def log_ratios(p):
        covariance = [[p[-3], p[-2]], [p[-2], p[-1]]]
        return p[3:-3] * np.sqrt(np.diag(np.dot(loadings, covariance) @ np.transpose(loadings)))

    jacobian = np.array(
        [
            (log_ratios(params + h) - log_ratios(params - h)) / 2e-7
            for h in 1e-7 * np.eye(len(params))
        ]
    )
    se = np.sqrt(np.diag(jacobian.T @ model.params_covariance_.to_numpy() @ jacobian))
    np.testing.assert_allclose(np.log(ratios["hazard_ratio"]), log_ratios(params))
    np.testing.assert_allclose(
        np.log(ratios["upper"]), log_ratios(params) + 1.959964 * se, rtol=1e-6
    )
    np.testing.assert_allclose(ratios["per"] * params[3:-3], log_ratios(params))


def test_likelihood_ratio_agrees_with_wald(model, pbc):
    full = clone(model).set_params(survival="age + drug + female", se="observed").fit(*pbc)
    result = likelihood_ratio_test(model, full)
    assert result == likelihood_ratio_test(full, model)
    assert result.df == 1
    assert result.statistic == pytest.approx(
        full.summary().loc["hazard", "event", "female"]["z"] ** 2, rel=0.15
    )
    assert result.p == pytest.approx(stats.chi2.sf(result.statistic, 1))


@pytest.mark.slow
def test_likelihood_ratio_refuses_what_is_not_nested(model, pbc):
    for arguments, data, message in [
        ({"survival": "age"}, first_subjects(pbc, 200), "different subjects"),
        ({"markers": ALBUMIN, "survival": "age"}, pbc, "different subjects or markers"),
        ({"survival": "age + female"}, pbc, "equally many"),
        ({"survival": "age", "method": "laplace"}, pbc, "same method"),
        ({"survival": "age", "strata": "drug"}, pbc, "strata"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(clone(model).set_params(**arguments).fit(*data), model)
    intercept = clone(model).set_params(markers="log(bili) ~ time + (1 | id)").fit(*pbc)
    with pytest.warns(UserWarning, match="variance of zero"):
        assert likelihood_ratio_test(intercept, model).df == 2


def test_likelihood_ratio_sees_other_strata_and_effects_without_tied_times():
    X, y = make_joint_data(200, random_state=0)
    X["site"] = X["id"] % 4
    small = MultivariateJointModel("y ~ time + (0 + time | id)", "x1").fit(X, y)
    larger = clone(small).set_params(survival="x1 + x2", strata="site")
    with pytest.raises(ValueError, match="strata"):
        likelihood_ratio_test(small, larger.fit(X, y))
    larger.set_params(markers="y ~ time + (1 | id)", strata=None)
    with pytest.warns(UserWarning, match="has no term 'covariance y: time"):
        likelihood_ratio_test(small, larger.fit(X, y))


def test_a_step_at_time_zero_is_not_taken_for_an_intercept(pbc):
    model = MultivariateJointModel("log(bili) ~ time + (1 + I(time > 0) | id)").fit(*pbc)
    deviation = model.hazard_ratios(per="sd", time=0)["per"].item()
    assert deviation**2 == pytest.approx(model.random_effects_covariance_.iloc[0, 0])
