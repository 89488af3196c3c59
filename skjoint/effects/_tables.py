"""The public tables of effects."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._design.associations import read_association
from skjoint._design.associations.builder import marker_signals
from skjoint._design.associations.terms import NO_MARKER
from skjoint._design.labels import ordered_index
from skjoint._design.specification import Specification
from skjoint._estimators.inference import check_level, wald_table
from skjoint._estimators.wrappers import follow_weights, transform, unwrap
from skjoint._messages import few, warn
from skjoint._parallel import one_blas_thread
from skjoint._prediction.times import read_times
from skjoint._typing import Array
from skjoint.effects._delta import warn_of_doubtful_errors
from skjoint.effects._means import columns_of_means, marker_means
from skjoint.effects._population import Population
from skjoint.effects._risks import columns_of_risks, contrasts_of_risks

_EFFECTS = {"total": [-1, 0, 1], "direct": [-1, 1, 0], "indirect": [0, -1, 1]}
_FAR_BEYOND = 1.25
_ROUNDING = 1e-9  # of the largest error, below which a difference and its error are zero


def _against_the_first(n_levels: int) -> Array:
    """Return the contrasts for each level, and then for each level less the first."""
    levels = np.eye(n_levels)
    return np.vstack([levels, levels - levels[0]])


def _arms_table(index: pd.Index, estimates: Array, errors: Array, level: float) -> pd.DataFrame:
    """Lay out (..., contrasts) results of ``_against_the_first``."""
    (own, gaps), (se, gap_se) = (np.split(one, 2, axis=-1) for one in (estimates, errors))
    is_none = gap_se <= _ROUNDING * se  # as at a time before the arms can differ
    gaps, gap_se = np.where(is_none, 0, gaps), np.where(is_none, 0, gap_se)
    gaps[..., 0] = gap_se[..., 0] = np.nan
    table = wald_table(index, own.ravel(), se.ravel(), level)
    compared = wald_table(index, gaps.ravel(), gap_se.ravel(), level)
    return table.drop(columns=["z", "p"]).assign(
        difference=compared["estimate"],
        difference_se=compared["se"],
        p=compared["p"].mask(compared["se"] == 0, 1),
        difference_lower=compared["lower"],
        difference_upper=compared["upper"],
    )


def _read(model: Any, X: Any, sample_weight: Any, level: float) -> tuple[Any, Any, Any]:
    """Return the joint model, and the table and weights that it sees."""
    check_level(level)
    transformers, model = unwrap(model)
    table = transform(transformers, X)
    return (
        model,
        table,
        follow_weights(model, X, table, sample_weight) if transformers else sample_weight,
    )


@one_blas_thread()
def population_means(
    model: Any,
    X: Any,
    *,
    by: str,
    times: ArrayLike,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Return each marker's mean in each arm had nobody dropped out, and the arms' differences.

    Every subject of `X` is put at each level of `by` in turn. The mean is over those subjects and
    over the prior of the random effects, so under a nonlinear link it is not that of a typical
    subject. Errors are by the delta method, follow the fit's ``se=``, and take `X` as fixed.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit.
    X : data frame
        The population, long, nested or with one row each. Only each subject's first covariates are
        read, with any trials or offset, and they are held there.
    by : str
        A covariate of the model with a few levels in `X`, such as the treatment. After a
        Pipeline's steps it is one of their columns.
    times : float or array-like
        When to take the means.
    level : float, default=0.95
        Coverage of the intervals, which are symmetric.
    sample_weight : array-like, optional
        As for ``fit``: the subjects' weights in the population.

    Returns
    -------
    DataFrame
        Indexed by ``marker``, ``time`` and ``level``, with ``estimate``, ``se``, ``lower`` and
        ``upper`` on the scale of the left of the marker's formula. An ordinal marker has each
        grade's probability, named as ``"grade=2"``. ``difference`` is from the first level in
        sorted order, with ``difference_se``, ``p``, ``difference_lower`` and ``difference_upper``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug").fit(X, y)
    >>> population_means(model, X, by="drug", times=5)["estimate"].round(1).tolist()
    [3.1, 3.1]
    """
    model, table, weights = _read(model, X, sample_weight, level)
    fit, axis = model._fitted, read_times(times)
    fit.specification.require_markers()
    people = Population.of(fit, table, by, columns_of_means(fit), weights)
    warn_of_doubtful_errors(fit)
    if axis.max() > _FAR_BEYOND * (end := fit.specification.strata.follow_up.max()):
        warn(
            f"Time {axis.max():g} is far beyond the last follow-up, {end:g}, so the means there "
            "only extend the markers' formulas. Check the unit of times."
        )
    contrasts = _against_the_first(len(people.values)).T
    parts = [marker_means(fit, at, people, axis) for at in range(len(fit.specification.markers))]
    estimates = np.concatenate([means @ contrasts for means, _ in parts])
    errors = np.concatenate([np.linalg.norm(moves @ contrasts, axis=0) for _, moves in parts])
    names = [name for own in fit.specification.forecast_names for name in own]
    labels = [(name, time, arm) for name in names for time in axis for arm in people.levels]
    return _arms_table(ordered_index(labels, ["marker", "time", "level"]), estimates, errors, level)


@one_blas_thread()
def population_risks(
    model: Any,
    X: Any,
    *,
    by: str,
    times: ArrayLike,
    cause: int | str = 1,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Return each arm's standardised cumulative incidence, and the arms' differences.

    This is a treatment's whole effect, both on the hazard and through the markers. Each subject's
    risk runs from its entry, in its first state, with no measurement. The errors allow for the
    baseline too.

    Parameters
    ----------
    model, X, by, level, sample_weight
        As in :func:`population_means`.
    times : float or array-like
        On the study's clock. A subject who enters later adds a risk of 0.
    cause : int or str, default=1
        The cause, by code or by name.

    Returns
    -------
    DataFrame
        Indexed by ``time`` and ``level``, with the columns of :func:`population_means`. The limits
        of a risk are cut at 0 and 1.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug").fit(X, y)
    >>> population_risks(model, X, by="drug", times=5)["estimate"].round(1).tolist()
    [0.3, 0.3]
    """
    model, table, weights = _read(model, X, sample_weight, level)
    fit, axis, code = model._fitted, read_times(times), model._code(cause)
    people = Population.of(fit, table, by, columns_of_risks(fit), weights)
    _warn_if_not_in_hazard(fit.specification, by)
    warn_of_doubtful_errors(fit)
    arms = [(arm, arm) for arm in range(len(people.values))]
    found = contrasts_of_risks(fit, people, arms, _against_the_first(len(arms)), axis, code)
    index = ordered_index(
        [(time, arm) for time in axis for arm in people.levels], ["time", "level"]
    )
    result = _arms_table(index, found[0].T, found[1].T, level)
    return result.assign(**result[["lower", "upper"]].clip(0, 1))


def _warn_if_not_in_hazard(specification: Specification, by: str) -> None:
    if by not in specification.hazard_columns:
        warn(
            f"The hazard does not depend on {by!r}, so the arms' risks are equal by "
            "assumption. Add it to survival=, or link a marker that has it by 'value'."
        )


def _check_mediation(specification: Specification, by: str) -> None:
    """Refuse a model in which what ``by`` does to a marker cannot reach the hazard."""
    carriers, linked = set(), []
    for term in specification.associations.terms:
        if term.marker == NO_MARKER:
            continue
        place = specification.structure.markers[term.marker]
        signal = marker_signals(specification.markers[term.marker], place)[term.in_dispersion]
        if by in signal.columns:
            linked.append(term)
            if read_association(term.kind).has_level:
                carriers.add((term.marker, term.in_dispersion))
    if blocked := [one.name for one in linked if (one.marker, one.in_dispersion) not in carriers]:
        raise ValueError(
            f"The association {few(blocked)} cannot carry an effect of {by!r}: it reads only the "
            "random effects, such as 'latent' and 'shared' do, and leaves out the marker's mean. "
            "Use 'value', 'slope', 'area' or 'average'."
        )
    if not carriers:
        raise ValueError(
            f"No marker in the hazard depends on {by!r}, so nothing can carry its effect. Add it "
            f"to a marker's formula, as in time * {by}, and link that marker by 'value'."
        )


@one_blas_thread()
def mediated_risks(
    model: Any,
    X: Any,
    *,
    by: str,
    times: ArrayLike,
    cause: int | str = 1,
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Split a treatment's effect on the risk into the part through the markers and the rest.

    Let R(h, m) be the risk of :func:`population_risks` when `by` is h in the hazard's covariates,
    strata and modifiers, and m in the markers' formulas, with 0 and 1 its two levels in sorted
    order. The total effect is R(1, 1) - R(0, 0), the direct one R(1, 0) - R(0, 0), and the indirect
    one R(1, 1) - R(1, 0). They are causal only under the assumptions in :doc:`../trials`.

    Parameters
    ----------
    model, X, times, cause, level, sample_weight
        As in :func:`population_risks`.
    by : str
        A covariate with two levels. It must stand in the formula of a marker that is linked by its
        value, slope, area or average.

    Returns
    -------
    DataFrame
        Indexed by ``time`` and ``effect``, which is ``"total"``, ``"direct"`` or ``"indirect"``,
        with ``estimate``, ``se``, ``lower`` and ``upper``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug")
    >>> model = model.set_params(association="value").fit(X, y)
    >>> table = mediated_risks(model, X, by="drug", times=5)
    >>> bool((table["lower"] < 0).all() and (table["upper"] > 0).all())
    True
    """
    model, table, weights = _read(model, X, sample_weight, level)
    fit, axis, code = model._fitted, read_times(times), model._code(cause)
    people = Population.of(fit, table, by, columns_of_risks(fit), weights)
    _check_mediation(fit.specification, by)
    if len(people.values) != 2:
        raise ValueError(
            f"Mediation compares two levels, but {by!r} has {few(people.levels)}. Give X two."
        )
    warn_of_doubtful_errors(fit)
    contrasts = np.array(list(_EFFECTS.values()), dtype=float)
    found = contrasts_of_risks(fit, people, [(0, 0), (1, 0), (1, 1)], contrasts, axis, code)
    index = ordered_index([(time, name) for time in axis for name in _EFFECTS], ["time", "effect"])
    return wald_table(index, found[0].T.ravel(), found[1].T.ravel(), level).drop(columns=["z", "p"])
