"""Baseline hazards, one in each file."""

from skjoint._model.baselines.base import Baseline, Solver
from skjoint._model.baselines.breslow import Breslow

__all__ = ["Baseline", "Breslow", "Solver"]
