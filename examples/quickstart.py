"""
A first joint model
===================

What do three liver markers say about survival? This is the model of Hickey et al. (2018), on the
Mayo Clinic's PBC data.

Patients with primary biliary cirrhosis had their blood tested about once a year. We ask how each
marker's course relates to death, and what one patient's first three years say about the next.
"""

import time

import matplotlib.pyplot as plt

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.plotting import plot_dynamic_prediction

# %%
# One row per visit in X, and the patient's outcome on each row in y. The paper uses one arm.
X, y = load_pbc()
placebo = X["drug"] == 0

# %%
# Each marker has its own line for each patient, and its distance from the mean line is in the
# hazard.
model = MultivariateJointModel(
    markers={
        "bilirubin": "log(bili) ~ time + (1 + time | id)",
        "albumin": "albumin ~ time + (1 + time | id)",
        "prothrombin": "I((0.1 * protime) ** -4) ~ time + (1 + time | id)",
    },
    survival="age",
)
start = time.perf_counter()
model.fit(X[placebo], y[placebo])
print(f"Fitted in {time.perf_counter() - start:.2f} s\n\n{model}\n")

# %%
# High bilirubin and low albumin both raise the hazard. Patient 5 had both, and was alive at year 3.
patient = X[X["id"] == 5]
curve = model.predict_survival_function(patient, landmark=3)[0]
for year in (4, 5, 6, 8, 10):
    print(f"Patient 5, alive at year 3, reaches year {year} with probability {curve(year):.2f}")

# %%
# The figure shows the patient's measurements, their forecast, and the survival curve.
axes = plot_dynamic_prediction(model, patient, landmark=3, horizon=10, original_scale=True)
for ax, unit in zip(axes, ["mg/dl", "g/dl", "s"], strict=False):
    ax.set_ylabel(f"{ax.get_ylabel()} ({unit})")
axes[0].set_title("Patient 5, as known at year 3", pad=20)
axes[-1].set_xlabel("years since enrolment")
plt.savefig("quickstart.png", dpi=120)
print("\nThe figure is in quickstart.png")
