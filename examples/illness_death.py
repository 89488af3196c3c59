"""
Illness and death
=================

Will a PBC patient develop ascites, and how does that change the risk of death?

In an illness-death model patients move from well to ill, and can die in either state. Here
bilirubin has its own association with each of the three moves.
"""

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.plotting import plot_state_probabilities

# %%
# The state is a column of the visits.
X, y = load_pbc(all_columns=True)
# A patient counts as ill from the first visit at which ascites was found.
has_had_it = X["ascites"].eq(1).groupby(X["id"]).cummax()
X["state"] = has_had_it.map({False: "no ascites", True: "ascites"})

# %%
# Each hazard ratio is for a rise of 1 in the current value of log bilirubin.
model = MultivariateJointModel(
    "log(bili) ~ time + (1 + time | id)",
    "age",
    association="value",
    state_col="state",
    cause_names=["death"],
).fit(X, y)
print(model.hazard_ratios().loc["association"].round(2))

# %%
# A prediction gives the probability of being in each state at a later time.
patient = X[X["id"] == 2]
chances = model.predict_state_probabilities(patient, landmark=3, times=[8])[0, :, 0]
print("Patient 2 at year 8, as known at year 3:")
for state, chance in zip(model.states_, chances, strict=True):
    print(f"  {state}: {chance:.2f}")
plot_state_probabilities(model, patient, landmark=3, horizon=12).figure.savefig("states.png")
