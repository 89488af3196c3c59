"""The Mayo Clinic's data on primary biliary cirrhosis."""

from importlib import resources

import pandas as pd

from skjoint._data.targets import make_target
from skjoint._typing import Array

_DAYS_PER_YEAR = 365.25
_MEASURED = ["bili", "albumin", "protime", "ast", "platelet", "alk_phos", "hepato", "spiders"]
_OTHERS = ["ascites", "edema", "stage", "chol"]


def load_pbc(
    *, competing_risks: bool = False, all_columns: bool = False
) -> tuple[pd.DataFrame, Array]:
    """Load the 1,945 visits of the 312 patients in the Mayo Clinic's PBC trial.

    The data are ``pbcseq`` from the R package survival (Therneau; LGPL-2 or later), collected by
    the Mayo Clinic and described by Murtaugh et al. (1994), Hepatology 20, 126-134.

    Parameters
    ----------
    competing_risks : bool, default=False
        If false, the event is death and a liver transplant counts as censoring. If true, death
        is cause 1 and transplant cause 2.
    all_columns : bool, default=False
        Add the source's other columns: ``ascites`` (1 if present); ``edema`` (0 for none, 0.5 if
        untreated or relieved by diuretics, 1 if it persists despite them); ``stage`` (histological,
        1 to 4); and ``chol`` (serum cholesterol in mg/dl, often missing).

    Returns
    -------
    X : DataFrame
        ``id``; ``time`` in years; ``drug`` (1 for D-penicillamine, 0 for placebo); ``age`` at
        entry; ``female``; ``bili`` (mg/dl); ``albumin`` (g/dl); ``protime`` (seconds); ``ast``
        (U/ml); ``platelet`` (thousands per cubic ml); ``alk_phos`` (U/litre); ``hepato`` and
        ``spiders`` (1 if present).
    y : structured ndarray
        The event and its time in years, one record per row of `X`.

    Examples
    --------
    >>> X, y = load_pbc()
    >>> X.shape
    (1945, 13)
    """
    with (resources.files("skjoint.datasets") / "data" / "pbcseq.csv").open() as file:
        raw = pd.read_csv(file).rename(columns={"alk.phos": "alk_phos"})
    X = pd.DataFrame(
        {
            "id": raw["id"],
            "time": raw["day"] / _DAYS_PER_YEAR,
            "drug": raw["trt"],
            "age": raw["age"],
            "female": (raw["sex"] == "f").astype(int),
        }
    ).join(raw[_MEASURED + _OTHERS if all_columns else _MEASURED])
    event = raw["status"].map({0: 0, 2: 1, 1: 2 if competing_risks else 0})
    return X, make_target(event, raw["futime"] / _DAYS_PER_YEAR)
