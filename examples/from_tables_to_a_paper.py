"""
From two tables to a paper
==========================

How do a table of visits and a table of outcomes become the tables and figures of a paper?

We report hazard ratios and the mean course of bilirubin in each arm of the PBC trial. We then
follow one patient's risk, check the calibration, and compare the model with a simpler one.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skjoint import LandmarkModel, MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.model_selection import compare_dynamic, cross_val_predict_dynamic
from skjoint.plotting import plot_calibration, plot_dynamic_prediction

# %%
# The two tables, as they might come from a trial's database: a row per visit, and one per patient.
visits, y = load_pbc()
outcomes = pd.DataFrame(y).groupby(visits["id"]).first()

joint = MultivariateJointModel(
    {"Bilirubin": "log(bili) ~ time * drug + (1 + time | id)"}, survival="age + drug"
).fit(visits, outcomes)
print(joint.hazard_ratios(per={"age": 10, "Bilirubin": "doubling"}).round(3).to_string())

# %%
# The mean course in each arm, had nobody died or left.
arms = pd.DataFrame({"drug": [0, 1]}, index=["Placebo", "D-penicillamine"])
means = np.exp(joint.predict_mean_trajectory(arms, times=np.linspace(0, 10, 21)))
_, ax = plt.subplots(layout="constrained")
for arm in arms.index:
    curve = means.loc[arm].loc["Bilirubin"]
    ax.plot(curve["estimate"], label=arm)
    ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.2)
ax.set(xlabel="Years", ylabel="Bilirubin (mg/dl)")
ax.legend()
plt.savefig("mean_trajectories.png")

# %%
# One patient's risk, updated as the visits come in.
patient = visits[visits["id"] == 2]
for year in (1, 3, 5, 7):
    risk = joint.predict(patient, landmark=year, horizon=year + 3)[0]
    print(f"Patient 2 at year {year}: the risk of death within three years is {risk:.2f}")
plot_dynamic_prediction(joint, patient, landmark=5, horizon=10)
plt.savefig("patient.png")

# %%
# Calibration, on patients whom the fit did not see.
held_out = cross_val_predict_dynamic(joint, visits, outcomes, landmarks=2, horizons=5)
plot_calibration(held_out[["event", "time"]], held_out["risk"], landmark=2, horizon=5)
plt.savefig("calibration.png")

# %%
# Does the joint model predict better than a Cox model of the last values?
visits["log_bili"] = np.log(visits["bili"])
cox = LandmarkModel(["log_bili", "age", "drug"], landmarks=[2, 4])
models = {"landmark Cox": cox, "joint": joint}
comparison = compare_dynamic(models, visits, outcomes, landmarks=[2, 4], windows=3)
print(comparison.round(3).to_string())
