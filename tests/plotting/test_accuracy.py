"""The figures of accuracy, at the width of a journal's column."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skjoint.metrics import auc_score, compare_risks, roc_curve
from skjoint.plotting import plot_accuracy, plot_roc_curve
from tests.metrics.test_compare import WINDOW, cohort


@pytest.fixture
def ax():
    figure, ax = plt.subplots(figsize=(3.4, 3), layout="constrained")
    yield ax
    plt.close(figure)


def comparison(windows):
    y, risks = cohort(400)
    tables = {(s, u, 1): compare_risks(y, risks, landmark=s, horizon=u) for s, u in windows}
    return pd.concat(tables, names=["landmark", "horizon", "cause"]).reorder_levels([3, 0, 1, 2, 4])


def test_intervals_are_drawn_and_the_legend_covers_nothing(ax):
    table = comparison([(s, u) for s in (0, 0.5, 1) for u in (1.5, 2, 3)])
    plot_accuracy(table, metric="auc", ax=ax).figure.draw_without_rendering()
    bars = np.array(ax.containers[4][2][0].get_segments())[:, :, 1]
    expected = table.query("metric == 'auc' and landmark == 0.5 and model == 'noisy'")
    np.testing.assert_allclose(bars, expected[["lower", "upper"]])
    legend = ax.get_legend().get_window_extent()
    assert legend.y0 >= ax.get_window_extent().y1 - 1e-6
    assert legend.x1 <= ax.figure.bbox.x1
    with pytest.raises(ValueError, match="Pass the whole table"):
        plot_accuracy(table.loc["auc"], ax=ax)


def test_roc_curves(ax):
    y, risks = cohort(200)
    for name, risk in risks.items():
        plot_roc_curve(y, risk, **WINDOW, label=name, ax=ax)
    lines, labels = ax.get_legend_handles_labels()
    np.testing.assert_allclose(lines[1].get_data(), roc_curve(y, risks["noisy"], **WINDOW)[:2])
    assert labels[0] == f"true (AUC {auc_score(y, risks['true'], **WINDOW):.2f})"
    assert lines[0].get_color() != lines[1].get_color()
