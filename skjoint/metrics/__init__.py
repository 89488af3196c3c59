"""Accuracy of dynamic predictions, for one event or for competing risks."""

from skjoint.metrics._auc import auc_score
from skjoint.metrics._brier import brier_score
from skjoint.metrics._compare import compare_risks
from skjoint.metrics._concordance import concordance_score
from skjoint.metrics._ici import ici_score
from skjoint.metrics._integrated_brier import integrated_brier_score
from skjoint.metrics._log_loss import log_loss_score
from skjoint.metrics._mape import mape_score
from skjoint.metrics._roc import roc_curve
from skjoint.metrics._scorers import (
    auc_scorer,
    brier_scorer,
    concordance_scorer,
    ici_scorer,
    integrated_brier_scorer,
    log_loss_scorer,
    mape4_scorer,
)

__all__ = [
    "auc_score",
    "auc_scorer",
    "brier_score",
    "brier_scorer",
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
    "roc_curve",
]
