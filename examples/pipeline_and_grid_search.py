"""
Pipelines and grid searches
===========================

Which markers and which association predict best? Cross-validation can choose.

We want the model that best predicts death by year 7 for patients alive at year 3. Some baseline
values are missing, so the imputation belongs in the pipeline, where each fold learns its own.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_scorer, brier_scorer
from skjoint.model_selection import nest_visits

X, y = load_pbc()
X["platelet_at_entry"] = X["id"].map(X[X["time"] == 0].set_index("id")["platelet"])

# %%
# With one row per patient, scikit-learn's splitters keep patients whole.
Xs, ys = nest_visits(X, y, id_col="id")
X_train, X_test, y_train, y_test = train_test_split(Xs, ys, stratify=ys["event"], random_state=0)
print(f"{np.isnan(Xs['platelet_at_entry']).sum()} patients have no platelet count at entry")

# %%
# The pipeline fills in the missing values, and then fits the joint model.
impute = make_column_transformer(
    (SimpleImputer(strategy="median"), ["platelet_at_entry"]),
    remainder="passthrough",
    verbose_feature_names_out=False,
).set_output(transform="pandas")
pipeline = Pipeline(
    [("impute", impute), ("joint", MultivariateJointModel(survival="age + platelet_at_entry"))]
)

# %%
# The search tries each set of markers with each association. With ``None``, the markers do not
# enter the hazard at all.
bilirubin, albumin = (f"{name} ~ time + (1 + time | id)" for name in ("log(bili)", "albumin"))
search = GridSearchCV(
    pipeline,
    {
        "joint__markers": [[bilirubin], [bilirubin, albumin]],
        "joint__association": [None, "value", "area"],
    },
    scoring={"brier": brier_scorer(3, 7), "auc": auc_scorer(3, 7)},
    refit="brier",
    cv=4,
).fit(X_train, y_train)

results = pd.DataFrame(search.cv_results_)
table = {
    "markers": results["param_joint__markers"].map(len),
    "association": [one["joint__association"] or "none" for one in results["params"]],
    "Brier score": -results["mean_test_brier"],
    "AUC": results["mean_test_auc"],
}
print(pd.DataFrame(table).sort_values("Brier score").round(3).to_string(index=False))

brier = pd.DataFrame(table).pivot(index="association", columns="markers", values="Brier score")
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
brier.plot.barh(ax=ax, xlabel="Cross-validated Brier score (lower is better)")
plt.savefig("grid_search.png")

# %%
# The winner's cross-validated score flatters it, so judge it on patients the search never saw.
print(f"On the test patients: AUC {auc_scorer(3, 7)(search, X_test, y_test):.3f}")
