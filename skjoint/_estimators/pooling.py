"""Rubin's rules, over fits to multiply imputed data."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skjoint._estimators.inference import check_level
from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.result import Fit
from skjoint._messages import few, warn
from skjoint._storage.stored import to_plain
from skjoint._typing import Array

_ROUNDING = 1e-9


def _frozen_choices(fit: Fit) -> Iterator[tuple[str, Any]]:
    """Yield what a fit took from its data that gives its coefficients their meaning."""
    specification = fit.specification
    for marker in specification.markers:
        response = marker.response
        yield marker.name, [response.expression.text, response.family, response.levels]
        yield marker.name, response.state
    for design in specification.designs:
        yield from ((one.expression.text, [one.state, one.levels]) for one in design.factors)
    for signal in specification.associations.nonlinear:
        yield signal.name, [function.knots for function in signal.functions]
    yield "the baseline", to_plain(list(specification.baseline.curves))


def _are_alike(first: Any, second: Any) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_alike(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_alike, first, second))
    left, right = np.asarray(first), np.asarray(second)
    if left.dtype.kind != "f" or right.dtype.kind != "f" or left.shape != right.shape:
        return bool(np.array_equal(left, right))
    return np.allclose(left, right, 0, _ROUNDING * np.abs(left).max(initial=0), equal_nan=True)


def _setting(fit: Fit) -> list[Any]:
    """Return what no imputation changes. Weights may, as when they come from a propensity score."""
    strata = list(fit.specification.strata.columns)
    return [fit.n_subjects, fit.se, fit.n_clusters, strata, np.unique(fit.events.slots.time)]


def _check_alike(first: Fit, other: Fit) -> None:
    if not first.labels.index.equals(other.labels.index):
        terms = first.labels.index.symmetric_difference(other.labels.index, sort=False)
        which = few(terms.get_level_values("term")) or "order"
        raise ValueError(
            f"The models differ in their terms ({which}), so they cannot be pooled. Fit one model "
            "to every data set, and impute only levels that occur in the data."
        )
    if not _are_alike(_setting(first), _setting(other)):
        raise ValueError(
            "The models differ in their subjects, event times, strata or kind of standard error. "
            "Pool one model's fits to imputed copies of one cohort."
        )
    pairs = zip(_frozen_choices(first), _frozen_choices(other), strict=False)
    if moved := [name for (name, one), (_, two) in pairs if not _are_alike(one, two)]:
        raise ValueError(
            f"The models differ in the knots, centres, levels or family of {few(moved)}, so their "
            "coefficients mean different things. Fix those in the formula, as with knots= and "
            "Boundary.knots=, or I((age - 50) / 10) in place of scale(age)."
        )


def _complete_df(fit: Fit) -> Array:
    """Return each row's degrees of freedom were nothing missing."""
    blocks = fit.labels.index.get_level_values("block")
    of_hazard = np.asarray(blocks.isin(["hazard", "association", "baseline"]))
    if fit.se == "robust" and fit.n_clusters:
        return np.full(len(blocks), fit.n_clusters - 1.0)
    events = fit.events.counts.sum() / fit.weights[0] * fit.worth - of_hazard.sum()
    subjects = fit.n_subjects * fit.worth - blocks.isin(["mean", "dispersion", "shape"]).sum()
    return np.where(of_hazard, events, subjects).clip(1)


def pool(models: Iterable[Any], level: float = 0.95, *, details: bool = False) -> pd.DataFrame:
    r"""Combine one model's fits to multiply imputed data, by Rubin's rules.

    Over :math:`m` fits, with :math:`W` the mean of the squared errors and :math:`B` the variance of
    the estimates, the pooled variance is :math:`W + (1 + 1/m) B`. Tests and intervals use Student's
    t, with the small-sample degrees of freedom of Barnard and Rubin (Biometrika 1999). Complete
    data count as the events less the hazard's coefficients, for those; as the subjects less the
    markers' coefficients, for the rest; and under clustered errors as the clusters less one.

    Parameters
    ----------
    models : list of fitted joint models, Pipelines or searches
        Two or more, with the same terms, knots and ``se=``. A Pipeline's steps are not compared,
        so they should not centre or scale an imputed column.
    level : float, default=0.95
        Coverage of the intervals.
    details : bool, default=False
        Whether to add the columns ``df`` and ``missing_information``, the fraction of it.

    Returns
    -------
    DataFrame
        Laid out as the estimator's ``summary()``. Its ``z`` is the t statistic.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, pool
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> imputed = [X.assign(age=X["age"].mask(X["id"] <= 5, guess)) for guess in (45, 50, 55)]
    >>> table = pool([MultivariateJointModel([], "age").fit(one, y) for one in imputed])
    >>> table["estimate"].round(2).tolist()
    [0.04]
    """
    check_level(level)
    is_list = isinstance(models, Iterable) and not hasattr(models, "fit")
    fitted = [unwrap(model)[1] for model in models] if is_list else []
    if (m := len(fitted)) < 2:
        raise ValueError("pool takes a list of two or more fitted models, one for each imputation.")
    first = fitted[0]._fitted
    if first.covariance is None:
        raise ValueError(
            "The models have no standard errors. Refit with se='observed' or 'robust'."
        )
    for model in fitted[1:]:
        _check_alike(first, model._fitted)
        if model.penalty != fitted[0].penalty:
            raise ValueError("The models differ in penalty=. Give them all the same.")
    if failed := [at for at, model in enumerate(fitted) if not model.converged_]:
        warn(f"The fits at positions {few(failed)} did not converge, so the pool may be wrong.")
    estimates, errors = np.array(
        [model.summary()[["estimate", "se"]].T for model in fitted]
    ).swapaxes(0, 1)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    share, complete = between / total, _complete_df(first)
    df = 1 / (share**2 / (m - 1) + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    estimate, se = estimates.mean(axis=0), np.sqrt(total)
    margin, z = special.stdtrit(df, (1 + level) / 2) * se, estimate / se
    columns = {"estimate": estimate, "se": se, "z": z, "p": 2 * special.stdtr(df, -np.abs(z))}
    columns |= {"lower": estimate - margin, "upper": estimate + margin}
    if details:
        columns |= {"df": df, "missing_information": share + 2 * (1 - share) / (df + 3)}
    return pd.DataFrame(columns, first.labels.index.copy())
