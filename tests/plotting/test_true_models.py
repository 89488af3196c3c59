"""Checks must accept a true model, and read weights and labels as a fit does."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skjoint import GLMMJointModel, MultivariateJointModel, make_target, plotting
from skjoint.datasets import make_joint_data
from skjoint.plotting import _copies
from tests.events.cohorts import MARKER, draw

plt.switch_backend("agg")
BINARY = {"markers": "y ~ time + (1 | id)", "families": "binomial", "association": "value"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "options"),
    [
        ({}, {}),
        ({"interval_censored": True, "visits": (0, 2, 4)}, {"baseline": "weibull"}),
        (
            {"entry": lambda rng, size: rng.uniform(0, 2, size)},
            {"baseline": "weibull", "entry_col": "entry", "truncation": "population"},
        ),
    ],
)
def test_cox_snell_residuals_of_a_true_model_are_exponential(study, options):
    truth = {"association": [0.8], "covariance": [4.0], "mean": [0, 0]}
    X, y = make_joint_data(
        1500, **BINARY, survival="x1", params=truth, baseline=0.3, random_state=0, **study
    )
    model = GLMMJointModel(**BINARY, survival="x1", se=None, **options).fit(X, y)
    curve = plotting.plot_residuals(model, X, y, "cox_snell").lines[0].get_xydata().T
    points = [0.25, 0.5, 1, 1.5]
    np.testing.assert_allclose(np.interp(points, *curve), points, rtol=0.15)


def test_residuals_of_moves_and_recurrences():
    X, y = draw()
    model = MultivariateJointModel(MARKER, "age", recurrent="admitted", state_col="state").fit(X, y)
    table, processes = model.event_residuals(X, y), model._fitted.specification.processes
    for name in np.array(processes.names)[processes.cause == 0].tolist():
        own = table.xs(name, level="cause").query("cox_snell > 0")
        dots = plotting.plot_residuals(model, X, y, "martingale", cause=name).lines[0]
        np.testing.assert_allclose(dots.get_ydata(), own["martingale"])
        with pytest.raises(ValueError, match="more than once"):
            plotting.plot_residuals(model, X, y, "cox_snell", cause=name)
    first, again, other = (
        plotting.plot_residuals(model, X, y, "cox_snell", random_state=seed).lines[0].get_xdata()
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def band(model, X, y, kind, **options):
    ax = plotting.plot_predictive_check(model, X, y, kind, **{"n_replicates": 5} | options)
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices)
    return corners.groupby(0)[1].agg(["min", "max"]).reset_index().to_numpy()


@pytest.fixture(scope="module")
def study():
    X, y = make_joint_data(60, markers="y ~ time + (1 | id)", survival="x1", random_state=0)
    return MultivariateJointModel("y ~ time + (1 | id)", "x1").fit(X, y), X, y


@pytest.mark.parametrize("kind", ["mean", "variance", "survival"])
def test_frequencies_give_the_band_of_copies(study, kind):
    model, X, y = study
    weights = X["id"].to_numpy() % 4
    rows = np.concatenate([np.flatnonzero(weights > copy) for copy in range(3)])
    copies = pd.concat([X[weights > copy].eval(f"id = id + {1000 * copy}") for copy in range(3)])
    np.testing.assert_allclose(
        band(model, X, y, kind, sample_weight=weights), band(model, copies, y[rows], kind)
    )


def test_thinned_copies_give_as_wide_a_band_as_all(study, monkeypatch):
    options = {"sample_weight": np.full(len(study[1]), 20), "n_replicates": 100, "level": 0.8}
    whole = band(*study, "mean", **options)
    monkeypatch.setattr(_copies, "_MOST_COPIES", 240)
    thinned = band(*study, "mean", **options)
    widths = [np.mean(one[:, 2] - one[:, 1]) for one in (whole, thinned)]
    assert widths[1] == pytest.approx(widths[0], rel=0.25)


def test_sampling_weights_are_not_copies(study):
    _, X, y = study
    model = MultivariateJointModel("y ~ time + (1 | id)", "x1", se="robust").fit(X, y)
    np.testing.assert_allclose(
        band(model, X, y, "mean", sample_weight=np.full(len(X), 9)), band(model, X, y, "mean")
    )


def test_tied_first_visits_leave_no_tiny_period():
    X, y = make_joint_data(200, visits=range(6), irregular=True, random_state=0)
    model = MultivariateJointModel("x ~ time + (1 | id)", se=None)
    X["x"] = np.random.default_rng(0).normal(size=len(X)) + X["id"] % 3
    times = band(model.fit(X, y), X, y, "mean")[:, 0]
    later = np.sort(X["time"][X["time"] > 0])
    assert times[0] == 0
    np.testing.assert_allclose(times[1:], [p.mean() for p in np.array_split(later, 9)], atol=0.05)


@pytest.mark.parametrize(
    ("marker", "levels"),
    [
        ("answer", ["no", "yes"]),
        ("category", ["no", "yes"]),
        ("factor(grade, levels=['low', 'mid', 'high'])", ["low", "mid", "high"]),
    ],
)
def test_trajectories_of_labels(marker, levels):
    codes = np.random.default_rng(0).integers(len(levels), size=120)
    text = np.array(levels)[codes]
    X = pd.DataFrame({"id": np.arange(120) // 3, "time": np.arange(120) % 3, "code": codes})
    X = X.assign(answer=text, grade=text, category=pd.Categorical(text))
    y = make_target(np.ones(120, bool), np.full(120, 4.0))
    ax = plotting.plot_trajectories(X, y, marker)
    numbers = plotting.plot_trajectories(X, y, "code")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), numbers.lines[0].get_xydata())
    assert [label.get_text() for label in ax.get_yticklabels()] == levels
