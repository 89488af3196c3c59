"""Reading the subjects' clusters, such as their centres or families."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skjoint._data.columns import comparable, is_missing
from skjoint._data.frames import as_pandas
from skjoint._data.visits import Schema, Visits, read_visits
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._messages import subjects, warn

_FEWEST = 30  # with fewer, 95% intervals from a sandwich cover under about 93%


def _read_column(X: Any, schema: Schema, column: str) -> Visits:
    kinds = {column: "declared", schema.time_col: "numbers"}
    return read_visits(X, replace(schema, kinds=kinds, companions={}))[0].filled([column])


def copy_clusters(X: Any, frame: pd.DataFrame, schema: Schema, column: str | None) -> pd.DataFrame:
    """Give the subjects of a simulated frame their clusters in X, if that has them."""
    if column is None or column in frame or column not in as_pandas(X):
        return frame
    visits = _read_column(X, schema, column)
    firsts = visits.first[pd.Index(visits.ids).get_indexer(frame[schema.id_col])]
    return frame.assign(**{column: visits.columns[column][firsts]})


def with_clusters(training: TrainingSet, X: Any, schema: Schema, column: Any) -> TrainingSet:
    """Number the clusters in the training set's order, so that their labels do not matter."""
    if column is None:
        return training
    if not isinstance(column, str):
        raise ValueError(f"cluster_col takes one column name; got {column!r}.")
    visits = _read_column(X, schema, column)
    labels = visits.columns[column][visits.first]
    if (bad := visits.varies(column) | is_missing(labels)).any():
        raise ValueError(
            f"Column {column!r} is missing, or changes within the subject, for "
            f"{subjects(visits.ids[bad])}. Give each subject one cluster, such as its first centre."
        )
    codes = pd.factorize(comparable(labels)[training.order])[0]
    return replace(training, outcomes=training.outcomes._replace(cluster=codes))


def count_clusters(training: TrainingSet) -> int | None:
    cluster = training.outcomes.cluster
    return None if cluster is None else len(np.unique(cluster))


def check_clusters(training: TrainingSet, column: str | None, se: str | None) -> None:
    """Warn if the errors ignore the clusters, or if these are too few for them."""
    if (count := count_clusters(training)) is None or se is None:
        return
    if se != "robust":
        warn(
            f"se={se!r} takes the subjects to be independent, so it ignores cluster_col="
            f"{column!r}. Use se='robust', or the bootstrap, which both allow for the clusters."
        )
    elif count < 2:
        raise ValueError(f"Column {column!r} has one cluster, which gives no error. Leave it out.")
    elif count < _FEWEST:
        warn(
            f"Column {column!r} has only {count} clusters. With fewer than {_FEWEST}, clustered "
            "errors are noisy and tend to be too small. With a few centres, enter them as strata "
            "and covariates instead."
        )


def warn_of_terms_in_clusters(specification: Specification, column: Any, se: str | None) -> None:
    """Warn if each cluster has a coefficient, which makes its sum of those scores zero."""
    factors = [one for design in specification.designs for one in design.factors]
    if se == "robust" and any(one.levels and column in one.expression.columns for one in factors):
        warn(
            f"Column {column!r} gives both the clusters and a term. The clustered errors and tests "
            "of that term, and of the intercept, mean nothing; the others hold."
        )
