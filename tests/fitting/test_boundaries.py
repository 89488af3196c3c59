"""A family that runs to its boundary gives the fit of the simpler family, and names it."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skjoint.datasets import make_joint_data

MARKER = "y ~ time + (1 | id)"


def cohort(family, seed=0, marker=MARKER, **options):
    X, y, truth = make_joint_data(
        150, markers=marker, families=family, return_truth=True, random_state=seed, **options
    )
    return X, y, truth.model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simple", "rich", "se", "seed"),
    [
        ("poisson", "negbin", "empirical", 0),
        ("poisson", "zip", "robust", 0),
        ("poisson", "zinb", "observed", 0),
        ("zip", "zinb", "observed", 0),
        ("negbin", "zinb", "observed", 1),
        ("gaussian", "student", "observed", 1),
        ("binomial", "betabinomial", "observed", 1),
    ],
)
def test_the_simpler_family_is_found_and_named(simple, rich, se, seed):
    marker = MARKER.replace("y", "y | trials(8)") if simple == "binomial" else MARKER
    X, y, model = cohort(simple, seed, marker)
    model.set_params(se=se).fit(X, y)
    with pytest.warns(UserWarning, match=f"Use the family '{simple}'"):
        large = clone(model).set_params(families=rich).fit(X, y)
    large = pickle.loads(pickle.dumps(large))
    assert large.converged_
    assert large.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.01)
    table, wanted = large.summary().dropna(), model.summary()
    np.testing.assert_allclose(table["se"], wanted["se"], rtol=0.01)
    assert (np.abs(table["estimate"].to_numpy() - wanted["estimate"]) < 0.02 * wanted["se"]).all()


@pytest.mark.slow
def test_bands_hold_the_boundary_fixed():
    X, y, model = cohort("poisson")
    with pytest.warns(UserWarning, match="no extra zeros"):
        large = clone(model).set_params(families="zip").fit(X, y)
    bands = [
        one.predict_trajectory(X[X["id"] == 1], times=[5], random_state=0)[["lower", "upper"]]
        for one in (model.fit(X, y), large)
    ]
    np.testing.assert_allclose(*bands, rtol=0.15)


@pytest.mark.slow
def test_bands_near_the_boundary_are_close_to_the_simpler_family():
    X, y, model = cohort("gaussian", 2)
    large = clone(model).set_params(families="student").fit(X, y)
    assert large.summary().loc["shape", "se"].item() > 5
    options = {"times": [5], "band": "measurement", "level": 0.98, "random_state": 0}
    bands = [
        one.predict_trajectory(X[X["id"] == 1], **options)[["lower", "upper"]]
        for one in (model.fit(X, y), large)
    ]
    width = np.ptp(bands[0].to_numpy())
    np.testing.assert_allclose(*bands, atol=0.06 * width)


def test_a_forecast_allows_for_the_extra_zeros():
    X, y, model = cohort("zip", marker="y ~ time", dispersion="~ time", association=None)
    params, times = model.fit(X, y).params_, np.array([1.0, 4.0])
    eta, zeta = (
        np.polyval(params[block].to_numpy()[::-1], times) for block in ("mean", "dispersion")
    )
    forecast = model.predict_trajectory(X[X["id"] == 1], landmark=0, times=times, n_draws=20)
    np.testing.assert_allclose(forecast["estimate"], np.exp(eta) / (1 + np.exp(zeta)))


def test_one_group_may_be_on_the_boundary_alone():
    params = {"dispersion": [-0.5, -30], "mean": [2, 0.1]}
    X, y, model = cohort("zip", dispersion="~ x2", params=params)
    with pytest.warns(UserWarning, match="% of the measurements of y show no extra zeros"):
        model.fit(X, y)
    se = model.summary()["se"]
    assert model.converged_
    assert list(se.index[se.isna()]) == [("dispersion", "y", "x2")]


def test_a_group_of_nothing_but_zeros_still_diverges():
    X, y, model = cohort("zip", dispersion="~ x2")
    with pytest.warns(ConvergenceWarning, match="no finite maximum.*x2"):
        model.fit(X.assign(y=X["y"] * (1 - X["x2"])), y)


def test_a_warm_start_leaves_the_boundary():
    X, y, model = cohort("poisson")
    with pytest.warns(UserWarning, match="no extra zeros"):
        model.set_params(families="zip", warm_start=True).fit(X, y)
    X = X.assign(y=X["y"] * (np.arange(len(X)) % 5 > 0))
    assert model.fit(X, y).params_["dispersion"].item() == pytest.approx(np.log(1 / 4), abs=0.2)


def test_a_proportion_of_exactly_one_is_refused_with_a_remedy():
    X, y, model = cohort("beta")
    with pytest.raises(ValueError, match=r"strictly between 0 and 1.* 7\b.*score \+ 0.5"):
        model.fit(X.assign(y=X["y"].where(X["id"] != 7, 1.0)), y)
