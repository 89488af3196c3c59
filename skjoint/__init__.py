"""Joint models of longitudinal markers and event times, for scikit-learn."""

from skjoint._data.start_stop import from_start_stop
from skjoint._data.targets import make_target
from skjoint._estimators.comparison import likelihood_ratio_test
from skjoint._estimators.landmark.model import LandmarkModel
from skjoint._estimators.models import (
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    MultivariateJointModel,
)
from skjoint._estimators.nonlinear import hazard_ratio_curve, linearity_test
from skjoint._estimators.pooling import pool
from skjoint._estimators.resampling import BootstrapResult, bootstrap
from skjoint._estimators.transport import load_model, recalibrate, save_model
from skjoint._estimators.wald import linear_combination, wald_test
from skjoint._fitting.methods import AdaptiveQuadrature, Laplace, MonteCarloEM
from skjoint._messages import DataWarning
from skjoint._model.baselines.piecewise import PiecewiseBaseline
from skjoint._model.baselines.spline import SplineBaseline
from skjoint._storage.old_paths import keep_old_paths as _keep_old_paths
from skjoint._version import __version__ as __version__
from skjoint.model_selection._stacking import StackedModel

__all__ = [
    "AdaptiveQuadrature",
    "BootstrapResult",
    "DataWarning",
    "GLMMJointModel",
    "HeterogeneousVarianceJointModel",
    "LandmarkModel",
    "Laplace",
    "MonteCarloEM",
    "MultivariateJointModel",
    "PiecewiseBaseline",
    "SplineBaseline",
    "StackedModel",
    "bootstrap",
    "from_start_stop",
    "hazard_ratio_curve",
    "likelihood_ratio_test",
    "linear_combination",
    "linearity_test",
    "load_model",
    "make_target",
    "pool",
    "recalibrate",
    "save_model",
    "wald_test",
]

# Pickles name a class by its module, which must therefore be the public one.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__

_keep_old_paths()
