"""Splitting subjects and not rows: a splitter, nested frames, and the folds of any ``cv=``."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator, GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from skjoint._data.follow_up import match_by_id
from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.nested import is_nested, nest
from skjoint._data.targets import Outcomes, match_outcomes
from skjoint._data.visits import Rows
from skjoint._fitting.methods import draw_seed
from skjoint._messages import check_number, warn
from skjoint._typing import Array


def rows_of(X: Any, id_col: str) -> Rows:
    frame = as_pandas(X)
    return Rows.of(frame, id_col, is_nested(frame, id_col))


class SubjectKFold(BaseCrossValidator):
    """K-fold splits that keep subjects whole and balance the causes.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    id_col : str, default="id"
        The column that names the subject.
    n_repeats : int, default=1
        How many times to split afresh.
    shuffle : bool, optional
        Whether to deal subjects at random; by default, if there are repeats or a seed. Otherwise
        they are dealt in turn, by cause and then by time.
    random_state : int, RandomState or Generator, optional
        The seed.

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> [X["id"].iloc[test].nunique() for _, test in SubjectKFold(4).split(X, y)]
    [78, 78, 78, 78]
    """

    def __init__(
        self,
        n_splits: int = 5,
        id_col: str = "id",
        *,
        n_repeats: int = 1,
        shuffle: bool | None = None,
        random_state: Any = None,
    ) -> None:
        check_number("n_splits", n_splits, 2, whole=True)
        check_number("n_repeats", n_repeats, 1, whole=True)
        if shuffle is False and n_repeats > 1:
            raise ValueError("Repeats without shuffling would all be the same. Leave shuffle out.")
        self.n_splits = n_splits
        self.id_col = id_col
        self.n_repeats = n_repeats
        self.shuffle = shuffle
        self.random_state = random_state

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Generate the rows of each training and test set.

        Parameters
        ----------
        X : data frame
            Visits, long or nested.
        y : structured array or data frame, optional
            The outcomes, by which the folds are balanced.
        groups : object
            Ignored: the subjects come from `id_col`.

        Yields
        ------
        train, test : ndarray
            Positions of rows of `X`.
        """
        rows = rows_of(X, self.id_col)
        n = len(rows.ids)
        if n < self.n_splits:
            raise ValueError(f"X has {n} subjects, too few for {self.n_splits} folds.")
        outcomes = Outcomes(np.zeros(n), np.zeros(n)) if y is None else match_outcomes(y, rows)
        event, time = outcomes.event, outcomes.time
        asked = self.n_repeats > 1 or self.random_state is not None
        shuffle = asked if self.shuffle is None else self.shuffle
        rng = np.random.default_rng(draw_seed(self.random_state) if shuffle else 0)
        # Ordered by id first, so that the order of the rows does not change the folds.
        by_id = np.argsort(np.argsort(rows.ids.astype(str), kind="stable"))
        for _ in range(self.n_repeats):
            order = np.lexsort((by_id, rng.random(n)[by_id] if shuffle else time, event))
            fold = (np.argsort(order) % self.n_splits)[rows.subject]
            for held_out in range(self.n_splits):
                yield np.flatnonzero(fold != held_out), np.flatnonzero(fold == held_out)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of splits, over all repeats.

        Parameters
        ----------
        X, y, groups : object
            Ignored.

        Returns
        -------
        int
            ``n_splits * n_repeats``.
        """
        return self.n_splits * self.n_repeats


def nest_visits(X: Any, y: Any = None, id_col: str = "id") -> Any:
    """Give each subject one row, with arrays in the cells of the columns that vary.

    Every method of the estimators takes this form, in which a row is a subject even if ids
    repeat. Any scikit-learn tool that splits or resamples rows then keeps subjects whole. An array
    that is moved to another row, as by ``permutation_importance``, keeps its own visit times.

    Parameters
    ----------
    X : data frame
        One row per visit.
    y : structured array or data frame, optional
        The outcomes, in any form that ``fit`` takes.
    id_col : str, default="id"
        The column that names the subject.

    Returns
    -------
    Xs : DataFrame
        One row per subject, in order of first appearance.
    ys : structured ndarray
        One record per subject. Without `y`, `Xs` is returned alone.

    Examples
    --------
    >>> from skjoint.datasets import load_pbc
    >>> Xs, ys = nest_visits(*load_pbc())
    >>> Xs["bili"][0]
    array([14.5, 21.3])
    """
    frame, rows = as_pandas(X), rows_of(X, id_col)
    # Read column by column, which refuses repeated names and keeps the order of Arrow's labels.
    columns = select_columns(frame, frame.columns)
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, frame.index)
    used = rows.subject >= 0
    if id_col not in frame.columns and id_col in frame.index.names:
        frame = frame.reset_index(id_col)
    nested: pd.DataFrame = (
        frame[used] if is_nested(frame, id_col) else nest(frame[used], rows.subject[used])
    )
    return nested if y is None else (nested, match_outcomes(y, rows).to_target())


def takes_groups(cv: Any) -> bool:
    """Say whether this is one of scikit-learn's group splitters."""
    return hasattr(cv, "split") and bool(get_routing_for_object(cv).consumes("split", ["groups"]))


def read_groups(groups: ArrayLike | None, rows: Rows) -> Array:
    """Return a group for each row of X: by default, its subject."""
    if groups is None:
        return rows.subject
    values = np.asarray(groups)
    if by_id := match_by_id("groups", groups, rows):
        entry = np.empty(len(rows.ids), dtype=int)
        entry[by_id[1]] = by_id[0]
        values = values[entry[rows.subject]]
    elif values.shape == (len(rows.ids),) != rows.subject.shape:
        values = values[rows.subject]
    if values.shape != rows.subject.shape:
        raise ValueError(
            f"groups has shape {values.shape}. Give one label for each of the {len(rows.subject)} "
            f"rows of X, or for each of its {len(rows.ids)} subjects."
        )
    missing = pd.isna(values) & (rows.subject >= 0)
    if missing.any():
        raise ValueError(f"groups is missing for {rows.name(rows.subject[missing])}. Label them.")
    return values


def make_folds(
    cv: Any, X: Any, y: Array, groups: Array, id_col: str, has_groups: bool
) -> Iterable[tuple[Array, Array]]:
    """Return the training and test rows of each fold."""
    if isinstance(cv, numbers.Integral):
        cv = GroupKFold(cv) if has_groups else SubjectKFold(int(cv), id_col)
    elif has_groups and isinstance(cv, SubjectKFold):
        warn("SubjectKFold ignores groups. Use a group splitter, such as cv=GroupKFold().")
    splitter = check_cv(cv)
    target = y["event"] if isinstance(splitter, StratifiedGroupKFold) else y
    if has_groups or takes_groups(splitter):
        return splitter.split(X, target, groups)
    return splitter.split(X, target)
