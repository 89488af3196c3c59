"""Models without markers or without a terminal event, and clusters.

The figures are those of ``coxph(..., ties="breslow")`` and ``survfit`` in R's survival package.
"""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from statsmodels.duration.hazard_regression import PHReg

from skjoint import MultivariateJointModel, bootstrap, make_target, plotting
from skjoint.datasets import load_pbc
from skjoint.effects import population_means, population_risks
from tests.cases import ALBUMIN, by_subject
from tests.events.cohorts import MARKER, draw

TERMS = "age + log(bili) + female"
CLUSTERED = {"se": "robust", "cluster_col": "centre"}


@pytest.fixture(scope="module")
def baseline():
    """One row for each PBC patient, with times rounded up to quarters so that many are tied."""
    X, y = by_subject(*load_pbc())
    time = np.ceil(4 * y["time"]) / 4
    X = X.assign(centre=X["id"] % 40, entry=time * (X["id"] % 4) / 8)
    return X.drop(columns="time"), make_target(y["event"], time)


@pytest.mark.parametrize(
    ("options", "errors"),
    [({}, [0.00791045, 0.0918577, 0.232056]), (CLUSTERED, [0.00860419, 0.0902914, 0.214373])],
)
def test_without_markers_the_fit_is_coxph(baseline, options, errors):
    table = MultivariateJointModel([], TERMS, **options).fit(*baseline).summary()
    np.testing.assert_allclose(table["estimate"], [0.0444888, 1.063977, -0.0323849], rtol=2e-5)
    np.testing.assert_allclose(table["se"], errors, rtol=2e-5)


def test_clusters_combine_with_strata_entry_and_weights(baseline):
    X, y = baseline
    model = MultivariateJointModel([], "age + log(bili)", strata="female", entry_col="entry")
    model.set_params(**CLUSTERED).fit(X.assign(time=X["entry"]), y, 1 + X["id"].to_numpy() % 3 / 2)
    wanted = [[0.0408846, 0.00787176], [0.958975, 0.102058]]
    np.testing.assert_allclose(model.summary()[["estimate", "se"]], wanted, rtol=2e-5)


def test_risks_and_their_errors_are_those_of_survfit(baseline):
    model = MultivariateJointModel([], TERMS).fit(*baseline)
    patient = pd.DataFrame({"age": 50, "bili": 2, "female": [0, 1]})
    table = population_risks(model, patient, by="female", times=[2, 6])
    np.testing.assert_allclose(
        table["estimate"], [0.066494, 0.064445, 0.296546, 0.288616], atol=1e-5
    )
    np.testing.assert_allclose(table["se"], [0.018765, 0.012561, 0.058262, 0.031200], rtol=2e-3)


def twins(X, y):
    both = pd.concat([X, X.assign(id=X["id"] + 1000)], ignore_index=True)
    return both.assign(centre=both["id"] % 1000), np.tile(y, 2)


def test_a_twin_in_the_same_cluster_adds_no_information(pbc):
    model = MultivariateJointModel(ALBUMIN, "age + drug", association="value", se="robust")
    paired = clone(model).set_params(**CLUSTERED).fit(*twins(*pbc))
    model.fit(*pbc)
    np.testing.assert_allclose(paired.summary()["se"], model.summary()["se"], rtol=5e-3)
    one, other = (population_risks(m, pbc[0], by="drug", times=5)["se"] for m in (model, paired))
    np.testing.assert_allclose(one, other, rtol=5e-3)


@pytest.mark.slow
def test_the_bootstrap_draws_whole_clusters(baseline):
    X, y = twins(*baseline)
    model = MultivariateJointModel([], "age", **CLUSTERED).fit(X, y)
    drawn = bootstrap(model, X, y, 150, random_state=0, verbose=False).summary()["se"]
    # Subjects drawn singly would give 0.71 of it.
    np.testing.assert_allclose(drawn, model.summary()["se"], rtol=0.15)


def test_clusters_that_are_few_ignored_or_unsteady_are_pointed_out(baseline, pbc):
    X, y = baseline
    with pytest.warns(UserWarning, match="'centre' has only 8 clusters"):
        MultivariateJointModel([], "age", **CLUSTERED).fit(X.assign(centre=X["id"] % 8), y)
    with pytest.warns(UserWarning, match="ignores cluster_col='centre'"):
        MultivariateJointModel([], "age", cluster_col="centre").fit(X, y)
    X, y = pbc
    moved = X.assign(centre=X["id"] + (X["id"] == 7) * X["time"])
    with pytest.raises(ValueError, match="changes within the subject, for subject 7"):
        MultivariateJointModel([], "age", **CLUSTERED).fit(moved, y)


def test_a_simulation_keeps_the_clusters(baseline):
    X, y = baseline
    X = X.assign(centre=X["centre"].map("no. {}".format))
    drawn, _ = MultivariateJointModel([], "age", **CLUSTERED).fit(X, y).simulate(X[::-1], y[::-1])
    assert drawn.groupby("id")["centre"].first().tolist() == X["centre"].tolist()


def test_a_term_for_each_cluster_has_no_clustered_error(baseline):
    X, y = baseline
    with pytest.warns(UserWarning, match="both the clusters and a term"):
        MultivariateJointModel([], "C(centre)", **CLUSTERED).fit(X.assign(centre=X["id"] % 30), y)


def test_scores_with_a_band_among_them_are_labels(baseline):
    X, y = baseline
    X = X.assign(score=np.array(["0", "1-2", "3"])[X["id"] % 3])
    terms = MultivariateJointModel([], "score").fit(X, y).params_.index.get_level_values("term")
    assert list(terms) == ["score[T.1-2]", "score[T.3]"]


def test_a_penalty_with_nothing_to_shrink_is_pointed_out(baseline):
    with pytest.warns(UserWarning, match="a model without markers has none"):
        MultivariateJointModel([], "age", penalty="auto").fit(*baseline)


def test_recurrences_may_be_called_event():
    X, y = draw()
    model = MultivariateJointModel([], "age", recurrent="event")
    assert model.fit(X.rename(columns={"admitted": "event"}), y).processes_[0] == "terminal event"


def test_what_is_about_markers_is_refused_without_them(baseline):
    X, y = baseline
    model = MultivariateJointModel([], TERMS).fit(X, y)
    for call in (
        lambda: model.predict_trajectory(X),
        lambda: model.predict_mean_trajectory(X),
        lambda: model.marker_residuals(X, y),
        lambda: model.quantile_residuals(X, y),
        lambda: plotting.plot_predictive_check(model, X, y, kind="mean"),
        lambda: population_means(model, X, by="female", times=1),
    ):
        with pytest.raises(ValueError, match=r"markers=\[\] has none"):
            call()


@pytest.fixture(scope="module")
def nobody_dies():
    X, y = draw()
    return X, make_target(np.zeros(len(X)), y["time"])


def test_moves_alone_are_a_cox_model_for_each(nobody_dies):
    X, y = nobody_dies
    model = MultivariateJointModel([], "age", state_col="state").fit(X, y)
    following = X.groupby("id")[["time", "state"]].shift(-1)
    rows = X.assign(stop=following["time"].fillna(X["end"]), next=following["state"])
    for state, move in {"well": "well -> ill", "ill": "ill -> well"}.items():
        own = rows[rows["state"] == state]
        moved = own["next"].notna() & (own["next"] != state)
        other = PHReg(own["stop"], own[["age"]], moved, entry=own["time"] + 1e-9).fit()
        found = model.summary().loc[("hazard", move, "age"), ["estimate", "se"]]
        np.testing.assert_allclose(found, [other.params[0], other.bse[0]], rtol=1e-4)


def test_recurrences_alone_can_be_predicted_scored_and_resampled(nobody_dies):
    X, y = nobody_dies
    X = X.rename(columns={"admitted": "event"})  # which is also what the outcome is called
    model = MultivariateJointModel(MARKER, "age", recurrent="event").fit(X, y)
    risks = model.predict(X, landmark=1, horizon=1.2)
    counts = model.predict_expected_events(X, landmark=1, times=[1.2])[:, 0]
    assert (risks < counts).all()
    assert np.corrcoef(risks, counts)[0, 1] > 0.99
    assert model.set_params(landmark=1).score(X, y) > 0.55
    assert bootstrap(model, X, y, 2, random_state=0, verbose=False).n_failed == 0
    with pytest.raises(ValueError, match="no terminal event"):
        population_risks(model, X.assign(age=X["drug"]), by="age", times=1)


def test_data_with_no_event_of_any_kind_are_refused(nobody_dies):
    X, y = nobody_dies
    with pytest.raises(ValueError, match="no events"):
        MultivariateJointModel(MARKER).fit(X, y)
    with pytest.raises(ValueError, match="admitted"):
        MultivariateJointModel([], recurrent="admitted").fit(X.assign(admitted=0), y)
