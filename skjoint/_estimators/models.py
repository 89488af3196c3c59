"""The three doors to the one model."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from skjoint._design.arguments import RANDOM_INTERCEPT
from skjoint._estimators.base import JointModel
from skjoint._fitting.methods import Method
from skjoint._model.baselines.smooth import SmoothForm

Model = TypeVar("Model", bound=type[JointModel])

_FORMULAS = """markers : str, list or dict
        A formula for each marker, or ``[]`` for a model of the events alone. An example is
        ``"log(bili) ~ time + (1 + time | id)"``. The keys
        of a dict name the markers in tables and plots. Any argument that takes a list with an entry
        for each marker also takes a dict by name. A limit given on just one row of every subject
        holds for all its rows. Splines take R's options, and continue past their boundary knots.
        Unlike in lme4, labels beside an intercept are coded as contrasts under ``||``.
    survival : str, dict or None, default=None
        The hazard's covariates, such as ``"age + drug"``, or a dict by cause or process. A
        covariate that changes within a subject holds from just after each visit to the next, and
        its first value also before the first visit."""

_SHARED = """association : str, tuple, list, dict or None, default="{association}"
        How the markers enter the log hazard: ``"latent"`` (a subject's deviation from the mean
        curve), ``"shared"`` (each random effect), ``"value"``, ``"slope"``, ``"area"``,
        ``"average"`` or None. A formula combines several, with options and interactions, as in
        ``"value(lag=1) + average(half_life=2) + slope:drug"``. A list gives one entry per marker.
        A dict is by marker if any key names one. Otherwise it is by cause or process, as in
        ``{{"death": "value + slope", "well -> ill": None}}``, and each entry takes any of the
        other forms. A cause's name or code stands for that cause from every state. Offsets and
        limits enter no association. A slope is taken from the left, and areas and averages start at
        time 0. A lagged term uses the covariates of that earlier time, but a current multiplier.
        The last four may stand inside ``I(value^2)``, ``exp()``, ``expit()`` or ``ns()``, which
        then act on the mean's predictor alone. A spline's default knots come from the fitted values
        of the marker's own mixed model at its visits. See :func:`hazard_ratio_curve`.
    penalty : float, "auto" or dict, optional
        A number p maximises log L - (p / 2) sum of (s a)^2 over the association coefficients a,
        which is a prior SD of 1 / sqrt(p) on a log hazard ratio per SD. The spread s of a term
        between subjects comes from its marker's own mixed model, over the event times. A modifier
        is centred first, a frailty has s = 1, and a nonlinear association counts by the variance of
        its whole curve. ``"auto"`` chooses p, from 0.04 to 1,000, by approximate marginal
        likelihood. ``{{"association": p, "hazard": q}}`` shrinks the hazard's covariates too.
    baseline : {{"cox", "weibull", "piecewise", "spline"}} or options object, default="cox"
        The hazard of each cause and stratum. All but the first are *smooth*: they have parameters,
        and extrapolate. The Weibull hazard is scale x shape x t^(shape - 1). See also
        :class:`PiecewiseBaseline` and :class:`SplineBaseline`.
    entry_col : str, optional
        The column of each subject's time of entry. It is at risk only after that, though its visits
        may come earlier.
    truncation : {{"entrants", "population"}}, default="entrants"
        Whether the random effects are normal among those who entered, or among everyone at time
        0. The latter needs a smooth baseline, and holds covariates at their first values back to 0.
        Survival from a landmark before entry falls at once under the latter, and else from entry.
    recurrent : str, optional
        A column that is 1 on a row at whose time a recurrent event happened. That process has its
        own hazard, and shares a normal frailty with the terminal causes.
    state_col : str, optional
        A column whose value holds from its row's time on. Each move between its states, and each
        cause from each state, is a process with its own hazard, named as ``"well -> ill"``. The
        first state also holds before the first row. With this or `recurrent`, `y` may censor
        everyone.
    cluster_col : str, optional
        A column that is constant within a subject, such as its centre or family. ``se="robust"``
        adds up a cluster's scores first, with no small-sample factor, and :func:`bootstrap` draws
        whole clusters. The estimates stay as they are, and predictions do not need the column.
    time_col : str, default="time"
        The column of visit times, on the clock of the event times.
    id_col : str, optional
        The column that names the subject; by default the one in ``(terms | id)``.
    strata : str or list of str, optional
        Columns whose combinations each have their own baselines. A subject may change strata.
    cause_names : list of str or dict, optional
        Names for causes 1, 2, ..., used in tables and plots and accepted wherever a cause is.
    landmark : float, optional
        The default time of prediction and scoring.
    horizon : float, optional
        The default end of the window of ``predict`` and ``score``. With it, ``predict`` returns a
        probability.
    method : {{"auto", "laplace", "mcem"}} or options object, default="auto"
        The exact fit, or a published algorithm. See :class:`AdaptiveQuadrature`,
        :class:`Laplace` and :class:`MonteCarloEM`.
    covariance : {{"full", "block"}}, default="full"
        With ``"block"``, the random effects of different markers are independent.
    se : {{"observed", "robust", "empirical", None}}, default="observed"
        Standard errors from the curvature of the profile likelihood, or from a sandwich that also
        holds when the model is wrong. ``"empirical"`` reproduces the papers' tables, but is too
        small for the markers' coefficients when dropout is informative.
    after_event : {{"raise", "drop", "keep"}}, default="raise"
        What to do with measurements taken after the event or censoring time.
    max_iter : int, default=500
        The most iterations to run.
    tol : float, default=1e-3
        Stop when the score is within this many standard errors of zero; ten times as many where
        the integral is sampled. A score that stays put within three times that is accepted.
    warm_start : bool, default=False
        Start from the last fit, if it has the same terms.
    n_jobs : int, optional
        Threads for one fit. They do not change the result.
    random_state : int, RandomState or Generator, optional
        Seeds ``method="mcem"`` and the bands of predictions. The other methods are deterministic.
    verbose : int, default=0
        Whether to show progress."""


def _documented(association: str) -> Any:
    """Fill the arguments that the estimators share into a docstring."""

    def fill(model: Model) -> Model:
        shared = _SHARED.format(association=association)
        model.__doc__ = (
            (model.__doc__ or "").replace("{formulas}", _FORMULAS).replace("{shared}", shared)
        )
        return model

    return fill


@_documented("latent")
class MultivariateJointModel(JointModel):
    """Joint model of Gaussian markers and the time to one or several competing events.

    This is the model of Hickey et al. (2018). Each marker follows a linear mixed model on its own
    schedule, and each cause a Cox model with an unspecified baseline.

    Parameters
    ----------
    {formulas}
    {shared}

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 + time | id)", "age + drug")
    >>> model.fit(X, y).params_["association"].round(2).tolist()
    [1.34]
    """

    def __init__(
        self,
        markers: str | Sequence[str] | Mapping[str, str] | None = None,
        survival: str | Mapping[Any, str | None] | None = None,
        *,
        association: Any = "latent",
        baseline: str | SmoothForm = "cox",
        entry_col: str | None = None,
        truncation: str = "entrants",
        recurrent: str | None = None,
        state_col: str | None = None,
        penalty: float | str | Mapping[str, float | str] | None = None,
        cluster_col: str | None = None,
        time_col: str = "time",
        id_col: str | None = None,
        strata: str | Sequence[str] | None = None,
        cause_names: Sequence[str] | Mapping[int, str] | None = None,
        landmark: float | None = None,
        horizon: float | None = None,
        method: str | Method = "auto",
        covariance: str = "full",
        se: str | None = "observed",
        after_event: str = "raise",
        max_iter: int = 500,
        tol: float = 1e-3,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._keep_arguments(locals())


@_documented("latent")
class GLMMJointModel(JointModel):
    """Joint model whose markers may be continuous, proportions, binary, ordinal or counts.

    This is the model of Murray and Philipson (2023), fitted exactly by default.

    Parameters
    ----------
    {formulas}
    families : str, list or dict, default="gaussian"
        For each marker: ``"gaussian"`` or ``"student"``; with a logit link ``"binomial"``,
        ``"betabinomial"``, ``"beta"`` or ``"ordinal"``; or with a log link ``"gamma"``,
        ``"poisson"``, ``"negbin"``, ``"genpois"``, ``"zip"`` or ``"zinb"``. A marker that a dict
        omits is Gaussian. Of two binomial labels the second in order is 1, unless the first is a
        word such as ``yes``. With extra zeros, the formula and the associations concern the other
        counts, while forecasts give the overall mean.
    dispersion : str, list or dict, optional
        For each marker a formula such as ``"~ time + (1 | id)"``, or None for a constant. It
        models the log variance (gaussian), log squared scale (student), log precision (beta,
        betabinomial), log shape (gamma), log size (negbin), the dispersion itself (genpois) or the
        logit probability of an extra zero (zip, zinb).
    {shared}

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = GLMMJointModel("hepato ~ time + (1 | id)", "age", families="binomial")
    >>> model.fit(X, y).converged_
    True
    """

    families: Any
    dispersion: Any

    def __init__(
        self,
        markers: str | Sequence[str] | Mapping[str, str] | None = None,
        survival: str | Mapping[Any, str | None] | None = None,
        *,
        families: str | Sequence[str] | Mapping[str, str] = "gaussian",
        dispersion: str | Sequence[str | None] | Mapping[str, str | None] | None = None,
        association: Any = "latent",
        baseline: str | SmoothForm = "cox",
        entry_col: str | None = None,
        truncation: str = "entrants",
        recurrent: str | None = None,
        state_col: str | None = None,
        penalty: float | str | Mapping[str, float | str] | None = None,
        cluster_col: str | None = None,
        time_col: str = "time",
        id_col: str | None = None,
        strata: str | Sequence[str] | None = None,
        cause_names: Sequence[str] | Mapping[int, str] | None = None,
        landmark: float | None = None,
        horizon: float | None = None,
        method: str | Method = "auto",
        covariance: str = "full",
        se: str | None = "observed",
        after_event: str = "raise",
        max_iter: int = 500,
        tol: float = 1e-3,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._keep_arguments(locals())

    def _marker_arguments(self) -> dict[str, Any]:
        return {"families": self.families, "dispersion": ("dispersion", self.dispersion)}


@_documented("shared")
class HeterogeneousVarianceJointModel(JointModel):
    """Joint model in which a marker's within-subject variability differs between subjects.

    This is the location-scale model of Li et al., from the R package JMH. Both the level of a
    Gaussian marker and its variability may predict the events.

    Parameters
    ----------
    {formulas}
    variance : str, list or dict, optional
        For each marker a formula for the log variance, or None for a constant. The default is
        ``"~ 1 + (1 | id)"``, with the id column of the markers. The paper's Model 2 is ``"~ 1"``.
    {shared}

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> model = HeterogeneousVarianceJointModel("albumin ~ time + (1 | id)", "age")
    >>> list(model.fit(X, y).random_effects_)
    ['albumin: Intercept', 'albumin dispersion: Intercept']
    """

    variance: Any

    def __init__(
        self,
        markers: str | Sequence[str] | Mapping[str, str] | None = None,
        survival: str | Mapping[Any, str | None] | None = None,
        *,
        variance: str | Sequence[str | None] | Mapping[str, str | None] | None = RANDOM_INTERCEPT,
        association: Any = "shared",
        baseline: str | SmoothForm = "cox",
        entry_col: str | None = None,
        truncation: str = "entrants",
        recurrent: str | None = None,
        state_col: str | None = None,
        penalty: float | str | Mapping[str, float | str] | None = None,
        cluster_col: str | None = None,
        time_col: str = "time",
        id_col: str | None = None,
        strata: str | Sequence[str] | None = None,
        cause_names: Sequence[str] | Mapping[int, str] | None = None,
        landmark: float | None = None,
        horizon: float | None = None,
        method: str | Method = "auto",
        covariance: str = "full",
        se: str | None = "observed",
        after_event: str = "raise",
        max_iter: int = 500,
        tol: float = 1e-3,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._keep_arguments(locals())

    def _marker_arguments(self) -> dict[str, Any]:
        return {"families": "gaussian", "dispersion": ("variance", self.variance)}
