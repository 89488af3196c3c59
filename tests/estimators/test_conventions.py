"""scikit-learn's conventions, and the estimators' arguments."""

import copy

import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel, MultivariateJointModel
from tests.cases import ALBUMIN, BILIRUBIN, first_subjects, shift_in_se

ESTIMATORS = [MultivariateJointModel, GLMMJointModel, HeterogeneousVarianceJointModel]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "check",
    [
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "estimator_cloneable",
        "estimator_repr",
        "valid_tag_types",
        "do_not_raise_errors_in_init_or_set_params",
        "mixin_order",
    ],
)
def test_scikit_learns_own_checks(estimator, check):
    getattr(estimator_checks, f"check_{check}")(estimator.__name__, estimator(BILIRUBIN))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_life_cycle(estimator, pbc):
    X, y = pbc
    model = estimator(["albumin ~ time + (1 | id)"], "age", association=["shared"])
    assert get_tags(model).target_tags.required
    assert not hasattr(model, "params_")
    for call in (lambda: model.predict(X), model.summary, lambda: check_is_fitted(model)):
        with pytest.raises(NotFittedError):
            call()
    arguments, original = copy.deepcopy(model.get_params()), (X.copy(), y.copy())
    assert model.fit(X, y) is model
    check_is_fitted(model)
    assert model.get_params() == arguments
    assert X.equals(original[0])
    assert (y == original[1]).all()
    assert list(model.feature_names_in_) == list(X.columns)
    assert model.n_features_in_ == X.shape[1]
    assert not hasattr(clone(model), "params_")


def test_summary_layout(competing_model):
    table = competing_model.summary()
    assert list(table.columns) == ["estimate", "se", "z", "p", "lower", "upper"]
    assert table.index.names == ["block", "outcome", "term"]
    assert list(table.index.unique("block")) == [
        "mean",
        "dispersion",
        "hazard",
        "association",
        "covariance",
    ]
    row = table.loc["hazard", "cause 2", "drug"]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.959964 * row["se"])
    history = competing_model.history_
    assert len(history) == competing_model.n_iter_
    assert history.iloc[-1, 3:].to_numpy() == pytest.approx(table["estimate"].to_numpy())


def test_block_covariance_without_association_separates_the_markers(pbc):
    both = MultivariateJointModel(
        [BILIRUBIN, ALBUMIN], association=None, covariance="block", tol=1e-6
    ).fit(*pbc)
    alone = MultivariateJointModel(ALBUMIN, association=None, tol=1e-6).fit(*pbc)
    assert not both.random_effects_covariance_.iloc[:2, 2:].to_numpy().any()
    assert both.params_[alone.params_.index].to_numpy() == pytest.approx(
        alone.params_.to_numpy(), rel=1e-4
    )


def test_warm_start(model, pbc):
    warm = clone(model).set_params(warm_start=True).fit(*first_subjects(pbc, 250))
    assert shift_in_se(model, warm.fit(*pbc)) < 0.005
    assert warm.fit(*pbc).n_iter_ < model.n_iter_ / 2
    assert warm.set_params(survival="age").fit(*pbc).converged_


def test_running_out_of_iterations_says_what_to_try(model, pbc):
    short = clone(model).set_params(max_iter=2)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        short.fit(*pbc)
    assert not short.converged_
    assert short.n_iter_ == 2


def test_verbose_and_no_standard_errors(model, pbc, capsys):
    quiet = clone(model).set_params(se=None).fit(*pbc)
    assert capsys.readouterr() == ("", "")
    assert quiet.summary()["se"].isna().all()
    assert quiet.params_.equals(model.params_)
    quiet.set_params(verbose=1).fit(*pbc)
    assert f"log-likelihood {model.log_likelihood_:.3f}" in capsys.readouterr().err
