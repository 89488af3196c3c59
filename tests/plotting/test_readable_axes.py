"""Axes that can be read without the table behind them."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from skjoint import MultivariateJointModel, plotting
from skjoint.datasets import load_pbc
from skjoint.plotting import _estimates


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("low", "high"), [(0.73, 3.1), (0.954, 1.62), (0.3, 4), (0.9, 9)])
def test_a_ratio_below_one_has_a_tick_on_its_side(monkeypatch, low, high):
    table = pd.DataFrame(
        {
            "outcome": "death",
            "term": ["marker", "arm"],
            "hazard_ratio": [low * 1.01, high / 1.2],
            "lower": [low, high / 1.4],
            "upper": [low * 1.02, high],
        }
    ).set_index(["outcome", "term"])
    fit = SimpleNamespace(hazard_ratios=lambda *_, **__: table)
    monkeypatch.setattr(_estimates, "unwrap", lambda model: ([], model))
    ax = plotting.plot_hazard_ratios(fit)
    assert any(ax.get_xlim()[0] <= tick < 0.99 for tick in ax.get_xticks())


def test_sliding_windows_name_their_landmarks():
    table = pd.DataFrame({"landmark": [2, 0], "horizon": [5, 3], "estimate": [0.7, 0.6]})
    table = table.assign(metric="auc", cause=1, lower=0.5, upper=0.8)
    ax = plotting.plot_accuracy(table, metric="auc")
    labels = {label.get_position()[0]: label.get_text() for label in ax.get_xticklabels()}
    assert labels == {3: "3\nfrom 0", 5: "5\nfrom 2"}


def test_a_steady_marker_looks_steady():
    X, y = load_pbc()
    model = MultivariateJointModel("albumin ~ time + (1 | id)").fit(X, y)
    patient = pd.DataFrame({"id": 0, "time": [0.0, 1.0], "albumin": [3.5, 3.51]})
    top, _ = plotting.plot_risk_updates(model, patient, [1], window=1)
    low, high = top.get_ylim()
    assert high - low > 0.3
