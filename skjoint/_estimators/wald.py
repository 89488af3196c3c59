"""Wald tests and intervals for combinations of a fit's estimates, and for whole terms."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skjoint._design.labels import LEVELS, ordered_index
from skjoint._design.specification import Specification
from skjoint._estimators.inference import wald_statistic, wald_table
from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.result import Fit
from skjoint._messages import check_number, few, suggest, warn
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array

_WITH_TERMS = ["mean", "dispersion", "hazard", "association"]


def _spelling(text: object) -> str:
    """Let a name match however it is spaced, its powers are written or its factors ordered."""
    plain = re.sub(r"\s", "", str(text)).replace("**", "^").replace('"', "'")
    return ":".join(sorted(plain.split(":")))


def _matches(key: Any, labels: Sequence[tuple[str, ...]]) -> list[int]:
    """Return the labels that end in a key's last part, and have its other parts before that."""
    *first, last = map(_spelling, key if isinstance(key, tuple) and key else (key,))
    spelled = [list(map(_spelling, label)) for label in labels]
    found = [
        at
        for at, (*own, term) in enumerate(spelled)
        if term == last and first in ([], own, own[:1], own[1:])
    ]
    if not found:
        hint = suggest(last, dict.fromkeys(label[-1] for label in labels)) if labels else ""
        raise ValueError(f"The summary has no row or term {key!r}. {hint}")
    return found


def _weights(combination: Any, index: pd.MultiIndex) -> Array:
    if not isinstance(combination, Mapping | pd.Series):
        vector = pd.to_numeric(pd.Series(np.ravel(combination)), errors="coerce").to_numpy(float)
        if np.shape(combination) != (len(index),) or not np.isfinite(vector).all():
            raise ValueError(
                "A combination is a dict from rows of summary() to numbers, or a number for each "
                f"of its {len(index)} rows; got {combination!r}."
            )
        return vector
    weights = np.zeros(len(index))
    for key, weight in combination.items():
        check_number(f"The weight of {key!r}", weight, -1e300, 1e300)
        at, *others = _matches(key, list(index))
        if others:
            raise ValueError(f"{key!r} names the rows {few(index[[at, *others]])}. Choose one.")
        weights[at] += weight
    return weights


def _named(combinations: Any) -> dict[Any, Any]:
    """Read one combination or several, which a dict of dicts or a frame's index may name."""
    if isinstance(combinations, pd.DataFrame):
        return dict(combinations.fillna(0).iterrows())
    if isinstance(combinations, Mapping):
        is_nested = all(isinstance(one, Mapping) or np.ndim(one) for one in combinations.values())
        return dict(combinations) if is_nested else {0: combinations}
    if isinstance(combinations, pd.Series) or not np.iterable(combinations):
        return {0: combinations}
    is_nested = all(isinstance(one, Mapping) or np.ndim(one) for one in combinations)
    return dict(enumerate(combinations)) if is_nested else {0: combinations}


def _contrasts(combinations: Any, index: pd.MultiIndex) -> tuple[list[Any], Array]:
    named = _named(combinations)
    matrix = np.reshape([_weights(one, index) for one in named.values()], (len(named), len(index)))
    if not len(matrix) or not matrix.any(axis=1).all():
        raise ValueError("Give at least one combination, and each a weight other than 0.")
    return list(named), matrix


def _estimates(model: Any) -> tuple[Fit, Array, Array]:
    model = unwrap(model)[1]
    if model._fitted.covariance is None:
        raise ValueError("The model has no standard errors. Refit with se='observed' or 'robust'.")
    if not model.converged_:
        warn("The fit did not converge, so its Wald tests may be meaningless.")
    return model._fitted, model.params_.to_numpy(), model.params_covariance_.to_numpy()


def linear_combination(model: Any, weights: Any, *, level: float = 0.95) -> pd.DataFrame:
    """Return weighted sums of the estimates, each with its Wald test and interval.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit. The errors follow its ``se=``.
    weights : dict, array-like, or a list or a dict of these
        A dict from rows of ``summary()`` to numbers, or a number for every row. A row is named by
        ``(block, outcome, term)``, of which the first two may be left out where that is clear. A
        list gives several combinations, and a dict of dicts names them.
    level : float, default=0.95
        Coverage of the intervals.

    Returns
    -------
    DataFrame
        A row for each combination, with the columns of ``summary()``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, linear_combination
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("albumin ~ time * drug + (1 | id)", "drug").fit(*load_pbc())
    >>> table = linear_combination(model, {("mean", "drug"): 1, "time:drug": 5})  # at year 5
    >>> bool(table["p"].iloc[0] > 0.05)
    True
    """
    fit, params, covariance = _estimates(model)
    names, matrix = _contrasts(weights, fit.labels.index)
    se = np.sqrt(np.diag(carry_covariance(matrix, covariance)).clip(0))
    return wald_table(
        pd.Index(names, name="combination", tupleize_cols=False), matrix @ params, se, level
    )


def _whole_terms(specification: Specification, index: pd.MultiIndex) -> list[tuple[str, ...]]:
    """Return the summary's labels, with each coefficient's term in place of its own name."""
    terms = {
        name: term
        for design in specification.designs
        for name, term in zip(design.names, design.terms, strict=True)
    }
    of_associations = {}
    for one in specification.associations.terms:
        plain = one.plain_name if one.nonlinear is None else re.sub(r"\[\d+\]$", "", one.plain_name)
        of_associations[one.name] = plain + (
            f":{one.modifier.design.terms[0]}" if one.modifier else ""
        )
    return [
        (block, outcome, (of_associations if block == "association" else terms).get(name, name))
        for block, outcome, name in index
    ]


def _independent(matrix: Array) -> Array:
    """Drop the combinations that follow from earlier ones."""
    scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    ranks = [np.linalg.matrix_rank(scaled[: k + 1]) for k in range(len(matrix))]
    return np.asarray(matrix[np.diff(ranks, prepend=0) > 0])


def wald_test(model: Any, hypothesis: Any = None) -> pd.DataFrame:
    """Test that all the coefficients of a term, or several combinations, are zero at once.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        The fit. The test follows its ``se=``, so it allows for clusters and sampling weights.
    hypothesis : str, tuple, list of these, or combinations, optional
        A term as the formula has it, such as ``"ns(age, 3)"`` or ``"C(stage)"``, which is tested in
        each place where it stands; ``(block, outcome, term)`` chooses one. A list of terms is one
        test of them all. Anything else is read as in :func:`linear_combination`. By default every
        term but the intercepts is tested. As in a type III table, a term that also stands in an
        interaction is tested where its partner is 0.

    Returns
    -------
    DataFrame
        With ``statistic``, ``df`` and the chi-squared ``p``, indexed by ``block``, ``outcome`` and
        ``term``, or with the one row ``"all"``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, wald_test
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("albumin ~ time + (1 | id)", "ns(age, 3)").fit(*load_pbc())
    >>> wald_test(model, "ns(age, 3)")["df"].tolist()
    [3]
    """
    fit, params, covariance = _estimates(model)
    index, axes = fit.labels.index, np.eye(len(params))
    terms = _whole_terms(fit.specification, index)
    is_list = isinstance(hypothesis, list) and all(isinstance(k, str | tuple) for k in hypothesis)
    labels = pd.Index(["all"])
    if hypothesis is None or isinstance(hypothesis, str | tuple):
        chosen = [one for one in terms if one[0] in _WITH_TERMS and one[2] != "Intercept"]
        if hypothesis is not None:
            chosen = [terms[at] for at in _matches(hypothesis, terms)]
        chosen = list(dict.fromkeys(chosen))
        labels = ordered_index(chosen, LEVELS)
        tests = [axes[[term == one for term in terms]] for one in chosen]
    elif is_list and hypothesis:
        tests = [axes[sorted({at for key in hypothesis for at in _matches(key, terms)})]]
    else:
        tests = [_independent(_contrasts(hypothesis, index)[1])]
    rows = [wald_statistic(one @ params, carry_covariance(one, covariance)) for one in tests]
    if fit.se == "robust" and any(len(one) >= (fit.n_clusters or np.inf) for one in tests):
        raise ValueError(f"{fit.n_clusters} clusters cannot test so many coefficients at once.")
    return pd.DataFrame(rows, labels, ["statistic", "df", "p"])
