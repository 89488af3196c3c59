"""The options objects that ``method=`` takes."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from skjoint._engine.likelihood.evaluation import AskedRule, Evaluation
from skjoint._engine.likelihood.rules import MAX_NODES, MAX_ORDER, HermiteRule, ModeRule, SobolRule
from skjoint._engine.optimise.approximate_em import Recipe, fit_by_approximate_em
from skjoint._engine.optimise.exact import choose_penalty, fit_by_rules
from skjoint._engine.optimise.ladder import default_rules
from skjoint._engine.optimise.mcem import DrawSchedule, fit_by_sampling
from skjoint._engine.optimise.progress import Run
from skjoint._messages import check_choice, check_number
from skjoint._storage.stored import Stored

_MAX_ELEMENTS = 2**27  # nodes times one subject's rows: a gigabyte for each working array


class Method(Stored, BaseEstimator, ABC):
    """How the random effects are integrated out."""

    _name: str

    @abstractmethod
    def _run(self, run: Run, tol: float, random_state: Any) -> Evaluation:
        """Check the settings, then carry out a fit."""


def _check_size(run: Run, setting: str, n_nodes: int) -> None:
    rows = sum(np.diff(marker.offsets).max() for marker in run.problem.cohort.markers)
    limit = min(MAX_NODES, _MAX_ELEMENTS // max(rows, 1))
    if n_nodes > limit:
        raise ValueError(
            f"{setting} asks for {n_nodes:,} nodes per subject, and memory allows {limit:,}. Lower "
            "it, or leave the choice to method='auto'."
        )


def _refuse_copies(run: Run, name: str) -> None:
    if run.problem.cohort.copies:
        raise ValueError(
            f"method={name!r} is a published algorithm for exact event times in an untruncated "
            "population. For interval censoring or truncation='population', use method='auto'."
        )


class AdaptiveQuadrature(Method):
    """The exact maximum likelihood fit: ``method="auto"``, with its nodes open to choice.

    Gaussian directions of the posterior are integrated in closed form. By default the others get
    Gauss-Hermite nodes, as many in each as a subject needs, if they are four or fewer, and Sobol
    points otherwise. Both are refined until the estimates stop moving. Setting either argument
    fixes the rule instead.

    Parameters
    ----------
    n_nodes : int, optional
        Gauss-Hermite nodes in each remaining dimension, from 2 to 100.
    n_draws : int, optional
        Antithetic Sobol points for each subject, at least 16, best a power of two.

    Examples
    --------
    >>> from skjoint import AdaptiveQuadrature, MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> method = AdaptiveQuadrature(n_nodes=9)
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age", method=method)
    >>> model.fit(X, y).converged_
    True
    """

    _name = "auto"

    def __init__(self, n_nodes: int | None = None, n_draws: int | None = None) -> None:
        self.n_nodes = n_nodes
        self.n_draws = n_draws

    def _run(self, run: Run, tol: float, random_state: Any) -> Evaluation:
        dimensions = run.problem.n_dimensions
        if self.n_nodes is not None and self.n_draws is not None:
            raise ValueError("AdaptiveQuadrature takes n_nodes or n_draws, not both.")
        if self.n_nodes is not None:
            check_number("n_nodes", self.n_nodes, 2, MAX_ORDER, whole=True)
            setting = f"n_nodes={self.n_nodes} in {dimensions} dimensions"
            _check_size(run, setting, int(self.n_nodes) ** dimensions)
        if self.n_draws is not None:
            check_number("n_draws", self.n_draws, 16, whole=True)
            _check_size(run, "n_draws", self.n_draws)
        return fit_by_rules(run, self._rules(run), tol)

    def _rules(self, run: Run) -> list[AskedRule]:
        dimensions, n_subjects = run.problem.n_dimensions, len(run.problem.cohort)
        if dimensions and self.n_nodes is not None:
            return [HermiteRule((int(self.n_nodes),) * dimensions)]
        if dimensions and self.n_draws is not None:
            return [SobolRule.seeded(n_subjects, dimensions, self.n_draws)]
        return default_rules(run.problem, run.stands_for)


class Laplace(Method):
    """The approximate EM algorithm of Murray and Philipson (2023): ``method="laplace"``.

    Each posterior is taken to be normal around its mode. This is fast, but biased for binary
    markers and for subjects with few measurements. The published algorithm starts from separate
    fits, even under ``warm_start``, and the tolerances here replace the estimator's ``tol``.
    Changes are measured on parameters scaled to the data, so units do not matter.

    Parameters
    ----------
    n_nodes : int, default=5
        Gauss-Hermite nodes for the one-dimensional expectations, from 2 to 100.
    algorithm : {"published", "appendix", "corrected"}, default="published"
        ``"published"`` is the algorithm behind the paper's tables, which takes a Poisson marker's
        score at the posterior mode. ``"appendix"`` averages that score over the posterior, as
        the paper's appendix B does, and the marker's intercept then falls with every iteration.
        ``"corrected"`` allows for the gap between the mode and the mean, and iterates until the
        score is within ``tol`` standard errors of zero.
    absolute_tol : float, default=0.001
        The bound on the last change in parameters under 0.1 in size.
    relative_tol : float, default=0.005
        The bound on the last relative change in the others.

    Examples
    --------
    >>> from skjoint import Laplace, MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> method = Laplace(algorithm="corrected")
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age", method=method)
    >>> model.fit(X, y).converged_
    True
    """

    _name = "laplace"

    def __init__(
        self,
        n_nodes: int = 5,
        *,
        algorithm: str = "published",
        absolute_tol: float = 0.001,
        relative_tol: float = 0.005,
    ) -> None:
        self.n_nodes = n_nodes
        self.algorithm = algorithm
        self.absolute_tol = absolute_tol
        self.relative_tol = relative_tol

    def _run(self, run: Run, tol: float, random_state: Any) -> Evaluation:
        check_number("n_nodes", self.n_nodes, 2, MAX_ORDER, whole=True)
        _refuse_copies(run, self._name)
        check_choice("algorithm", self.algorithm, ("published", "appendix", "corrected"))
        check_number("absolute_tol", self.absolute_tol, 0)
        check_number("relative_tol", self.relative_tol, 0)
        rule = ModeRule(run.problem.n_dimensions, self.n_nodes)
        if self.algorithm == "corrected":
            return fit_by_rules(run, [rule], tol)
        recipe = Recipe(rule, self.absolute_tol, self.relative_tol, self.algorithm == "published")
        choose_penalty(run)
        return fit_by_approximate_em(run, recipe)


class MonteCarloEM(Method):
    """The Monte Carlo EM algorithm of Hickey et al. (2018): ``method="mcem"``.

    The estimator's ``random_state`` seeds it, its ``max_iter`` counts iterations after the
    burn-in, and the tolerances here replace its ``tol``. Changes are measured on parameters
    scaled to the data, so units do not matter.

    Parameters
    ----------
    draws : {"antithetic", "plain", "sobol"}, default="antithetic"
        How the random effects are drawn.
    n_draws : int, optional
        Draws for each subject at first; by default 100 for each marker.
    max_draws : int, default=20000
        The most that the draws may grow to.
    burn_in : int, optional
        Iterations before the draws may grow or the fit may stop; by default 100 for each marker.
    growth : float, default=1/3
        The share by which the draws grow whenever the coefficient of variation of the last three
        relative changes rises.
    stopping : {"mixed", "absolute", "relative"}, default="mixed"
        The change that must be small three times running. The mixed rule takes the absolute
        change for parameters under 0.1 in size, and the relative change for the others.
    absolute_tol, relative_tol : float, default=0.005
        The bounds on those changes.
    update : {"newton-raphson", "gauss-newton"}, default="newton-raphson"
        The step for the hazard's coefficients. Gauss-Newton takes half a step with the empirical
        information.

    Examples
    --------
    >>> from skjoint import MonteCarloEM, MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> method = MonteCarloEM(draws="sobol", burn_in=10)
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age", method=method)
    >>> model.set_params(random_state=0).fit(X, y).converged_
    True
    """

    _name = "mcem"

    def __init__(
        self,
        draws: str = "antithetic",
        *,
        n_draws: int | None = None,
        max_draws: int = 20_000,
        burn_in: int | None = None,
        growth: float = 1 / 3,
        stopping: str = "mixed",
        absolute_tol: float = 0.005,
        relative_tol: float = 0.005,
        update: str = "newton-raphson",
    ) -> None:
        self.draws = draws
        self.n_draws = n_draws
        self.max_draws = max_draws
        self.burn_in = burn_in
        self.growth = growth
        self.stopping = stopping
        self.absolute_tol = absolute_tol
        self.relative_tol = relative_tol
        self.update = update

    def _run(self, run: Run, tol: float, random_state: Any) -> Evaluation:
        _refuse_copies(run, self._name)
        structure = run.problem.structure
        options = self.get_params()
        for name in ("n_draws", "burn_in"):
            if options[name] is None:
                options[name] = 100 * max(len(structure.markers), 1)
        schedule = DrawSchedule(**options)
        check_choice("draws", schedule.draws, ("antithetic", "plain", "sobol"))
        check_choice("stopping", schedule.stopping, ("mixed", "absolute", "relative"))
        check_choice("update", schedule.update, ("newton-raphson", "gauss-newton"))
        check_number("n_draws", schedule.n_draws, 16, whole=True)
        check_number("burn_in", schedule.burn_in, 0, whole=True)
        for name in ("growth", "absolute_tol", "relative_tol"):
            check_number(name, options[name], 0)
        _check_size(run, "n_draws", schedule.n_draws)
        check_number("max_draws", schedule.max_draws, schedule.n_draws, whole=True)
        _check_size(run, "max_draws", schedule.max_draws)
        choose_penalty(run)
        final_rule = default_rules(run.problem)[:3][-1]
        return fit_by_sampling(run, schedule, final_rule, draw_seed(random_state))


METHODS: dict[str, type[Method]] = {
    "auto": AdaptiveQuadrature,
    "laplace": Laplace,
    "mcem": MonteCarloEM,
}


def resolve_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    check_choice("method", method, METHODS)
    return METHODS[method]()


def draw_seed(random_state: Any) -> int:
    """Turn any of scikit-learn's forms of ``random_state``, or a Generator, into a seed."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31))
