"""A fitted model's estimates, as labelled frames in the user's units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from skjoint._design.labels import ordered_index
from skjoint._estimators.predicting import JointPredictor
from skjoint._fitting.association_effects import (
    association_contrasts,
    associations_per_deviation,
    modifier_grid,
)
from skjoint._fitting.baselines import cumulative_baseline, is_representable, log_smooth_hazard
from skjoint._fitting.nonlinear_curves import warn_of_partial_ratios
from skjoint._fitting.ratio_units import hazard_terms, read_units
from skjoint._fitting.result import FittedSubjects
from skjoint._messages import DataWarning, check_choice, check_number, few, warn
from skjoint._prediction.times import read_times
from skjoint._typing import Array

_LARGEST_LOG_RATIO = 100
_HAZARD_TIMES = 100


def check_level(level: float) -> None:
    check_number("level", level, 0.001, 0.999999)


def wald_table(index: pd.Index, estimate: Array, se: Array, level: float) -> pd.DataFrame:
    """Return estimates with their normal tests and intervals."""
    check_level(level)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / se
    margin = special.ndtri((1 + level) / 2) * se
    columns = {"estimate": estimate, "se": se, "z": z, "p": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame({**columns, "lower": estimate - margin, "upper": estimate + margin}, index)


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a ``wald_table`` of log hazard ratios into the ratios, with their p-values."""
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    return ratios.rename(columns={"estimate": "hazard_ratio"}).assign(p=table["p"])


def wald_statistic(estimates: Array, covariance: Array) -> tuple[float, int, float]:
    """Test that independent contrasts are all zero: the statistic, its df and its p-value."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    if not (np.isfinite(covariance).all() and scales.all()):
        return np.nan, len(estimates), np.nan
    z, correlation = estimates / scales, covariance / np.outer(scales, scales)
    statistic = float(z @ np.linalg.pinv(correlation, 1e-13, hermitian=True) @ z)
    return statistic, len(z), float(special.chdtrc(len(z), statistic))


class InferenceMixin(JointPredictor):
    """Fitted attributes and tables."""

    penalty: Any

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return every estimate with its standard error, Wald test and interval.

        Parameters
        ----------
        level : float, default=0.95
            Coverage of the intervals.

        Returns
        -------
        DataFrame
            Indexed by ``block``, ``outcome`` and ``term``, with columns ``estimate``, ``se``,
            ``z``, ``p``, ``lower`` and ``upper``. The blocks are ``mean``, ``dispersion`` (on its
            predictor's scale), ``shape`` (a family's own parameters), ``hazard``, ``association``,
            ``covariance`` (the random effects' lower triangle, row by row) and, if it is smooth,
            ``baseline``.
        """
        params = self.params_
        se = np.sqrt(np.diag(self.params_covariance_))
        return wald_table(params.index, params.to_numpy(), se, level)

    def hazard_ratios(
        self,
        level: float = 0.95,
        *,
        per: str | Mapping[str, str | float] = "unit",
        time: float | None = None,
    ) -> pd.DataFrame:
        """Return hazard ratios with their intervals.

        Parameters
        ----------
        level : float, default=0.95
            Coverage of the intervals.
        per : {"unit", "sd", "doubling"} or dict, default="unit"
            With ``"sd"``, return the association terms only, each for a rise of one standard
            deviation in its random part. The interval allows for that being estimated too. With
            ``"doubling"``, every term that is a logarithm, to any base, is for a doubling of its
            column, or of the mean under a log link. A dict gives some terms one of these words or
            a number, as in ``{"age": 10, "log(bili)": "doubling"}``, and leaves the rest per unit.
            A marker's name stands for its associations that are in its own units, so not for a
            slope or an area. A covariate's ``"sd"`` is that of the training subjects, with weights.
        time : float, optional
            When to take a standard deviation that changes with time, as under a random slope. By
            default the median visit time.

        Returns
        -------
        DataFrame
            Indexed as :meth:`summary`, with columns ``hazard_ratio``, ``lower``, ``upper``, ``p``
            (for the coefficient) and ``per``, the rise that the ratio is for. With a dict or
            ``"doubling"``, the column ``unit`` gives that rise in words.
        """
        if not isinstance(per, Mapping):
            check_choice("per", per, ("unit", "sd", "doubling"))
        table = self.summary(level)
        blocks = ["association"] if per == "sd" else ["hazard", "association"]
        table = table[table.index.isin(blocks, level="block")].assign(per=1.0)
        if per == "sd":
            estimate, se, deviation = self._per_deviation(time)
            table = wald_table(table.index, estimate, se, level).assign(p=table["p"], per=deviation)
        elif per != "unit":
            table = self._in_units(table, per, time, level)
        warn_of_partial_ratios(self._fitted)
        extreme = table.index[table["estimate"].abs() > _LARGEST_LOG_RATIO].unique("term")
        if len(extreme):
            warn(
                f"One unit of {few(extreme)} is far beyond the data, so its hazard ratio is "
                "extreme or overflows. Use per='sd', or larger units of time."
            )
        return as_ratios(table).assign(**table.filter(["per", "unit"]))

    def _per_deviation(self, time: float | None) -> tuple[Array, Array, Array]:
        time = self._fitted.median_visit_time if time is None else time
        check_number("time", time, 0)
        return associations_per_deviation(self._fitted, time)

    def _in_units(
        self, table: pd.DataFrame, per: str | Mapping[str, Any], time: float | None, level: float
    ) -> pd.DataFrame:
        """Rescale the summary's rows for the hazard to the units that were asked for."""
        terms = hazard_terms(self._fitted)
        n_covariates = table.index.isin(["hazard"], level="block").sum()
        rows = []
        for at, (term, unit) in enumerate(zip(terms, read_units(per, terms), strict=True)):
            if unit == "sd" and at >= n_covariates:
                estimate, se, rise = (part[at - n_covariates] for part in self._per_deviation(time))
            else:
                rise = {"unit": 1, "sd": term.deviation, "doubling": term.doubling}.get(unit, unit)
                if rise is None:
                    raise ValueError(
                        f"The fit holds no standard deviation of {term.name!r}: it changes during "
                        "follow-up, or the model was stored without it. Give its rise as a number."
                    )
                estimate, se = rise * table["estimate"].iloc[at], abs(rise) * table["se"].iloc[at]
            words = f"SD ({rise:.3g})" if unit == "sd" else unit
            rows.append(
                (estimate, se, float(rise), words if isinstance(unit, str) else f"{rise:g}")
            )
        estimates, se, rises, units = (
            map(np.array, zip(*rows, strict=True)) if rows else np.zeros((4, 0))
        )
        scaled = wald_table(table.index, estimates, se, level)
        return scaled.assign(p=table["p"], per=rises, unit=units)

    def association_hazard_ratios(
        self, at: Mapping[str, Any] | None = None, level: float = 0.95, *, rise: float = 1.0
    ) -> pd.DataFrame:
        """Return each association's hazard ratio over time, or by a covariate's level.

        Under ``"value + value:drug + value:time"`` it is exp(rise (a + b drug + c time)). The
        interval is pointwise, and allows for the covariances of the coefficients.

        Parameters
        ----------
        at : dict, optional
            Values for the columns that multiply associations, as in ``{"time": [1, 5]}``. By
            default a column takes each of its labels or of up to five values, or else its
            quartiles, and time takes 50 values from the first event to the last.
        level : float, default=0.95
            Coverage of the intervals.
        rise : float, default=1.0
            The rise in the association's quantity, such as the marker's value, that a ratio is for.

        Returns
        -------
        DataFrame
            Indexed by ``outcome``, ``term`` and every combination of those columns' values, with
            columns ``hazard_ratio``, ``lower``, ``upper``, ``p`` and ``se`` (of the log ratio).
        """
        specification = self._fitted.specification
        check_number("rise", rise, -np.inf)
        if rise == 0 or np.isinf(rise):
            raise ValueError(f"rise must be finite and not 0; got {rise!r}.")
        if not isinstance(at, Mapping | None):
            raise ValueError(f"at must be a dict from a column to its values; got {at!r}.")
        if not specification.associations.terms:
            raise ValueError("The model has no associations.")
        warn_of_partial_ratios(self._fitted)
        grid = modifier_grid(specification, at or {})
        params = self.params_
        covariance = self.params_covariance_.to_numpy()
        points = [tuple(grid[name].iloc[row] for name in grid) for row in range(len(grid))]
        outcomes = params.index.droplevel("term")
        estimates, variances, labels = [], [], []
        for position, process in enumerate(specification.processes.names):
            own = np.flatnonzero(outcomes.isin([("association", process)]))
            for term, contrast in association_contrasts(specification, position, grid).items():
                weights = rise * contrast
                estimates.append(weights @ params.to_numpy()[own])
                variances.append(((weights @ covariance[np.ix_(own, own)]) * weights).sum(axis=1))
                labels += [(process, term, *point) for point in points]
        index = ordered_index(labels, ["outcome", "term", *grid])
        se = np.sqrt(np.maximum(np.concatenate(variances), 0))
        return as_ratios(wald_table(index, np.concatenate(estimates), se, level)).assign(se=se)

    def baseline_hazard(
        self, times: ArrayLike | None = None, level: float = 0.95, *, typical: bool = False
    ) -> pd.DataFrame:
        """Return a smooth baseline's hazard, with a pointwise interval.

        Parameters
        ----------
        times : array-like, optional
            Any times from 0 on. By default 100 even steps over the time at risk.
        level : float, default=0.95
            Coverage of the intervals, which are symmetric for the log hazard.
        typical : bool, default=False
            Whether every term of the log hazard is at its average in the training data, with
            random effects of zero. By default every term is zero.

        Returns
        -------
        DataFrame
            Indexed by ``stratum`` if there are strata, ``cause`` and ``time``, with columns
            ``estimate``, ``lower`` and ``upper``. A cause that a stratum never had has a hazard
            of 0 there, and no interval.
        """
        check_level(level)
        fit, specification = self._fitted, self._fitted.specification
        if (smooth := specification.smooth) is None:
            raise ValueError(
                "The Cox baseline has jumps, and no hazard between them. Read "
                "cumulative_baseline_hazard_, or fit with baseline='weibull', 'piecewise' or "
                "'spline'."
            )
        whole = np.linspace(smooth.start, smooth.end, _HAZARD_TIMES + 1)[1:]
        axis = whole if times is None else read_times(times)
        if axis.min() < 0:
            raise ValueError(f"The hazard starts at time 0, but times has {axis.min():g}.")
        logs, se = log_smooth_hazard(fit, smooth.curves, axis, typical)
        if not typical and np.abs(logs[np.isfinite(logs)]).max() > _LARGEST_LOG_RATIO:
            warn(
                "The baseline hazard is for a subject whose covariates and markers are all 0, "
                "which is far from the data. Use typical=True, or centre the columns.",
                DataWarning,
            )
        strata = {"stratum": specification.strata.labels} if specification.strata.labels else {}
        levels = [*strata.values(), specification.processes.names, axis]
        index = pd.MultiIndex.from_product(levels, names=[*strata, "cause", "time"])
        margin = special.ndtri((1 + level) / 2) * se
        columns = {"estimate": logs, "lower": logs - margin, "upper": logs + margin}
        with np.errstate(over="ignore"):
            return pd.DataFrame({name: np.exp(v.ravel()) for name, v in columns.items()}, index)

    @property
    def params_(self) -> pd.Series:
        """The estimates, labelled as in :meth:`summary`."""
        fit = self._fitted
        return pd.Series(fit.labels.to_user(fit.vector), fit.labels.index.copy(), name="estimate")

    @property
    def params_covariance_(self) -> pd.DataFrame:
        """The sampling covariance of :attr:`params_`; NaN under ``se=None``."""
        fit = self._fitted
        values = np.nan if fit.covariance is None else fit.user_covariance
        return pd.DataFrame(values, fit.labels.index.copy(), fit.labels.index.copy(), copy=True)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood, with all constants and the logs of any jumps, but not a penalty."""
        return self._fitted.log_likelihood

    @property
    def aic_(self) -> float:
        """Akaike's criterion, counting the rows of :meth:`summary`, less what a penalty shrinks."""
        return -2 * self.log_likelihood_ + 2 * self._fitted.n_effective

    @property
    def bic_(self) -> float:
        """The Bayesian criterion, with the subjects, or the sum of their weights, as the size."""
        fit = self._fitted
        size = fit.n_subjects * fit.weights[0]
        return float(-2 * fit.log_likelihood + np.log(size) * fit.n_effective)

    @property
    def penalty_(self) -> float | dict[str, float] | None:
        """The penalty that was used, in the form of ``penalty=``, with numbers for ``"auto"``."""
        strengths = self._fitted.penalty
        if (
            strengths
            and list(strengths) == ["association"]
            and not isinstance(self.penalty, Mapping)
        ):
            return strengths["association"]
        return strengths and dict(strengths)

    @property
    def converged_(self) -> bool:
        """Whether the fit reached a maximum, of a sound likelihood, that the data determine."""
        return self._fitted.converged

    @property
    def n_iter_(self) -> int:
        """The number of iterations after the starting values."""
        return len(self._fitted.history.distance)

    @property
    def history_(self) -> pd.DataFrame:
        """By iteration: the log-likelihood, the score in standard errors, nodes and estimates."""
        history, labels = self._fitted.history, self._fitted.labels
        columns = {
            "log_likelihood": history.log_likelihood,
            "score": history.distance,
            "n_nodes": history.n_nodes,
        }
        names = [" | ".join(label) for label in labels.index]
        columns |= dict(zip(names, labels.to_user(history.values).T, strict=True))
        return pd.DataFrame(columns, pd.RangeIndex(1, self.n_iter_ + 1, name="iteration"))

    def _subjects(self, attribute: str) -> FittedSubjects:
        fit = self._fitted
        return fit.with_weightless or fit.training_subjects(attribute, AttributeError)

    @property
    def random_effects_(self) -> pd.DataFrame:
        """Each training subject's posterior mean effects, given its markers and its outcome.

        Those of weight 0 have NaN if the model cannot read them, as with a level of their own.
        """
        subjects = self._subjects("random_effects_")
        return self._effects_frame(subjects.ids, subjects.effects)

    @property
    def random_effects_sd_(self) -> pd.DataFrame:
        """The posterior standard deviations that go with :attr:`random_effects_`."""
        subjects = self._subjects("random_effects_sd_")
        return self._effects_frame(subjects.ids, subjects.deviations)

    @property
    def random_effects_covariance_(self) -> pd.DataFrame:
        """The covariance of the random effects in the population."""
        fit = self._fitted
        names, scaling = fit.specification.effect_names, fit.specification.effect_scaling
        return pd.DataFrame(scaling @ fit.parameters.covariance @ scaling.T, names, names)

    @property
    def unique_times_(self) -> Array:
        """The time axis of whole curves: 0, the event times and the end of follow-up."""
        return self._fitted.unique_times.copy()

    @property
    def cumulative_baseline_hazard_(self) -> pd.DataFrame:
        """The cumulative hazard of each cause, where every term of the log hazard is zero.

        It is indexed by time, or by stratum and time. If zero is so far from the data that the
        values under- or overflow, a warning says so.
        """
        table = cumulative_baseline(self._fitted)
        if not is_representable(self._fitted, table):
            warn(
                "The baseline hazard is for a subject whose covariates and markers are all 0. That "
                "is so far from the data that it reads as 0 or infinity. Estimates and predictions "
                "are not affected. plot_baseline_hazards draws a typical subject's hazard, and "
                "predict_cumulative_hazard_function gives anyone's; or centre the columns.",
                DataWarning,
            )
        return table
