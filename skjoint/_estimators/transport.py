"""Taking a fitted model to another hospital: recalibrating it, and a file that is safe to send."""

import copy
import os
from numbers import Integral
from pkgutil import resolve_name
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skjoint._data.alarms.ranges import warn_of_implausible_values
from skjoint._data.frames import as_pandas
from skjoint._design.clusters import check_clusters, count_clusters, with_clusters
from skjoint._design.data_review import review_training_set
from skjoint._design.freezing import with_new_baselines
from skjoint._estimators.base import JointModel
from skjoint._estimators.wrappers import transform_with_outcomes, unwrap
from skjoint._fitting.prepared import Prepared
from skjoint._fitting.recalibration import refit_baselines
from skjoint._formula.plain import check_plain, plain_only
from skjoint._messages import holding_warnings
from skjoint._parallel import one_blas_thread
from skjoint._prediction.weightless import with_weightless
from skjoint._storage.json_files import read_state, write_state
from skjoint._storage.migrations import each, migrate
from skjoint._storage.schema import FORMAT

_ESTIMATORS = ("MultivariateJointModel", "GLMMJointModel", "HeterogeneousVarianceJointModel")
_OTHER_ATTRIBUTES = ("feature_names_in_", "n_features_in_")


def _ending_in(wrapper: Any, model: JointModel) -> Any:
    """Return a copy of any Pipeline around a model, with another model as its last step."""
    if isinstance(wrapper, JointModel):
        return model
    if isinstance(wrapper, Pipeline):
        *steps, (name, last) = wrapper.steps
        pipeline = copy.copy(wrapper)
        pipeline.steps = [*copy.deepcopy(steps), (name, _ending_in(last, model))]
        return pipeline
    if isinstance(wrapper, FrozenEstimator):
        return _ending_in(wrapper.estimator, model)
    return _ending_in(getattr(wrapper, "best_estimator_", None) or wrapper.estimator_, model)


@one_blas_thread()
def recalibrate(
    model: Any, X: Any, y: Any, *, slope: bool = False, sample_weight: Any = None
) -> Any:
    """Return a model whose baseline hazards are refitted to another cohort, with all else held.

    This maximises that cohort's joint likelihood. Its strata may be new, and a smooth baseline gets
    its default knots from its events. Standard errors and bands allow for the noise of both
    cohorts, which are taken to share no subject. Any ``cluster_col`` counts if the new cohort has
    that column, with several clusters.

    Parameters
    ----------
    model : fitted joint model, Pipeline or search
        It is left as it is, and may come from :func:`load_model`.
    X, y, sample_weight
        The new cohort, as for ``fit``. It must have events of every process.
    slope : bool, default=False
        Whether each process's log relative hazard also gets one factor, common to its covariates
        and associations. Below 1, the model's risks were too extreme for this cohort.

    Returns
    -------
    fitted estimator
        Of the same class, inside a copy of any Pipeline. Printing it shows what was refitted, with
        any factors, whose errors take the original model as fixed. It cannot be bootstrapped,
        and its ``fit`` starts afresh.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, recalibrate
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> here = (X["id"] <= 200).to_numpy()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X[here], y[here])
    >>> adapted = recalibrate(model, X[~here], y[~here])
    >>> adapted.params_.equals(model.params_)
    True
    """
    if slope not in (True, False):
        raise ValueError(f"slope must be True or False; got {slope!r}.")
    transformers, inner = unwrap(model)
    old, request = inner._fitted, inner._request()
    if (request.smooth._name if request.smooth else "cox") != old.specification.baseline.name:
        raise ValueError("The model's baseline= was changed after its fit. Refit it, or undo that.")
    table, y, sample_weight = transform_with_outcomes(transformers, inner, X, y, sample_weight)
    everyone = inner._observed(table, y, sample_weight)
    if inner.cluster_col in as_pandas(table).columns:
        clustered = with_clusters(everyone, table, old.specification.schema, inner.cluster_col)
        everyone = everyone if count_clusters(clustered.counted()) == 1 else clustered
    training = everyone.counted()
    check_clusters(training, inner.cluster_col, old.se)
    specification = with_new_baselines(old.specification, request, training)
    review_training_set(as_pandas(table), training, specification)
    warn_of_implausible_values(
        training.visits, training.outcomes.time, specification.ranges, specification.schema
    )
    data = Prepared.of(specification, training)
    fit = refit_baselines(old, specification, data, inner._controls(), slope)
    adapted = copy.copy(inner)
    adapted._fit = fit if training is everyone else with_weightless(fit, everyone)
    return _ending_in(model, adapted)


def _check_formulas(state: dict[str, Any]) -> None:
    for record in each(state, "Expression"):
        if record["is_name"] is not True:
            check_plain(record["text"])


def _check_arguments(model: JointModel) -> None:
    """Read the formulas among the arguments as a fit would, evaluating only plain expressions."""
    with plain_only(), holding_warnings():
        model._request()
    model._controls()


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted joint model to a JSON file that holds no code, no ids and nothing by subject.

    The file does show the distinct event times with their counts: they are a Cox baseline, and the
    default times of any model's curves. It also has the levels of factors and the usual range of
    each column.

    Parameters
    ----------
    model : fitted joint model, or a search over one
        Its formulas may use columns, numbers, labels, operators, the functions that
        :doc:`../models` lists, and NumPy's everyday functions of one row, such as ``np.sin``. A
        Pipeline's steps are code, so they are refused.
    path : str or path
        The file to write.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skjoint import MultivariateJointModel, load_model, save_model
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(*load_pbc())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, pathlib.Path(folder, "model.json"))
    ...     loaded = load_model(pathlib.Path(folder, "model.json"))
    >>> loaded.params_.equals(model.params_)
    True
    """
    transformers, model = unwrap(model)
    name, schema = type(model).__name__, model._fitted.specification.schema
    if transformers or name not in _ESTIMATORS or type(model).__module__ != "skjoint":
        raise ValueError(
            "A Pipeline's steps and a subclass are code, which this file cannot hold. Write the "
            "steps into the formulas, as in log(bili), and save one of skjoint's own estimators."
        )
    if schema.id_col in schema.covariates:
        raise ValueError(
            f"The model's terms or strata use {schema.id_col!r}, so the file would hold the ids."
        )
    if not isinstance(model.random_state, Integral | None):
        raise ValueError("The file cannot hold a generator. Use set_params(random_state=0) first.")
    state = model.__getstate__()
    kept = [*model.get_params(deep=False), *_OTHER_ATTRIBUTES]
    state["attributes"] = {key: state["attributes"][key] for key in kept}
    state["records"]["_fit"] |= {"subjects": None, "with_weightless": None}
    _check_formulas(state)
    _check_arguments(model)
    write_state(name, state, path)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a file of :func:`save_model`, without running any code from it.

    The model predicts, gives bands, scores, simulates and recalibrates as the original does. What
    needs the training subjects is refused: ``random_effects_``, ``random_effects_sd_``,
    ``plot_random_effects``, :func:`bootstrap` and :func:`likelihood_ratio_test`.

    Parameters
    ----------
    path : str or path
        A file from this or any earlier release, of at most 256 MiB.

    Returns
    -------
    fitted joint model
        Of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, was edited, or has a formula that :func:`save_model` would refuse.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skjoint import MultivariateJointModel, load_model, save_model
    >>> from skjoint.datasets import load_pbc
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(*load_pbc())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, pathlib.Path(folder, "model.json"))
    ...     print(load_model(pathlib.Path(folder, "model.json")).converged_)
    True
    """
    try:
        name, state, is_intact = read_state(path)
        if name not in _ESTIMATORS:
            raise ValueError(f"It names no joint model, but {str(name)[:60]!r}.")
        state = migrate(state) | {"skjoint_format": FORMAT}
        _check_formulas(state)
        model = resolve_name(f"skjoint:{name}")()
        known = {*model.get_params(deep=False), *_OTHER_ATTRIBUTES}
        if not set(state["attributes"]) <= known or set(state["records"]) != {"_fit"}:
            raise ValueError("It has entries that no model has.")
        model.__setstate__(state)
        _check_arguments(model)
        if not is_intact:
            raise ValueError("Its checksum does not match, so it was damaged or edited.")
        _check_consistency(model)
    except OSError:
        raise
    except Exception as error:  # a wrong type or a missing entry can fail in any way
        reason = str(error) if isinstance(error, ValueError) else f"It is malformed ({error!r})."
        raise ValueError(
            f"Cannot load a model from {os.fspath(path)!r}. {reason[:600]} Ask for the file as "
            "save_model wrote it."
        ) from None
    return model


def _check_consistency(model: JointModel) -> None:
    """Try the sizes before anything is made of them, and then all that a prediction starts from."""
    fit, specification = model._fitted, model._fitted.specification
    shape = len(specification.processes), len(specification.strata.follow_up)
    for slots in fit.baseline.slots, fit.events.slots:
        if (slots.n_processes, slots.n_strata) != shape:
            raise ValueError("Its baselines do not match its causes and strata.")
    if not np.isfinite(fit.form.masses).all() or len(model.summary()) != len(fit.vector):
        raise ValueError("Its estimates do not match its design.")
