"""Real and simulated cohorts, each as ``(X, y)`` with one record of ``y`` per row of ``X``."""

from skjoint.datasets._histories import make_illness_death_data, make_recurrent_data
from skjoint.datasets._papers import make_hickey_data, make_jmh_data, make_murray_philipson_data
from skjoint.datasets._pbc import load_pbc
from skjoint.datasets._simulate import make_joint_data

__all__ = [
    "load_pbc",
    "make_hickey_data",
    "make_illness_death_data",
    "make_jmh_data",
    "make_joint_data",
    "make_murray_philipson_data",
    "make_recurrent_data",
]
