"""Penalties, against scikit-survival's ridge and the quadratic likelihood's closed forms."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skjoint import MultivariateJointModel, bootstrap, likelihood_ratio_test, make_target
from skjoint.datasets import load_pbc
from skjoint.metrics import log_loss_scorer
from skjoint.model_selection import SubjectKFold, cross_validate_dynamic
from tests.cases import by_subject, first_subjects, rows, shift_in_se

NAMES = ["log(bili)", "albumin", "log(protime)", "log(ast)", "log(platelet)", "log(alk_phos)"]
LEVELS = [f"{name} ~ time + (1 | id)" for name in NAMES[1:4]]


@pytest.fixture(scope="module")
def plain():
    pbc = load_pbc()
    return MultivariateJointModel(LEVELS, "age", association="value").fit(*pbc)


def associations(model):
    own = model.params_.index.isin(["association"], level="block")
    return model.params_.to_numpy()[own], model.params_covariance_.to_numpy()[np.ix_(own, own)]


@pytest.fixture(scope="module")
def spreads():
    pbc = load_pbc()
    alone = (MultivariateJointModel(one, association=None).fit(*pbc) for one in LEVELS)
    return np.sqrt([one.random_effects_covariance_.iloc[0, 0] for one in alone])


def test_the_covariates_ridge_is_that_of_a_cox_model(pbc):
    first, outcomes = by_subject(*pbc)
    columns = first[["age", "drug", "female"]]
    scales = columns.std(ddof=0).to_numpy()
    cox = CoxPHSurvivalAnalysis(alpha=30).fit(columns / scales, outcomes)
    model = MultivariateJointModel(
        LEVELS[0], "age + drug + female", association=None, penalty={"hazard": 30}
    ).fit(*pbc)
    np.testing.assert_allclose(model.params_["hazard"] * scales, cox.coef_, atol=2e-4)
    assert model.penalty_ == {"hazard": 30}


def test_a_small_penalty_acts_as_on_a_quadratic_likelihood(plain, spreads, pbc):
    estimates, covariance = associations(plain)
    information, penalty = np.linalg.inv(covariance), np.diag(0.5 * spreads**2)
    shrinkage = np.linalg.solve(information + penalty, information)
    model = clone(plain).set_params(penalty=0.5).fit(*pbc)
    move = shrinkage @ estimates - estimates
    np.testing.assert_allclose(associations(model)[0] - estimates, move, rtol=0.08)
    loss = plain.log_likelihood_ - model.log_likelihood_
    assert loss == pytest.approx(move @ information @ move / 2, abs=0.01)
    saved = len(model.params_) - (model.aic_ / 2 + model.log_likelihood_)
    assert saved == pytest.approx(3 - np.trace(shrinkage), rel=0.1)
    assert saved == pytest.approx(np.trace(associations(model)[1] @ penalty), rel=0.01)


def test_auto_maximises_the_marginal_likelihood(plain, spreads, pbc):
    estimates, covariance = associations(plain)

    def deviance(log_p):
        marginal = covariance + np.diag(np.exp(-log_p) / spreads**2)
        return np.linalg.slogdet(marginal)[1] + estimates @ np.linalg.solve(marginal, estimates)

    model = clone(plain).set_params(penalty="auto").fit(*pbc)
    assert model.penalty_ == pytest.approx(np.exp(minimize_scalar(deviance).x), rel=0.1)
    fixed = clone(plain).set_params(penalty=model.penalty_, se=None).fit(*pbc)
    assert shift_in_se(model, fixed) < 0.01
    assert fixed.aic_ == pytest.approx(model.aic_, abs=0.02)
    with pytest.raises(ValueError, match="penalised"):
        likelihood_ratio_test(model, plain)


def test_a_penalty_of_zero_is_none(plain, pbc):
    model = clone(plain).set_params(penalty=0).fit(*pbc)
    assert model.summary().equals(plain.summary())
    assert (model.penalty_, plain.penalty_) == (0, None)


def test_separation_is_offered_a_penalty_that_ends_it(pbc):
    X, y = first_subjects(pbc, 80)
    X = X.assign(doomed=1.0 * y["event"])
    model = MultivariateJointModel(LEVELS[0], "doomed")
    offer = {"association": "auto", "hazard": "auto"}
    with pytest.warns(ConvergenceWarning, match=f"penalty={offer}"):
        model.fit(X, y)
    assert model.set_params(penalty=offer).fit(X, y).converged_
    assert model.summary().loc["hazard"]["se"].iloc[0] < 5


@pytest.mark.slow
def test_many_markers_predict_well_once_they_are_shrunk(pbc):
    X, y = rows(pbc, pbc[0]["id"] % 3 == 0)
    markers = [f"{name} ~ time + (1 + time | id)" for name in NAMES]
    model = MultivariateJointModel(markers, "age", association="value + slope", penalty="auto")
    with pytest.warns(UserWarning, match=r"12 random effects has rank \d+.*Predictions hold"):
        scores = cross_validate_dynamic(
            model, X, y, landmarks=[2, 3, 5], windows=3, cv=5, metrics="log_loss"
        )
    assert scores["score"].mean() < 0.36


@pytest.mark.slow
def test_a_search_tunes_it_and_replicates_keep_it(pbc):
    X, y = first_subjects(pbc, 140)
    model = MultivariateJointModel(LEVELS[0], association="value")
    search = GridSearchCV(
        model, {"penalty": [1e4, 1]}, scoring=log_loss_scorer(2, 6), cv=SubjectKFold(2)
    ).fit(X, make_target(y["event"], y["time"]))
    assert search.best_params_ == {"penalty": 1}
    replicates = bootstrap(model.set_params(penalty=1e4), X, y, 3, random_state=0).replicates
    assert replicates["association"].abs().max().max() < 0.05


@pytest.mark.parametrize("penalty", [-1, "ridge", {"mean": 1}, {"hazard": np.nan}, True, [1]])
def test_a_wrong_penalty_is_refused(penalty, pbc):
    with pytest.raises(ValueError, match="penalty"):
        MultivariateJointModel(LEVELS[0], penalty=penalty).fit(*pbc)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["value", "area"])
def test_a_spline_that_is_a_line_is_shrunk_as_the_line_is(pbc, term):
    marker = "albumin ~ time + (1 + time | id)"
    line, spline = (
        MultivariateJointModel(marker, association=one, penalty=10, se=None).fit(*pbc)
        for one in (term, f"ns({term}, 1)")
    )
    assert spline.log_likelihood_ == pytest.approx(line.log_likelihood_, abs=0.05)
    risks = [one.predict(pbc[0], landmark=2, horizon=6) for one in (line, spline)]
    np.testing.assert_allclose(*risks, atol=2e-3)


def test_a_curve_with_a_modifier_is_shrunk_whatever_the_markers_origin(pbc):
    X, y = pbc
    model = MultivariateJointModel(
        LEVELS[0], "drug", association="value + value:drug + I(value^2)", penalty=4
    )
    found = [
        model.fit(X.assign(albumin=X["albumin"] + origin), y).params_["association"].to_numpy()[1:]
        for origin in (-3.5, 15)
    ]
    np.testing.assert_allclose(*found, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*singular")
def test_the_choice_is_steady_where_the_likelihood_is_not_concave():
    """Fourteen associations on 104 patients: leaving one patient out should change little."""
    X, y = load_pbc(all_columns=True)
    markers = [f"{name} ~ time + (1 + time | id)" for name in [*NAMES, "log(chol)"]]
    model = MultivariateJointModel(markers, "age", association="value + slope", penalty="auto")
    chosen = []
    for absent in (0, 30, 60):
        kept = ((X["id"] % 3 == 0) & (X["id"] != absent)).to_numpy()
        chosen.append(model.fit(X[kept], y[kept]).penalty_)
    assert max(chosen) < 1.25 * min(chosen)
