"""A simulator for any model that skjoint can fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skjoint._data.targets import Outcomes, make_target
from skjoint._data.visits import Visits, read_visits
from skjoint._design.arguments import Request
from skjoint._design.freezing import fit_specification
from skjoint._design.known import Known
from skjoint._design.labels import BLOCKS, Labels
from skjoint._design.specification import Specification
from skjoint._design.training import read_training_set
from skjoint._estimators.models import GLMMJointModel
from skjoint._fitting.methods import draw_seed
from skjoint._messages import check_choice, check_number, few
from skjoint._model.families import FAMILIES
from skjoint._model.linalg import safe_exp
from skjoint._model.parameters import Parameters
from skjoint._simulation.draws import draw_failures, draw_marker, found_at_visits
from skjoint._typing import Array
from skjoint.datasets._schedule import Sampler, VisitPlan

Hazard = float | Callable[[Array], Array]

# The hazard is held at its midpoint value over each step. The steps, as shares of the follow-up,
# shrink towards 0, for baselines that are steep there and for a follow-up far beyond most events.
_EDGES = np.unique(
    np.concatenate(
        [np.linspace(0, 1, 101), np.geomspace(1e-4, 1, 200), np.geomspace(1e-9, 1e-4, 20)]
    )
)
_BATCH = 5000
_FEWEST_ENTRANTS = 1e-3  # as a share of the population
_TEMPLATE_SUBJECTS = 400


def _count_thresholds(request: Request, shape: Any) -> dict[int, int]:
    """Return how many thresholds the true ``shape`` block gives each marker that has any."""
    families = [FAMILIES[marker.family] for marker in request.markers]
    graded = [at for at, family in enumerate(families) if family.has_thresholds]
    if shape is None or not graded:
        return {}
    others = [len(family.shape_names(None)) for family in families]
    shaped = [at for at, size in enumerate(others) if size or at in graded]
    if isinstance(shape, (list, tuple)) and len(graded) > 1:
        nested = [part for part in map(_flatten, shape) if part]
        if len(nested) == len(shaped):
            return {at: len(nested[shaped.index(at)]) for at in graded}
    return dict.fromkeys(graded, max((len(_flatten(shape)) - sum(others)) // len(graded), 1))


def _freeze(model: GLMMJointModel, schedule: VisitPlan, n_causes: int, shape: Any) -> Specification:
    """Build the model's designs on a stand-in cohort, so that terms are ordered as a fit's are."""
    rng = np.random.default_rng(0)
    request = model._request()
    frame = schedule.frame(rng, np.arange(_TEMPLATE_SUBJECTS))
    n_thresholds = _count_thresholds(request, shape)
    for index, marker in enumerate(request.markers):
        response = marker.mean.response
        if response is None or not response.is_name:
            raise ValueError(f"To simulate, give {marker.mean.text!r} a plain name on its left.")
        frame[response.text] = rng.choice(FAMILIES[marker.family].examples, len(frame))
        if index in n_thresholds:
            frame[response.text] = np.arange(len(frame)) % (n_thresholds[index] + 1)
    ends = np.linspace(0, schedule.follow_up, _TEMPLATE_SUBJECTS + 1)[1:]
    # Events run to the end of follow-up, since the designs are frozen up to the last one.
    y = make_target(np.append(0, np.arange(_TEMPLATE_SUBJECTS - 1) % n_causes + 1), ends)
    training, schema = read_training_set(frame, y, request.schema, "keep")
    # The stand-in values know nothing of trials or limits, so those are added afterwards.
    bare = [replace(m, mean=replace(m.mean, option=None, known=())) for m in request.markers]
    specification = fit_specification(replace(request, markers=bare), training, schema, "keep")
    markers = []
    rows = np.arange(len(training.visits.time))
    for frozen, asked in zip(specification.markers, request.markers, strict=True):
        known = Known.fit(asked.mean, training.visits, rows)
        markers.append(replace(frozen, response=replace(frozen.response, known=known)))
    return replace(specification, markers=markers)


def _flatten(values: Any) -> list[float]:
    if isinstance(values, (list, tuple, np.ndarray, pd.Series)):
        return [number for part in values for number in _flatten(part)]
    return [float(values)]


def _true_values(
    specification: Specification, index: pd.MultiIndex, given: Mapping[str, Any]
) -> pd.Series:
    """Fill in the parameters that were not given."""
    for block in given:
        check_choice("block of params", block, BLOCKS)
    blocks, outcomes, terms = (index.get_level_values(level) for level in range(3))
    defaults = {
        "mean": 0.2,
        "dispersion": 0.0,
        "shape": 1.0,
        "hazard": 0.3,
        "association": 0.5,
        "covariance": 0.0,
    }
    values = blocks.map(defaults).to_numpy(dtype=float, copy=True)
    values[(blocks == "mean") & (terms == "Intercept")] = 1.0
    values[(blocks == "dispersion") & (terms == "Intercept")] = 0.5
    is_variance = (blocks == "covariance") & (outcomes == terms)
    values[is_variance] = np.where(terms[is_variance].str.endswith("Intercept"), 0.5, 0.05)
    graded = [one.name for one in specification.markers if one.response.distribution.has_thresholds]
    thresholds = {name: (blocks == "shape") & (outcomes == name) for name in graded}
    for own in thresholds.values():
        values[own] = 1.5 * np.arange(own.sum())
    for block, entry in given.items():
        if block == "covariance":
            entry = _triangle(specification, entry)
        numbers = _flatten(entry)
        own = blocks == block
        if len(numbers) != own.sum() or not np.isfinite(numbers).all():
            raise ValueError(
                f"params[{block!r}] needs {own.sum()} finite values, for "
                f"{few(outcomes[own] + ' ' + terms[own], 20)}; got {numbers}."
            )
        values[own] = numbers
    for name, own in thresholds.items():
        if (np.diff(values[own]) <= 0).any():
            raise ValueError(f"The thresholds of {name} must rise; got {values[own].tolist()}.")
    return pd.Series(values, index, name="truth")


def _triangle(specification: Specification, entry: ArrayLike) -> Array:
    matrix = np.asarray(entry, dtype=float)
    names = specification.effect_names
    matrix = np.diag(np.atleast_1d(matrix)) if matrix.ndim < 2 else matrix
    if (
        matrix.shape != (len(names),) * 2
        or not np.allclose(matrix, matrix.T)
        or np.linalg.eigvalsh(matrix).min(initial=0) < -1e-12
    ):
        raise ValueError(
            f"params['covariance'] must be the covariance matrix or variances of {few(names, 20)}."
        )
    return matrix[specification.structure.covariance.free]


@dataclass(frozen=True)
class _Simulator:
    specification: Specification
    parameters: Parameters
    schedule: VisitPlan
    baselines: Sequence[Hazard]
    effects_df: float | None

    def effects(self, rng: np.random.Generator, size: int) -> Array:
        effects = rng.standard_normal((size, len(self.parameters.root))) @ self.parameters.root
        if self.effects_df is None:
            return effects
        return effects * np.sqrt((self.effects_df - 2) / rng.chisquare(self.effects_df, (size, 1)))

    def _steps(self, visits: Visits) -> tuple[Array, Array, Array]:
        """Return the steps' edges and midpoints, and the baseline's mass in each."""
        schedule, parameters = self.schedule, self.parameters
        cuts = visits.time.reshape(len(visits.ids), -1)  # where covariates can change
        if not (schedule.irregular and schedule.visit_covariates):
            cuts = schedule.times[None]
        common = np.tile(_EDGES * schedule.follow_up, (len(cuts), 1))
        edges = np.sort(
            np.hstack([common, cuts[:, (cuts > 0).all(axis=0)].clip(max=schedule.follow_up)])
        )
        times = (edges[:, :-1] + edges[:, 1:]) / 2
        flat = times.ravel()
        rates = np.column_stack(
            [(one(flat) if callable(one) else one) * np.ones_like(flat) for one in self.baselines]
        )
        if not (rates >= 0).all():
            raise ValueError("baseline must give hazards of 0 or more.")
        reference = self.specification.reference_log_hazard(
            parameters.fixed, parameters.hazard, flat
        )
        rates = np.minimum(rates, 1e100) * safe_exp(reference)
        return edges, times, rates.reshape(*times.shape, -1) * np.diff(edges)[:, :, None]

    def batch(self, rng: np.random.Generator, ids: Array) -> tuple[pd.DataFrame, Outcomes, Array]:
        """Return the entrants' visits, the outcome on each, and their random effects."""
        specification, schedule = self.specification, self.schedule
        frame = schedule.frame(rng, ids)
        frame[specification.schema.markers] = np.nan
        visits, _ = read_visits(frame, specification.schema)
        effects, ends = self.effects(rng, len(ids)), schedule.ends(rng, len(ids))
        edges, times, masses = self._steps(visits)
        cohort = specification.cohort(visits, ends)
        step, cause, share = draw_failures(
            specification, self.parameters, cohort, effects, times, masses, rng
        )
        row = np.arange(len(ids)) % len(edges)
        time = (1 - share) * edges[row, step] + share * edges[row, step + 1]
        cause[time > ends] = 0
        time = np.where(cause > 0, time, ends)
        entry = schedule.entries(rng, len(ids))
        outcomes = Outcomes(cause, time)
        if schedule.entry is not None:
            frame["entry"] = entry[visits.subject]
        if schedule.interval_censored:
            outcomes = found_at_visits(outcomes, visits.subject, visits.time, entry, ends)
        entered = entry < time
        rows = np.flatnonzero((visits.time <= time[visits.subject]) & entered[visits.subject])
        values = {
            marker.response.expression.text: draw_marker(
                specification, index, self.parameters.fixed, effects, visits, rows, rng
            )
            for index, marker in enumerate(specification.markers)
        }
        return (
            frame.iloc[rows].assign(**values),
            outcomes.take(visits.subject[rows]),
            effects[entered],
        )

    def cohort(self, rng: np.random.Generator, size: int) -> tuple[pd.DataFrame, Array, Array]:
        """Draw from the population until this many have entered, and number them from 1."""
        batches, n_drawn, n_entered = [], 0, 0
        while n_entered < size:
            if n_drawn >= _BATCH and n_entered < _FEWEST_ENTRANTS * n_drawn:
                raise ValueError(
                    f"Only {n_entered} of {n_drawn} subjects were still followed at their entry. "
                    "Give earlier entry times, a lower hazard or a longer follow_up."
                )
            count = min(_BATCH, -(-(size - n_entered) * (n_drawn + 1) // (n_entered + 1)))
            batches.append(self.batch(rng, n_drawn + np.arange(1, count + 1)))
            n_drawn, n_entered = n_drawn + count, n_entered + len(batches[-1][2])
        frames, outcomes, effects = zip(*batches, strict=True)
        X = pd.concat(frames, ignore_index=True)
        X["id"] = pd.factorize(X["id"])[0] + 1
        kept = X["id"].to_numpy() <= size
        fields = (parts for parts in zip(*outcomes, strict=True) if parts[0] is not None)
        y = make_target(*(np.concatenate(parts)[kept] for parts in fields))
        return X[kept].copy(), y, np.vstack(effects)[:size]


def _with_smooth_baseline(
    truth: pd.Series, model: GLMMJointModel, baselines: Sequence[Hazard], causes: list[str]
) -> pd.Series:
    """Give the model a smooth baseline, and return the truth with that block if it is known."""
    if any(map(callable, baselines)):
        model.set_params(baseline="spline")
        return truth
    model.set_params(baseline="weibull")
    index = pd.MultiIndex.from_product(
        [["baseline"], causes, ["log(scale)", "log(shape)"]], names=truth.index.names
    )
    with np.errstate(divide="ignore"):
        values = np.log(np.column_stack([np.array(baselines), np.ones(len(causes))]))
    return pd.concat([truth, pd.Series(values.ravel(), index, name=truth.name)])


def make_joint_data(
    n_subjects: int = 200,
    *,
    markers: str | Sequence[str] | Mapping[str, str] = "y ~ time + x1 + x2 + (1 + time | id)",
    survival: str | Mapping[int, str | None] | None = "x1 + x2",
    families: str | Sequence[str] | Mapping[str, str] = "gaussian",
    dispersion: str | Sequence[str | None] | Mapping[str, str | None] | None = None,
    association: Any = "latent",
    params: Mapping[str, Any] | None = None,
    baseline: Hazard | Sequence[Hazard] = 0.1,
    covariates: Mapping[str, str | Sampler] | None = None,
    visit_covariates: Mapping[str, str | Sampler] | None = None,
    visits: ArrayLike = (0, 1, 2, 3, 4, 5),
    irregular: bool = False,
    censoring: float | Sampler = 0.05,
    follow_up: float = 5.1,
    entry: Sampler | None = None,
    interval_censored: bool = False,
    effects_df: float | None = None,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Simulate a cohort from a joint model.

    Parameters
    ----------
    n_subjects : int, default=200
        The size of the cohort.
    markers, survival, families, dispersion, association
        The model, as for :class:`skjoint.GLMMJointModel`, over the columns ``id``, ``time`` and
        the covariates. A dispersion such as ``"~ 1 + (1 | id)"`` gives a random variance. Give
        splines their ``knots`` and bounds, if a fit is to have the same basis.
    params : dict, optional
        True values by block of ``summary()``, each in that table's order; lists may be nested by
        marker or cause. ``"covariance"`` is a matrix, or the variances of independent effects.
        A block that is left out gets moderate values. An ordinal marker takes the levels 0, 1, ...,
        one more than its thresholds in ``"shape"``, and three by default.
    baseline : float, callable or list of these, default=0.1
        The baseline hazard, as a constant or a function of time. A list gives competing causes.
    covariates : dict, optional
        By name: ``"normal"``, ``"binary"``, ``"uniform"`` (on -1 to 1) or a function of a NumPy
        generator and a size. By default ``x1`` is normal and ``x2`` binary.
    visit_covariates : dict, optional
        The same, but drawn anew at each visit.
    visits : array-like, default=(0, 1, 2, 3, 4, 5)
        The planned visit times. Those after a subject's event or censoring do not take place.
    irregular : bool, default=False
        Draw each subject's visits after the first uniformly over the planned span.
    censoring : float or callable, default=0.05
        The rate of exponential censoring, or a function of a generator and a size giving times.
    follow_up : float, default=5.1
        The time at which everyone left is censored.
    entry : callable, optional
        A function of a generator and a size giving times of entry, which become the column
        ``entry``. Whoever fails or is censored by then is never seen, and the population is drawn
        from until `n_subjects` have entered. Their visits before entry are kept.
    interval_censored : bool, default=False
        Find each event only at the next planned visit, or at the censoring time if that comes
        first. Then `y` has a field ``left``, and the markers end at the last visit before it.
    effects_df : float, optional
        Draw the random effects from a t distribution with these degrees of freedom, above 2,
        scaled to have the given covariance.
    return_truth : bool, default=False
        Whether to return `truth` as well.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X : DataFrame
        One row per visit.
    y : structured ndarray
        One record per row of `X`.
    truth : Bunch
        ``params``, labelled as in ``summary()``; ``random_effects`` by id; and ``model``, an
        unfitted estimator of the true form. With `entry` its truncation is ``"population"``. With
        `entry` or `interval_censored` its baseline is Weibull if the true one is constant, and
        otherwise a spline, whose coefficients are not in ``params``.

    Examples
    --------
    >>> X, y, truth = make_joint_data(300, families="poisson", return_truth=True, random_state=0)
    >>> table = truth.model.fit(X, y).summary()
    >>> bool(((table["estimate"] - truth.params).abs() < 4 * table["se"]).all())
    True
    """
    check_number("n_subjects", n_subjects, 1, whole=True)
    if effects_df is not None:
        check_number("effects_df", effects_df, 2.001)
    covariates = {"x1": "normal", "x2": "binary"} if covariates is None else covariates
    schedule = VisitPlan(
        np.asarray(visits, dtype=float),
        irregular,
        covariates,
        visit_covariates or {},
        censoring,
        follow_up,
        entry,
        interval_censored,
    )
    baselines = list(baseline) if isinstance(baseline, (Sequence, np.ndarray)) else [baseline]
    model = GLMMJointModel(
        markers, survival, families=families, dispersion=dispersion, association=association
    )
    specification = _freeze(model, schedule, len(baselines), (params or {}).get("shape"))
    labels = Labels(specification)
    truth = _true_values(specification, labels.index, params or {})
    parameters = Parameters.from_vector(
        specification.structure, labels.to_engine(truth.to_numpy()), np.zeros(0)
    )
    simulator = _Simulator(specification, parameters, schedule, baselines, effects_df)

    X, y, effects = simulator.cohort(np.random.default_rng(draw_seed(random_state)), n_subjects)
    if not return_truth:
        return X, y
    if entry is not None:
        model.set_params(entry_col="entry", truncation="population")
    if entry is not None or interval_censored:
        truth = _with_smooth_baseline(truth, model, baselines, specification.cause_names)
    ids = pd.Index(np.arange(1, n_subjects + 1), name="id")
    by_id = pd.DataFrame(effects @ specification.effect_scaling.T, ids, specification.effect_names)
    return X, y, Bunch(params=truth, random_effects=by_id, model=model)
