"""The bootstrap over subjects."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from skjoint._data.frequencies import are_frequencies
from skjoint._design.clusters import check_clusters, with_clusters
from skjoint._design.training import TrainingSet
from skjoint._estimators.inference import wald_table
from skjoint._estimators.wrappers import fit_by_id, transform_with_outcomes, unwrap
from skjoint._fitting.driver import Controls, solved
from skjoint._fitting.methods import draw_seed
from skjoint._fitting.penalties import engine_penalty
from skjoint._fitting.prepared import Prepared
from skjoint._fitting.result import Fit
from skjoint._fitting.verdict import judge
from skjoint._messages import check_number, few, warn
from skjoint._model.cohort import offsets_of, ranges
from skjoint._parallel import run_all
from skjoint._typing import Array


@dataclass(frozen=True)
class BootstrapResult:
    """What :func:`bootstrap` returns.

    Attributes
    ----------
    params : Series
        The estimates of the fit to all the subjects.
    replicates : DataFrame
        The estimates of each replicate that succeeded, by its number. A smooth baseline's are NaN
        where its stratum drew no event, and ``summary`` then gives them no error or interval.
    failures : dict
        The reason for each replicate that failed, by its number.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, bootstrap
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> result = bootstrap(model, X, y, n_resamples=5, random_state=0)  # use hundreds in earnest
    >>> len(result.replicates), result.n_failed
    (5, 0)
    """

    params: pd.Series
    replicates: pd.DataFrame
    failures: dict[int, str]

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted or did not converge."""
        return len(self.failures)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the model's table with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        level : float, default=0.95
            Coverage of the intervals.

        Returns
        -------
        DataFrame
            Laid out as the estimator's ``summary()``.
        """
        se = self.replicates.std(skipna=False).to_numpy()
        table = wald_table(self.params.index, self.params.to_numpy(), se, level)
        limits = self.replicates.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        lower, upper = np.where(self.replicates.isna().any(), np.nan, limits)
        return table.assign(lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"BootstrapResult({len(self.replicates)} replicates, {self.n_failed} failed)"


def _draw_clusters(cluster: Array, rng: np.random.Generator) -> Array:
    """Return the subjects of as many clusters as there are, drawn with replacement."""
    cluster = pd.factorize(cluster)[0]
    offsets = offsets_of(cluster, cluster.max() + 1)
    drawn = rng.integers(len(offsets) - 1, size=len(offsets) - 1)
    return np.sort(
        np.argsort(cluster, kind="stable")[ranges(offsets[drawn], np.diff(offsets)[drawn])]
    )


def _resample(fit: Fit, training: TrainingSet, rng: np.random.Generator) -> TrainingSet:
    """Draw subjects who keep their weights, or draw from all those whom frequencies stand for."""
    weights = training.outcomes.weights
    if training.outcomes.cluster is not None:
        return training.take(_draw_clusters(training.outcomes.cluster, rng))
    if not are_frequencies(weights, fit.se) or weights.max() == 1:
        counted = np.flatnonzero(weights)
        return training.take(counted[np.sort(rng.integers(len(counted), size=len(counted)))])
    counts = rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    drawn = replace(training, outcomes=training.outcomes._replace(weight=counts))
    return drawn.take(np.flatnonzero(counts))


def _replicate(
    fit: Fit, training: TrainingSet, controls: Controls, seed: int, number: int
) -> Array | str:
    """Return one resample's estimates, or why there are none."""
    rng = np.random.default_rng([seed, number])
    specification = fit.specification
    sample = _resample(fit, training, rng)
    cohort = sample.cohort(specification)
    events = specification.count_events(cohort)
    if not events.by_process.all():
        return f"a {'cause' if specification.processes.is_plain else 'process'} had no events"
    for marker, data in zip(specification.markers, cohort.markers, strict=True):
        if not len(data.y):
            return "a marker had no measurements"
        if len(np.unique(data.y)) < max(len(marker.response.levels or []), 2):
            return f"{marker.name} lacked a level or was constant"
    cohort = specification.for_fitting(cohort, sample.outcomes)
    controls = replace(controls, random_state=rng)
    # A stratum that drew no event has a hazard of zero, and no parameters.
    smooth, is_kept = specification.baseline.with_events(events)
    is_estimated = np.append(np.ones(specification.structure.n_parameters, bool), is_kept)
    specification = replace(specification, smooth=smooth)
    estimates = np.full(len(fit.vector), np.nan)
    try:
        penalty = engine_penalty(controls.penalty, specification, sample.outcomes.weights)
        with solved(specification, cohort, controls, fit, penalty) as (run, evaluation):
            verdict = judge(specification, run, evaluation)
            if not verdict.converged:
                return verdict.ending.name.lower().replace("_", " ")
            structure, baseline = specification.structure, run.problem.baseline
            estimates[is_estimated] = evaluation.parameters.reported(structure, baseline)
            return estimates
    except (ValueError, ArithmeticError) as error:
        return str(error)


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    *,
    sample_weight: Any = None,
    verbose: bool | None = None,
) -> BootstrapResult:
    """Refit a model to resamples of its subjects or clusters, starting each from the fit.

    Knots, levels and any transformers stay as fitted, so every replicate estimates the same
    parameters. ``penalty="auto"`` is chosen afresh in each.
    Replicates that fail are counted, left out and warned of.

    Parameters
    ----------
    model : joint model, Pipeline or search
        Fitted to `X` and `y`. If it is not fitted, a clone is.
    X, y
        As for ``fit``.
    n_resamples : int, default=200
        The number of replicates.
    n_jobs : int, optional
        Replicates to run at once, through joblib. It does not change the result.
    random_state : int, RandomState or Generator, optional
        The seed.
    sample_weight : array-like, optional
        The weights of the fit. Whole numbers are frequencies, so a replicate draws as many subjects
        as they add up to. Under ``se="robust"``, or if any is a fraction, they are sampling
        weights: subjects are drawn with equal chances and keep their weights, as clusters do.
    verbose : bool, optional
        Whether to show a progress bar; by default, on a terminal or in a notebook.

    Returns
    -------
    BootstrapResult
        With ``summary()`` and ``n_failed``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, bootstrap
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> result = bootstrap(model, X, y, n_resamples=5, random_state=0)  # use hundreds in earnest
    >>> table = result.summary()
    >>> result.n_failed
    0
    """
    check_number("n_resamples", n_resamples, 2, whole=True)
    try:
        check_is_fitted(model)
    except NotFittedError:
        model = fit_by_id(clone(model), X, y, sample_weight)
    transformers, model = unwrap(model)
    fit, specification = model._fitted, model._fitted.specification
    if fit.recalibration:
        raise ValueError(
            "A recalibrated model holds most estimates from another cohort, which resampling this "
            "one cannot vary. Its summary and bands allow for both; or bootstrap the original."
        )
    fitted_to = fit.signature("bootstrap")
    if fit.is_weighted and sample_weight is None:
        raise ValueError("The model was fitted with weights. Pass the same as sample_weight=.")
    table, y, sample_weight = transform_with_outcomes(transformers, model, X, y, sample_weight)
    training = model._observed(table, y, sample_weight)
    training = with_clusters(training, table, specification.schema, model.cluster_col)
    if fit.n_subjects < len(training.order):  # format 2 also kept those of weight 0
        training = training.counted()
    check_clusters(training, model.cluster_col, "robust")
    signature = Prepared.of(specification, training).signature  # which also checks the values
    in_subjects, changed, rescaled = fitted_to.differences(signature)
    if in_subjects or changed or rescaled:
        which = "" if in_subjects else f": the values of {few(changed + rescaled)} differ"
        raise ValueError(
            f"The model was fitted to other data than X and y{which}. Refit it, or pass a clone."
        )
    controls = replace(model._controls(), n_jobs=None, verbose=False, se=None)
    asked = model._request().penalty
    penalty = {
        k: "auto" if p and asked.get(k) == "auto" else p for k, p in (fit.penalty or {}).items()
    }
    controls = replace(controls, penalty=penalty)
    seed = draw_seed(random_state)
    light = replace(fit, covariance=None, baseline_slopes=None)  # less to send to the workers
    tasks = [(light, training, controls, seed, number) for number in range(n_resamples)]
    results = dict(enumerate(run_all(_replicate, tasks, n_jobs, verbose, "fit")))

    failures = {number: why for number, why in results.items() if isinstance(why, str)}
    numbers = pd.Index([number for number in results if number not in failures], name="replicate")
    values = np.array([results[number] for number in numbers]).reshape(
        len(numbers), len(fit.vector)
    )
    if failures:
        reasons = "; ".join(f"{why}: {n}" for why, n in Counter(failures.values()).most_common(3))
        warn(
            f"{len(failures)} of {n_resamples} bootstrap replicates failed and are left out "
            f"({reasons}). If that is many, the intervals are too narrow; simplify the model.",
            ConvergenceWarning,
        )
    replicates = pd.DataFrame(fit.labels.to_user(values), numbers, model.params_.index)
    return BootstrapResult(model.params_, replicates, failures)
