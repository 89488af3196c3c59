"""
Markers of different kinds
==========================

Can a blood test, a count and a yes-or-no finding go into one model?

Forcing every marker into a normal distribution gives impossible forecasts. Here bilirubin stays
Gaussian, the platelet count is negative binomial, and an enlarged liver is binary.
"""

import matplotlib.pyplot as plt
from sklearn.base import clone

from skjoint import GLMMJointModel, likelihood_ratio_test
from skjoint.datasets import load_pbc
from skjoint.plotting import plot_hazard_ratios, plot_residuals

# %%
# Each marker has a formula, and a family that gives its distribution. We use the placebo arm.
X, y = load_pbc()
placebo = X["drug"] == 0
X, y = X[placebo], y[placebo]
model = GLMMJointModel(
    markers=[
        "log(bili) ~ time + (1 + time | id)",
        "platelet ~ time + (1 | id)",
        "hepato ~ time + (1 | id)",
    ],
    families=["gaussian", "negbin", "binomial"],
    survival="I(age / 10)",
).fit(X, y)
print(model)

# %%
# Does the liver's size say anything that the other two do not? Keep it as a marker, so that the
# likelihoods cover the same data, but take it out of the hazard.
without = clone(model).set_params(association=["latent", "latent", None]).fit(X, y)
print(f"Association of hepato: p = {likelihood_ratio_test(without, model).p:.3f}")

# %%
# The published approximation is faster, but it understates how much patients differ in a binary
# marker. That is why the exact fit is the default.
approximate = clone(model).set_params(method="laplace").fit(X, y)
for name, fit in [("exact", model), ("laplace", approximate)]:
    print(
        f"Variance of hepato's intercept, {name}: {fit.random_effects_covariance_.iloc[-1, -1]:.1f}"
    )

# %%
# Forecasts come on each marker's own scale: a count, and a probability.
print(model.predict_trajectory(X[X["id"] == 5], landmark=3, times=[5]).round(2))

# %%
# The hazard ratios stand on the left, and the platelet count's residuals on the right.
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot_hazard_ratios(model, ax=left)
plot_residuals(model, X, y, marker="platelet", ax=right)
plt.savefig("mixed_families.png", dpi=120)
