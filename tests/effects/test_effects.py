"""Effects in the population, against closed forms, brute force and the numerical delta method."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skjoint import (
    GLMMJointModel,
    MultivariateJointModel,
    linear_combination,
    make_target,
    plotting,
)
from skjoint.datasets import load_pbc
from skjoint.effects import mediated_risks, population_means, population_risks
from tests.cases import by_subject

ALBUMIN = "albumin ~ time * female + (1 + time | id)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS /= WEIGHTS.sum()


@pytest.fixture(scope="module")
def weibull():
    model = MultivariateJointModel(ALBUMIN, "age + female", association="value", baseline="weibull")
    return model.fit(*load_pbc())


def delta_errors(model, function):
    """Return the errors of a function of the summary's estimates, by central differences."""
    steps = np.diag(1e-4 * model.summary()["se"])
    slopes = np.array(
        [
            (function(model.params_ + step) - function(model.params_ - step)) / (2 * step.max())
            for step in steps
        ]
    )
    return np.sqrt(np.diag(slopes.T @ model.params_covariance_.to_numpy() @ slopes))


def test_a_linear_markers_difference_is_a_combination_of_its_coefficients(weibull, pbc):
    table = population_means(weibull, pbc[0], by="female", times=[0, 6]).loc["albumin"]
    wanted = linear_combination(weibull, {("mean", "female"): 1, "time:female": 6}).iloc[0]
    found = table.loc[(6, 1), ["difference", "difference_se", "p"]]
    np.testing.assert_allclose(found, wanted[["estimate", "se", "p"]], rtol=1e-4)
    assert table.loc[(0, 0), "estimate"] == pytest.approx(weibull.params_.iloc[0])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_means_average_over_the_random_effects_and_the_subjects(pbc, family):
    X, y = pbc
    X = X.assign(y=X["hepato"] if family == "binomial" else np.round(X["bili"]))
    model = GLMMJointModel("y ~ time * drug + age + (1 | id)", "drug", families=family).fit(X, y)
    ages = by_subject(X, y)[0]["age"].to_numpy()[:, None]
    link = expit if family == "binomial" else np.exp

    def means(params):
        beta, spread = params["mean"]["y"], np.sqrt(params["covariance"].iloc[0])
        common = beta["Intercept"] + 4 * beta["time"] + beta["age"] * ages + spread * NODES
        arms = [link(common + arm * (beta["drug"] + 4 * beta["time:drug"])) for arm in (0, 1)]
        control, treated = (one.mean(axis=0) @ WEIGHTS for one in arms)
        return np.array([control, treated, treated - control])

    table = population_means(model, X, by="drug", times=4)
    found = [*table["estimate"], table["difference"].iloc[1]]
    np.testing.assert_allclose(found, means(model.params_), rtol=1e-4, atol=1e-5)
    errors = [*table["se"], table["difference_se"].iloc[1]]
    np.testing.assert_allclose(errors, delta_errors(model, means), rtol=2e-3)


def test_an_ordinal_marker_gives_each_grades_probability(pbc):
    X, y = pbc
    X = X.assign(grade=np.digitize(X["bili"], [1, 3]))
    model = GLMMJointModel("grade ~ time + drug + (1 | id)", families="ordinal").fit(X, y)
    table = population_means(model, X, by="drug", times=2)["estimate"].xs(1, level="level")
    beta, spread = (
        model.params_["mean"]["grade"],
        model.random_effects_covariance_.iloc[0, 0] ** 0.5,
    )
    nodes = np.linspace(-8, 8, 2001)
    weights = np.exp(-(nodes**2) / 2)
    curve = 2 * beta["time"] + beta["drug"] + spread * nodes
    below = expit(model.params_["shape"].to_numpy()[:, None] - curve) @ weights / weights.sum()
    np.testing.assert_allclose(table, np.diff([0, *below, 1]), atol=1e-5)
    assert list(table.index.unique("marker")) == ["grade=0", "grade=1", "grade=2"]


def brute_risks(params, ages, end):
    """Return R(0, 0), R(1, 0) and R(1, 1) of the Weibull model, by product rules."""
    beta, gamma = params["mean"]["albumin"], params["hazard"]["event"]
    first, between, second = params["covariance"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    grid = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    level, slope = np.linalg.cholesky([[first, between], [between, second]]) @ grid
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    log_rate, log_shape = params["baseline"]
    edges = np.linspace(0, end, 201)
    times = (edges[1:, None] + edges[:-1, None]) / 2
    masses = np.exp(log_rate) * np.diff(edges ** np.exp(log_shape))
    risks = []
    for in_hazard, in_marker in [(0, 0), (1, 0), (1, 1)]:
        value = beta["Intercept"] + level + (beta["time"] + slope) * times
        value = value + in_marker * (beta["female"] + beta["time:female"] * times)
        hazards = masses @ np.exp(params["association"].iloc[0] * value)
        relative = np.exp(gamma["age"] * ages + gamma["female"] * in_hazard)
        risks.append(1 - np.exp(-np.outer(relative, hazards)).mean(axis=0) @ weights)
    return np.array(risks)


def test_risks_and_their_parts_are_those_of_a_brute_force_integral(weibull, pbc):
    X = pbc[0]
    ages = X.groupby("id")["age"].first().to_numpy()
    contrasts = np.array([[1, 0, 0], [0, 0, 1], [-1, 0, 1], [-1, 1, 0], [0, -1, 1]])

    def wanted(params):
        return contrasts @ brute_risks(params, ages, 5)

    asked = {"by": "female", "times": 5}
    found = pd.concat([population_risks(weibull, X, **asked), mediated_risks(weibull, X, **asked)])
    np.testing.assert_allclose(found["estimate"], wanted(weibull.params_), atol=5e-4)
    np.testing.assert_allclose(found["se"], delta_errors(weibull, wanted), rtol=0.02)


def test_competing_risks_add_up_as_each_subjects_predictions_do(competing):
    X, y = competing
    model = MultivariateJointModel([], "age + drug", cause_names=["death", "graft"]).fit(X, y)
    for cause in ("death", "graft"):
        table = population_risks(model, X, by="drug", times=6, cause=cause)
        risks = [
            model.predict(X.assign(drug=k), landmark=0, horizon=6, cause=cause) for k in (0, 1)
        ]
        np.testing.assert_allclose(table["estimate"], np.mean(risks, axis=1), atol=1e-4)


def test_no_measurement_and_no_later_covariate_is_read(weibull, pbc):
    X = pbc[0]
    firsts = X.drop_duplicates("id")[["age", "female"]]
    changed = X.assign(age=X["age"] + X["time"], albumin=3.0)
    one, other = (population_risks(weibull, x, by="female", times=3) for x in (firsts, changed))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("marker", "association", "reason"),
    [
        (ALBUMIN, "latent", "cannot carry an effect of 'female'"),
        (ALBUMIN, "shared", "cannot carry an effect of 'female'"),
        ("albumin ~ time + (1 | id)", "value", "No marker in the hazard depends on 'female'"),
    ],
)
def test_mediation_needs_a_way_through_the_marker(pbc, marker, association, reason):
    model = MultivariateJointModel(marker, "female", association=association).fit(*pbc)
    with pytest.raises(ValueError, match=reason):
        mediated_risks(model, pbc[0], by="female", times=3)


def test_by_must_be_a_covariate_with_a_few_levels(weibull, pbc):
    X = pbc[0]
    with pytest.raises(ValueError, match="'drug' is no covariate of the model"):
        population_risks(weibull, X, by="drug", times=3)
    with pytest.raises(ValueError, match=r"2 to 20 levels, but 'age' has .* first rows"):
        population_risks(weibull, X, by="age", times=3)
    with pytest.raises(ValueError, match="Give X every arm"):
        population_means(weibull, X[X["female"] == 1], by="female", times=3)


def test_equal_risks_by_assumption_are_pointed_out(pbc):
    model = MultivariateJointModel(ALBUMIN, "age").fit(*pbc)
    with pytest.warns(UserWarning, match="equal by assumption"):
        table = population_risks(model, pbc[0], by="female", times=3)
    assert table["difference"].iloc[1] == 0


def test_the_plot_lays_the_risks_over_each_arms_kaplan_meier_curve(weibull, pbc):
    from matplotlib import pyplot as plt
    from sksurv.nonparametric import kaplan_meier_estimator

    times = np.linspace(0, 8, 9)
    ax = plotting.plot_population_risks(weibull, *pbc, by="female", times=times)
    firsts, outcomes = by_subject(*pbc)
    table = population_risks(weibull, pbc[0], by="female", times=times)
    for arm in (0, 1):
        own = outcomes[firsts["female"].to_numpy() == arm]
        steps, survival = kaplan_meier_estimator(own["event"], own["time"])
        assert ax.lines[2 + arm].get_ydata()[-1] == pytest.approx(1 - survival[steps <= 8][-1])
        np.testing.assert_allclose(ax.lines[arm].get_ydata(), table["estimate"][:, arm])
    plt.close(ax.figure)


def test_entrants_are_the_survivors_to_their_own_entry(pbc):
    X, y = pbc
    X = X.assign(time=X["age"] - 25 + X["time"], entry=X["age"] - 25)
    options = {"entry_col": "entry", "truncation": "population", "baseline": "weibull"}
    model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "drug", association="value")
    model.set_params(**options).fit(X, make_target(y["event"], X["entry"] + y["time"]))
    (level, slope), (log_rate, log_shape) = model.params_["mean"], model.params_["baseline"]
    link, variance = model.params_["association"].iloc[0], model.params_["covariance"].iloc[0]
    edges = np.linspace(0, 30, 3001)
    middles = level + slope * (edges[1:] + edges[:-1]) / 2
    rises = np.exp(log_rate + link * middles) * np.diff(edges ** np.exp(log_shape))
    by_entry = np.interp(X.groupby("id")["entry"].first(), edges[1:], rises.cumsum())[:, None]
    relative = np.exp(link * np.sqrt(variance) * NODES)
    alive, entering = (np.exp(-one * relative) @ WEIGHTS for one in (rises.sum(), by_entry))
    found = population_risks(model, X, by="drug", times=30)["estimate"].iloc[0]
    assert found == pytest.approx(np.mean(1 - alive / entering), abs=2e-3)


def test_errors_in_a_large_cohort_with_late_entry_are_the_exact_delta_methods():
    rng, n = np.random.default_rng(0), 6000
    Z = np.column_stack([rng.integers(2, size=n), rng.exponential(size=n), rng.normal(size=n)])
    entry = rng.uniform(0, 4, n)
    time = entry + rng.exponential(40 * np.exp(-Z @ [0.3, 0.6, 0.2]))
    event, time = time < entry + 3, np.minimum(time, entry + 3)
    X = pd.DataFrame(Z, columns=["arm", "skewed", "z"]).assign(id=range(n), entry=entry, time=entry)
    model = MultivariateJointModel([], "arm + skewed + z", entry_col="entry")
    beta = model.fit(X, make_target(event, time)).params_.to_numpy()
    steps = time[event & (time <= 1), None]
    at_risk = ((entry < steps) & (steps <= time)) * np.exp(Z @ beta)
    jumps = 1 / at_risk.sum(axis=1)
    control = Z * [0, 1, 1]
    parts = (entry < steps) * jumps[:, None] * np.exp(control @ beta)
    parts *= np.exp(-parts.sum(axis=0)) / n  # the derivatives in each log jump, by subject
    in_beta = parts.sum(axis=0) @ control - parts.sum(axis=1) @ (jumps[:, None] * at_risk @ Z)
    variance = (parts.sum(axis=1) ** 2).sum() + in_beta @ model.params_covariance_ @ in_beta
    found = population_risks(model, X, by="arm", times=1)["se"].iloc[0]
    assert found == pytest.approx(np.sqrt(variance), rel=0.03)


def test_a_column_that_stands_for_the_visit_is_pointed_out(pbc):
    X, y = pbc
    X = X.assign(later=X["time"] > 0)
    model = MultivariateJointModel("albumin ~ later * drug + (1 | id)").fit(X, y)
    with pytest.warns(UserWarning, match="'later' changes during follow-up"):
        population_means(model, X, by="drug", times=3)


def test_means_far_beyond_follow_up_are_pointed_out(weibull, pbc):
    with pytest.warns(UserWarning, match="Time 365 is far beyond the last follow-up"):
        population_means(weibull, pbc[0], by="female", times=365)
