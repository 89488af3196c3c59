"""The delta method, by differences along the axes of the estimates' sampling distribution."""

from collections.abc import Callable

import numpy as np

from skjoint._fitting.result import Fit
from skjoint._messages import warn
from skjoint._typing import Array

# In standard errors, and at most this far in the scaled parameters. A step along an axis keeps a
# nearly singular covariance of the random effects valid, as one along a parameter would not.
_STEP = 1e-4


def warn_of_doubtful_errors(fit: Fit) -> None:
    if not fit.converged:
        warn("The fit did not converge, so these effects and their errors may be meaningless.")
    elif fit.covariance is None or np.isnan(fit.covariance).any():
        warn(
            "The fit lacks standard errors, so those of its effects are NaN. Refit with "
            "se='observed' or se='robust'."
        )


def error_axes(fit: Fit, positions: Array) -> Array | None:
    """Return (k, parameters) rows whose outer products add up to some estimates' covariance."""
    if fit.covariance is None:
        return None
    covariance = fit.covariance[np.ix_(positions, positions)]
    if not np.isfinite(covariance).all():
        return None
    scales = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    axes = np.zeros((len(values), len(fit.vector)))
    axes[:, positions] = (vectors * np.sqrt(values.clip(0))).T * scales
    return np.asarray(axes[values > 1e-12])


def changes_along(function: Callable[[Array], Array], centre: Array, axes: Array) -> Array:
    """Return a function's derivative along each row of ``axes``, with those as its first axis."""
    here = function(centre)
    steps = _STEP / np.abs(axes).max(axis=1, initial=1)
    pairs = zip(steps, axes, strict=True)
    return np.reshape(
        [(function(centre + h * axis) - here) / h for h, axis in pairs], (-1, *here.shape)
    )
