"""Small cohorts with moves and recurrences, drawn without the package."""

import numpy as np
import pandas as pd

from skjoint import make_target

MARKER = "level ~ time + (1 | id)"


def draw(n=150, seed=0, causes=1):
    """Return visits and event rows. Subjects move between well and ill, and are admitted."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        effect, frailty, end = rng.normal(), 0.7 * rng.normal(), rng.uniform(3, 5)
        own = {"id": subject, "age": rng.normal(), "drug": subject % 2, "site": subject // 2 % 2}
        now, ill, cause, events = 0.0, False, 0, []
        while not cause:
            death = 0.14 * np.exp(0.5 * effect + 0.5 * frailty + 0.7 * ill)
            rates = np.array([death, 0.6 if ill else 0.4, 0.5 * np.exp(frailty + 0.3 * effect)])
            now += rng.exponential(1 / rates.sum())
            if now > end:
                break
            kind = rng.choice(3, p=rates / rates.sum())
            if kind == 0:
                cause, end = rng.integers(causes) + 1, now
            else:
                ill ^= kind == 1
                events.append(
                    {"time": now, "state": "ill" if ill else "well", "admitted": kind - 1}
                )
        for time in np.arange(0, end, 0.8):
            mean = effect + 0.2 * time
            visit = {"time": time, "state": None if time else "well", "admitted": 0}
            visit |= {"level": rng.normal(mean, 0.5), "count": rng.poisson(np.exp(0.7 * mean + 1))}
            events.append(visit | {"grade": np.digitize(1.5 * mean + rng.logistic(), [-1, 1])})
        rows += [own | row | {"cause": cause, "end": end} for row in events]
    X = pd.DataFrame(rows).sort_values(["id", "time"], ignore_index=True)
    X["state"] = X.groupby("id")["state"].ffill()
    return X, target(X)


def target(X):
    return make_target(X["cause"], X["end"])
