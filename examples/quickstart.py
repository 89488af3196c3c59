"""Three liver markers and survival: the model of Hickey et al. (2018) on the Mayo PBC data."""

import time

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc

X, y = load_pbc()
placebo = X["drug"] == 0
model = MultivariateJointModel(
    markers=[
        "log(bili) ~ time + (1 + time | id)",
        "albumin ~ time + (1 + time | id)",
        "I((0.1 * protime) ** -4) ~ time + (1 + time | id)",
    ],
    survival="age",
)
start = time.perf_counter()
model.fit(X[placebo], y[placebo])
print(f"Fitted in {time.perf_counter() - start:.2f} s\n")
print(model.summary().round(3).to_string())

curve = model.predict_survival_function(X[X["id"] == 5], landmark=3)[0]
for year in (4, 5, 6, 8, 10):
    print(f"Patient 5, alive at year 3, reaches year {year} with probability {curve(year):.2f}")
