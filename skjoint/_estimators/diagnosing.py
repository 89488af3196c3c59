"""The estimators' residuals and simulations, for checking a fit against data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skjoint._design.clusters import copy_clusters
from skjoint._design.markers import Marker, measured_rows
from skjoint._design.training import TrainingSet, read_training_set
from skjoint._estimators.predicting import JointPredictor
from skjoint._fitting.methods import draw_seed
from skjoint._messages import warn
from skjoint._model.cohort import MarkerData
from skjoint._model.structure import MarkerStructure
from skjoint._prediction.residuals import (
    draw_effects,
    marker_columns,
    normal_scores,
    posterior_summaries,
)
from skjoint._simulation.replicas import draw_replica
from skjoint._typing import Array


class DiagnosticsMixin(JointPredictor):
    """Checks that use both the visits and the outcomes."""

    def _observed(self, X: Any, y: Any, sample_weight: Any = None) -> TrainingSet:
        specification = self._fitted.specification
        training, _ = read_training_set(
            X, y, specification.schema, specification.after_event, sample_weight
        )
        if training.outcomes.event.max() > len(specification.cause_names):
            raise ValueError(f"y has cause {training.outcomes.event.max()}, which fit did not see.")
        if training.outcomes.has_intervals and specification.smooth is None:
            raise ValueError(
                "y has interval-censored events, which a model with the Cox baseline cannot weigh. "
                "Fit it with baseline='weibull', 'piecewise' or 'spline'."
            )
        return training

    def _by_measurement(
        self,
        training: TrainingSet,
        columns: Callable[[Marker, MarkerStructure, MarkerData], dict[str, Array]],
    ) -> pd.DataFrame:
        """Gather every marker's columns, with subjects in order of first appearance."""
        specification, visits = self._fitted.specification, training.visits
        specification.require_markers()
        frames, positions = [], []
        for marker, place, data in zip(
            specification.markers,
            specification.structure.markers,
            training.cohort(specification).markers,
            strict=True,
        ):
            rows = measured_rows(marker.response.expression, visits, training.limits)
            labels = (
                self._by_id(visits.ids[data.subject]),
                pd.Index([marker.name] * len(rows), name="marker"),
                pd.Index(visits.time[rows], name="time"),
            )
            index = pd.MultiIndex.from_arrays(labels)
            frames.append(pd.DataFrame(columns(marker, place, data), index))
            positions.append(training.order[data.subject])
        return pd.concat(frames).iloc[np.argsort(np.concatenate(positions), kind="stable")]

    def marker_residuals(self, X: Any, y: Any, *, flag_censored: bool = False) -> pd.DataFrame:
        """Return fitted values and residuals for every measurement.

        Parameters
        ----------
        X, y
            As in :meth:`fit`.
        flag_censored : bool, default=False
            Add a column ``censored``: -1 at a lower detection limit, 1 at an upper one, else 0.

        Returns
        -------
        DataFrame
            Indexed by id, ``marker`` and ``time``. Beside ``observed`` stand ``fitted``,
            ``residual`` and ``pearson``, at the subject's posterior mean effects, and the same
            three with the prefix ``population_``, from the mean and variance over all subjects.
            Population residuals drift with time when a marker predicts dropout, even if the model
            is right; compare them with those of :meth:`simulate`. An ordinal level counts as its
            own number or, if the levels are text, as its position from 0. A censored value counts
            as its limit, and is compared with a measurement censored in the same way.

            Student's t with 2 or fewer degrees of freedom has no variance, so its scale stands in
            for the standard deviation, with a warning. With 1 or fewer, its median stands in for
            the mean.
        """
        table = self._marker_residuals(X, y)
        for marker, has_variance in zip(
            self._fitted.specification.markers, self._have_variance(), strict=True
        ):
            if not has_variance:
                warn(
                    f"{marker.name} has 2 or fewer degrees of freedom, and so no variance. Its "
                    "Pearson residuals are divided by its scale instead, and can be very large. "
                    "Use quantile_residuals to check its distribution."
                )
        return table if flag_censored else table.drop(columns="censored")

    def _have_variance(self) -> list[bool]:
        fixed = self._fitted.parameters.fixed
        places = self._fitted.specification.structure.markers
        return [place.family.has_variance(fixed[place.shape]) for place in places]

    def _marker_residuals(self, X: Any, y: Any) -> pd.DataFrame:
        fit = self._fitted
        training = self._observed(X, y)
        effects, _ = posterior_summaries(fit, training)

        def columns(marker: Marker, place: MarkerStructure, data: MarkerData) -> dict[str, Array]:
            own = marker_columns(place, data, fit.parameters, effects, marker.response.levels)
            return own | {"censored": place.family.censoring(data.y, data.given)}

        return self._by_measurement(training, columns)

    def _residual_generator(self, random_state: Any) -> np.random.Generator:
        seeds = random_state, self.random_state, 0
        # A stream of its own, lest it repeat the numbers that simulated the data.
        return np.random.default_rng([draw_seed(next(s for s in seeds if s is not None)), 1])

    def quantile_residuals(self, X: Any, y: Any, *, random_state: Any = None) -> pd.Series:
        """Return a randomised quantile residual for every measurement.

        They are independent and standard normal if the model is right, whatever the family. Each is
        the normal quantile of the measurement's place in its own distribution, given one draw of
        the subject's random effects from their posterior. A count, a level or a censored value
        covers a range of places, from which one is drawn.

        Parameters
        ----------
        X, y
            As in :meth:`fit`.
        random_state : int, RandomState or Generator, optional
            By default the estimator's, or else a fixed seed.

        Returns
        -------
        Series
            Indexed as :meth:`marker_residuals`. Values beyond 8.2 either way are cut there.
        """
        fit = self._fitted
        training = self._observed(X, y)
        rng = self._residual_generator(random_state)
        effects = draw_effects(fit, training, rng)

        def columns(marker: Marker, place: MarkerStructure, data: MarkerData) -> dict[str, Array]:
            return {"quantile": normal_scores(place, data, fit.parameters.fixed, effects, rng)}

        return self._by_measurement(training, columns)["quantile"]

    def event_residuals(self, X: Any, y: Any) -> pd.DataFrame:
        """Return Cox-Snell and martingale residuals for each subject and cause.

        Parameters
        ----------
        X, y
            As in :meth:`fit`.

        Returns
        -------
        DataFrame
            Indexed by id and ``cause``. ``cox_snell`` is the posterior mean of the subject's
            cumulative hazard from entry to its ``time``, or to the unseen time of an
            interval-censored event. ``martingale`` is ``event`` (whether it had this cause) less
            that. An exact fit's own martingale residuals, times any weights, sum to zero by cause;
            under ``truncation="population"`` they do so only on average. With recurrent events or
            states, ``cause`` runs over :attr:`processes_`, and ``event`` is a count.

        Notes
        -----
        A posterior mean varies less than a unit exponential, even if the model is right. So
        ``plot_residuals`` draws the Cox-Snell residuals at one posterior draw instead.
        """
        training = self._observed(X, y)
        processes = self._fitted.specification.processes
        hazards = training.restore(posterior_summaries(self._fitted, training)[1]).ravel()
        events, names = training.cohort(self._fitted.specification).events, processes.names
        counts = np.zeros((len(training.order), len(names)), bool if processes.is_plain else int)
        np.add.at(counts, (events.subject, events.process), True)
        failed, time = training.restore(counts).ravel(), training.restore(training.outcomes.time)
        index = pd.MultiIndex.from_product(
            [self._by_id(training.restore(training.visits.ids)), pd.Index(names, name="cause")]
        )
        columns = {"event": failed, "time": np.repeat(time, len(names)), "cox_snell": hazards}
        return pd.DataFrame(columns | {"martingale": failed - hazards}, index)

    def simulate(self, X: Any, y: Any, *, random_state: Any = None) -> tuple[pd.DataFrame, Array]:
        """Draw new random effects, measurements and events for these subjects, at the estimates.

        Covariates, entry, visit times and censoring are kept. A subject who now outlives its real
        event takes its censoring time and later visits from someone who was followed for longer.
        Everyone is event-free at entry. Where `y` has intervals, events are found between visits.

        A later visit has the trials, limits and exposure of the subject's last measurement. With
        time as a factor, it falls on a time that ``fit`` saw. Rows that only record a real move or
        recurrence give way to those of the new ones.

        Parameters
        ----------
        X, y
            As in :meth:`fit`.
        random_state : int, RandomState or Generator, optional
            The seed.

        Returns
        -------
        X_new : DataFrame
            The model's columns, one row per visit. A continuous marker's transformation is undone
            if it can be. Otherwise, as for a negative draw of a square root, the column is named
            by the marker's expression.
        y_new : structured ndarray
            One record per row.
        """
        rng = np.random.default_rng(draw_seed(random_state))
        replica = draw_replica(self._fitted, self._observed(X, y), rng)
        frame = copy_clusters(X, replica.frame, self._fitted.specification.schema, self.cluster_col)
        return frame, replica.row_outcomes.to_target()
