"""Accuracy of dynamic predictions, for one event or for competing risks."""

from skjoint.metrics._calibration import ici_score, mape_score
from skjoint.metrics._compare import compare_risks
from skjoint.metrics._discrimination import auc_score, concordance_score, roc_curve
from skjoint.metrics._losses import brier_score, integrated_brier_score, log_loss_score
from skjoint.metrics._scorers import (
    auc_scorer,
    brier_scorer,
    concordance_scorer,
    ici_scorer,
    integrated_brier_scorer,
    log_loss_scorer,
    mape4_scorer,
)
from skjoint.metrics._validation import calibration_summary, net_benefit

__all__ = [
    "auc_score",
    "auc_scorer",
    "brier_score",
    "brier_scorer",
    "calibration_summary",
    "compare_risks",
    "concordance_score",
    "concordance_scorer",
    "ici_score",
    "ici_scorer",
    "integrated_brier_score",
    "integrated_brier_scorer",
    "log_loss_score",
    "log_loss_scorer",
    "mape4_scorer",
    "mape_score",
    "net_benefit",
    "roc_curve",
]
