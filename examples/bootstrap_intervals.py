"""Three kinds of standard error, and when they part.

The observed and the robust standard errors agree when the model is right.
On real data they can differ, and the bootstrap, which assumes neither, shows which to trust.
"""

import pandas as pd

from skjoint import MultivariateJointModel, bootstrap
from skjoint.datasets import load_pbc

X, y = load_pbc()
model = MultivariateJointModel("log(bili) ~ time + (1 + time | id)", survival="age + drug")
errors = {se: model.set_params(se=se).fit(X, y).summary()["se"] for se in ("observed", "robust")}

# Each replicate resamples whole patients, and starts from the fitted values.
result = bootstrap(model, X, y, n_resamples=100, n_jobs=2, random_state=0)
table = result.summary()
print(
    pd.DataFrame({"estimate": table["estimate"], **errors, "bootstrap": table["se"]})
    .round(4)
    .to_string()
)
print(f"\n{result.n_failed} replicates failed")

# For the association all three agree. For the residual variance they do not: bilirubin's errors
# have heavier tails than a normal,
# which only the robust errors and the bootstrap allow for.
low, high = table.loc["association", ["lower", "upper"]].iloc[0]
print(f"Doubling bilirubin multiplies the hazard by {2**low:.2f} to {2**high:.2f} (95% interval)")
