"""The bootstrap, and the bands of predictions."""

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from statsmodels.duration.survfunc import SurvfuncRight

from skjoint import GLMMJointModel, MultivariateJointModel, bootstrap
from skjoint.datasets import make_joint_data
from skjoint.model_selection import cross_validate_dynamic
from tests.cases import BILIRUBIN, by_subject, first_subjects


@pytest.mark.slow
def test_bootstrap_agrees_with_observed_standard_errors():
    X, y, truth = make_joint_data(
        400, markers="y ~ time + (1 | id)", survival="x1", return_truth=True, random_state=0
    )
    model = truth.model.set_params(se="observed").fit(X, y)
    result = bootstrap(model, X, y, n_resamples=200, random_state=0)
    table, wald = result.summary(), model.summary()
    assert result.n_failed == 0
    assert table.index.equals(wald.index)
    assert table.columns.equals(wald.columns)
    np.testing.assert_allclose(table["se"], wald["se"], rtol=0.2)
    assert (np.abs(table["lower"] - wald["lower"]) < 0.8 * wald["se"]).all()


@pytest.mark.slow
def test_any_backend_gives_the_same_result(model, pbc):
    def run(n_jobs):
        scores = cross_validate_dynamic(model, *pbc, landmarks=2, windows=4, cv=2, n_jobs=n_jobs)
        return bootstrap(model, *pbc, 4, n_jobs, 0).replicates, scores

    expected, results = run(1), [run(2)]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        results.append(run(-1))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2
    for result in results:
        assert result[0].equals(expected[0])
        assert result[1].equals(expected[1])


@pytest.mark.slow
def test_failed_replicates_are_counted(pbc, capsys):
    X, y = first_subjects(pbc, 80)
    X = X.assign(rare=X["id"].isin([1, 2]))  # one death and one survivor
    with pytest.warns(ConvergenceWarning, match="of 12 bootstrap replicates failed"):
        result = bootstrap(
            MultivariateJointModel(BILIRUBIN, "rare"), X, y, 12, random_state=0, verbose=True
        )
    assert 0 < result.n_failed == 12 - len(result.replicates) < 12
    assert result.summary().notna().all(axis=None)
    assert "12/12" in capsys.readouterr().err


def test_bootstrap_refuses_other_data(model, pbc):
    with pytest.raises(ValueError, match="fitted to other data"):
        bootstrap(model, *first_subjects(pbc, 100))


def share_covered(seed):
    settings = {"markers": "y ~ time + (1 + time | id)", "survival": None, "return_truth": True}
    X, y, truth = make_joint_data(600, **settings, random_state=2 * seed)
    model = truth.model.fit(X, y)
    X, y, truth = make_joint_data(80, **settings, random_state=2 * seed + 1)
    X = X[y["time"] > 2]
    level, slope = truth.random_effects.loc[X["id"].unique()].to_numpy().T
    hazard = 0.1 * np.exp(0.5 * level) * (np.exp(2 * slope) - np.exp(slope)) / (0.5 * slope)
    options = {"landmark": 2, "times": [4], "level": 0.8, "n_draws": 30, "random_state": seed}
    mean = 1 + level + (0.2 + slope) * 4
    measured = np.random.default_rng(seed).normal(mean, np.exp(0.25))
    pairs = [
        (model.predict_interval(X, **options), np.exp(-hazard)),
        (model.predict_trajectory(X, **options), mean),
        (model.predict_trajectory(X, band="measurement", **options), measured),
    ]
    return [np.mean((frame["lower"] < true) & (true < frame["upper"])) for frame, true in pairs]


@pytest.mark.slow
def test_bands_cover_the_true_curves():
    # Subjects share their fit's errors, so coverage is an average over fits too.
    np.testing.assert_allclose(
        np.mean([share_covered(seed) for seed in range(8)], axis=0), 0.8, atol=0.07
    )


@pytest.mark.slow
def test_without_covariates_the_band_is_kaplan_meiers(pbc):
    X, y = pbc
    model = MultivariateJointModel(BILIRUBIN, association=None).fit(X, y)
    band = model.predict_interval(X[:1], landmark=0, times=[6], n_draws=1000).iloc[0]
    outcomes = by_subject(X, y)[1]
    curve = SurvfuncRight(outcomes["time"], outcomes["event"])
    assert band["upper"] - band["lower"] == pytest.approx(
        3.92 * curve.surv_prob_se[curve.surv_times <= 6][-1], rel=0.1
    )


def test_bands_are_labelled_and_independent_of_the_batch(competing_model, pbc):
    X, options = first_subjects(pbc, 4)[0], {"landmark": 1, "times": [0.5, 3, 6], "cause": 2}
    together = competing_model.predict_interval(X, n_draws=20, **options)
    assert together.index.names == ["id", "time"]
    np.testing.assert_allclose(
        together["estimate"], competing_model.predict_survival_function(X, True, **options).ravel()
    )
    np.testing.assert_allclose(
        competing_model.predict_interval(X[X["id"] == 3], n_draws=20, **options), together.loc[[3]]
    )
    assert not together.xs(0.5, level="time").to_numpy().any()
    without = clone(competing_model).set_params(se=None).fit(*pbc)
    with pytest.warns(UserWarning, match="lacks standard errors"):
        without.predict_interval(X, n_draws=4)


def test_trajectories_are_on_each_markers_own_scale(pbc):
    X, y = pbc
    model = GLMMJointModel(
        ["albumin ~ time + (1 | id)", "platelet ~ time + (1 | id)", "hepato ~ time + (1 | id)"],
        families=["gaussian", "poisson", "binomial"],
    ).fit(X, y)
    one = X[X["id"] == 2]
    forecast = (
        model.predict_trajectory(one, landmark=3, times=[5], n_draws=20).loc[2].xs(5, level="time")
    )
    effects, beta = model.predict_random_effects(one, landmark=3).loc[2], model.params_["mean"]
    assert forecast.loc["albumin", "estimate"] == pytest.approx(
        beta["albumin"] @ [1, 5] + effects["mean"].iloc[0], abs=1e-4
    )
    lognormal = np.exp(
        beta["platelet"] @ [1, 5] + effects["mean"].iloc[1] + effects["sd"].iloc[1] ** 2 / 2
    )
    assert forecast.loc["platelet", "estimate"] == pytest.approx(lognormal, rel=1e-4)
    assert 0.5 < forecast.loc["hepato", "lower"] < forecast.loc["hepato", "upper"] < 1


def test_bands_survive_a_weibull_shape_that_few_events_determine(pbc):
    """Before any event is likely, the baseline's form can hardly matter to a marker's band."""
    X, y = pbc
    dead = X["id"][y["event"]].unique()
    kept = (~y["event"] & (X["id"] < 150)) | X["id"].isin(dead[[0, 3]])
    bands = [
        MultivariateJointModel(BILIRUBIN, association="latent", baseline=baseline)
        .fit(X[kept], y[kept])
        .predict_trajectory(X[X["id"] == 2], landmark=1, times=[1], n_draws=600, random_state=0)
        for baseline in ("weibull", "cox")
    ]
    np.testing.assert_allclose(*bands, atol=0.08)
