"""
Age as the clock
================

What is a PBC patient's risk of death by a given age?

With age as the clock, patients enter late: nobody could have been in the trial who had died before
joining it. Ignoring that makes those who joined late in life look protected.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from skjoint import DataWarning, MultivariateJointModel, make_target
from skjoint.datasets import load_pbc

# %%
# Both the visits and the outcomes move to the new clock. The age at joining is the time of entry.
X, y = load_pbc()
y = make_target(y["event"], X["age"] + y["time"])
X = X.assign(time=X["age"] + X["time"], entry=X["age"], over_50=(X["age"] > 50).astype(int))
model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "over_50", association="value")

# %%
# We fit the model twice: wrongly, as if everyone had been followed from birth, and then with
# ``entry_col``.
with warnings.catch_warnings(action="ignore", category=DataWarning):  # it warns of this mistake
    wrong = model.fit(X, y).params_["hazard"].item()
right = model.set_params(entry_col="entry").fit(X, y).params_["hazard"].item()
print(f"Log hazard ratio of joining after 50: {wrong:.2f} ignoring entry, {right:.2f} with it")

# %%
# A Weibull baseline gives a smooth curve at any age.
model.set_params(survival=None, baseline="weibull").fit(X, y)
patient = X[X["id"] == 2]
curve = model.predict_survival_function(patient, landmark=60)[0]
for age in (62, 65, 70):
    print(f"Alive at 60, patient 2 reaches {age} with probability {float(curve(age)):.2f}")

ages = np.linspace(60, 75, 100)
_, ax = plt.subplots(layout="constrained")
ax.plot(ages, curve(ages))
ax.set(xlabel="Age (years)", ylabel="Probability of being alive", ylim=(0, 1.02))
ax.set_title("Patient 2, as known at age 60")
plt.savefig("age_as_the_clock.png")
