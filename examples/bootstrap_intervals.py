"""
Three kinds of standard error
=============================

When do the standard errors disagree, and which should you report?

The observed and the robust standard errors agree when the model is right. On real data they can
differ, and the bootstrap, which refits the model to resampled patients, shows which to trust.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skjoint import MultivariateJointModel, bootstrap
from skjoint.datasets import load_pbc

# %%
# The argument ``se`` chooses how the standard errors are computed. The estimates stay the same.
X, y = load_pbc()
model = MultivariateJointModel("log(bili) ~ time + (1 + time | id)", survival="age + drug")
errors = {se: model.set_params(se=se).fit(X, y).summary()["se"] for se in ("observed", "robust")}

# %%
# Each replicate resamples whole patients, and starts from the fitted values. These few keep the
# example quick. For a paper, take a thousand or more, and share them out with ``n_jobs``.
result = bootstrap(model, X, y, n_resamples=60, random_state=0)
table = result.summary()
print(
    pd.DataFrame({"estimate": table["estimate"], **errors, "bootstrap": table["se"]})
    .round(4)
    .to_string()
)
print(f"\n{result.n_failed} replicates failed")

# %%
# A ratio near 1 means that a standard error agrees with the bootstrap's.
ratios = pd.DataFrame(errors).div(table["se"], axis=0)
ratios.index = [": ".join(filter(None, map(str, name))) for name in ratios.index]
_, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
ratios.plot.barh(ax=ax, xlabel="Standard error over the bootstrap's")
ax.axvline(1, color="black", linewidth=1)
ax.invert_yaxis()
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
plt.savefig("bootstrap_intervals.png")

# %%
# For the association all three agree. For the residual variance they do not: bilirubin's errors
# have heavier tails than a normal, which only the robust errors and the bootstrap allow for.
low, high = table.loc["association", ["lower", "upper"]].iloc[0]
print(f"Doubling bilirubin multiplies the hazard by {2**low:.2f} to {2**high:.2f} (95% interval)")
