"""Baseline hazards, one in each file."""

from typing import Any

from skjoint._messages import check_choice
from skjoint._model.baselines.base import Baseline, Solver
from skjoint._model.baselines.breslow import Breslow
from skjoint._model.baselines.piecewise import PiecewiseBaseline
from skjoint._model.baselines.smooth import SmoothForm
from skjoint._model.baselines.spline import SplineBaseline
from skjoint._model.baselines.weibull import WeibullBaseline

SMOOTH_FORMS: dict[str, type[SmoothForm]] = {
    "weibull": WeibullBaseline,
    "piecewise": PiecewiseBaseline,
    "spline": SplineBaseline,
}

__all__ = ["SMOOTH_FORMS", "Baseline", "Breslow", "Solver", "resolve_baseline"]


def resolve_baseline(baseline: Any) -> SmoothForm | None:
    """Return the smooth form that ``baseline=`` asks for, or None for a Cox model's."""
    if isinstance(baseline, SmoothForm):
        return baseline
    check_choice("baseline", baseline, ["cox", *SMOOTH_FORMS])
    return None if baseline == "cox" else SMOOTH_FORMS[baseline]()
