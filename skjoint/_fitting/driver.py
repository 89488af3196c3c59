"""One fit from start to finish, for estimators and for the bootstrap alike."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skjoint._data.frequencies import are_frequencies
from skjoint._design.labels import Labels
from skjoint._design.specification import Specification
from skjoint._engine.information import covariances
from skjoint._engine.information.choice import final_information
from skjoint._engine.information.observed import Observed
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.optimise.ascent import Breakdown
from skjoint._engine.optimise.boundaries import boundaries_reached, level_axes
from skjoint._engine.optimise.divergence import singular_effects
from skjoint._engine.optimise.progress import Frailty, Iteration, Run
from skjoint._engine.optimise.ridges import has_lost_frailty
from skjoint._engine.optimise.start import carry_over
from skjoint._fitting.fit_warnings import warn_of_trouble
from skjoint._fitting.jump_noise import Sampling, find_jump_noise
from skjoint._fitting.methods import Method
from skjoint._fitting.penalties import engine_penalty, parameters_saved, strengths_used
from skjoint._fitting.prepared import Prepared
from skjoint._fitting.result import Fit, FittedSubjects, History
from skjoint._fitting.verdict import judge
from skjoint._model.cohort import Cohort
from skjoint._model.linalg import product
from skjoint._model.parameters import Parameters
from skjoint._model.penalty import Penalty
from skjoint._model.time.grid import TimeGrid
from skjoint._parallel import count_threads, one_blas_thread, tqdm
from skjoint._typing import Array

# Copies shrink the standard errors, so the integrals must be finer. This bounds the cost of that.
_MOST_STOOD_FOR = 100


@dataclass(frozen=True)
class Controls:
    """The estimator's arguments that steer the fit."""

    method: Method
    se: str | None
    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Any
    verbose: bool
    penalty: Mapping[str, float | str] = field(default_factory=dict)  # as in ``Request``
    copies: float = 1  # how many subjects one stands for on average, by frequency weights


@contextmanager
def _progress(verbose: bool) -> Iterator[Callable[[Iteration], None]]:
    if not verbose:
        yield lambda iteration: None
        return
    with tqdm(bar_format="iteration {n} [{elapsed}{postfix}]", mininterval=0) as bar:

        def report(iteration: Iteration) -> None:
            bar.set_postfix_str(
                f"log-likelihood {iteration.log_likelihood:.3f}, "
                f"score {iteration.distance:.2g} SE, {iteration.n_nodes} nodes",
                refresh=False,
            )
            bar.update()

        yield report


def _warm_start(previous: Fit, specification: Specification, problem: Problem) -> Parameters | None:
    """Return an earlier fit's estimates in this problem's scaling, if it has the same terms."""
    parameters = previous.parameters
    if not previous.converged and np.abs(parameters.hazard).max(initial=0) > 20:  # it diverged
        return None
    if previous.on_boundary is not None:  # too level there for other data to lead it back
        return None
    if previous.specification is not specification:
        labels = Labels(specification)
        families = [
            [m.response.family for m in one.markers]
            for one in (previous.specification, specification)
        ]
        size = problem.structure.n_parameters  # the baseline's follow, and may differ
        if (
            not labels.index[:size].equals(previous.labels.index[:size])
            or families[0] != families[1]
        ):
            return None
        if previous.specification.structure.n_parameters != size:
            return None
        vector = labels.to_engine(previous.labels.to_user(previous.vector))
        if np.abs(vector - previous.vector[:size]).max(initial=0) > 5:  # other units, or other data
            return None
        parameters = Parameters.from_vector(problem.structure, vector, parameters.baseline)
    if previous.singular:  # a step off the boundary, since these data may not hold it there
        parameters = replace(parameters, root=parameters.root + 0.05 * np.eye(len(parameters.root)))
    old, new = previous.baseline.slots, problem.baseline.slots
    is_same = previous.specification is not specification and np.array_equal(old.curve, new.curve)
    if is_same and not previous.baseline.is_smooth and np.array_equal(old.time, new.time):
        return parameters
    return carry_over(problem, parameters, old, previous.form.masses)


@contextmanager
def solved(
    specification: Specification,
    cohort: Cohort,
    controls: Controls,
    previous: Fit | None,
    penalty: Penalty | None = None,
) -> Iterator[tuple[Run, Evaluation]]:
    """Maximise the likelihood, and keep the threads alive for further passes."""
    structure = specification.structure
    # Once it has freed this much, glibc keeps smaller arrays' memory for the next pass. Having
    # the system clear it afresh each time would take a tenth of a fit.
    np.empty(4_000_000)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        stack.enter_context(np.errstate(all="ignore"))
        n_threads = count_threads(controls.n_jobs)
        pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None
        if pool:
            stack.callback(pool.shutdown, cancel_futures=True)
        baseline = specification.baseline_for(cohort)
        grid = TimeGrid.coarse(baseline.slots, structure.varies_in_time)
        problem = Problem(cohort, structure, baseline, grid, pool, controls.tol >= 1e-4, penalty)
        start = _warm_start(previous, specification, problem) if previous else None
        # A plain Cox model's last digits cost one more pass, and then match other programs'.
        tolerance = (
            controls.tol if structure.markers or structure.n_effects else min(controls.tol, 1e-6)
        )
        with _progress(controls.verbose) as report:
            run = Run(problem, controls.max_iter, start, report, controls.se, controls.copies)
            try:
                found = controls.method._run(run, tolerance, controls.random_state)
            except Breakdown:
                raise ValueError(
                    "The likelihood overflows at the starting values. Look for extreme values in "
                    "the markers and covariates, or transform them."
                ) from None
        yield run, found


def _subjects(
    evaluation: Evaluation, cohort: Cohort, data: Prepared, specification: Specification
) -> FittedSubjects:
    """Return what is kept of each subject, in order of first appearance."""
    scaling = specification.effect_scaling
    order = np.argsort(data.order)
    factor = scaling @ evaluation.form.factor
    means = evaluation.by_subject("mean") @ scaling.T
    # The excess is E[u u'] - I, for the standard effects u that the factor turns into the user's.
    squares = (product(factor, evaluation.by_subject("excess")) * factor).sum(axis=2)
    squares += (factor**2).sum(axis=1)
    if cohort.copies:
        average = cohort.copies.averaging(evaluation.by_subject("log_likelihood"))
        means, squares = average @ means, average @ squares
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return FittedSubjects(
        data.ids[order], means[order], deviations[order], data.signature.digests[order]
    )


def _history(run: Run, mean_weight: float) -> History:
    log_likelihood, distance, n_nodes = (
        np.array([step[k] for step in run.history]) for k in range(3)
    )
    size = run.problem.structure.n_parameters + run.problem.baseline.n_reported
    values = np.array([step.values for step in run.history]).reshape(len(distance), size)
    return History(mean_weight * log_likelihood, distance, n_nodes, values)


def _information(run: Run, evaluation: Evaluation) -> Observed:
    """Return the observed information at the estimates, which the climb may have found already."""
    if run.information is None:
        run.information = final_information(run.problem, evaluation, run.se, run.asked)
    return run.information


def _with_covariance(
    fit: Fit, run: Run, evaluation: Evaluation, held: Array, clusters: Array | None
) -> Fit:
    """The engine's weights average one, which matters to all but the robust errors."""
    problem, mean_weight = run.problem, fit.weights[0]
    if not problem.baseline.is_smooth:
        slopes = covariances.baseline_slopes(evaluation).astype(np.float32)
        fit = replace(fit, baseline_slopes=slopes)
    if fit.se == "empirical":
        empirical = covariances.empirical_covariance(problem, evaluation, held)
        return replace(fit, covariance=empirical / mean_weight)
    found = _information(run, evaluation)
    observed, robust, inverse = covariances.observed_and_robust(
        problem, evaluation, found, held, clusters
    )
    if not problem.baseline.is_smooth:
        with suppress(np.linalg.LinAlgError):  # the scores of a fit that diverged may overflow
            sampling = Sampling(fit.se == "robust", mean_weight, clusters)
            noise = find_jump_noise(problem, evaluation, found, inverse, slopes, sampling)
            fit = replace(fit, jump_noise=noise)
    observed = observed / mean_weight
    variances = [np.diag(fit.covariance_to_user(one)) for one in (robust, observed)]
    return replace(
        fit,
        covariance=robust if fit.se == "robust" else observed,
        robust_ratios=np.sqrt(variances[0] / variances[1]),
    )


def _lost_frailty_axes(run: Run, evaluation: Evaluation) -> Array:
    """Return, as columns, the directions of a held frailty's associations and any lost variance."""
    structure = run.problem.structure
    axes = np.eye(structure.n_parameters)
    if run.frailty is not Frailty.HELD:
        return axes[:, :0]
    positions = structure.hazard_positions(structure.is_of_frailty)
    return axes[:, np.append(positions, -1) if has_lost_frailty(evaluation) else positions]


def record_of(
    specification: Specification, data: Prepared, run: Run, found: Evaluation, controls: Controls
) -> Fit:
    """Return a finished climb's record, as yet without a verdict or standard errors."""
    mean_weight = float(data.weights.mean())
    baseline = run.problem.baseline.covering(np.zeros(0))  # without the subjects' own times
    return Fit(
        specification,
        found.parameters,
        baseline,
        data.events,
        found.form.grid.moved_to(baseline.slots).edges,
        covariance=None,
        baseline_slopes=None,
        log_likelihood=mean_weight * float(found.totals.log_likelihood),
        converged=False,
        singular=False,
        method=controls.method._name,
        se=controls.se,
        history=_history(run, mean_weight),
        subjects=_subjects(found, run.problem.cohort, data, specification),
        n_measurements=data.signature.n_measurements,
        marker_sums=data.signature.marker_sums,
        median_visit_time=data.median_visit_time,
        first_time=data.first_time,
        fingerprints=data.signature.fingerprints,
        weights=(mean_weight, float(np.mean(data.weights**2))),
        n_subjects=len(data.ids),
        n_clusters=None if data.clusters is None else len(np.unique(data.clusters)),
    )


def fit_model(
    specification: Specification, data: Prepared, controls: Controls, previous: Fit | None
) -> Fit:
    """Fit, find the standard errors, and warn of anything that should not be trusted."""
    if are_frequencies(data.weights, controls.se):
        controls = replace(controls, copies=min(float(data.weights.mean()), _MOST_STOOD_FOR))
    penalty = engine_penalty(controls.penalty, specification, data.weights)
    with solved(specification, data.cohort, controls, previous, penalty) as (run, evaluation):
        verdict = judge(specification, run, evaluation)
        singular = singular_effects(evaluation)
        fit = record_of(specification, data, run, evaluation, controls)
        strengths = strengths_used(controls.penalty, evaluation.penalty, fit.weights[0])
        fit = replace(
            fit,
            converged=verdict.converged,
            singular=bool(singular.effects.any()),
            penalty=strengths or None,
        )
        if penalty:
            fit = replace(fit, n_saved=parameters_saved(evaluation, _information(run, evaluation)))
        reached = boundaries_reached(run.problem, evaluation)
        held = np.hstack([level_axes(run.problem, reached), _lost_frailty_axes(run, evaluation)])
        without_se = np.append(fit.labels.moved_by(held), verdict.undetermined)
        if len(without_se):
            fit = replace(fit, on_boundary=without_se)
        if controls.se is not None:
            fit = _with_covariance(fit, run, evaluation, held, data.clusters)
    warn_of_trouble(fit, verdict, run, evaluation, singular, reached)
    return fit
