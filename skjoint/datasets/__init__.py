"""Real and simulated cohorts, each as ``(X, y)`` with one record of ``y`` per row of ``X``."""

from skjoint.datasets._pbc import load_pbc

__all__ = ["load_pbc"]
