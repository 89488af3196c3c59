"""Measurements with detection limits, which are ``given["lower"]`` and ``given["upper"]``.

With scale s and a symmetric standard distribution F, a value at the lower limit has the
probability F(u) for u = (y - eta) / s, and one at the upper limit has it for u = (eta - y) / s.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from skjoint._model.families.base import Curvature, Family, Predictors
from skjoint._model.families.gaussian import Gaussian
from skjoint._model.families.special import SplineTable
from skjoint._model.families.student import Student, degrees_of_freedom, log_peak
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array

_FAR = 30  # scales below the centre, past which a series gives the tail
_STEP = 1e-3  # in the log degrees of freedom, whose derivatives have no closed form


def _limits(given: Mapping[str, Array]) -> tuple[Array, Array]:
    return given.get("lower", np.array(-np.inf)), given.get("upper", np.array(np.inf))


def _side(y: Array, given: Mapping[str, Array]) -> Array:
    """Return 1 at the lower limit, -1 at the upper, and 0 between them."""
    lower, upper = _limits(given)
    return np.where(y <= lower, 1.0, np.where(y >= upper, -1.0, 0.0))


class _AtLimits(NamedTuple):
    """The censored measurements alone, since a tail costs more than a density."""

    rows: Array  # flags over the leading axes, to which the nodes' axis does not belong
    u: Array
    rate: Array  # minus the derivative of u in eta

    @classmethod
    def of(cls, y: Array, at: Predictors) -> "_AtLimits":
        side = _side(y, at.given)
        shape = np.broadcast_shapes(side.shape, at.eta.shape, at.zeta.shape)
        has_nodes = side.ndim == len(shape) > 1 and side.shape[-1] == 1
        rows = np.broadcast_to(side != 0, shape)
        rows = rows[..., 0] if has_nodes else rows
        rate = side.astype(at.eta.dtype) * safe_exp(-at.zeta / 2)
        y, eta, rate = (np.broadcast_to(values, shape)[rows] for values in (y, at.eta, rate))
        return cls(rows, (y - eta) * rate, rate)


_OfTail = Callable[[Array, Predictors], list[Array]]


@lru_cache(maxsize=16)
def _table(function: _OfTail, shape: tuple[float, ...]) -> SplineTable:
    return SplineTable(lambda u: function(u, Predictors(u, u, np.array(shape))))


def _look_up(function: _OfTail, u: Array, at: Predictors) -> list[Array]:
    """Call a function of the tail or, in single precision, read it from a table."""
    if u.dtype != np.float32:
        return function(u, at)
    return _table(function, tuple(at.shape.tolist()))(u)


class Censoring(Family):
    """Adds limits to the location-scale family that follows it among a class's bases.

    ``mean``, ``variance`` and ``cdf`` stay those of the marker itself, beyond the limits too.
    """

    is_normal = False

    @abstractmethod
    def _tail(self, u: Array, at: Predictors) -> list[Array]:
        """Return log F(u), and its derivatives in u and in any shape."""

    @abstractmethod
    def _tail_seconds(self, u: Array, at: Predictors) -> list[Array]:
        """Return the second derivatives of log F(u): in u, in u and any shape, and in that."""

    @abstractmethod
    def _partial_moments(self, u: Array, at: Predictors) -> tuple[Array, Array, Array]:
        """Return the integrals of 1, z and z^2 over the standard distribution, up to u."""

    def constant(self, y: Array, given: Mapping[str, Array]) -> Array:
        return np.where(_side(y, given) == 0, super().constant(y, given), 0.0)

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        density, slopes = super().evaluate(y, at)  # type: ignore[safe-super]
        rows, u, rate = _AtLimits.of(y, at)
        density[rows], in_u, *in_shape = _look_up(self._tail, u, at)
        for slope, values in zip(slopes, [-in_u * rate, -in_u * u / 2, *in_shape], strict=True):
            slope[rows] = values
        return density, slopes

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        rows, u, rate = _AtLimits.of(y, at)
        slope = _look_up(self._tail, u, at)[1]
        second, *in_shape = _look_up(self._tail_seconds, u, at)
        mixed = -(second * u + slope) / 2
        tail = {(0, 0): -second * rate**2, (0, 1): mixed * rate, (1, 1): mixed * u / 2}
        if in_shape:
            tail |= {(0, 2): in_shape[0] * rate, (1, 2): in_shape[0] * u / 2, (2, 2): -in_shape[1]}
        curvature = super().curvature(y, at)  # type: ignore[safe-super]
        for pair, values in tail.items():
            curvature[pair] = curvature[pair] + np.zeros_like(y - at.eta)
            curvature[pair][rows] = values
        return curvature

    def information(self, y: Array, at: Predictors, curvature: Curvature) -> Curvature:
        is_seen = _side(y, at.given) == 0
        return {
            pair: np.where(is_seen, values, np.maximum(curvature[pair], 0))
            for pair, values in super().information(y, at, curvature).items()
        }

    def probability_range(self, y: Array, at: Predictors) -> tuple[Array, Array]:
        side, below = _side(y, at.given), self.cdf(y, at)
        return np.where(side > 0, 0.0, below), np.where(side < 0, 1.0, below)

    def recorded_moments(self, at: Predictors) -> tuple[Array, Array]:
        scale = np.exp(at.zeta / 2)
        shift, square = np.zeros_like(at.eta), self.variance(at) / scale**2
        for name, side in (("lower", 1), ("upper", -1)):
            if name in at.given:
                has_limit = np.isfinite(at.given[name])
                u = np.where(has_limit, side * (at.given[name] - at.eta) / scale, 0)
                u = np.clip(u, -1e100, 1e100)
                mass, first, second = self._partial_moments(u, at)
                shift = shift + np.where(has_limit, side * (u * mass - first), 0)
                square = square + np.where(has_limit, u**2 * mass - second, 0)
        mean = at.eta + scale * shift
        if not self.has_variance(at.shape):
            median = np.clip(at.eta, *_limits(at.given))
            return np.where(np.isnan(mean), median, mean), scale**2 * np.ones_like(mean)
        # Far past a limit the variance is lost to rounding.
        return mean, scale**2 * np.maximum(square - shift**2, 1e-12)

    def censoring(self, y: Array, given: Mapping[str, Array]) -> Array:
        return -_side(y, given).astype(int)

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        values = super().sample(rng, at)  # type: ignore[safe-super]
        return np.asarray(np.clip(values, *_limits(at.given)))

    def objection(self, y: Array, given: Mapping[str, Array]) -> str | None:
        if (_side(y, given) == 0).any():
            return None
        return (
            "is at or past a limit at every visit. Values up to lower= and from upper= on are "
            "censored, so check each limit's side, and give it on the scale of the left of ~"
        )


class CensoredGaussian(Censoring, Gaussian):
    """Normal, within limits."""

    published_score = None

    def _tail(self, u: Array, at: Predictors) -> list[Array]:
        # One scaled error function gives both the smaller tail and its ratio to the density.
        scaled, peak = special.erfcx(np.abs(u) / np.sqrt(2)) / 2, 1 / np.sqrt(2 * np.pi)
        exponent = -0.5 * u**2
        kernel = np.exp(np.maximum(exponent, -700))
        small = scaled * kernel
        return [
            np.where(u < 0, np.log(scaled) + exponent, np.log1p(-small)),
            peak * np.where(u < 0, 1 / scaled, kernel / (1 - small)),
        ]

    def _tail_seconds(self, u: Array, at: Predictors) -> list[Array]:
        slope, x = self._tail(u, at)[1], 1 / np.maximum(-u, _FAR)
        series = x * np.polyval([706, -74, 10, -2, 1], x**2)
        return [-slope * np.where(u < -_FAR, series, u + slope)]

    def _partial_moments(self, u: Array, at: Predictors) -> tuple[Array, Array, Array]:
        mass, density = special.ndtr(u), np.exp(-0.5 * u**2) / np.sqrt(2 * np.pi)
        return mass, -density, mass - u * density


def _log_t_density(u: Array, df: float) -> Array:
    return np.asarray(log_peak(df)[0] - (df + 1) / 2 * np.log1p(u**2 / df))


def _log_t_tail(u: Array, df: float) -> Array:
    small = special.stdtr(df, -np.abs(u))
    logs = np.where(u < 0, np.log(np.maximum(small, 1e-300)), np.log1p(-small))
    # F(-x) = f(x) (df + x^2) / (df x) 2F1(1/2, 1; df/2 + 1; -df / x^2), which cannot underflow.
    x = -u[u < -_FAR]
    series = np.ones_like(x)
    for k in range(7, -1, -1):
        series = 1 - series * (k + 0.5) / (df / 2 + 1 + k) * df / x**2
    logs[u < -_FAR] = _log_t_density(x, df) + np.log((1 / x + x / df) * series)
    return logs


class CensoredStudent(Censoring, Student):
    """Student's t, within limits."""

    def _tails_around(self, u: Array, df: float) -> list[Array]:
        return [_log_t_tail(u, df * np.exp(step)) for step in (-_STEP, 0, _STEP)]

    def _tail(self, u: Array, at: Predictors) -> list[Array]:
        df = degrees_of_freedom(at)
        fewer, logs, more = self._tails_around(u, df)
        return [logs, np.exp(_log_t_density(u, df) - logs), (more - fewer) / (2 * _STEP)]

    def _tail_seconds(self, u: Array, at: Predictors) -> list[Array]:
        df = degrees_of_freedom(at)
        fewer, logs, more = self._tails_around(u, df)
        slope, decay = np.exp(_log_t_density(u, df) - logs), (df + 1) * u / (df + u**2)
        of_density = log_peak(df)[1] + (decay * u - df * np.log1p(u**2 / df)) / 2
        return [
            -slope * (decay + slope),
            slope * (of_density - (more - fewer) / (2 * _STEP)),
            (more - 2 * logs + fewer) / _STEP**2,
        ]

    def _partial_moments(self, u: Array, at: Predictors) -> tuple[Array, Array, Array]:
        df = degrees_of_freedom(at)
        mass, edge = special.stdtr(df, u), (df + u**2) * np.exp(_log_t_density(u, df))
        missing = np.full_like(u, np.nan)
        first = -edge / (df - 1) if df > 1 else missing
        return mass, first, (df * mass - u * edge) / (df - 2) if df > 2 else missing
