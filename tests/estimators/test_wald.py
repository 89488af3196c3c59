"""Wald tests and Rubin's rules, against statsmodels and the formulas by hand."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

from skjoint import MultivariateJointModel, linear_combination, pool, wald_test
from skjoint.datasets import load_pbc
from tests.cases import by_subject


@pytest.fixture(scope="module")
def staged():
    X, y = by_subject(*load_pbc())
    X = X.assign(grade=np.digitize(X["bili"], [1, 2, 5]))
    model = MultivariateJointModel([], "C(grade) + age").fit(X, y)
    columns = np.column_stack([np.eye(4)[X["grade"]][:, 1:], X["age"]])
    return model, PHReg(y["time"], columns, y["event"], ties="breslow").fit()


def test_a_factor_is_tested_whole(staged):
    model, other = staged
    wanted = other.wald_test(np.eye(4)[:3], use_f=False, scalar=True)
    for table in (
        wald_test(model, "C(grade)"),
        wald_test(model).iloc[:1],
        wald_test(model, np.eye(4)[:3]),
    ):
        np.testing.assert_allclose(table.iloc[0], [wanted.statistic, 3, wanted.pvalue], rtol=1e-3)
    assert wald_test(model, ["C(grade)", "age"])["df"].tolist() == [4]


def test_a_combination_is_named_or_given_as_numbers(staged):
    model, other = staged
    wanted = other.t_test([[0, -1, 1, 10]])
    named = {"C(grade)[T.3]": 1, "C(grade)[T.2]": -1, ("hazard", "age"): 10}
    table = linear_combination(model, {"named": named, "numbers": [0, -1, 1, 10]})
    assert list(table.index) == ["named", "numbers"]
    for column, value in {"estimate": wanted.effect, "se": wanted.sd}.items():
        np.testing.assert_allclose(table[column], value.item(), rtol=1e-4)


def test_a_repeated_combination_adds_no_degree_of_freedom(staged):
    once, twice = (wald_test(staged[0], [{"age": k} for k in own]) for own in ([1], [1, 2]))
    np.testing.assert_allclose(once, twice)


def test_a_row_must_be_named_without_doubt(model):
    with pytest.raises(ValueError, match=r"no row or term 'agee'.*'age'"):
        linear_combination(model, {"agee": 1})
    with pytest.raises(ValueError, match="'Intercept' names the rows"):
        linear_combination(model, {"Intercept": 1})


def test_an_interactions_factors_may_come_in_any_order(pbc):
    model = MultivariateJointModel([], "age * drug").fit(*pbc)
    assert wald_test(model, "drug:age").equals(wald_test(model, "age:drug"))


def test_pooled_fits_may_differ_in_weights_but_not_in_strata_or_penalty():
    X, y = by_subject(*load_pbc())

    def fit(weights=None, **options):
        return MultivariateJointModel([], "age", se="robust", **options).fit(X, y, weights)

    assert len(pool([fit(1 + X["id"].to_numpy() % k / 3) for k in (2, 3)])) == 1
    for other in fit(strata="drug"), fit(penalty={"hazard": 3}):
        with pytest.raises(ValueError, match="The models differ"):
            pool([fit(), other])


def imputed_fits(survival, n=4):
    X, y = by_subject(*load_pbc())
    rng = np.random.default_rng(0)
    copies = [
        X.assign(age=X["age"].mask(X["id"] % 3 == 0, rng.normal(50, 10, 312))) for _ in range(n)
    ]
    return [MultivariateJointModel([], survival).fit(one, y) for one in copies]


def test_the_pool_follows_rubin_and_barnard():
    models = imputed_fits("age + drug")
    table = pool(models, details=True).iloc[0]
    estimates, errors = np.array([one.summary().iloc[0][["estimate", "se"]] for one in models]).T
    within, between = np.mean(errors**2), np.var(estimates, ddof=1)
    increase = 1.25 * between / within
    old, complete = 3 * (1 + 1 / increase) ** 2, 140 - 2
    observed = (complete + 1) / (complete + 3) * complete / (1 + increase)
    df, se = old * observed / (old + observed), np.sqrt(within + 1.25 * between)
    limits = stats.t.interval(0.95, df, estimates.mean(), se)
    found = table[["estimate", "se", "df", "lower", "upper"]]
    np.testing.assert_allclose(found, [estimates.mean(), se, df, *limits])
    assert list(pool(models)) == list(models[0].summary())


@pytest.mark.parametrize("term", ["ns(age, 3)", "scale(age)"])
def test_fits_whose_knots_or_centres_differ_are_refused(term):
    with pytest.raises(ValueError, match="differ in the knots, centres"):
        pool(imputed_fits(term, 2))


def test_fixed_knots_can_be_pooled_and_other_terms_cannot():
    spline = "ns(age, knots=c(45, 55), Boundary.knots=c(30, 70))"
    assert len(pool(imputed_fits(spline, 2))) == 3
    with pytest.raises(ValueError, match=r"differ in their terms \('drug'\)"):
        pool([*imputed_fits("age", 1), *imputed_fits("age + drug", 1)])
    with pytest.raises(ValueError, match="two or more"):
        pool(imputed_fits("age", 1))
