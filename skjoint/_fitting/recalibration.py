"""Refitting a model's baselines to another cohort, with a factor on each hazard if it is asked for.

The held estimates keep their covariance. The refitted ones follow them, as the new cohort's
information says, and add that cohort's own noise.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from skjoint._design.specification import Specification
from skjoint._engine.information import covariances
from skjoint._engine.information.choice import final_information
from skjoint._engine.information.observed import Observed
from skjoint._engine.information.subject_scores import root_jacobian, score_products
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.optimise.ascent import Breakdown
from skjoint._engine.optimise.audit import open_in_baseline
from skjoint._engine.optimise.baselines_only import fit_baselines
from skjoint._engine.optimise.progress import Ending, Run
from skjoint._engine.optimise.start import carry_over
from skjoint._fitting.driver import Controls, record_of
from skjoint._fitting.jump_noise import Sampling, find_jump_noise
from skjoint._fitting.prepared import Prepared
from skjoint._fitting.result import Fit, Recalibration
from skjoint._messages import few, warn
from skjoint._model.parameters import carry_covariance
from skjoint._model.time.grid import TimeGrid
from skjoint._typing import Array


def _directions(old: Fit, slope: bool) -> tuple[Array, Array]:
    """Return (hazard coefficients, k) changes for each factor, and flag the processes with one."""
    structure = old.specification.structure
    process, processes = np.nonzero(structure.in_hazard)[0], np.arange(structure.n_processes)
    own = old.parameters.hazard[structure.in_hazard, None] * (process[:, None] == processes)
    has_factor = own.any(axis=0) & slope
    return own[:, has_factor], has_factor


def _new_noise(
    problem: Problem, found: Evaluation, information: Observed, along: Array, sampling: Sampling
) -> Array:
    """Return the covariance of the factors and a smooth baseline, were all else known."""
    k = problem.baseline.n_reported
    in_baseline = information.in_baseline(np.eye(k)) if k else np.zeros((0, 0))
    inverse = block_diag(np.linalg.pinv(along.T @ information.profile @ along), in_baseline)
    if not sampling.is_robust:
        return np.asarray(inverse / sampling.mean_weight)
    influence = inverse @ block_diag(along.T, np.eye(k))
    products = score_products(problem, found, information.follow, sampling.clusters)
    return np.asarray(influence @ products @ influence.T)


def _with_errors(
    fit: Fit,
    old: Fit,
    problem: Problem,
    found: Evaluation,
    refitted: tuple[Array, Array],
    clusters: Array | None,
) -> tuple[Fit, Array]:
    """Return the fit with its covariance, and the factors' errors given the held estimates.

    ``refitted`` holds the factors' directions and their values.
    """
    directions, factors = refitted
    sampling = Sampling(fit.se == "robust", fit.weights[0], clusters)
    assert old.covariance is not None
    structure, k, n = problem.structure, problem.baseline.n_reported, directions.shape[1]
    size, hazard = structure.n_parameters, structure.spans.hazard
    information = final_information(problem, found, fit.se)
    along = np.zeros((size, n))
    along[hazard] = directions
    # How all the coordinates move with the old estimates, before and after the factors respond.
    jacobian, is_scaled = root_jacobian(found.form), along != 0
    moves = np.linalg.pinv(jacobian, 1e-7) * (1 + is_scaled @ (factors - 1))[:, None]
    scores = (
        is_scaled.T * information.profiled(found.gradient) - along.T @ information.profile @ moves
    )
    moves += along @ np.linalg.pinv(along.T @ information.profile @ along) @ scores
    carried = np.vstack([jacobian @ moves, -information.follow[:k] @ moves])
    carried[structure.spans.covariance] = np.eye(size)[structure.spans.covariance]
    noise = _new_noise(problem, found, information, along, sampling)
    added = np.block([[along, np.zeros((size, k))], [-information.follow[:k] @ along, np.eye(k)]])
    covariance = carry_covariance(carried, old.covariance[:size, :size]) + added @ noise @ added.T
    fit = replace(fit, covariance=covariance)
    if not problem.baseline.is_smooth:
        slopes, unmoved = covariances.baseline_slopes(found), np.zeros((size, size))
        jumps = find_jump_noise(problem, found, information, unmoved, slopes, sampling)
        fit = replace(fit, baseline_slopes=slopes.astype(np.float32), jump_noise=jumps)
    return fit, np.sqrt(np.diag(noise)[:n])


def _by_process(values: Array, has_factor: Array) -> Array:
    whole = np.full(len(has_factor), np.nan)
    whole[has_factor] = values
    return whole


def refit_baselines(
    old: Fit, specification: Specification, data: Prepared, controls: Controls, slope: bool
) -> Fit:
    """Maximise the new cohort's likelihood over what is refitted."""
    structure, baseline = specification.structure, specification.baseline_for(data.cohort)
    grid = TimeGrid.coarse(baseline.slots, structure.varies_in_time)
    problem = Problem(data.cohort, structure, baseline, grid)
    directions, has_factor = _directions(old, slope)
    sizes = np.linalg.norm(directions, axis=0)
    with np.errstate(all="ignore"):
        run = Run(problem, controls.max_iter)
        # The old baselines are averaged over their strata, which the new cohort need not share.
        masses = old.form.masses * baseline.slots.n_strata / old.baseline.slots.n_strata
        run.start = carry_over(problem, old.parameters, old.baseline.slots, masses)
        try:
            found = fit_baselines(run, directions / sizes, controls.tol)
        except Breakdown:
            raise ValueError(
                "The model's likelihood overflows on this cohort. Check that its markers and "
                "covariates are in the units that the model was fitted on."
            ) from None
        names = specification.processes.names, specification.strata.labels
        specification.baseline.check(found.parameters.baseline, *names)
        undetermined = structure.n_parameters + np.flatnonzero(open_in_baseline(problem, found))
        has_arrived = run.ending is Ending.CONVERGED and not len(undetermined)
        held = np.zeros(0, dtype=int) if old.on_boundary is None else old.on_boundary
        without_se = np.append(held[held < structure.n_parameters], undetermined)
        fit = replace(
            record_of(specification, data, run, found, replace(controls, se=old.se)),
            converged=has_arrived and old.converged,
            singular=old.singular,
            on_boundary=without_se if len(without_se) else None,
            penalty=old.penalty,
            n_saved=float(structure.n_parameters - len(sizes)),
        )
        factors = found.parameters.hazard[structure.in_hazard] @ directions / sizes**2
        errors = np.full(len(sizes), np.nan)
        if old.covariance is not None:
            fit, errors = _with_errors(
                fit, old, problem, found, (directions, factors), data.clusters
            )
    if not has_arrived:
        warn(
            "The recalibration did not converge: the cohort does not determine all that was to be "
            "refitted. Use more events, slope=False, or a baseline with fewer knots.",
            ConvergenceWarning,
        )
    if (factors <= 0).any():
        warn(
            f"The factor for {few(np.array(names[0])[has_factor][factors <= 0])} is not above 0, "
            "so the recalibrated model ranks subjects the other way round. Check the cohort's "
            "units and codes, and whether it has enough events for slope=True."
        )
    refitted = (_by_process(values, has_factor) if slope else None for values in (factors, errors))
    return replace(fit, recalibration=Recalibration(*refitted))
