"""Everything that a fit leaves behind."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._design.labels import Labels
from skjoint._design.specification import Specification
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._fitting.fingerprints import Fingerprint, Signature
from skjoint._fitting.jump_noise import JumpNoise
from skjoint._model.baselines import Baseline
from skjoint._model.parameters import Parameters
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import EventCounts
from skjoint._typing import Array


@dataclass(frozen=True)
class FittedSubjects:
    """The training subjects, in order of first appearance."""

    ids: Array
    effects: Array  # posterior means, in the user's units
    deviations: Array
    digests: Array  # (subjects, 3) of the end of follow-up, the first visit and the last


@dataclass(frozen=True)
class History:
    log_likelihood: Array
    distance: Array
    n_nodes: Array
    values: Array


@dataclass(frozen=True)
class Recalibration:
    """What ``recalibrate`` refitted besides the baselines: by process, NaN where it has none."""

    factors: Array | None
    errors: Array | None


@dataclass(frozen=True)
class Fit:
    specification: Specification
    parameters: Parameters
    baseline: Baseline
    events: EventCounts
    panel_edges: Array
    covariance: Array | None  # of ``Parameters.reported``
    baseline_slopes: Array | None
    log_likelihood: float
    converged: bool
    singular: bool
    method: str
    se: str | None
    history: History
    subjects: FittedSubjects | None  # unless it was loaded from a file of ``save_model``
    n_measurements: list[int]
    marker_sums: list[float]  # to tell whether two fits saw the same data
    median_visit_time: float
    fingerprints: list[Fingerprint] | None = None  # models stored without them have None
    robust_ratios: Array | None = None  # robust over observed errors, by row of the summary
    weights: tuple[float, float] = (1.0, 1.0)  # the subjects' mean weight and mean square weight
    # The positions in the summary of estimates that stand for infinity, or that the data leave
    # open. Their errors read as NaN, whatever ``covariance`` holds for the sake of bands.
    on_boundary: Array | None = None
    first_time: float | None = None  # the earliest entry or visit, unless stored without it
    with_weightless: FittedSubjects | None = None  # ``subjects``, and any that had a weight of 0
    jump_noise: JumpNoise | None = None  # of a Cox baseline
    n_subjects: int = 0
    n_clusters: int | None = None
    penalty: dict[str, float] | None = None  # the strength on each block of the summary
    n_saved: float = 0.0  # parameters that a penalty, or holding them, takes off the count
    recalibration: Recalibration | None = None

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.specification)

    @cached_property
    def vector(self) -> Array:
        return self.parameters.reported(self.specification.structure, self.baseline)

    @cached_property
    def user_covariance(self) -> Array | None:
        return None if self.covariance is None else self.covariance_to_user(self.covariance)

    def covariance_to_user(self, covariance: Array) -> Array:
        """Convert a covariance of the estimates, with NaN for those that have no variance."""
        converted = self.labels.covariance_to_user(covariance, self.vector)
        # Rounding may leave a variance just below zero, which must not read as certainty.
        is_unknown = np.diag(converted) <= 0
        if self.on_boundary is not None:
            is_unknown[self.on_boundary] = True
        converted[is_unknown] = converted[:, is_unknown] = np.nan
        return converted

    def training_subjects(self, use: str, error: type[Exception] = ValueError) -> FittedSubjects:
        """Return ``subjects``, or say that a use of them is impossible."""
        if self.subjects is None:
            raise error(
                f"{use} needs the training subjects, which a file of save_model does not hold. "
                "Use the original model, or refit it; predict_random_effects takes new subjects."
            )
        return self.subjects

    def signature(self, use: str) -> Signature:
        digests = self.training_subjects(use).digests
        return Signature(digests, self.n_measurements, self.marker_sums, self.fingerprints)

    @property
    def n_effective(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return len(self.vector) - self.n_saved

    @property
    def is_penalised(self) -> bool:
        return self.n_saved != 0 and self.recalibration is None

    @property
    def is_weighted(self) -> bool:
        return tuple(self.weights) != (1, 1)

    @property
    def is_survey(self) -> bool:
        """Whether its errors allow for sampling weights or clusters."""
        return self.se == "robust" and (self.is_weighted or self.n_clusters is not None)

    @property
    def worth(self) -> float:
        """How many subjects' information one of mean weight has, as the errors read weights."""
        mean, mean_square = self.weights
        return mean**2 / mean_square if self.se == "robust" else mean

    @cached_property
    def unique_times(self) -> Array:
        return np.union1d(self.events.slots.times, [0, self.specification.follow_up])

    @cached_property
    def form(self) -> StandardForm:
        """The estimates on a grid finer than the fit's, since new subjects may be steeper."""
        structure = self.specification.structure
        grid = TimeGrid(self.baseline.slots, self.panel_edges, structure.varies_in_time)
        grid = self.specification.baseline.for_prediction(grid)
        return StandardForm(structure, self.parameters, self.baseline, grid.halved(~grid.is_exact))

    def form_covering(self, times: Array) -> StandardForm:
        """Return ``form`` with a baseline that is exact between these times, however late."""
        baseline = self.baseline.covering(times)
        if baseline is self.baseline:
            return self.form
        grid = self.form.grid.moved_to(baseline.slots)
        return StandardForm(self.specification.structure, self.parameters, baseline, grid)
