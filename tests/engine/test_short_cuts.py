"""Single precision, few copies and lean blocks give the answers of the long way round."""

import numpy as np
import pytest
from scipy import special

from benchmarks.random_models import random_cohort
from skjoint import GLMMJointModel
from skjoint._engine.information import louis
from skjoint._engine.likelihood import evaluation
from skjoint._engine.likelihood.terms.general import GeneralIntegrand
from skjoint._engine.likelihood.terms.layout import Layout
from skjoint._engine.optimise import exact
from skjoint._model.families import FAMILIES, WITH_OPTION, Predictors
from skjoint._model.families.special import digamma, gammaln, log_rising, trigamma
from skjoint._model.linalg import low_rank_eigen
from skjoint._model.time.quadrature import gauss_rules
from skjoint.datasets import load_pbc, make_joint_data
from tests.cases import shift_in_se

WITH_LIMITS = {f"{name} with limits": one for name, one in WITH_OPTION["limits"].items()}
EVERY_FAMILY = FAMILIES | WITH_LIMITS | {"binomial with trials": WITH_OPTION["trials"]["binomial"]}


def test_the_short_series_against_scipy():
    values = np.geomspace(1e-12, 1e6, 2001).astype(np.float32)
    exact_values = values.astype(float)
    for found, wanted in [
        (gammaln(values), special.gammaln(exact_values)),
        (digamma(values), special.digamma(exact_values)),
        (trigamma(values), special.polygamma(1, exact_values)),
    ]:
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, wanted, rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize("count", [0, 1, 7, 60])
def test_a_rising_factorial_against_its_factors(count):
    start = np.geomspace(1e-15, 1e7, 1001).astype(np.float32)
    factors = start.astype(float)[:, None] + np.arange(count)
    value, slope = log_rising(start, np.float32([count]))
    assert value.dtype == slope.dtype == np.float32
    np.testing.assert_allclose(value, np.log(factors).sum(axis=1), rtol=2e-6, atol=2e-5)
    np.testing.assert_allclose(slope, start * (1 / factors).sum(axis=1), rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize("name", EVERY_FAMILY)
def test_a_family_keeps_single_precision_and_five_digits(name):
    family, rng = EVERY_FAMILY[name], np.random.default_rng(0)
    given = {"trials": np.full(300, 9.0)}
    if name in WITH_LIMITS:
        given = {"lower": np.zeros(300), "upper": np.full(300, 2.0)}
    shape = np.array([0.5, 2.0] if name == "ordinal" else [1.5])
    at = Predictors(rng.uniform(0, 2, 300), rng.uniform(1, 2, 300), shape, given)
    y = family.sample(rng, at).clip(max=0.999 if name == "beta" else None)
    at = at._replace(eta=at.eta + rng.normal(size=300))

    def everything(dtype):
        known = {key: values.astype(dtype) for key, values in given.items()}
        own = Predictors(*(values.astype(dtype) for values in at[:3]), known)
        density, slopes = family.evaluate(y.astype(dtype), own)
        return [density, *slopes, *family.curvature(y.astype(dtype), own).values()]

    for single, double in zip(everything(np.float32), everything(float), strict=True):
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, atol=3e-5 * max(1, np.abs(double).max()))


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_binary_density_is_exact_at_any_odds(dtype):
    eta = np.tile(np.linspace(-1000, 1000, 401), 2)
    y = np.repeat([0.0, 1.0], 401)
    at = Predictors(eta.astype(dtype), np.zeros(1, dtype))
    density, (slope,) = FAMILIES["binomial"].evaluate(y.astype(dtype), at)
    np.testing.assert_allclose(density, special.log_expit((2 * y - 1) * eta), 3e-7, 3e-7)
    np.testing.assert_allclose(slope, y - special.expit(eta), atol=3e-7)


@pytest.mark.parametrize(
    ("family", "mean", "is_single"),
    [
        ("poisson", [1, 0.1], True),
        ("poisson", [12, 0.1], False),
        ("student", [100, 0.1], True),
        ("student", [9000, 0.1], False),
        ("binomial", [-4, 8], True),
    ],
)
def test_only_what_rounds_badly_stays_in_double_precision(monkeypatch, family, mean, is_single):
    X, y, truth = make_joint_data(
        100,
        markers="y ~ time + (1 | id)",
        families=family,
        params={"mean": mean},
        visits=np.linspace(0, 5, 41),
        return_truth=True,
        random_state=0,
    )
    answers, honest = [], GeneralIntegrand.allows_single
    monkeypatch.setattr(
        GeneralIntegrand,
        "allows_single",
        lambda *arguments: answers.append(honest(*arguments)) or answers[-1],
    )
    found = truth.model.fit(X, y).summary()
    assert set(answers) == {is_single}
    wanted = truth.model.set_params(tol=1e-5).fit(X, y).summary()
    assert (np.abs(found["estimate"] - wanted["estimate"]) < 0.003 * wanted["se"]).all()
    np.testing.assert_allclose(found["se"], wanted["se"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_rounding_does_not_add_up_over_rows_and_weights(seed):
    X, y, truth = make_joint_data(
        200,
        markers="y | trials(20) ~ time + (1 | id)",
        families="betabinomial",
        params={"dispersion": [3.3]},
        visits=np.linspace(0, 5, 21),
        return_truth=True,
        random_state=seed,
    )
    weights = np.full(len(X), 10)
    single, double = (
        truth.model.set_params(tol=tol).fit(X, y, sample_weight=weights).log_likelihood_
        for tol in (1e-3, 5e-5)
    )
    assert single == pytest.approx(double, abs=0.03)


def test_gauss_rules_keep_the_moments_of_each_run():
    rng = np.random.default_rng(0)
    points, first = rng.normal(size=30), np.array([0, 4, 19])
    masses = rng.random(30)
    masses /= np.repeat(np.add.reduceat(masses, first), [4, 15, 11])
    nodes, weights = gauss_rules(points, masses, first, 3)
    for power in range(6):
        wanted = np.add.reduceat(masses * points**power, first)
        np.testing.assert_allclose((weights * nodes**power).sum(axis=1), wanted, atol=1e-11)


@pytest.fixture(scope="module")
def in_intervals():
    return make_joint_data(
        150,
        markers="y ~ time + (1 + time | id)",
        association="value",
        baseline=[0.1, 0.05],
        entry=lambda rng, size: rng.uniform(0, 0.5, size) * (rng.random(size) < 0.5),
        interval_censored=True,
        random_state=0,
    )


def fit_and_count_copies(monkeypatch, cohort, **options):
    sizes, honest = [], exact._attempt
    with monkeypatch.context() as patch:
        patch.setattr(
            exact,
            "_attempt",
            lambda run, *rest: sizes.append(len(run.problem.cohort)) or honest(run, *rest),
        )
        model = GLMMJointModel(
            "y ~ time + (1 + time | id)", association="value", entry_col="entry", **options
        )
        return model.fit(*cohort), sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "weibull", "truncation": "population"},
        {"baseline": "piecewise", "truncation": "entrants", "se": "robust"},
    ],
)
def test_few_copies_give_the_fit_of_many(monkeypatch, in_intervals, options):
    thin, (few,) = fit_and_count_copies(monkeypatch, in_intervals, **options)
    whole, (many,) = fit_and_count_copies(monkeypatch, in_intervals, tol=9e-5, **options)
    assert few < many / 2
    assert shift_in_se(thin, whole) < 0.01
    assert thin.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=0.01)
    np.testing.assert_allclose(thin.summary()["se"], whole.summary()["se"], rtol=0.005)
    np.testing.assert_allclose(thin.random_effects_, whole.random_effects_, atol=0.003)


def test_too_few_copies_are_noticed(monkeypatch, in_intervals):
    wanted, _ = fit_and_count_copies(monkeypatch, in_intervals, baseline="weibull")
    monkeypatch.setattr(exact, "thinning_orders", lambda whole: [1])
    found, (few, many) = fit_and_count_copies(monkeypatch, in_intervals, baseline="weibull")
    assert few < many / 2
    assert found.converged_
    assert shift_in_se(found, wanted) < 0.01


def test_copies_that_are_chosen_again_agree_with_all_of_them(monkeypatch):
    """The hazard ends up far steeper than at the start, for which the first copies were chosen."""
    X, y, model = random_cohort(92, (80, 401), with_options=True)
    errors, honest = [], exact.thinning_error
    monkeypatch.setattr(
        exact, "thinning_error", lambda *arguments: errors.append(honest(*arguments)) or errors[-1]
    )
    assert model.fit(X, y, sample_weight=X.get("weight")).converged_
    first, second = errors
    assert first.estimates > 0.05
    assert second.estimates < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"markers": ["log(bili) ~ time + (time | id)", "albumin ~ time + (1 | id)"]},
        {"markers": "log(bili) ~ time + (1 | id)", "dispersion": "~ time + (1 | id)"},
        {"markers": "platelet ~ time + (1 | id)", "families": "negbin", "baseline": "weibull"},
        {"markers": "log(bili) ~ time + (1 | id)", "association": "value + I(value^2)"},
    ],
)
def test_both_layouts_give_the_same_information(monkeypatch, options):
    X, y = load_pbc(competing_risks=True)
    model, errors = GLMMJointModel(survival="age", tol=9e-5, **options), []
    for is_packed in False, True:
        monkeypatch.setattr(louis, "_layout", lambda *_, own=is_packed: Layout(own))
        errors.append(model.fit(X, y, sample_weight=1 + X["id"] % 2).summary()["se"])
    np.testing.assert_allclose(*errors, rtol=1e-4)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_axes_of_a_low_rank_matrix_give_it_back(rank):
    factors = np.random.default_rng(0).normal(size=(30, 4, rank))
    factors[0], factors[1, :3] = 0, 0
    matrices = factors @ factors.swapaxes(1, 2)
    values, axes = low_rank_eigen(matrices, rank)
    np.testing.assert_allclose(axes * values[:, None] @ axes.swapaxes(1, 2), matrices, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(axes[1:], axis=1), 1)


def test_lean_blocks_change_nothing(monkeypatch, pbc):
    model = GLMMJointModel(
        ["log(bili) ~ time + (time | id)", "spiders ~ time + (1 | id)"],
        families=["gaussian", "binomial"],
        se="robust",
    )
    wanted = model.fit(*pbc).summary()
    monkeypatch.setattr(evaluation, "_MOST_KEPT", 0)
    np.testing.assert_array_equal(model.fit(*pbc).summary(), wanted)
