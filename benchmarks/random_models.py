"""Random small models and cohorts, for robustness.py and the property tests."""

import numpy as np

from skjoint.datasets import make_joint_data

FAMILIES = ["gaussian", "binomial", "poisson", "negbin", "gamma", "genpois"]


def random_cohort(seed, sizes=(30, 200)):
    """Return ``X``, ``y`` and an estimator of the true form. Events may be few."""
    rng = np.random.default_rng(seed)
    families = [str(family) for family in rng.choice(FAMILIES, rng.choice([1, 1, 1, 2, 2, 3]))]
    markers, dispersion, association = [], [], []
    for k, family in enumerate(families):
        has_slope = family != "binomial" and rng.random() < 0.4
        markers.append(f"y{k} ~ time + x1 + (1{' + time' * has_slope} | id)")
        forms = [
            None,
            None,
            None,
            "~ time",
            "~ 1 + (1 | id)" if family in ("gaussian", "gamma") else None,
        ]
        dispersion.append(None if family in ("binomial", "poisson") else forms[rng.integers(5)])
        kinds = [
            "latent",
            "shared",
            "value",
            None,
            "area",
            ("value", "slope") if has_slope else "value",
        ]
        association.append(kinds[rng.integers(6)])
    n_causes = rng.choice([1, 1, 2])
    rate = rng.choice([0.02, 0.05, 0.15]) * 0.5 ** sum(
        kind not in ("latent", "shared", None) for kind in association
    )
    X, y, truth = make_joint_data(
        int(rng.integers(*sizes)),
        markers=markers,
        families=families,
        dispersion=dispersion,
        association=association,
        survival=[None, "x1", "x1 + x2"][rng.integers(3)],
        baseline=[rate] * n_causes,
        visits=np.linspace(0, 5, rng.integers(3, 9)),
        irregular=bool(rng.integers(2)),
        return_truth=True,
        random_state=seed,
    )
    return X, y, truth.model
