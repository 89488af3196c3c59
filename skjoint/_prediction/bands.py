"""Bands by simulation: draw the parameters, then the baseline, then the subject's effects."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np

from skjoint._engine.likelihood.blocks import Block
from skjoint._engine.likelihood.placement import place_nodes
from skjoint._engine.likelihood.posterior import WeightedNodes
from skjoint._engine.likelihood.rules import ModeRule, SobolRule
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._fitting.result import Fit
from skjoint._messages import DataWarning, subjects, warn
from skjoint._model.parameters import Parameters
from skjoint._model.structure import Structure, size_of
from skjoint._parallel import one_blas_thread
from skjoint._prediction.histories import Histories
from skjoint._prediction.peaks import find_peaks
from skjoint._prediction.rescue import DefensiveRule, expects_far_peaks, sample_around
from skjoint._typing import Array

EFFECTS_PER_DRAW = 10
_NODES, _RESCUE_NODES = 128, 512  # for each draw of the parameters
_MODE_TOLERANCE = 0.05  # in posterior deviations
_NO_SPREAD = 0.02  # in units of the markers' own spread

# Takes a block, drawn parameters and (subjects, effects, draws) values of ``b``; gives (subjects,
# quantities, draws) values.
Quantity = Callable[[Block, StandardForm, Array], Array]


def draw_deviations(fit: Fit, rng: np.random.Generator, n_draws: int) -> Array:
    """Draw antithetic departures of the estimates from their sampling distribution."""
    size = len(fit.vector)
    if not fit.converged:
        warn("The fit did not converge, so its standard errors and these bands may be meaningless.")
    elif fit.covariance is None or np.isnan(fit.covariance).any():
        warn(
            "The fit lacks standard errors, so the bands leave out the uncertainty of the "
            "parameters that have none. Refit with se='observed' or se='robust'."
        )
    covariance = np.zeros((size, size)) if fit.covariance is None else np.nan_to_num(fit.covariance)
    values, axes = np.linalg.eigh(covariance)
    half = rng.standard_normal(((n_draws + 1) // 2, size)) @ (
        (axes * np.sqrt(np.abs(values))) @ axes.T
    )
    return _near_boundaries(fit, np.concatenate([half, -half])[:n_draws], np.diag(covariance))


def _near_boundaries(fit: Fit, deviations: Array, variances: Array) -> Array:
    """Draw a shape or a constant dispersion that is all but on its boundary on the natural scale.

    A share of extra zeros of 0.002 +- 0.01 has a logit of -6 +- 5, and normal draws of that logit
    would reach shares that the data rule out. The same goes for 1 / size and 1 / df.
    """
    for marker in fit.specification.structure.markers:
        for block, side, *_ in marker.family.boundaries:
            span = getattr(marker, block)
            if size_of(span) == 1 and variances[span] > 1 and side * fit.vector[span] > 0:
                factors = np.maximum(1 - side * deviations[:, span], 1e-3)
                deviations[:, span] = -side * np.log(factors)
    return deviations


def _term_sizes(structure: Structure, parameters: Parameters, axes: Array) -> Array:
    """Return how each association term loads on some axes of the effects, and on its fixed part."""
    # Not ``parameters.root``, which a draw of no variance leaves far below the covariance's floor.
    variances, directions = np.linalg.eigh(parameters.covariance)
    random = structure.random_loadings @ (directions * np.sqrt(variances)) @ directions.T @ axes
    random = random.reshape(len(random), random.shape[1] * random.shape[2])
    return np.hstack([random, structure.fixed_loadings @ parameters.fixed])


def _straightened(fit: Fit, drawn: Parameters) -> Parameters:
    """Make the log hazard move linearly with a draw, along the axes that have variance.

    The data determine an association times the spread of its term. Where that spread is near
    zero the coefficient alone is all but unknown, and the product of two draws would be absurd.
    """
    structure, estimates = fit.specification.structure, fit.parameters
    if structure.nonlinear:  # whose terms have no such spread
        return drawn
    roots, axes = np.linalg.eigh(estimates.root)
    axes = axes[:, np.abs(roots) > _NO_SPREAD * fit.singular]
    old, new = (_term_sizes(structure, one, axes) for one in (estimates, drawn))
    hazard = estimates.hazard.copy()
    first = structure.n_covariates
    hazard[:, :first] = drawn.hazard[:, :first]
    changes = (drawn.hazard - hazard)[:, first:] @ old
    for row, change, is_free in zip(
        hazard[:, first:], changes, structure.in_hazard[:, first:], strict=True
    ):
        row[is_free] += np.linalg.lstsq(new[is_free].T, change, rcond=1e-6)[0]
    return replace(drawn, hazard=hazard)


def drawn_form(
    fit: Fit, form: StandardForm, deviation: Array, rng: np.random.Generator
) -> StandardForm:
    """Move the estimates, let the baseline follow them, and add the noise of its event counts."""
    structure, spans = fit.specification.structure, fit.specification.structure.spans
    if fit.jump_noise is None or not fit.is_survey:
        baseline = fit.baseline.perturbed(fit.parameters.baseline, rng, fit.worth)
    else:
        baseline = fit.parameters.baseline + fit.jump_noise.draw(fit.events.counts, deviation, rng)
    baseline = fit.baseline.moved(baseline, deviation[spans.baseline])
    if fit.baseline_slopes is not None:
        fixed = np.tile(deviation[spans.fixed], (structure.n_processes, 1))
        moves = np.hstack([fixed, structure.hazard_matrix(deviation[spans.hazard])])
        change = np.einsum("sk,sk->s", fit.baseline_slopes, moves[fit.baseline.process])
        baseline = baseline + np.clip(change, -50, 50)
    drawn = Parameters.from_vector(structure, fit.vector + deviation, baseline)
    return StandardForm(structure, _straightened(fit, drawn), form.baseline, form.grid)


def percentile_limits(values: Array, level: float) -> Array:
    """Turn (subjects, quantities, draws) values into (subjects, quantities, 2) limits."""
    # A draw far out in the tails can overflow; it then counts against both limits.
    broken = np.isnan(values)
    limits = (
        np.quantile(np.where(broken, bound, values), share, axis=2, method="nearest")
        for share, bound in (((1 - level) / 2, -np.inf), ((1 + level) / 2, np.inf))
    )
    return np.stack(list(limits), axis=-1)


def _far_peaks(histories: Histories) -> dict[int, Array]:
    """Return the (effects, peaks) values of b, for those whose predictions sample far peaks."""
    found = {}
    if expects_far_peaks(histories.fit.specification.structure):
        for block, nodes in histories.posteriors():
            if isinstance(nodes.rule, DefensiveRule):  # a rescue takes one subject at a time
                found[block.subjects.start] = nodes.rule.peaks.effects(nodes.posterior.placed)[0]
    return found


def _sample_peaks(
    block: Block, peaks: dict[int, Array], form: StandardForm, rng: np.random.Generator, seed: int
) -> Iterator[tuple[Array, Array]]:
    """Yield those subjects and their effects, in runs with no more nodes than the block has."""
    first = block.subjects.start
    chosen = np.flatnonzero([first + at in peaks for at in range(len(block))])
    step = max(1, len(block) * _NODES // _RESCUE_NODES)
    for start in range(0, len(chosen), step):
        run = chosen[start : start + step]
        starts = np.array([peaks[first + at] for at in run])
        placed = place_nodes(block.take(run), form, starts[:, :, 0], _MODE_TOLERANCE)
        nodes = sample_around(find_peaks(placed, starts), placed, _RESCUE_NODES, seed)
        yield run, nodes.sample(deepcopy(rng), EFFECTS_PER_DRAW)  # the same numbers for all


@one_blas_thread()
def simulate_band(
    histories: Histories, quantity: Quantity, size: int, level: float, n_draws: int, seed: int
) -> Array:
    """Return (subjects, size, 2) percentile limits of a quantity with ``size`` values a subject."""
    fit = histories.fit
    deviations = draw_deviations(fit, np.random.default_rng(seed), n_draws)
    dimensions = quadrature_dimensions(fit.specification.structure)
    parts, peaks = [], _far_peaks(histories)
    for block in histories.blocks(
        _NODES, extra_rows=size * n_draws * EFFECTS_PER_DRAW // (4 * _NODES)
    ):
        draws, start = [], None
        for number, deviation in enumerate(deviations):
            rng = np.random.default_rng([seed, number])
            rule = SobolRule.seeded(1, dimensions, _NODES, number) if dimensions else ModeRule(0)
            with np.errstate(all="ignore"):
                form = drawn_form(fit, histories.form, deviation, rng)
                nodes = WeightedNodes.of(place_nodes(block, form, start, _MODE_TOLERANCE), rule)
                sampled = list(_sample_peaks(block, peaks, form, rng, number))
                effects = nodes.sample(rng, EFFECTS_PER_DRAW)
                for run, own in sampled:
                    effects[run] = own
                draws.append(quantity(block, form, effects))
            start = np.nan_to_num(nodes.posterior.mean) if start is None else start
        parts.append(percentile_limits(np.concatenate(draws, axis=2), level))
    return histories.assemble(parts)


# A fine grid always starts with a few times before the next event. Windows shorter than this share
# of follow-up pass in silence, unless the whole curve is flat.
_SHORT_WINDOW = 0.05


def warn_if_no_events(histories: Histories, times: Array, outcome: int) -> None:
    """Warn of bands that have no width, because the baseline has no mass after the landmark."""
    specification, slots = histories.fit.specification, histories.fit.events.slots
    intervals, landmarks = histories.cohort.intervals, histories.cohort.end[:, None]
    stratum, start, end = intervals.stratum[intervals.last, None], landmarks, times
    if specification.smooth:  # it has mass at all times, or in a stratum without events at none
        start, end = np.full_like(start, -np.inf), np.full_like(end, np.inf)
    at_start, at_end = (slots.position(stratum, slots.rank(t)) for t in (start, end))
    has_none = at_end == at_start
    has_none = has_none[specification.processes.ending_in(outcome)]
    is_long = times - landmarks > _SHORT_WINDOW * specification.follow_up
    empty = (times > landmarks) & has_none.all(axis=0) & (is_long | (times == times.max()))
    if empty.any():
        what = f"event of {specification.cause_names[outcome - 1]!r}" if outcome else "event"
        warn(
            f"The training data had no {what} between the landmark and time "
            f"{times[empty.any(axis=0)].max():g} in the baseline of "
            f"{subjects(histories.visits.ids[empty.any(axis=1)])}. The risk there is estimated as "
            "0 and its band has no width, though the true risk is not 0. Use an earlier landmark "
            "or a later time, or merge strata.",
            DataWarning,
        )
