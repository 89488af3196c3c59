"""What the three estimators share: fitting, and scikit-learn's conventions."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn import get_config

from skjoint._data.alarms.rows import warn_of_outcomes_without_visits
from skjoint._data.frames import as_pandas
from skjoint._design.arguments import Request, make_request
from skjoint._design.clusters import check_clusters, warn_of_terms_in_clusters, with_clusters
from skjoint._design.data_review import review_training_set
from skjoint._design.freezing import fit_specification
from skjoint._design.training import read_training_set
from skjoint._estimators.diagnosing import DiagnosticsMixin
from skjoint._estimators.forecasting import BandsMixin
from skjoint._estimators.inference import InferenceMixin
from skjoint._estimators.reporting import report_html, report_text
from skjoint._fitting.driver import Controls, fit_model
from skjoint._fitting.methods import Laplace, resolve_method
from skjoint._fitting.mixed_models import fit_alone
from skjoint._fitting.penalties import warn_of_idle_penalty
from skjoint._fitting.prepared import Prepared
from skjoint._messages import check_choice, check_number, suggest
from skjoint._model.baselines import resolve_baseline
from skjoint._parallel import one_blas_thread
from skjoint._prediction.times import check_horizon
from skjoint._prediction.weightless import with_weightless


class JointModel(BandsMixin, DiagnosticsMixin, InferenceMixin):
    """A joint model. Subclasses choose the defaults and name the marker arguments."""

    markers: Any
    survival: Any
    association: Any
    time_col: str
    id_col: str | None
    strata: Any
    cause_names: Any
    method: Any
    covariance: str
    se: str | None
    after_event: str
    max_iter: int
    tol: float
    warm_start: bool
    n_jobs: int | None
    verbose: int
    # With defaults, for a subclass whose constructor was written before they existed.
    baseline: Any = "cox"
    entry_col: str | None = None
    truncation: str = "entrants"
    recurrent: str | None = None
    state_col: str | None = None
    penalty: Any = None
    cluster_col: str | None = None

    def _marker_arguments(self) -> dict[str, Any]:
        """Return the ``families`` and ``dispersion`` that ``make_request`` takes."""
        return {"families": "gaussian", "dispersion": ("dispersion", None)}

    @abstractmethod
    def __init__(self) -> None: ...

    def _keep_arguments(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments under their own names, as scikit-learn asks."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _request(self) -> Request:
        shared = "markers association survival strata cause_names covariance id_col time_col"
        follow_up = "baseline entry_col truncation recurrent state_col penalty"
        arguments = {name: getattr(self, name) for name in f"{shared} {follow_up}".split()}
        return make_request(**arguments, **self._marker_arguments())

    def _id_column(self) -> str:
        return self._request().schema.id_col

    def _controls(self) -> Controls:
        check_choice("se", self.se, ("observed", "robust", "empirical", None))
        check_choice("after_event", self.after_event, ("raise", "drop", "keep"))
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 1e-10)
        if self.n_jobs is not None:
            check_number("n_jobs", self.n_jobs or None, -1024, 1024, whole=True)
        if self.landmark is not None:
            check_number("landmark", self.landmark, -1e300, 1e300)
        if self.horizon is not None:
            check_horizon(self.horizon, -np.inf if self.landmark is None else self.landmark)
        method = resolve_method(self.method)
        verbose = bool(self.verbose)
        if self.recurrent is not None and isinstance(method, Laplace):
            raise ValueError(
                "method='laplace' cannot fit recurrent=: only a few events measure each frailty, "
                "so its posterior is far from normal, and its estimated variance collapses or "
                "explodes. Use method='auto'."
            )
        return Controls(
            method, self.se, self.max_iter, self.tol, self.n_jobs, self.random_state, verbose
        )

    @one_blas_thread()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        X : data frame
            One row per visit, in any order, with NaN where a marker was not measured; or the
            nested form from :func:`skjoint.model_selection.nest_visits`. Visits may precede time 0.
            Numbers stored as text are read as numbers, and times that differ only by rounding
            noise as one time.
        y : structured array or data frame
            Event, then time, as from :func:`skjoint.make_target`: one record per row of `X`, one
            per subject in order of first appearance, or a two-column frame indexed by id. Only the
            last is safe behind a Pipeline step that sorts rows, as is a Series by id for weights.
        sample_weight : array-like, optional
            One per row, one per subject, or a Series by id. It multiplies the subject's log
            likelihood. ``se="observed"`` reads weights as frequencies, and ``se="robust"`` as
            sampling weights. A whole weight is that many copies of the subject, also for knots and
            ``scale()``. A subject of weight 0 is left out, but keeps a row in ``random_effects_``.

        Returns
        -------
        self
            The fitted estimator. If the fit fails, the estimator stays as it was.
        """
        request = self._request()
        controls = replace(self._controls(), penalty=request.penalty)
        frame = as_pandas(X)
        everyone, schema = read_training_set(
            frame, y, request.schema, self.after_event, sample_weight
        )
        warn_of_outcomes_without_visits(y, frame.index, everyone.visits.ids, schema.id_col)
        everyone = with_clusters(everyone, frame, schema, self.cluster_col)
        training = everyone.counted()
        check_clusters(training, self.cluster_col, self.se)
        specification = fit_specification(request, training, schema, self.after_event, fit_alone)
        review_training_set(frame, training, specification)
        warn_of_idle_penalty(request, specification)
        warn_of_terms_in_clusters(specification, self.cluster_col, self.se)
        data = Prepared.of(specification, training)
        has_weightless = training is not everyone
        # These are sorted copies of X, whose memory the fit can use.
        del training
        if not has_weightless:
            del everyone
        previous = self._fit if self.warm_start and self.__sklearn_is_fitted__() else None
        fit = fit_model(specification, data, controls, previous)
        if has_weightless:
            fit = with_weightless(fit, everyone)
        names = np.array([str(name) for name in frame.columns], dtype=object)
        # One update, so that an interruption cannot leave half of a fit.
        self.__dict__.update(_fit=fit, feature_names_in_=names, n_features_in_=len(names))
        return self

    def set_params(self, **params: Any) -> Self:
        """Set arguments, including an options object's, as in ``method__n_nodes=9``.

        Parameters
        ----------
        **params : dict
            The arguments by name.

        Returns
        -------
        self
            The estimator.
        """
        valid = self._get_param_names()
        for name in params:
            if name.partition("__")[0] not in valid:
                raise ValueError(
                    f"Invalid parameter {name!r} for {type(self).__name__}. {suggest(name, valid)}"
                )
        method = params.get("method", self.method)
        if isinstance(method, str) and any(name.startswith("method__") for name in params):
            params["method"] = resolve_method(method)
        baseline = params.get("baseline", self.baseline)
        if isinstance(baseline, str) and any(name.startswith("baseline__") for name in params):
            params["baseline"] = resolve_baseline(baseline) or baseline
        return super().set_params(**params)

    def __str__(self) -> str:
        """Give the report, while ``repr`` stays scikit-learn's."""
        return report_text(self) if self.__sklearn_is_fitted__() else repr(self)

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if self.__sklearn_is_fitted__() and get_config()["display"] == "diagram":
            return partial(report_html, self)
        # Under display="text" this raises AttributeError, which tells a notebook to use text.
        return super()._repr_html_

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**options)
        if get_config()["display"] != "diagram":
            return {"text/plain": str(self)}
        return {"text/plain": str(self), "text/html": report_html(self)}
