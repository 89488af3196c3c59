import matplotlib.pyplot as plt
import numpy as np
import pytest

from skjoint import MultivariateJointModel, plotting
from skjoint.metrics import mape_score
from skjoint.model_selection import cross_validate_dynamic
from tests.cases import BILIRUBIN, by_subject

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def every_figure_draws_with_labelled_axes():
    yield
    for figure in map(plt.figure, plt.get_fignums()):
        figure.canvas.draw()
        assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    plt.close("all")


def line(ax, label):
    return next(one for one in ax.lines if one.get_label() == label).get_xydata().T


@pytest.mark.slow
def test_dynamic_prediction(competing_model, pbc):
    patient = pbc[0].query("id == 2")
    marker, prediction = plotting.plot_dynamic_prediction(
        competing_model, patient, landmark=3, horizon=8, cause=2
    )
    np.testing.assert_allclose(
        line(marker, "measured")[1], np.log(patient.query("time <= 3")["bili"])
    )
    times, values = line(prediction, "prediction")
    np.testing.assert_allclose(
        values,
        competing_model.predict_survival_function(patient, True, landmark=3, times=times, cause=2)[
            0
        ],
    )
    with pytest.raises(ValueError, match="Pass the visits of one"):
        plotting.plot_dynamic_prediction(competing_model, pbc[0])


def test_trajectories(competing):
    ax = plt.subplots()[1]
    assert (
        plotting.plot_trajectories(
            *competing, "log(bili)", cause_names=["death", "transplant"], ax=ax
        )
        is ax
    )
    assert line(ax, "death (140)")[1].min() > line(ax, "censored (143)")[1].max()


def test_calibration_and_accuracy(model, pbc):
    risk = model.predict_survival_function(pbc[0], True, landmark=2, times=[6], cause=1)[:, 0]
    arguments, window = (by_subject(*pbc)[1], risk), {"landmark": 2, "horizon": 6}
    predicted, observed = (
        plotting.plot_calibration(*arguments, **window).containers[0][0].get_xydata().T
    )
    assert np.abs(predicted - observed).mean() == pytest.approx(mape_score(*arguments, **window))
    scores = cross_validate_dynamic(
        model, *pbc, landmarks=[1, 2], horizons=[4, 6], metrics="auc", cv=2
    )
    ax = plotting.plot_accuracy({"a": scores, "b": scores}, metric="auc")
    assert len(ax.containers) == 4
    np.testing.assert_allclose(
        ax.containers[0][0].get_xydata()[:, 1],
        scores.query("landmark == 1").groupby("horizon")["score"].mean(),
    )


def test_estimates(competing_model):
    model = competing_model
    forest = plotting.plot_hazard_ratios(model)
    np.testing.assert_allclose(
        line(forest, "cause 2")[0], model.hazard_ratios().xs("cause 2", level=1)["hazard_ratio"]
    )
    caterpillar = plotting.plot_random_effects(model, "log(bili): time")
    np.testing.assert_allclose(
        caterpillar.lines[0].get_ydata(), np.sort(model.random_effects_.iloc[:, 1])
    )
    np.testing.assert_allclose(
        line(plotting.plot_baseline_hazards(model), "cause 1")[1],
        model.cumulative_baseline_hazard_["cause 1"],
    )
    assert plotting.plot_convergence(model)[0].lines[0].get_ydata()[-1] == model.log_likelihood_


@pytest.mark.parametrize(
    ("kind", "n_points"),
    [("fitted", 1945), ("time", 1945), ("qq", 1945), ("martingale", 312), ("cox_snell", 312)],
)
def test_residuals(kind, n_points, model, pbc):
    assert len(plotting.plot_residuals(model, *pbc, kind).lines[0].get_xdata()) == n_points


@pytest.mark.slow
def test_labels_stay_text(pbc):
    broken = r"$\frac{$"
    X = pbc[0].assign(
        id=broken + pbc[0]["id"].astype(str), arm=pbc[0]["drug"].map({0: "#", 1: broken})
    )
    X["site"] = X["female"].map({0: "#", 1: broken})
    model = MultivariateJointModel(BILIRUBIN, "arm", strata="site", cause_names=[f"_{broken}"]).fit(
        X, pbc[1]
    )
    plotting.plot_hazard_ratios(model)
    plotting.plot_dynamic_prediction(model, X[:2], cause=1, horizon=5)
    assert len(plotting.plot_baseline_hazards(model).get_legend().get_texts()) == 2
