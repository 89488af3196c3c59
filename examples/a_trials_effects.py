"""
A trial's effects
=================

What does a treatment do to the marker and to the risk, and how much of the one explains the other?

In this simulated trial the treatment slows the marker's rise, and lowers the hazard a little by
itself. Patients with high values die first, so the observed means understate its effect.
"""

import matplotlib.pyplot as plt

from skjoint.datasets import make_joint_data
from skjoint.effects import mediated_risks, population_means, population_risks
from skjoint.plotting import plot_mediated_risks, plot_population_means, plot_population_risks

# %%
# The treatment changes the marker's slope by -0.3 a year, and so its mean at year 4 by -1.2.
X, y, truth = make_joint_data(
    1500,
    markers="score ~ time + time:treated + (1 + time | id)",
    survival="treated",
    association="value",
    covariates={"treated": lambda rng, size: rng.integers(2, size=size)},
    params={"mean": [0, 0.4, -0.3], "hazard": -0.2, "association": 0.8, "covariance": [1, 0.15]},
    baseline=0.06,
    return_truth=True,
    random_state=0,
)
model = truth.model.fit(X, y)

# %%
# The paper's table compares the arms at year 4.
asked = {"by": "treated", "times": 4}
columns = ["estimate", "difference", "difference_lower", "difference_upper"]
observed = X[X["time"] == 4].groupby("treated")["score"].mean().diff().iloc[-1]
print(f"Observed difference in means: {observed:.2f}\n")
print(population_means(model, X, **asked)[columns].round(2), end="\n\n")
print(population_risks(model, X, **asked)[columns].round(2), end="\n\n")
print(mediated_risks(model, X, **asked).round(2))

# %%
# Its figure has the courses, the risks over the Kaplan-Meier curves, and the two paths.
_, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
plot_population_means(model, X, by="treated", axes=axes[:1])
plot_population_risks(model, X, y, by="treated", ax=axes[1])
plot_mediated_risks(model, X, by="treated", ax=axes[2])
plt.savefig("a_trials_effects.png")
