"""Association coefficients per standard deviation of what they multiply."""

import numpy as np

from skjoint._fitting.result import Fit
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array


def _loadings(fit: Fit, time: float) -> Array:
    """Return each association term's (terms, effects) loadings at one time."""
    associations, columns = fit.specification.associations, [np.zeros(0)]
    if modified := [term.name for term in associations.terms if term.modifier]:
        raise ValueError(
            f"The interaction {modified[0]!r} has no one standard deviation. Use per='unit', or "
            "association_hazard_ratios(rise=...) for a rise of your choice."
        )
    for curves in associations.random_curves:
        if curves.varies_by_subject:
            raise ValueError(
                f"The random effects multiply {curves.covariates[0]!r}, so an association's "
                "standard deviation differs between subjects. Use per='unit'."
            )
        values = curves.common_values(np.array([float(time)]))[0]
        columns.append(values @ curves.transform)
    return np.einsum("m,amk->ak", np.concatenate(columns), associations.random_loadings)


def associations_per_deviation(fit: Fit, time: float) -> tuple[Array, Array, Array]:
    """Return the log hazard ratios, their delta-method errors and the standard deviations."""
    structure, loadings = fit.specification.structure, _loadings(fit, time)
    deviations = np.sqrt(np.einsum("ak,kl,al->a", loadings, fit.parameters.covariance, loadings))
    cause, term = np.nonzero(structure.in_hazard)
    positions = np.flatnonzero(term >= structure.n_covariates)
    cause, term = cause[positions], term[positions] - structure.n_covariates
    mixing = fit.specification.associations.mixing[np.ix_(term, term)] * (cause[:, None] == cause)
    coefficient = mixing @ fit.vector[structure.n_fixed + positions]

    rows, columns = structure.covariance.free
    of_variance = loadings[:, rows] * loadings[:, columns] * np.where(rows == columns, 1, 2)
    of_deviation = of_variance / np.maximum(2 * deviations, 1e-300)[:, None]
    gradient = np.zeros((len(positions), len(fit.vector)))
    gradient[:, structure.n_fixed + positions] = deviations[term, None] * mixing
    gradient[:, structure.spans.covariance] = coefficient[:, None] * of_deviation[term]
    se = np.full(len(positions), np.nan)
    if fit.covariance is not None:
        se = np.sqrt(np.diag(carry_covariance(gradient, fit.covariance)))
    units = np.array([one.unit for one in fit.specification.associations.terms])
    return coefficient * deviations[term], se, (deviations * units)[term]
