"""Trials, limits and offsets, against models that must be the same and against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skjoint import GLMMJointModel, make_target
from skjoint.datasets import make_joint_data

RIGHT = "~ time + (1 | id)"


@pytest.fixture(scope="module")
def study():
    rng, n = np.random.default_rng(0), 150
    effect = rng.normal(0, 0.8, n)
    end = rng.exponential(5 * np.exp(-0.5 * effect))
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 5), "time": np.tile(np.arange(5.0), n)})
    X = X[X.time < end[X.id]].reset_index(drop=True)
    eta, size = 0.3 + 0.1 * X.time + effect[X.id], len(X)
    X["weeks"], X["n"] = rng.uniform(1, 9, size), rng.integers(1, 12, size)
    X["limit"], chance = rng.choice([0.5, 1.0], size), 1 / (1 + np.exp(-eta))
    X["level"] = eta + rng.normal(0, 0.5, size)
    X["heavy"] = eta + 0.5 * rng.standard_t(3, size)
    X["light"] = eta + rng.uniform(-0.5, 0.5, size)
    X["load"] = np.where(np.exp(X.level) > X.limit, np.exp(X.level), 0)
    X["fits"], X["right"] = rng.poisson(X.weeks * np.exp(eta)), rng.binomial(X.n, chance)
    X["spread"] = rng.binomial(X.n, rng.beta(4 * chance, 4 * (1 - chance)))
    X["even"] = np.round(X.n * chance)
    return X, make_target(end[X.id] < 5, np.minimum(end, 5)[X.id])


def fit(formula, family, X, y, **options):
    return GLMMJointModel(formula, families=family, association="value", **options).fit(X, y)


def assert_same(one, other, tolerance=2e-3):
    columns = ["estimate", "se"]
    np.testing.assert_allclose(one.summary()[columns], other.summary()[columns], 0, tolerance)


@pytest.mark.filterwarnings("ignore:.*more than one row|.*same time")
def test_trials_are_so_many_binary_measurements(study):
    X, y = study
    rows = np.repeat(X.index, X.n)
    single = X.loc[rows]
    single = single.assign(right=(single.groupby(level=0).cumcount() < single.right) * 1)
    single = single.assign(time=single.time + 1e-6 * single.groupby(level=0).cumcount())
    assert_same(
        fit(f"right | trials(n) {RIGHT}", "binomial", X, y),
        fit(f"right {RIGHT}", "binomial", single.reset_index(drop=True), y[rows]),
    )


@pytest.mark.parametrize(
    ("family", "dispersion"), [("gaussian", None), ("gaussian", "~ (1 | id)"), ("student", None)]
)
def test_an_offset_is_a_shift_that_the_hazard_does_not_see(study, family, dispersion):
    X, y = study
    X = X.assign(total=X.heavy + X.weeks + np.log(X.n))
    formula = f"total {RIGHT} + offset(weeks) + offset(log(n))"
    shifted, plain = (
        fit(text, family, X, y, dispersion=dispersion) for text in (formula, f"heavy {RIGHT}")
    )
    assert_same(shifted, plain)
    np.testing.assert_allclose(shifted.predict(X), plain.predict(X), atol=2e-3)


def test_limits_that_nothing_reaches_change_nothing(study):
    wide = fit(f"level | limits(lower=-50, upper=exp(4)) {RIGHT}", "gaussian", *study)
    plain = fit(f"level {RIGHT}", "gaussian", *study)
    assert_same(wide, plain)
    assert wide.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-2)


def test_an_upper_limit_mirrors_a_lower_one(study):
    lower = fit(f"heavy | limits(lower=0) {RIGHT}", "student", *study).summary()
    upper = fit(f"I(-heavy) | limits(upper=0) {RIGHT}", "student", *study).summary()
    np.testing.assert_allclose(*(t[["estimate", "se"]].abs() for t in (lower, upper)), atol=2e-3)


def test_a_forecast_takes_the_last_exposure_unless_another_is_planned(study):
    X, y = study
    model = fit(f"fits {RIGHT} + offset(log(weeks))", "poisson", X, y)
    own = X[X.id == X.id[X.time == 4].iloc[0]]
    past = own[own.time <= 1]
    plan = past.tail(1).assign(time=2.5, fits=np.nan, weeks=lambda row: 3 * row.weeks)
    alone, with_future, planned = (
        model.predict_trajectory(rows, landmark=1, times=[2, 3], n_draws=50, random_state=0)
        for rows in (past, own, pd.concat([past, plan]))
    )
    np.testing.assert_allclose(with_future, alone)
    np.testing.assert_allclose(planned, alone.to_numpy() * [[1], [3]])


def test_a_limit_that_hides_most_measured_values_is_questioned(study):
    with pytest.warns(UserWarning, match="past its upper limit.*subjects.*right side"):
        fit(f"level | limits(upper=-0.2) {RIGHT}", "gaussian", *study)


def test_made_data_keep_to_their_trials_and_limits():
    X, _ = make_joint_data(
        100,
        markers=[f"a | trials(7) {RIGHT}", f"b | limits(lower=1.5, upper=2) {RIGHT}"],
        families=["betabinomial", "student"],
        random_state=0,
    )[:2]
    assert set(X.a) == set(range(8))
    assert (X.b.min(), X.b.max()) == (1.5, 2)


MODELS = {
    "log(load) | limits(lower=log(limit))": ("gaussian", [0.3, 0.1, np.log(0.25)]),
    "heavy | limits(lower=-0.5, upper=2)": ("student", [0.3, 0.1, np.log(0.25), np.log(3)]),
    "right | trials(n)": ("binomial", [0.3, 0.1]),
    "spread | trials(n)": ("betabinomial", [0.3, 0.1, np.log(4)]),
    "fits": ("poisson", [0.3, 0.1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("left", MODELS)
def test_the_truth_is_found_and_survives_storage_and_simulation(study, left):
    (X, y), (family, truth) = study, MODELS[left]
    formula = f"{left} {RIGHT}" + " + offset(log(weeks))" * (family == "poisson")
    model = pickle.loads(pickle.dumps(fit(formula, family, X, y)))
    table = model.summary().iloc[: len(truth)]
    assert (abs(table.estimate - truth) < 3 * table.se).all()
    pearson = model.marker_residuals(X, y).pearson  # shrunk a little, by the fitted effects
    assert abs(pearson.mean()) < 0.1
    assert 0.7 < pearson.std() < 1.05
    again = fit(formula, family, *model.simulate(X, y, random_state=0)).summary().iloc[: len(truth)]
    assert (abs(again.estimate - table.estimate) < 3.5 * table.se).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "family", "simpler"),
    [("light", "student", "gaussian"), ("even | trials(n)", "betabinomial", "binomial")],
)
def test_a_shape_at_its_boundary_names_the_simpler_family(study, left, family, simpler):
    with pytest.warns(UserWarning, match=f"'{simpler}'"):
        model = fit(f"{left} {RIGHT}", family, *study)
    assert model.converged_
    plain = fit(f"{left} {RIGHT}", simpler, *study)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("right | trials(3) ~ 1", "binomial", "up to its trials.*for subjects.*check the trials"),
        ("right | trials(weeks) ~ 1", "binomial", "trials of right must be whole.*for subjects"),
        ("right | trials(right + n) ~ 1", "binomial", "column of its own"),
        ("right | trials(n) ~ 1", "poisson", "'binomial' or 'betabinomial'"),
        ("right ~ 1", "betabinomial", r"needs its trials.*trials\(n\)"),
        ("right ~ 1", "binomial", r"0 or 1.*trials\(n\)"),
        ("cbind(right, n - right) ~ 1", "binomial", r"y \| trials\(n\)"),
        ("log(load) ~ 1", "gaussian", r"log of a zero.*limits\(lower="),
        ("log(load) | limits(upper=2) ~ 1", "gaussian", "not finite for subjects"),
        ("level | limits(lower=limit, upper=0.7) ~ 1", "gaussian", "not below.*subjects.*swap"),
        ("level | limits(upper=-9) ~ 1", "gaussian", "every visit.*side"),
        ("level | limits(0) ~ 1", "gaussian", r"limits\(lower=, upper=\)"),
        ("fits | limits(lower=1) ~ 1", "poisson", "'gaussian' or 'student'"),
        ("fits ~ time - offset(weeks)", "poisson", r"offset\(-x\)"),
        ("fits ~ time:offset(weeks)", "poisson", "term of its own"),
        ("fits ~ offset(log(n - 1))", "poisson", "not finite for subjects"),
    ],
)
def test_errors_give_the_remedy(study, formula, family, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, family, *study)


@pytest.mark.parametrize("argument", ["survival", "dispersion"])
def test_only_a_mean_takes_an_offset(study, argument):
    with pytest.raises(ValueError, match="belongs in a marker's formula"):
        fit(f"level {RIGHT}", "gaussian", *study, **{argument: "~ offset(weeks)"})


@pytest.mark.slow
def test_a_gap_in_a_limit_is_no_limit_unless_each_subject_gives_it_once(study):
    X, y = study
    formula = f"level | limits(lower=low) {RIGHT}"

    def with_limit(flags, otherwise):
        return fit(formula, "gaussian", X.assign(low=np.where(flags, 0.0, otherwise)), y)

    some = (X.time > 0) & (X.id % 2 == 0)
    assert_same(with_limit(some, np.nan), with_limit(some, -np.inf), 1e-6)
    assert_same(with_limit(X.time == 0, np.nan), with_limit(X.time == 0, 0), 1e-6)
    with pytest.warns(UserWarning, match="'low' has gaps beside measurements"):
        early = with_limit(X.time < 2, np.nan)
    assert_same(early, with_limit(X.time < 2, -np.inf), 1e-6)
