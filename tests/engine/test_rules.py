"""Tailored and nested rules give the integrals of far finer plain ones, with few nodes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks.random_models import random_cohort
from skjoint import (
    AdaptiveQuadrature,
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    MultivariateJointModel,
    make_target,
)
from skjoint._engine.information.observed import observed_information
from skjoint._engine.likelihood import posterior
from skjoint._engine.likelihood.evaluation import Problem
from skjoint._engine.likelihood.placement import find_centre
from skjoint._engine.likelihood.posterior import Weighed, integrate
from skjoint._engine.likelihood.rules import (
    FifthDegreeRule,
    GradedRule,
    HermiteRule,
    SobolRule,
    StretchedSobolRule,
)
from skjoint._engine.likelihood.scores import expected_events
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.tailoring import (
    Orders,
    ProductTailoring,
    SampleTailoring,
    least_normal_axes,
)
from skjoint._engine.likelihood.terms.hazard import HazardIntegrand
from skjoint._fitting.prepared import Prepared
from skjoint._model.time.grid import TimeGrid
from skjoint.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CURVED = "log(bili) ~ ns(time, 2) + (ns(time, 2) | id)"
STRAIGHT = "log(bili) ~ time + (time | id)"


def at_the_fit(model, n=120):
    """Return a problem, and its pass at the fitted parameters."""
    X, y = load_pbc()
    X, y = X[X["id"] <= n], y[X["id"] <= n]
    fit = model.set_params(se=None).fit(X, y)._fitted
    specification = fit.specification
    cohort = Prepared.of(specification, model._observed(X, y)).cohort
    baseline, structure = specification.baseline_for(cohort), specification.structure
    grid = TimeGrid(baseline.slots, fit.panel_edges, structure.varies_in_time)
    problem = Problem(cohort, structure, baseline, grid)
    return problem, problem.evaluate(fit.parameters, SobolRule.seeded(1, problem.n_dimensions, 64))


def moments_of(rule, powers):
    nodes = rule.nodes(slice(0, 1))
    z = nodes.points[0, 1:].astype(float)
    weights = np.exp(nodes.log_weights[0] - 0.5 * (z**2).sum(axis=0))
    return [z**power @ weights for power in powers]


def test_each_axis_is_exact_to_its_own_order():
    second, fourth, sixth = moments_of(HermiteRule((5, 3, 2)), [2, 4, 6])
    np.testing.assert_allclose([second, fourth, sixth], [[1, 1, 1], [3, 3, 1], [15, 9, 1]])


@pytest.mark.parametrize(("n_dimensions", "n_nodes"), [(2, 9), (3, 19), (4, 25)])
def test_the_first_rule_is_exact_to_the_fifth_degree(n_dimensions, n_nodes):
    nodes = FifthDegreeRule((3,) * n_dimensions).nodes(slice(0, 1))
    z = nodes.points[0, 1:]
    weights = np.exp(nodes.log_weights[0] - 0.5 * (z**2).sum(axis=0))
    along = np.random.default_rng(0).normal(size=n_dimensions)
    found = [(along @ z / np.linalg.norm(along)) ** power @ weights for power in range(6)]
    assert len(weights) == n_nodes
    np.testing.assert_allclose(found, [1, 0, 1, 0, 3, 0], atol=1e-12)


@pytest.mark.parametrize("orders", [(13, 5, 5, 3), (3, 7, 29), (5, 255)])
def test_a_graded_rule_integrates_a_hazard_with_fewer_nodes(orders):
    """The mean of exp(l'z) is exp(l'l / 2)."""
    graded, loadings = GradedRule(orders), 0.05 * np.minimum(orders, 20)
    nodes = graded.nodes(slice(0, 1))
    z = nodes.points[0, 1:]
    mean = np.exp(nodes.log_weights[0] - 0.5 * (z**2).sum(axis=0) + loadings @ z).sum()
    assert mean == pytest.approx(np.exp(loadings @ loadings / 2), rel=2e-4)
    assert graded.n_nodes < 0.7 * HermiteRule(orders).n_nodes or max(orders) > 100


@pytest.mark.parametrize("n_outer", [0, 2])
def test_stretched_points_integrate_a_normal(n_outer):
    rule = StretchedSobolRule(SobolRule.seeded(1, 6, 2**14), n_outer)
    np.testing.assert_allclose(moments_of(rule, [0, 2, 4]), np.outer([1, 1, 3], np.ones(6)), 0.01)
    reach = np.abs(rule.nodes(slice(0, 1)).points[0, 1:]).max(axis=1)
    assert reach.argmax() == (4 if n_outer else 0)


@pytest.mark.parametrize("association", [30, 60])
def test_a_steep_hazard_keeps_its_integral_in_single_precision(association):
    """Most hazards are negligible at the mode, and end the posterior some deviations from it."""
    model = MultivariateJointModel("log(bili) ~ time + (1 | id)", association="shared")
    problem, here = at_the_fit(model)
    parameters = replace(here.parameters, hazard=np.full_like(here.parameters.hazard, association))
    form = StandardForm(problem.structure, parameters, problem.baseline, problem.grid)
    with np.errstate(all="ignore"):
        centre = find_centre(here.blocks[0], form)
        placed = centre.placed()
        single, double = (integrate(placed, HermiteRule((1023,)), one) for one in (True, False))
    assert placed.hazard.allows_single(slice(None))
    assert placed.hazard.steepness.max() > association / 5
    np.testing.assert_allclose(single.log_likelihood, double.log_likelihood, atol=1e-3)
    np.testing.assert_allclose(*map(expected_events, (single, double)), rtol=1e-3, atol=1e-6)

    line, terms = np.linspace(-8, 8, 4001), (centre.closed, centre.hazard)
    logs = [sum(one.expand(np.full_like(centre.mode.u, u)).value for one in terms) for u in line]
    wanted = special.logsumexp(logs, axis=0) + np.log((line[1] - line[0]) / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(single.log_likelihood, wanted, atol=0.002)


def test_nodes_without_weight_add_nothing_to_the_information(monkeypatch):
    problem, here = at_the_fit(MultivariateJointModel(STRAIGHT, association="value"))
    rule, sizes, honest = HermiteRule((127, 5)), [], Weighed.with_weight

    def counted(weighed):
        sizes.append(honest(weighed)[1].shape[1])
        return honest(weighed)

    monkeypatch.setattr(Weighed, "with_weight", counted)
    found = observed_information(problem, here, rule)
    assert max(sizes) < rule.n_nodes * 0.6
    monkeypatch.setattr(posterior, "_WEIGHTLESS", 0)
    monkeypatch.setattr(posterior, "_FAR", np.inf)
    with np.errstate(all="ignore"):
        wanted = observed_information(problem, here, rule)
    assert sizes[-1] == rule.n_nodes
    np.testing.assert_allclose(np.diag(found.inverse()), np.diag(wanted.inverse()), rtol=1e-5)


def test_merging_only_raises_orders_and_leaves_large_groups():
    values = np.array([[3, 2]] * 500 + [[5, 2]] * 2 + [[2, 7], [5, 3], [9, 3]], dtype=np.uint8)
    merged = Orders(values).merged(overhead=60).values
    assert (merged >= values).all()
    assert {tuple(row) for row in merged.tolist()} == {(3, 2), (2, 7), (9, 3)}


def test_the_first_axis_carries_a_hazard_that_is_constant_in_time():
    markers = ["log(bili) ~ time + (1 | id)", "albumin ~ time + (1 | id)"]
    _, here = at_the_fit(
        GLMMJointModel(markers, association="shared", families=["gaussian", "student"])
    )
    centre = find_centre(here.blocks[0], here.form)
    centre = replace(centre, markers={})  # so that only the hazard is not normal
    slopes = centre.placed(least_normal_axes(centre)).hazard.maps[:, 0, 1:]
    at_risk = centre.hazard.weights[:, 0] > 0
    assert np.abs(slopes[at_risk, 1] / slopes[at_risk, 0]).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MultivariateJointModel(CURVED, association=("value", "slope")),
        HeterogeneousVarianceJointModel(STRAIGHT),
        GLMMJointModel("spiders ~ time + (time | id)", families="binomial"),
    ],
)
def test_tailored_orders_match_a_dense_plain_rule(model):
    problem, here = at_the_fit(model)
    tailored = problem.evaluate(here.parameters, ProductTailoring(0.0005), here)
    dense, results = HermiteRule(((31,) * 3, (127, 127))[problem.n_dimensions == 2]), []
    for block in here.blocks:  # neither turned nor nested
        placed = replace(find_centre(block, here.form).placed(), find_nests=list)
        results.append(integrate(placed, dense))
    assert tailored.rule.n_nodes < dense.n_nodes / 2
    for name in "log_likelihood", "mean":
        exact = np.concatenate([getattr(one, name) for one in results])
        np.testing.assert_allclose(tailored.by_subject(name), exact, atol=2e-3)
    frozen = problem.evaluate(here.parameters, tailored.rule, here)
    np.testing.assert_allclose(frozen.gradient, tailored.gradient, atol=1e-9)


def test_nesting_makes_the_inner_axes_exact_without_an_association():
    problem, here = at_the_fit(HeterogeneousVarianceJointModel(STRAIGHT, association=None))
    few, many = (
        problem.evaluate(here.parameters, HermiteRule((order, order, 29)), here, tolerance=1e-7)
        for order in (2, 15)
    )
    gaps = np.abs(few.by_subject("log_likelihood") - many.by_subject("log_likelihood"))
    assert np.median(gaps) < 1e-6  # the weight of the corners that a rule leaves out
    assert gaps.max() < 0.02  # a frame whose coupling was damped is not quite centred


@pytest.mark.slow
def test_an_error_that_an_inner_axis_causes_raises_that_axis():
    """Under a gamma marker's random shape, such errors show in the outer axis's identity."""
    X, y, model = random_cohort(39, (80, 401), with_options=True)
    found = model.set_params(se=None).fit(X, y).log_likelihood_
    assert model.history_["n_nodes"].max() < 1000
    dense = model.set_params(method=AdaptiveQuadrature(n_nodes=9), warm_start=True).fit(X, y)
    assert found == pytest.approx(dense.log_likelihood_, abs=0.05)


@pytest.mark.slow
def test_stretched_points_beat_as_many_plain_ones():
    markers = [CURVED, "spiders ~ time + (time | id)", "hepato ~ time + (1 | id)"]
    families = ["gaussian", "binomial", "binomial"]
    problem, here = at_the_fit(GLMMJointModel(markers, families=families, association="value"))
    shape = len(problem.cohort), problem.n_dimensions
    few = SobolRule.seeded(*shape, 256)
    exact, plain, stretched = (
        problem.evaluate(here.parameters, rule, here).by_subject("log_likelihood")
        for rule in (SobolRule.seeded(*shape, 2**15, seed=1), few, SampleTailoring(few))
    )
    assert np.std(stretched - exact) < 0.7 * np.std(plain - exact)


def test_steins_second_identity_steadies_the_score_along_a_ridge(monkeypatch):
    """An association grows as its effects shrink, so that the hazards' spread stays put."""
    model = MultivariateJointModel("log(protime) ~ time + (1 | id)", association="shared")
    problem, here = at_the_fit(model)
    spans, ridge = problem.structure.spans, here.parameters.coordinates(problem.structure)
    ridge[spans.fixed] = ridge[spans.baseline] = 0
    ridge[spans.covariance] *= -1

    def errors():
        rules = [SobolRule.seeded(len(problem.cohort), 1, 16, seed) for seed in range(20)]
        dense, *sampled = (
            problem.evaluate(here.parameters, rule, here).gradient @ ridge
            for rule in (HermiteRule((255,)), *rules)
        )
        return dense, np.sqrt(np.mean((sampled - dense) ** 2))

    wanted, corrected = errors()
    means = HazardIntegrand.means
    monkeypatch.setattr(HazardIntegrand, "means", lambda *own: means(*own[:2], own[2] * [1, 0]))
    plain_dense, plain = errors()
    assert wanted == pytest.approx(plain_dense, abs=1e-6)
    assert corrected < 0.5 * plain


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        GLMMJointModel(STRAIGHT, "age", families="student", association="value"),
        HeterogeneousVarianceJointModel(STRAIGHT, survival="age"),
    ],
)
def test_the_default_fit_and_its_errors_are_those_of_a_dense_rule(model):
    X, y = load_pbc()
    X, y = X[X["id"] <= 120], y[X["id"] <= 120]
    found = model.fit(X, y).summary()
    exact = model.set_params(method=AdaptiveQuadrature(n_nodes=21), tol=1e-5).fit(X, y).summary()
    np.testing.assert_allclose((found["estimate"] - exact["estimate"]) / exact["se"], 0, atol=0.02)
    np.testing.assert_allclose(found["se"], exact["se"], rtol=0.02)


def levels_with_noise(noise, n=150):
    """Return four measurements of each subject's level, and events that ignore it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "time": np.tile(np.arange(4) / 4, n)})
    X["y"] = 2 * rng.normal(size=n)[X["id"]] + rng.normal(0, noise, 4 * n)
    return X, make_target(rng.random(n) < 0.5, 1 + rng.random(n))


def test_a_very_precise_marker_has_the_error_of_a_sample_variance():
    X, y = levels_with_noise(1e-4)
    variance = MultivariateJointModel("y ~ 1 + (1 | id)").fit(X, y).summary().loc["covariance"]
    assert variance["se"].item() == pytest.approx(variance["estimate"].item() / 75**0.5, rel=1e-3)


def test_a_posterior_with_a_cliff_is_integrated_as_on_a_dense_grid():
    X, y = levels_with_noise(0.2)
    X["y"] = X["y"].clip(lower=0)
    model = MultivariateJointModel("y | limits(lower=0) ~ 1 + (1 | id)", association=None).fit(X, y)
    mean, log_variance, variance = (
        model.params_[block].item() for block in ("mean", "dispersion", "covariance")
    )
    values, grid = X["y"].to_numpy().reshape(-1, 4, 1), np.linspace(-14, 14, 4001)
    noise = stats.norm(grid, np.exp(log_variance / 2))
    rows = np.where(values > 0, noise.logpdf(values), noise.logcdf(0))
    weights = special.softmax(rows.sum(axis=1) + stats.norm(mean, variance**0.5).logpdf(grid), 1)
    assert model.converged_
    # At the maximum, the prior has the mean and the variance of the average posterior.
    assert weights.mean(axis=0) @ grid == pytest.approx(mean, abs=0.003)
    assert weights.mean(axis=0) @ (grid - mean) ** 2 == pytest.approx(variance, rel=0.003)


@pytest.mark.slow
def test_subjects_who_are_always_censored_under_a_random_variance_against_a_dense_grid():
    X, y = load_pbc()
    X, y = X[X["id"] <= 60], y[X["id"] <= 60]
    marker, varying = "bili | limits(lower=1) ~ 1 + (1 | id)", "~ 1 + (1 | id)"
    model = GLMMJointModel(marker, dispersion=varying, association=None, se=None).fit(X, y)
    events_alone = GLMMJointModel([], se=None).fit(X, y).log_likelihood_
    mean, log_variance = (model.params_[block].item() for block in ("mean", "dispersion"))
    prior = stats.multivariate_normal([mean, log_variance], model.random_effects_covariance_)
    s = np.linspace(-9, 9, 601)  # the levels close up on a subject's last value, or on the limit
    log_variances = np.linspace(-14, 10, 97)[:, None]
    total = 0
    for values in map(np.array, X.groupby("id")["bili"].agg(list)):
        levels = max(values[-1], 1) + 0.01 * np.sinh(s)
        z = (np.maximum(values, 1)[:, None, None] - levels) / np.exp(log_variances / 2)
        is_seen = values > 1
        rows = special.log_ndtr(z[~is_seen]).sum(axis=0)
        rows += (stats.norm.logpdf(z[is_seen]) - log_variances / 2).sum(axis=0)
        rows += prior.logpdf(np.stack(np.broadcast_arrays(levels, log_variances), axis=2))
        total += special.logsumexp(rows, b=0.01 * np.cosh(s) * 0.03 * 0.25)
    assert model.log_likelihood_ - events_alone == pytest.approx(total, abs=0.04)
