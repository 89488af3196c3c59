"""Figures for joint models. Each function takes and returns matplotlib axes."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as _error:
    raise ImportError(
        "skjoint.plotting needs matplotlib: install it, or skjoint's 'plot' extra."
    ) from _error

from skjoint.plotting._accuracy import plot_accuracy, plot_calibration, plot_roc_curve
from skjoint.plotting._associations import plot_association_hazard_ratios, plot_hazard_ratio_curve
from skjoint.plotting._checks import plot_predictive_check
from skjoint.plotting._decisions import plot_decision_curve
from skjoint.plotting._effects import (
    plot_mediated_risks,
    plot_population_means,
    plot_population_risks,
)
from skjoint.plotting._estimates import (
    plot_baseline_hazards,
    plot_convergence,
    plot_hazard_ratios,
    plot_random_effects,
)
from skjoint.plotting._events import plot_expected_events, plot_state_probabilities
from skjoint.plotting._means import plot_mean_trajectories
from skjoint.plotting._residuals import plot_residuals
from skjoint.plotting._subjects import plot_dynamic_prediction, plot_risk_updates, plot_trajectories

__all__ = [
    "plot_accuracy",
    "plot_association_hazard_ratios",
    "plot_baseline_hazards",
    "plot_calibration",
    "plot_convergence",
    "plot_decision_curve",
    "plot_dynamic_prediction",
    "plot_expected_events",
    "plot_hazard_ratio_curve",
    "plot_hazard_ratios",
    "plot_mean_trajectories",
    "plot_mediated_risks",
    "plot_population_means",
    "plot_population_risks",
    "plot_predictive_check",
    "plot_random_effects",
    "plot_residuals",
    "plot_risk_updates",
    "plot_roc_curve",
    "plot_state_probabilities",
    "plot_trajectories",
]
