"""
Variability and competing risks
===============================

Does it matter how much blood pressure swings, and not only how high it is?

The JMH paper asked this of 6,800 people in the MESA study, with heart failure and death as
competing causes. Those data are not public, so we simulate a cohort of that size from the paper's
estimates, and compare its three models by cross-validated prediction error.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from skjoint import HeterogeneousVarianceJointModel
from skjoint.datasets import make_joint_data
from skjoint.metrics import mape4_scorer
from skjoint.model_selection import SubjectKFold
from skjoint.plotting import plot_hazard_ratios

# %%
# Systolic blood pressure has one formula for its mean, and one for the log of its variance.
FIXED, RANDOM = "~ time + age + female", " + (1 | id)"
X, y = make_joint_data(
    6800,
    markers=f"sbp {FIXED}{RANDOM}",
    dispersion=FIXED + RANDOM,
    survival="age + female",
    association="shared",
    params={
        "mean": [83, 0.1, 0.66, -0.2],
        "dispersion": [2.9, 0.07, 0.03, 0.24],
        "hazard": np.log([[1.08, 0.57], [1.11, 0.64]]),
        "association": [[-0.01, 1.05], [-0.02, 0.95]],
        "covariance": [[204, 7.3], [7.3, 0.46]],
    },
    baseline=[3e-5, 1.4e-5],
    covariates={"age": lambda rng, n: rng.uniform(45, 84, n), "female": "binary"},
    visits=[0, 1.6, 3.2, 4.8, 9.5],
    censoring=0.01,
    follow_up=15,
    random_state=0,
)

# %%
# Model 1 lets people differ in level and in variability, Model 2 in level only, Model 3 in
# variability only. Each predicts death by years 9, 11 and 13 for those alive and well at year 7.
models = {
    "1: level and variability": {"markers": [f"sbp {FIXED}{RANDOM}"], "variance": [FIXED + RANDOM]},
    "2: level": {"markers": [f"sbp {FIXED}{RANDOM}"], "variance": ["~ 1"]},
    "3: variability": {"markers": [f"sbp {FIXED}"], "variance": [FIXED + RANDOM]},
}
scoring = {f"year {horizon}": mape4_scorer(7, horizon, cause="death") for horizon in (9, 11, 13)}
search = GridSearchCV(
    HeterogeneousVarianceJointModel(
        survival="age + female", cause_names=["heart failure", "death"]
    ),
    list(models.values()),
    scoring=scoring,
    refit=False,
    cv=SubjectKFold(4, id_col="id", random_state=0),
).fit(X, y)
mape4 = pd.DataFrame(
    {name: -search.cv_results_[f"mean_test_{name}"] for name in scoring}, list(models)
)
print("MAPE4 for death (lower is better)", mape4.round(4), sep="\n")

# %%
# MAPE4 measures calibration, which all three models achieve to within its noise. The fit to
# everyone shows what the simpler ones miss: variability carries the risk.
full = search.estimator.set_params(markers=f"sbp {FIXED}{RANDOM}", variance=FIXED + RANDOM).fit(
    X, y
)
print(
    "Hazard ratios per standard deviation",
    full.hazard_ratios(per="sd").round(2).to_string(),
    sep="\n",
)
plot_hazard_ratios(full, per="sd")
plt.savefig("variability.png")
