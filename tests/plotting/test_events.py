import matplotlib.pyplot as plt
import numpy as np
import pytest

from skjoint import MultivariateJointModel, plotting
from tests.events.cohorts import MARKER, draw

plt.switch_backend("agg")
X, y = draw()
PATIENT = X[X["id"] == X[X["time"] < 2].groupby("id")["admitted"].sum().idxmax()]


@pytest.fixture(scope="module", params=["cox", "weibull"])
def both(request):
    options = {"recurrent": "admitted", "state_col": "state", "cause_names": ["death"]}
    yield MultivariateJointModel(MARKER, "age", baseline=request.param, **options).fit(X, y)
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_state_probabilities(both):
    ax = plotting.plot_state_probabilities(both, PATIENT, landmark=2, horizon=4)
    assert legend(ax) == ["death", "well", "ill"]
    corners = [area.get_paths()[0].vertices for area in ax.collections]
    tops = [points[points[:, 0] == 4, 1] for points in corners]
    chances = both.predict_state_probabilities(PATIENT, landmark=2, times=[4])[0, :, 0]
    np.testing.assert_allclose([top.max() for top in tops], chances.cumsum(), atol=0.01)
    past = PATIENT["state"][PATIENT["time"] <= 2]
    assert len(ax.patches) == (past != past.shift()).sum()


def test_expected_events(both):
    seen, expected, _ = plotting.plot_expected_events(both, PATIENT, landmark=2, horizon=4).lines
    times = PATIENT.query("time <= 2 and admitted == 1")["time"]
    np.testing.assert_allclose(seen.get_xdata()[1:-1], times)
    more = both.predict_expected_events(PATIENT, landmark=2, times=[4]).item()
    assert expected.get_ydata()[-1] == pytest.approx(len(times) + more, abs=1e-3)
    with pytest.raises(ValueError, match="visits of one"):
        plotting.plot_expected_events(both, X[X["id"] < 2])


@pytest.mark.slow
def test_the_other_figures_name_each_process(both):
    for plot in plotting.plot_hazard_ratios, plotting.plot_baseline_hazards:
        assert set(legend(plot(both))) == set(both.processes_)
    last = plotting.plot_dynamic_prediction(both, PATIENT, landmark=2, cause="death")[-1]
    assert last.get_ylabel() == "incidence of death"
