"""Reading a nonlinear association: its hazard ratios, and a test of its linearity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._design.labels import ordered_index
from skjoint._estimators.inference import as_ratios, wald_statistic, wald_table
from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.nonlinear_curves import FittedCurve, departures_from_a_line, fitted_curves
from skjoint._fitting.result import Fit
from skjoint._messages import check_number, few, suggest, warn

_N_VALUES = 100


def chosen_curves(fit: Fit, term: str | None, at: Mapping[str, Any] | None) -> list[FittedCurve]:
    """Return the curves of one term or marker, or all of them."""
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict from a column to its values; got {at!r}.")
    curves = list(fitted_curves(fit, at))
    if not curves:
        raise ValueError(
            "The model has no nonlinear association. Use hazard_ratios, or fit one such as "
            "association='ns(value, 3)'."
        )
    markers = fit.specification.markers
    chosen = [one for one in curves if term in (None, one.signal.name, markers[one.marker].name)]
    if not chosen:
        hint = suggest(term, dict.fromkeys(one.signal.name for one in curves))
        raise ValueError(f"{term!r} has no nonlinear association. {hint}")
    return chosen


def _read_values(values: ArrayLike) -> Any:
    numbers = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").to_numpy(float)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError(f"values must be one or more finite numbers; got {values!r}.")
    return numbers


def hazard_ratio_curve(
    model: Any,
    values: ArrayLike | None = None,
    *,
    reference: float | None = None,
    term: str | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    r"""Return the hazard ratios between values of a marker that has a nonlinear association.

    With :math:`f` the sum of all the terms in that value, slope, area or average, they are

    .. math:: \exp\big(f(\text{value}) - f(\text{reference})\big).

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    values : float or array-like, optional
        On the scale of the marker's predictor: that of the left of its formula, or of its link,
        such as the log odds. By default 100 steps from the 1st to the 99th percentile of the fitted
        values of the marker's own mixed model.
    reference : float, optional
        The value to compare with; by default the median of those.
    term : str, optional
        A marker's name, or a term such as ``"albumin: slope"``. It is needed with `values` or
        `reference` if the model has several nonlinear associations.
    at : dict, optional
        Values for the columns that multiply associations, as in ``association_hazard_ratios``.
    level : float, default=0.95
        Coverage of the pointwise intervals.

    Returns
    -------
    DataFrame
        Indexed by ``outcome``, ``term``, any columns that multiply associations, and ``value``,
        with ``hazard_ratio``, ``lower``, ``upper``, ``p``, ``se`` (of the log) and ``reference``.
        At the reference itself the ratio is 1 and ``p`` is NaN.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, hazard_ratio_curve
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("albumin ~ time + (1 | id)", association="ns(value, 2)")
    >>> table = hazard_ratio_curve(model.fit(*load_pbc()), [3, 3.5], reference=3.5)
    >>> (table["hazard_ratio"] > 1).tolist()
    [True, False]
    """
    model = unwrap(model)[1]
    curves = chosen_curves(model._fitted, term, at)
    names = list(dict.fromkeys(curve.signal.name for curve in curves))
    if len(names) > 1 and not (values is None and reference is None):
        raise ValueError(f"Say with term= which of {few(names)} the values are of.")
    if reference is not None:
        check_number("reference", reference, -1e300, 1e300)
    params, covariance = model.params_.to_numpy(), model.params_covariance_.to_numpy()
    labels, columns = [], []
    for curve in curves:
        low, middle, high = curve.signal.usual
        axis = np.linspace(low, high, _N_VALUES) if values is None else _read_values(values)
        origin = middle if reference is None else reference
        weights = curve.contrasts(axis, origin).reshape(-1, len(curve.rows))
        variances = (weights @ covariance[np.ix_(curve.rows, curve.rows)] * weights).sum(axis=1)
        se = np.sqrt(np.maximum(variances, 0))
        columns.append([weights @ params[curve.rows], se, np.full(len(se), origin)])
        for point in curve.grid.astype(object).to_numpy():
            labels += [(curve.process, curve.signal.name, *point, value) for value in axis]
    estimate, se, origins = np.hstack(columns)
    index = ordered_index(labels, ["outcome", "term", *curves[0].grid, "value"])
    return as_ratios(wald_table(index, estimate, se, level)).assign(se=se, reference=origins)


def linearity_test(model: Any) -> pd.DataFrame:
    """Test each nonlinear association against a straight line, by Wald's statistic.

    The null is that the log hazard is linear in the marker, at every value of any modifier. The
    model must contain that line, as ``"ns(value, 3)"`` and ``"value + expit(value)"`` do.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit. The test follows its ``se=``.

    Returns
    -------
    DataFrame
        Indexed by ``outcome`` and ``term``, with ``statistic``, ``df`` and the chi-squared ``p``.
        An association that contains no line has NaN, with a warning.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, linearity_test
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("albumin ~ time + (1 | id)", association="ns(value, 3)")
    >>> linearity_test(model.fit(*load_pbc()))["df"].tolist()
    [2]
    """
    model = unwrap(model)[1]
    fit, params = model._fitted, model.params_.to_numpy()
    covariance = model.params_covariance_.to_numpy()
    curves, rows = chosen_curves(fit, None, None), []
    if fit.is_penalised:
        warn("The fit is penalised, so the test's p-value is only approximate.")
    for curve in curves:
        contrasts = departures_from_a_line(curve.signal)
        if contrasts is None:
            warn(
                f"The terms of {curve.signal.name!r} cannot make a straight line, so there is "
                "none to test against. Add the plain term, as in 'value + expit(value)'."
            )
        if contrasts is None or not len(contrasts):
            rows.append((np.nan, 0, np.nan))
            continue
        own = covariance[np.ix_(curve.rows, curve.rows)]
        rows.append(wald_statistic(contrasts @ params[curve.rows], contrasts @ own @ contrasts.T))
    index = ordered_index([(one.process, one.signal.name) for one in curves], ["outcome", "term"])
    return pd.DataFrame(rows, index, ["statistic", "df", "p"])
