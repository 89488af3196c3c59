"""
Against a Cox model
===================

How much do the follow-up visits add to what was known at entry?

We predict death within three years for PBC patients alive at years 2, 4 and 6. A Cox model sees
each patient's first visit; the joint model sees every visit up to the landmark. Both are judged
on the same folds, by the same metrics.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_score, brier_score
from skjoint.model_selection import SubjectKFold, cross_validate_dynamic

# %%
# A landmark is the time at which we predict. The joint model is fitted once in each fold, and
# scored on the patients who were left out.
X, y = load_pbc()
folds, landmarks = SubjectKFold(5, id_col="id", random_state=0), [2, 4, 6]
joint = MultivariateJointModel(
    ["log(bili) ~ time + (1 + time | id)", "albumin ~ time + (1 + time | id)"], survival="age"
)
scores = cross_validate_dynamic(
    joint, X, y, landmarks=landmarks, windows=3, metrics=["auc", "brier"], cv=folds
)

# %%
# The metrics take any model's predictions: here the Cox model's risk, given survival so far.
at_entry = (X["time"] == 0).to_numpy()
features = X[["age", "albumin"]].assign(log_bili=np.log(X["bili"]))
records = []
for train, test in folds.split(X, y):
    train, test = train[at_entry[train]], test[at_entry[test]]
    cox = CoxPHSurvivalAnalysis().fit(features.iloc[train], y[train])
    curves = cox.predict_survival_function(features.iloc[test])
    for landmark in landmarks:
        risk = [1 - curve(landmark + 3) / curve(landmark) for curve in curves]
        for name, metric in [("auc", auc_score), ("brier", brier_score)]:
            score = metric(y[test], risk, landmark=landmark, horizon=landmark + 3)
            records.append({"metric": name, "landmark": landmark, "score": score})

# %%
# A higher AUC means a better ranking of the patients, and a lower Brier score a smaller error.
both = pd.concat([scores.assign(model="joint"), pd.DataFrame(records).assign(model="Cox at entry")])
table = both.pivot_table("score", ["metric", "landmark"], "model")
print(table.round(3))

_, axes = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
for ax, metric, label in zip(axes, ["auc", "brier"], ["AUC", "Brier score"], strict=True):
    table.loc[metric].plot(ax=ax, style=["s--", "o-"], xticks=landmarks)
    ax.set(xlabel="Landmark (years)", ylabel=label)
plt.savefig("against_a_cox_model.png")
