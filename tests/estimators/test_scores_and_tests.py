"""What the score ranks by, whose data a test accepts, and numbers that need a word."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sksurv.metrics import concordance_index_censored

from skjoint import DataWarning, bootstrap, likelihood_ratio_test, plotting
from skjoint import MultivariateJointModel as Model
from skjoint.metrics import auc_score, brier_score, concordance_score, mape_score
from skjoint.model_selection import cross_validate_dynamic, nest_visits
from tests.cases import BILIRUBIN

NAMES = ["death", "transplant"]


def test_score_sees_strata_and_the_areas_history(pbc):
    X, y = pbc
    X = X.assign(high=(X.groupby("id")["bili"].transform("first") > 2) * 1)
    outcomes = nest_visits(X, y)[1]
    for options in ({"association": "area"}, {"association": None, "strata": "high"}):
        model = Model(BILIRUBIN, "age", landmark=0, se=None, **options).fit(X, y)
        risk = -model.predict_survival_function(X, True, times=[5])[:, 0]
        expected = concordance_index_censored(outcomes["event"], outcomes["time"], risk)[0]
        assert model.score(X, y, horizon=5) == pytest.approx(expected, abs=1e-4)
        assert model.score(X, y) == pytest.approx(expected, abs=0.01)


def test_score_breaks_only_false_ties(model, pbc):
    # No event comes this early, so every incidence is 0.
    assert model.score(*pbc, landmark=0, horizon=1e-3) == pytest.approx(
        model.score(*pbc, landmark=0), abs=0.01
    )
    assert Model(BILIRUBIN, association=None, se=None).fit(*pbc).score(*pbc) == 0.5
    with pytest.raises(ValueError, match="must be after the landmark"):
        model.score(*pbc, landmark=3, horizon=2)


def test_other_data_are_recognised(model, pbc):
    X, y = pbc
    ages = X.groupby("id")["age"].first()
    swapped = X.assign(age=X["id"].map(ages.rename({1: 2, 2: 1})))
    reversed_marker = X.assign(bili=X["bili"].to_numpy()[::-1])
    for other, name in [(swapped, "age"), (reversed_marker, "bili")]:
        with pytest.raises(ValueError, match=f"different data.*{name}"):
            likelihood_ratio_test(Model(BILIRUBIN, "age", se=None).fit(other, y), model)
        with pytest.raises(ValueError, match=f"other data.*{name}"):
            bootstrap(model, other, y, 2)


def test_the_same_data_are_recognised_in_any_form(model, pbc):
    X, y = pbc
    expected = likelihood_ratio_test(Model(BILIRUBIN, "age", se=None).fit(X, y), model).statistic
    order = np.random.default_rng(0).permutation(len(X))
    other = X.assign(id=-X["id"], age=X["age"].astype("float32"), drug=0).iloc[order]
    reduced = pickle.loads(pickle.dumps(Model(BILIRUBIN, "age", se=None).fit(other, y[order])))
    assert likelihood_ratio_test(reduced, model).statistic == pytest.approx(expected, abs=1e-3)

    decades = Model(BILIRUBIN, "age", se=None).fit(X.assign(age=X["age"] / 10), y)
    with pytest.warns(DataWarning, match="'age' in different units"):
        assert likelihood_ratio_test(decades, model).statistic == pytest.approx(expected, abs=1e-3)

    state = reduced.__getstate__()
    state["records"]["_fit"]["fingerprints"] = None
    reduced.__setstate__(state)
    assert likelihood_ratio_test(reduced, model).statistic == pytest.approx(expected, abs=1e-3)


def test_a_band_without_events_warns(competing_model, competing):
    patient, options = competing[0].query("id == 2"), {"landmark": 9, "times": [13], "n_draws": 4}
    with pytest.warns(DataWarning, match="no event of .* subject 2"):
        competing_model.predict_interval(patient, cause=2, **options)
    band = competing_model.predict_interval(patient, cause=1, **options)
    assert (band["upper"] > band["lower"]).all()


def test_cause_names_stand_for_codes(competing):
    outcomes = nest_visits(*competing)[1]
    risk, window = np.random.default_rng(0).random(len(outcomes)), {"landmark": 1, "horizon": 7}
    for metric in (auc_score, brier_score, concordance_score, mape_score):
        named = metric(outcomes, risk, **window, cause="transplant", cause_names=NAMES)
        assert named == metric(outcomes, risk, **window, cause=2)
    with pytest.raises(ValueError, match="cause_names="):
        brier_score(outcomes, risk, **window, cause="death")
    for metric in (brier_score, mape_score):
        with pytest.warns(DataWarning, match="Cause 3 never occurs"):
            metric(outcomes, risk, **window, cause=3)

    model = Model(BILIRUBIN, cause_names=list(np.array(NAMES)))
    scores = cross_validate_dynamic(model, *competing, landmarks=2, horizons=[5, 7], cv=2)
    assert dict(zip(scores["cause"], scores["cause_name"], strict=True)) == dict(
        enumerate(NAMES, 1)
    )
    lines = [plotting.plot_accuracy(scores, cause=cause).lines[0] for cause in ("transplant", 2)]
    np.testing.assert_array_equal(lines[0].get_ydata(), lines[1].get_ydata())
    plt.close("all")


@pytest.mark.parametrize("shift", [-1e5, 1e5])
def test_a_baseline_out_of_range(pbc, shift):
    X, y = pbc
    far = Model(BILIRUBIN, "age", se=None).fit(X.assign(age=X["age"] + shift), y)
    with pytest.warns(DataWarning, match="baseline"):
        _ = far.cumulative_baseline_hazard_
    centred = X.assign(age=X["age"] - X.groupby("id")["age"].first().mean())
    expected = Model(BILIRUBIN, "age", se=None).fit(centred, y).cumulative_baseline_hazard_
    ax = plotting.plot_baseline_hazards(far)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected.iloc[:, 0], rtol=1e-3)
    assert "typical subject" in ax.get_ylabel().replace("\n", " ")
    plt.close("all")
