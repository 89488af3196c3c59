import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sksurv.nonparametric import cumulative_incidence_competing_risks, kaplan_meier_estimator

from skjoint import MultivariateJointModel, plotting
from skjoint._data.targets import Outcomes
from skjoint.datasets import load_pbc
from skjoint.plotting._checks import _product_limit
from tests.plotting.test_plotting import every_figure_draws_with_labelled_axes, line  # noqa: F401


@pytest.fixture(scope="module")
def named():
    markers = {
        "bilirubin": "log10(bili) ~ time * drug + age + (1 | id)",
        "clotting": "I((0.1 * protime) ** -4) ~ time + (1 | id)",
    }
    return MultivariateJointModel(markers, "age").fit(*load_pbc())


def test_mean_trajectories_by_group_on_the_original_scale(named, pbc):
    options = {"times": [0, 5], "labels": {0: "placebo"}, "original_scale": True}
    ax = plotting.plot_mean_trajectories(named, pbc[0], "drug", **options)
    age = np.sort(pbc[0].groupby("id")["age"].first())[155]
    table = named.predict_mean_trajectory(pd.DataFrame({"drug": [0, 1], "age": age}), times=[0, 5])
    drawn = np.append(line(ax, "placebo")[1], line(ax, "drug = 1")[1])
    np.testing.assert_allclose(drawn, 10 ** table["estimate"].xs("bilirubin", level="marker"))
    assert (ax.get_ylabel(), ax.get_yscale()) == ("bilirubin", "log")
    with pytest.raises(ValueError, match="does not depend on"):
        plotting.plot_mean_trajectories(named, pbc[0], "drug", marker="clotting")


@pytest.mark.slow
def test_risk_updates(named, pbc):
    patient = pbc[0].query("id == 2")
    top, bottom = plotting.plot_risk_updates(
        named, patient, [1, 4], window=3, marker="clotting", original_scale=True
    )
    np.testing.assert_allclose(line(top, "measured")[1], patient.query("time <= 4")["protime"])
    for landmark in (1, 4):
        risk = named.predict(patient, landmark=landmark, horizon=landmark + 3)[0]
        np.testing.assert_allclose(line(bottom, f"from {landmark}")[:, -1], [landmark + 3, risk])


def test_checks_of_a_marker(model, pbc):
    values, times = np.log(pbc[0]["bili"].to_numpy()), pbc[0]["time"]
    axis, shares = line(plotting.plot_predictive_check(model, *pbc, n_replicates=2), "observed")
    np.testing.assert_allclose(shares, (values <= axis[:, None]).mean(axis=1))
    for kind, summary in ("mean", np.mean), ("variance", np.var):
        ax = plotting.plot_predictive_check(model, *pbc, kind, n_replicates=8)
        assert line(ax, "observed")[1, 0] == pytest.approx(summary(values[times == 0]))
        assert line(ax, "simulated")[1, 0] == pytest.approx(summary(values[times == 0]), abs=0.15)


def test_check_of_survival(model, pbc):
    ax = plotting.plot_predictive_check(model, *pbc, "survival", n_replicates=8)
    assert np.median(np.abs(line(ax, "observed") - line(ax, "simulated"))[1]) < 0.04


def test_product_limit_with_entry_weights_and_causes():
    rng = np.random.default_rng(0)
    event, time, counts = rng.integers(3, size=60), 1 + rng.random(60), rng.integers(1, 4, size=60)
    entry, rows = time * rng.random(60) * 0.9, np.repeat(np.arange(60), counts)
    seen = Outcomes(event, time, entry=entry, weight=counts.astype(float))
    axis, survival = kaplan_meier_estimator(event[rows] > 0, time[rows], entry[rows])
    np.testing.assert_allclose(_product_limit(seen, seen, axis, 0), survival, atol=1e-12)
    axis, incidence = cumulative_incidence_competing_risks(event[rows], time[rows])
    seen = seen._replace(entry=None)
    np.testing.assert_allclose(_product_limit(seen, seen, axis, 2), incidence[2], atol=1e-12)


def test_forest_plot_gives_units_within_a_column(named):
    ax = plt.subplots(figsize=(3.4, 2.8), layout="constrained")[1]
    per = {"age": 10, "bilirubin": "doubling"}
    plotting.plot_hazard_ratios(named, per=per, labels={"age": "Age, years"}, ax=ax)
    texts = [label.get_text() for label in ax.get_yticklabels()]
    assert texts[:2] == ["Age, years\nper 10", "bilirubin: latent\nper doubling"]
    ax.figure.canvas.draw()
    assert 0 <= ax.get_tightbbox().x0 < ax.get_tightbbox().x1 <= ax.figure.bbox.x1
