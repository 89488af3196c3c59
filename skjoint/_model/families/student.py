"""Continuous measurements with outliers."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy import special

from skjoint._model.families.base import Boundary, Curvature, Family, Predictors
from skjoint._model.families.special import gammaln_difference, rising_derivatives
from skjoint._model.linalg import safe_exp
from skjoint._typing import Array


def degrees_of_freedom(at: Predictors) -> float:
    return float(np.exp(np.clip(float(at.shape[0]), -10, 40)))


@lru_cache(maxsize=16)
def log_peak(df: float) -> tuple[float, float, float]:
    """Return the log of the standard density at zero, and its two derivatives in log df."""
    half_df, half = np.array(df / 2), np.array(0.5)
    slope, second = rising_derivatives(half_df, half)
    value = gammaln_difference(half_df, half) - 0.5 * np.log(np.pi * df)
    return float(value), float(slope) - 0.5, float(second)


class Student(Family):
    """Any real y, with the identity link, s^2 = exp(zeta) and the shape log v.

    The density is proportional to (1 + (y - eta)^2 / (v s^2))^(-(v + 1) / 2) / s.
    """

    is_continuous = in_marker_units = needs_repeats = expects_outliers = True
    is_log_concave = False
    boundaries = (Boundary("shape", 1, "no heavy tails", "gaussian"),)
    precision_power = -1
    single_range = 1e4

    def evaluate(self, y: Array, at: Predictors) -> tuple[Array, list[Array]]:
        df = degrees_of_freedom(at)
        residual = y - at.eta
        scaled = residual * (safe_exp(-at.zeta) / df)
        square = scaled * residual
        logs = np.log1p(square)
        d_eta = scaled * (df + 1) / (1 + square)
        in_scale = 0.5 * d_eta * residual
        peak, peak_slope, _ = log_peak(df)
        density = (peak - 0.5 * at.zeta) - (df + 1) / 2 * logs
        d_shape = in_scale - df / 2 * logs + peak_slope
        return density, [d_eta, in_scale - 0.5, d_shape]

    def curvature(self, y: Array, at: Predictors) -> Curvature:
        df = degrees_of_freedom(at)
        residual, precision = y - at.eta, safe_exp(-at.zeta) / df
        square = precision * residual**2
        near = 1 / (1 + square)
        far, weight = square * near, (df + 1) * precision * near
        in_scale = (df + 1) / 2 * far * near
        return {
            (0, 0): weight * (near - far),
            (0, 1): weight * residual * near,
            (0, 2): weight * residual * (1 / (df + 1) - far),
            (1, 1): in_scale,
            (1, 2): in_scale - df / 2 * far,
            (2, 2): in_scale + df * (np.log1p(square) / 2 - far) - log_peak(df)[2],
        }

    def information(self, y: Array, at: Predictors, curvature: Curvature) -> Curvature:
        # The weight of reweighted least squares, whose steps in the location never overshoot.
        df = degrees_of_freedom(at)
        weight = (df + 1) / (df * safe_exp(at.zeta) + (y - at.eta) ** 2)
        return super().information(y, at, curvature) | {(0, 0): weight}

    def mean(self, at: Predictors) -> Array:
        return at.eta

    def variance(self, at: Predictors) -> Array:
        df = degrees_of_freedom(at)
        return np.exp(at.zeta) * np.full_like(at.eta, df / (df - 2) if df > 2 else np.nan)

    def has_variance(self, shape: Array) -> bool:
        return bool(shape[0] > np.log(2))

    def recorded_moments(self, at: Predictors) -> tuple[Array, Array]:
        if self.has_variance(at.shape):
            return super().recorded_moments(at)
        return at.eta, np.exp(at.zeta) * np.ones_like(at.eta)

    def cdf(self, y: Array, at: Predictors) -> Array:
        standard = (y - at.eta) * safe_exp(-at.zeta / 2)
        return np.asarray(special.stdtr(degrees_of_freedom(at), standard))

    def sample(self, rng: np.random.Generator, at: Predictors) -> Array:
        noise = rng.standard_t(degrees_of_freedom(at), at.eta.shape)
        return np.asarray(at.eta + np.exp(at.zeta / 2) * noise)

    def outside_support(self, y: Array, given: Mapping[str, Array]) -> Array:
        return ~np.isfinite(y)

    def working_response(self, y: Array, given: Mapping[str, Array]) -> Array:
        # Values far beyond the bulk would swamp a start from least squares.
        low, high = np.quantile(y, [0.05, 0.95])
        return np.clip(y, 2 * low - high, 2 * high - low) if high > low else y

    def starting_dispersion(self, y: Array, within: float) -> tuple[float, float]:
        return float(np.log(0.6 * within)), 0.3

    def shape_names(self, levels: list[str] | None) -> list[str]:
        return ["log(df)"]

    def starting_shape(self, y: Array, size: int) -> Array:
        return np.log([5.0])
