"""The estimators' predictions with bands."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skjoint._data.visits import Visits, read_visits
from skjoint._engine.likelihood.blocks import Block
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._estimators.inference import check_level
from skjoint._estimators.predicting import JointPredictor
from skjoint._fitting.methods import draw_seed
from skjoint._messages import check_choice, check_number, subjects
from skjoint._prediction.bands import simulate_band, warn_if_no_events
from skjoint._prediction.contrasts import in_order_of, risk_contrast
from skjoint._prediction.curves import predict_curves, terminal_curves
from skjoint._prediction.histories import Histories, read_landmarks
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.mean_curves import mean_span, mean_trajectories, read_covariates
from skjoint._prediction.planned import warn_if_never_usable
from skjoint._prediction.times import read_times, usual_span, warn_if_beyond
from skjoint._prediction.trajectories import Trajectories, expected_trajectories
from skjoint._typing import Array

_DEFAULT_TIMES = 51


def _band_times(histories: Histories, times: ArrayLike | None) -> Array:
    return (
        np.linspace(*usual_span(histories), _DEFAULT_TIMES) if times is None else read_times(times)
    )


def _with_band(index: pd.Index, estimate: Array, limits: Array) -> pd.DataFrame:
    # The mean of a very skewed distribution can lie outside its percentiles.
    lower, upper = np.minimum(limits[..., 0], estimate), np.maximum(limits[..., 1], estimate)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


class BandsMixin(JointPredictor):
    """Curves and forecasts with their uncertainty."""

    def _band_seed(self, level: float, n_draws: int, random_state: Any) -> int:
        check_level(level)
        check_number("n_draws", n_draws, 2, whole=True)
        return draw_seed(next((s for s in (random_state, self.random_state) if s is not None), 0))

    def _band_frame(
        self, ids: Array, levels: dict[str, Any], estimate: Array, limits: Array
    ) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [ids, *levels.values()], names=[self._by_id(ids).name, *levels]
        )
        return _with_band(index, estimate, limits)

    def _marker_times(
        self, times: ArrayLike | None, span: tuple[float, float], is_noisy: bool = False
    ) -> dict[int, Array]:
        """Return each marker's times: those asked for, or those in a span that suit its formula."""
        specification = self._fitted.specification
        specification.require_markers()
        if times is not None:
            return dict.fromkeys(range(len(specification.markers)), read_times(times))
        grid = np.linspace(*span, _DEFAULT_TIMES)
        usual = [
            MarkerTimes(marker, specification.schema.time_col, is_noisy).by_default(grid)
            for marker in specification.markers
        ]
        # Where nothing suits, the formula's own error says why.
        return {index: own if len(own) else grid for index, own in enumerate(usual)}

    def _marker_frame(
        self, ids: Array, times: dict[int, Array], estimate: Array, limits: Array
    ) -> pd.DataFrame:
        names = self._fitted.specification.forecast_names
        pairs = [(name, time) for at, own in times.items() for name in names[at] for time in own]
        own = pd.MultiIndex.from_tuples(pairs)
        whole = pd.MultiIndex.from_product([ids, range(len(pairs))])
        index = pd.MultiIndex(
            [whole.levels[0], *own.levels],
            [whole.codes[0], *(codes[whole.codes[1]] for codes in own.codes)],
            names=[self._by_id(ids).name, "marker", "time"],
        )
        return _with_band(index, estimate, limits)

    def _forecast(
        self,
        histories: Histories,
        times: dict[int, Array],
        level: float,
        is_noisy: bool = False,
        *,
        n_draws: int = 200,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return ``predict_trajectory`` for some markers, each at its own times."""
        seed = self._band_seed(level, n_draws, random_state)
        specification = self._fitted.specification
        plans = histories.plans or histories.visits
        for index in times:
            response = specification.markers[index].response
            warn_if_never_usable(response, plans, specification.schema.time_col)
        estimate = expected_trajectories(histories, times)
        drawn = Trajectories(histories, times, seed if is_noisy else None)
        limits = simulate_band(histories, drawn, estimate.shape[1], level, n_draws, seed)
        return self._marker_frame(histories.ids, times, estimate, limits)

    def _mean_course(self, visits: Visits, times: dict[int, Array], level: float) -> pd.DataFrame:
        """Return ``predict_mean_trajectory`` for some markers, each at its own times."""
        check_level(level)
        values = mean_trajectories(self._fitted, visits, times, level)
        return self._marker_frame(visits.ids, times, values[..., 0], values[..., 1:])

    def predict_interval(
        self,
        X: Any,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        horizon: float | None = None,
        cause: int | str | None = None,
        level: float = 0.95,
        n_draws: int = 200,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Predict survival, or a cause's cumulative incidence, with a pointwise band.

        The band is for the subject's own true probability. It carries the uncertainty of the
        parameters, of the baseline hazard and of the subject's random effects. Under the Cox
        baseline it has no width where training had no event since the landmark, and a warning
        says so.

        Parameters
        ----------
        X, landmark, cause
            As in :meth:`predict_survival_function`.
        times : array-like, optional
            By default 51 even steps from 0 to the end of follow-up. With ``entry_col`` they start
            at these subjects' first visit, entry or landmark.
        horizon : float, optional
            In place of `times`, for the band of what :meth:`predict` gives: the risk of `cause`,
            by default the first. The estimator's own horizon is never used here.
        level : float, default=0.95
            Coverage of the band.
        n_draws : int, default=200
            Draws of the parameters; each gets ten draws of the random effects.
        random_state : int, RandomState or Generator, optional
            By default the estimator's, or else a fixed seed.

        Returns
        -------
        DataFrame
            Indexed by id and ``time``, with columns ``estimate``, ``lower`` and ``upper``.
        """
        seed = self._band_seed(level, n_draws, random_state)
        if horizon is None:
            outcome = self._outcome(cause)
            histories = self._histories(X, landmark)
        elif times is not None:
            raise ValueError("Give times or horizon, not both.")
        else:
            outcome = self._code(1 if cause is None else cause)
            histories = self._histories_before(X, landmark, horizon)
        axis = _band_times(histories, times if horizon is None else horizon)
        histories = histories.reaching(axis)
        if times is not None:
            warn_if_beyond(axis, histories.follow_up)
        warn_if_no_events(histories, axis, outcome)

        def curve(block: Block, form: StandardForm, effects: Array) -> Array:
            curves = terminal_curves(histories, form, axis, outcome > 0)
            subjects = np.arange(block.subjects.start, block.subjects.stop)
            return curves(subjects, effects, None)[:, outcome]

        estimate = predict_curves(histories, axis, outcome)
        limits = np.clip(simulate_band(histories, curve, len(axis), level, n_draws, seed), 0, 1)
        return self._band_frame(histories.ids, {"time": axis}, estimate, limits)

    def predict_trajectory(
        self,
        X: Any,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        band: str = "mean",
        level: float = 0.95,
        n_draws: int = 200,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Forecast each marker from the history, and survival, up to the landmark.

        Values are on the scale of the formula's left side: a probability for a binary marker, a
        mean count for counts. An ordinal marker gives the probability of each level, labelled as in
        ``"stage=3"``. Covariates keep their last value known at the landmark.

        So do trials, limits and offsets, unless a later row without measurements gives others. A
        count is thus for as much exposure as at the last visit. Rows with no exposure or no trials,
        0 or NaN, are passed over for the subject's last row with some, or else its first. A subject
        with no such row gets one unit of exposure or one trial, with a warning.

        Parameters
        ----------
        X, landmark, level, n_draws, random_state
            As in :meth:`predict_interval`.
        times : array-like, optional
            By default those of :meth:`predict_interval` at which a marker's formula has a value. A
            marker with time as a factor, as in ``C(week)``, gets the times that ``fit`` saw.
        band : {"mean", "measurement"}, default="mean"
            Whether the band is for the subject's underlying mean or for a new measurement.

        Returns
        -------
        DataFrame
            Indexed by id, ``marker`` and ``time``, with columns ``estimate``, ``lower`` and
            ``upper``.
        """
        check_choice("band", band, ("mean", "measurement"))
        histories = self._histories(X, landmark)
        is_noisy = band == "measurement"
        axes = self._marker_times(times, usual_span(histories), is_noisy)
        return self._forecast(
            histories, axes, level, is_noisy, n_draws=n_draws, random_state=random_state
        )

    def predict_mean_trajectory(
        self, X: Any, *, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each marker's mean for these covariates, at random effects of zero.

        It is the curve that would be seen if nobody dropped out. Under the identity link it is the
        population's mean, and under another it is that of a typical subject. The confidence
        interval is pointwise, by the delta method on the scale of the link. That scale is the logit
        of each level's probability for an ordinal marker, and the log of the whole mean for counts
        with extra zeros.

        Parameters
        ----------
        X : data frame
            The covariates of the markers' means, with any trials and offsets. Without the id column
            each row is a subject, named by its index. With the time column, a covariate holds from
            its row's time on. No measurement is read. Rows with no exposure or no trials are passed
            over, as in :meth:`predict_trajectory`.
        times : array-like, optional
            By default 51 even steps from 0, or with ``entry_col`` from the first entry or visit of
            the training data, to the end of follow-up. A marker with time as a factor gets the
            times that ``fit`` saw.
        level : float, default=0.95
            Coverage of the intervals.

        Returns
        -------
        DataFrame
            Laid out as :meth:`predict_trajectory`, and on the same scales.
        """
        visits = read_covariates(self._fitted, X)
        return self._mean_course(visits, self._marker_times(times, mean_span(self._fitted)), level)

    def predict_contrast(
        self,
        X: Any,
        X_other: Any,
        *,
        landmark: ArrayLike | None = None,
        times: ArrayLike | None = None,
        cause: int | str | None = 1,
        level: float = 0.95,
        n_draws: int = 200,
        random_state: Any = None,
    ) -> pd.DataFrame:
        """Return each subject's risk under `X` less its risk under `X_other`, with an interval.

        Each risk is the cumulative incidence from the landmark, averaged over the random effects
        given that frame's own history. The interval is a pointwise confidence interval for the
        difference of those averages. It carries the uncertainty of the parameters and of the
        baseline hazard, with the same draws for both frames, so it has no width where the frames
        agree. Unlike the band of :meth:`predict_interval`, it leaves out the spread between
        subjects with the same history. The difference is one of predictions, not a causal effect.

        Parameters
        ----------
        X, X_other : data frame
            Visits of the same subjects, who are matched by id.
        landmark : float or array-like of shape (n_subjects,), optional
            As in :meth:`predict`, and the same for both frames.
        times, level, random_state
            As in :meth:`predict_interval`.
        cause : int, str or None, default=1
            The cause, by code or by name, or None for the risk of any.
        n_draws : int, default=200
            Draws of the parameters.

        Returns
        -------
        DataFrame
            Laid out as :meth:`predict_interval`, with the subjects in the order of `X`.
        """
        seed = self._band_seed(level, n_draws, random_state)
        outcome = self._outcome(cause)
        fit, schema = self._fitted, self._fitted.specification.schema
        visits = read_visits(X, schema)[0]
        both = visits, in_order_of(visits, read_visits(X_other, schema)[0])
        landmark = self.landmark if landmark is None else landmark
        landmarks, others = (read_landmarks(landmark, one, schema.id_col) for one in both)
        if (differ := landmarks != others).any():
            raise ValueError(
                f"X and X_other end at different visits for {subjects(visits.ids[differ])}, so "
                "their risks would start at different times. Give a landmark."
            )
        pair = [Histories.at(fit, one, landmarks) for one in both]
        axis = _band_times(pair[0], times)
        if times is not None:
            warn_if_beyond(axis, np.minimum(pair[0].follow_up, pair[1].follow_up))
        for histories in pair:
            warn_if_no_events(histories.reaching(axis), axis, outcome)
        estimate, limits = risk_contrast(pair, axis, outcome, level, n_draws, seed)
        return self._band_frame(visits.ids, {"time": axis}, estimate, limits)
