"""Nonlinear associations, against the oracle, a separate program and numerical derivatives."""

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import CubicSpline
from statsmodels.formula.api import mixedlm

from skjoint import (
    GLMMJointModel,
    MultivariateJointModel,
    hazard_ratio_curve,
    likelihood_ratio_test,
    linearity_test,
    make_target,
)
from skjoint._model.nonlinear import Function
from skjoint.datasets import load_pbc, make_joint_data
from skjoint.plotting import plot_hazard_ratio_curve
from tests.cases import BILIRUBIN, assert_recovers, first_subjects
from tests.engine.test_brute_force import assert_matches_oracle, bilirubin
from tests.oracle import Oracle

LEVEL = "albumin ~ time + (1 | id)"
SPLINE = Function("ns", knots=(-1, 0.2, 0.5, 2))


def value(t, b, p):
    return p[0] + b[0] + (p[1] + b[1]) * t


def with_drug(s, t, b, p, g):
    lagged = value(np.maximum(t - 1, 0), b, p)
    return (g[0] + g[1] * s["drug"]) * special.expit(lagged) + g[2] * (p[1] + b[1])


def of_the_average(s, t, b, p, g):
    return g[0] * value(t / 2, b, p) ** 2 + g[1] * (b[0] + b[1] * t)


HAZARDS = {
    "expit(value(lag=1)) + expit(value(lag=1)):drug + slope": with_drug,
    "I(average^2) + latent": of_the_average,
    "exp(slope) + value": lambda s, t, b, p, g: g[0] * np.exp(p[1] + b[1]) + g[1] * value(t, b, p),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*explodes in the tails")
@pytest.mark.parametrize("association", HAZARDS)
def test_likelihood_and_predictions_equal_a_brute_force_integral(association, competing):
    X, y = first_subjects(competing, 110)
    y["event"] = np.where((y["event"] > 0) & (X["id"] % 3 == 0), 2, y["event"] > 0)
    model = MultivariateJointModel(BILIRUBIN, association=association).fit(X, y)
    assert_matches_oracle(model, Oracle(model, bilirubin, HAZARDS[association]), X, y)


@pytest.fixture(scope="module")
def quadratic():
    pbc = load_pbc()
    model = MultivariateJointModel(BILIRUBIN, "age + drug", association="value + I(value^2)")
    return model.fit(*pbc)


def test_a_square_equals_a_separate_programs_fit(quadratic):
    table = quadratic.summary().loc["association"]
    np.testing.assert_allclose(table["estimate"], [1.248483, 0.027849], atol=0.003)
    np.testing.assert_allclose(table["se"], [0.324409, 0.095005], rtol=0.01)
    assert quadratic.log_likelihood_ == pytest.approx(-2245.357, abs=0.03)


@pytest.mark.slow
def test_a_probability_in_the_hazard_meets_the_published_fit(competing):
    """JMbayes2's vignette has a posterior mean of 3.22, with a deviation of 0.45."""
    X, y = competing
    model = GLMMJointModel(
        "hepato ~ time + (1 + time | id)",
        "female",
        families="binomial",
        association="expit(value)",
        baseline="piecewise",
    ).fit(X, make_target(y["event"] > 0, y["time"]))
    row = model.summary().loc["association"].iloc[0]
    assert row["estimate"] == pytest.approx(3.22, abs=0.1)
    assert row["se"] == pytest.approx(0.45, abs=0.02)


@pytest.mark.parametrize(
    "function",
    [Function("power"), Function("power", 3), Function("exp"), Function("expit"), SPLINE],
)
def test_the_functions_derivatives(function):
    s, step = np.linspace(-3.01, 4, 50), 1e-6
    exact, above, below = (np.array(function(s + h, 2)) for h in (0, step, -step))
    np.testing.assert_allclose((above - below)[:2] / (2 * step), exact[1:], rtol=1e-6, atol=1e-6)


def test_hazard_ratios_between_two_values(quadratic):
    table = hazard_ratio_curve(quadratic, [-0.5, 1, 2.5], reference=1)
    weights = np.array([[v - 1, v**2 - 1] for v in (-0.5, 1, 2.5)])
    own = quadratic.params_.index.isin(["association"], level="block")
    covariance = quadratic.params_covariance_.to_numpy()[np.ix_(own, own)]
    np.testing.assert_allclose(np.log(table["hazard_ratio"]), weights @ quadratic.params_[own])
    np.testing.assert_allclose(table["se"] ** 2, np.diag(weights @ covariance @ weights.T))
    z = quadratic.summary().loc["association"]["z"].iloc[1]
    np.testing.assert_allclose(linearity_test(quadratic).iloc[0, :2], [z**2, 1])


def test_one_term_of_a_curve_is_not_read_as_a_rise(quadratic):
    with pytest.warns(UserWarning, match="form a curve"):
        quadratic.hazard_ratios()
    for per in "sd", "doubling":
        with pytest.raises(ValueError, match=r"nonlinear|is a logarithm"):
            quadratic.hazard_ratios(per=per)


@pytest.fixture(scope="module")
def spline():
    pbc = load_pbc()
    return MultivariateJointModel(LEVEL, "age", association="ns(value, 3)").fit(*pbc)


def test_a_spline_has_the_knots_of_the_mixed_model_and_is_linear_beyond_them(spline, pbc):
    fitted = mixedlm("albumin ~ time", pbc[0], groups="id").fit(reml=False).fittedvalues
    knots = np.quantile(fitted, [0, 1 / 3, 2 / 3, 1])
    values = np.linspace(knots[0] - 2, knots[-1] + 2, 60)
    heights, curve = (
        np.log(hazard_ratio_curve(spline, v)["hazard_ratio"]) for v in (knots, values)
    )
    natural, inside = CubicSpline(knots, heights, bc_type="natural"), values.clip(*knots[[0, -1]])
    np.testing.assert_allclose(
        curve, natural(inside) + natural(inside, 1) * (values - inside), atol=0.005
    )


def test_the_two_tests_of_linearity_agree(spline, pbc):
    line = MultivariateJointModel(LEVEL, "age", association="value").fit(*pbc)
    ratio, wald = likelihood_ratio_test(line, spline), linearity_test(spline).iloc[0]
    assert ratio.df == wald["df"] == 2
    assert wald["statistic"] == pytest.approx(ratio.statistic, rel=0.3)


def test_the_reference_is_not_tested_against_itself(spline):
    values = np.linspace(2.5, 4, 16)
    for position, reference in enumerate(values):
        row = hazard_ratio_curve(spline, values, reference=reference).iloc[position]
        assert row[["hazard_ratio", "lower", "upper", "se"]].tolist() == [1, 1, 1, 0]
        assert np.isnan(row["p"])


def test_the_figure_draws_the_table(spline):
    (ax,) = plot_hazard_ratio_curve(spline, reference=3.5)
    table = hazard_ratio_curve(spline, reference=3.5)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table.index.get_level_values("value"))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["hazard_ratio"])


@pytest.mark.slow
def test_a_u_shape_is_recovered_far_from_zero():
    X, y, truth = make_joint_data(
        1500,
        markers="y ~ time + (1 + time | id)",
        association="value + I(value^2)",
        params={"mean": [20, 0.1], "association": [-16, 0.4], "covariance": [1, 0.03]},
        baseline=0.05 * np.exp(160),
        return_truth=True,
        random_state=0,
    )
    assert_recovers(X, y, truth)
    assert linearity_test(truth.model)["p"].iloc[0] < 1e-10


@pytest.mark.slow
def test_an_exploding_tail_is_warned_of(pbc):
    model = MultivariateJointModel("log(bili) ~ time + (1 | id)", association="exp(value)")
    with pytest.warns(UserWarning, match="explodes in the tails"):
        model.fit(*pbc)
    with pytest.warns(UserWarning, match="cannot make a straight line"):
        assert linearity_test(model)["p"].isna().all()


@pytest.mark.parametrize(
    ("association", "message"),
    [
        ("I(value^0.5)", "whole number"),
        ("I(value + 1)", "one association as it stands"),
        ("exp(2 * value)", "one association as it stands"),
        ("log(value)", "the functions of an association are"),
        ("expit(latent)", "only value, slope"),
        ("exp(value):exp(slope)", "takes one association"),
        ("ns(value, knots=age)", "knots must be numbers"),
        ("ns(value, 3, intercept=TRUE)", "has an intercept"),
        ("value + ns(value, 3)", "is collinear with"),
        ("I(slope^2)", "needs random effects"),
    ],
)
def test_what_has_no_meaning_is_refused(association, message, pbc):
    with pytest.raises(ValueError, match=message):
        MultivariateJointModel(LEVEL, association=association).fit(*first_subjects(pbc, 60))


def test_a_column_named_as_an_association_can_still_modify_one(pbc):
    X, y = first_subjects(pbc, 80)
    fits = [
        MultivariateJointModel(LEVEL, association=f"value + value:I({name}^2)").fit(
            X.assign(area=X["age"]), y
        )
        for name in ("age", "area")
    ]
    np.testing.assert_allclose(*(one.params_ for one in fits), rtol=1e-6)


@pytest.mark.slow
def test_a_function_of_an_ordinal_markers_curve_needs_covariates_near_their_origin(pbc):
    X, y = pbc
    X = X.assign(grade=np.digitize(X["bili"], [1, 3]), born=1980 - X["age"])
    marker = "grade ~ time + born + (1 | id)"
    model = GLMMJointModel(marker, families="ordinal", association="ns(value, 2)", se=None)
    with pytest.warns(UserWarning, match="depends on the origin of 'born'"):
        model.fit(X, y)


@pytest.mark.parametrize(
    "association",
    ["value + I(value^2) + latent", "ns(value, 3) + shared", "ns(value, 2) + ns(average, 2)"],
)
def test_a_line_that_is_there_twice_is_refused(pbc, association):
    model = GLMMJointModel("log(bili) ~ time + (1 | id)", association=association)
    with pytest.raises(ValueError, match="cannot be estimated: it adds nothing"):
        model.fit(*pbc)


def test_an_area_that_is_mostly_a_clock_is_pointed_out(pbc):
    X, y = pbc
    model = GLMMJointModel("albumin ~ time + (1 | id)", association="ns(area, 1)", se=None)
    with pytest.warns(UserWarning, match="far more over time, alike for everyone"):
        model.fit(X.assign(albumin=X["albumin"] + 10), y)
