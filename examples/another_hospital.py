"""
Another hospital
================

Does a model from one hospital hold in another?

We build a model on one cohort and save it. A second hospital, whose patients die at half the rate
for the same measurements, loads it, checks it and adapts it. Both cohorts are simulated.
"""

import matplotlib.pyplot as plt

from skjoint import load_model, recalibrate, save_model
from skjoint.datasets import make_joint_data
from skjoint.metrics import calibration_summary
from skjoint.plotting import plot_calibration, plot_decision_curve

# %%
# The first hospital shrinks its associations, and publishes a file that holds no patient's id.
design = {"markers": [f"{name} ~ time + (1 + time | id)" for name in "uv"], "association": "value"}
X, y, truth = make_joint_data(800, **design, baseline=0.03, return_truth=True, random_state=0)
save_model(truth.model.set_params(penalty="auto").fit(X, y), "published_model.json")

# %%
# The second hospital adapts the model to 1,500 of its patients, and keeps as many to check it on.
published = load_model("published_model.json")
adapted = recalibrate(published, *make_joint_data(1500, **design, baseline=0.015, random_state=1))
X_check, y_check = make_joint_data(1500, **design, baseline=0.015, random_state=2)
outcomes = y_check[~X_check["id"].duplicated().to_numpy()]

# %%
# The published model expects far too many deaths. Its slope is near 1, so only the baseline needed
# to change. The adapted model does more good at most thresholds.
window = {"landmark": 1, "horizon": 4}
_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name, model in {"published": published, "adapted": adapted}.items():
    risk = model.predict(X_check, **window)
    print(f"The {name} model\n{calibration_summary(outcomes, risk, **window).round(2)}\n")
    plot_calibration(outcomes, risk, **window, label=name, ax=left)
    plot_decision_curve(outcomes, risk, **window, label=name, ax=right)
plt.savefig("another_hospital.png")
