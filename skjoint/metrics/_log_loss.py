"""The log loss."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._concordance import undefined
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window


def log_loss_score(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    r"""Return minus the censoring-weighted mean log probability given to what happened.

    .. math:: -\frac{1}{n} \sum_i w_i \left(d_i \log r_i + (1 - d_i) \log(1 - r_i)\right)

    :math:`d_i` is 1 after the cause in the window, and 0 after a competing event or none. The
    weights are those of :func:`brier_score`. As in scikit-learn, a probability counts as at least
    the machine's precision, so a prediction that is certain and wrong costs 36 and not infinity.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.

    Returns
    -------
    float
        Lower is better. NaN, with a warning, if no one is at risk.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import log_loss_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(log_loss_score(y, risk, landmark=1, horizon=5), 2)
    0.39
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        return undefined("The log loss", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    given = np.where(window.cases, window.risk, 1 - window.risk).clip(np.finfo(float).eps, 1)
    return float(window.weights @ -np.log(given) / window.size.sum())
