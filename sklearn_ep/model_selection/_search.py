"""A grid search that takes bare problems."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, ParameterGrid
from sklearn.utils.metadata_routing import UNUSED

from .._errors import ParameterRangeError
from .._storage import current, versioned
from ..engine._base_solver import BaseSolver, as_problems, fit_quietly, outcomes_of
from ..engine._fit import check_solver
from ..engine._interrupts import Cancellation
from ..engine._outcome_and_score import FINISHED, STATUSES, mean_score
from ..problems._base import Problem, data_of
from ._grid import step_limit
from ._parallel import workers_for
from ._scorers import Scorer, work_scorer

_MEASURES = "n_iter", "n_prox", "n_operator", "residual"


def _objection(estimator: BaseSolver, problems: list[Problem], by_running: bool = False) -> str:
    """Return why the parameters are out of range, or "". Any other error is a bug, and is raised."""
    try:
        for problem in problems:
            check_solver(estimator, data_of(problem))
        if by_running:
            fit_quietly(estimator, problems)
    except ParameterRangeError as error:
        return str(error)
    return ""


def _require_admissible(reasons: list[str]) -> None:
    if all(reasons):
        raise ValueError(f"Every candidate is out of range; see admissible_grid. The first: {''.join(reasons[:1])}")


class _Trial(BaseEstimator):
    """A candidate, which is fitted without warnings, and not at all if it is out of range."""

    def __init__(self, solver: BaseSolver, cancellation: Cancellation) -> None:
        self.solver = solver
        self.cancellation = cancellation

    def fit(self, X: list[Problem], y: None = None) -> Self:
        self.admissible_ = False
        with suppress(ParameterRangeError), self.cancellation.watched():  # a user's method raises it as it runs
            if not _objection(self.solver, X):
                fit_quietly(self.solver, X)
                self.admissible_ = True
        return self


def _measure(trial: _Trial, problems: list[Problem], y: None = None, *, scorer: Scorer | None) -> dict[str, float]:
    if not trial.admissible_:
        return dict.fromkeys(("score", "status", *_MEASURES), np.nan)
    outcomes = outcomes_of(trial.solver, problems)
    return {name: float(np.mean([getattr(outcome, name) for outcome in outcomes])) for name in _MEASURES} | {
        "score": mean_score(outcomes, "work") if scorer is None else scorer(trial.solver, problems),
        "status": max(STATUSES.index(outcome.status) for outcome in outcomes),  # scores must be numbers
    }


class SolverSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Find the parameters that maximise a solver's mean score on a problem, or on a family of them.

    It is ``GridSearchCV`` with nothing held out: each candidate solves each problem once.

    Parameters
    ----------
    estimator : BaseSolver
    param_grid : dict or list of dict
        As for ``GridSearchCV``. A candidate that is outside the range which the problem's constants
        allow scores NaN; any other error is raised.
    scoring : callable, optional
        ``scoring(estimator, problems)``, such as :func:`iteration_scorer`. By default it is the
        estimator's ``score``; if the grid has ``tol``, every run is held to the smallest.
    n_jobs : int, optional
        The number of joblib workers.
    refit : bool, default=True
        Whether to fit ``best_estimator_``.
    verbose : int, default=0

    Attributes
    ----------
    best_params_, best_score_, best_index_, best_estimator_
        As for ``GridSearchCV``.
    cv_results_ : dict of ndarrays
        Ready for ``pandas.DataFrame``. Beside the usual columns it has the means "n_iter", "n_prox",
        "n_operator" and "residual", the worst "status" (or "inadmissible"), and the "reason" for that.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> search = ep.model_selection.SolverSearchCV(ep.Extragradient(), {"lam": [0.01, 0.15, 9.0]})
    >>> search.fit(ep.datasets.make_nash_cournot()).best_params_
    {'lam': 0.15}
    >>> search.cv_results_["status"].tolist()
    ['converged', 'converged', 'inadmissible']
    """

    __metadata_request__fit = {"problem": UNUSED}
    __metadata_request__score = {"problem": UNUSED}

    def __init__(
        self,
        estimator: BaseSolver,
        param_grid: Any,
        *,
        scoring: Callable[..., float] | None = None,
        n_jobs: int | None = None,
        refit: bool = True,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.refit = refit
        self.verbose = verbose

    def fit(self, problem: Problem | list[Problem], y: None = None) -> Self:
        """Try every candidate.

        Parameters
        ----------
        problem : Problem or list of Problem
        y : ignored

        Returns
        -------
        self
        """
        if not isinstance(self.estimator, BaseSolver):
            raise TypeError(f"estimator must be a solver, such as Extragradient(), not {self.estimator!r}.")
        problems = as_problems(problem)
        grid = ParameterGrid(self.param_grid)
        candidates = list(grid)
        template = clone(self.estimator)
        # This also computes each problem's constants once, before the workers get their copies.
        reasons = [_objection(clone(template).set_params(**params), problems) for params in candidates]
        _require_admissible(reasons)
        everything = np.arange(len(problems))
        with workers_for([template], problems, self.n_jobs) as (workers, cancellation):
            search = GridSearchCV(
                _Trial(template, cancellation),
                [{f"solver__{name}": values for name, values in part.items()} for part in grid.param_grid],
                scoring=partial(_measure, scorer=self._scorer()),
                cv=[(everything, everything)],
                n_jobs=workers,
                refit=False,
                verbose=self.verbose,
                error_score="raise",
            )
            warnings.filterwarnings("ignore", "One or more of the test scores are non-finite")
            results = search.fit(problems).cv_results_
        for place in np.flatnonzero(np.isnan(results["mean_test_status"])).tolist():
            # Scores can carry only numbers back from the workers, so the method is asked again.
            candidate = clone(template).set_params(**candidates[place])
            reasons[place] = reasons[place] or _objection(candidate, problems, by_running=True)
        _require_admissible(reasons)
        self.cv_results_ = _tidy(results)
        self.cv_results_.update(params=candidates, reason=np.array(reasons, dtype=object))
        self.best_index_ = int(np.nanargmax(results["mean_test_score"]))
        self.best_params_ = candidates[self.best_index_]
        self.best_score_ = float(results["mean_test_score"][self.best_index_])
        self._step_limit = step_limit(template, problems)
        if self.refit:
            self.best_estimator_ = clone(template).set_params(**self.best_params_).fit(problems)
        elif self.cv_results_["status"][self.best_index_] not in FINISHED:
            warnings.warn("The best candidate did not converge: see cv_results_.", ConvergenceWarning, stacklevel=2)
        return self

    def score(self, problem: Problem | list[Problem], y: None = None) -> float:
        """Score the best parameters on these problems.

        Parameters
        ----------
        problem : Problem or list of Problem
        y : ignored

        Returns
        -------
        float
        """
        best = self.best_estimator_ if self.refit else clone(self.estimator).set_params(**self.best_params_)
        return (self._scorer() or BaseSolver.score)(best, as_problems(problem))

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current(type(self), state))

    def _scorer(self) -> Scorer | None:
        if self.scoring is not None and not callable(self.scoring):
            raise ValueError(f"scoring must be a scorer, such as iteration_scorer(tol=1e-6), not {self.scoring!r}.")
        tols = {params.get("tol", self.estimator.tol) for params in ParameterGrid(self.param_grid)}
        return self.scoring or (work_scorer(min(tols)) if len(tols) > 1 else None)


def _tidy(results: dict[str, Any]) -> dict[str, Any]:
    """Give the columns of the inner search the names that a user expects."""
    usual = {
        name.replace("param_solver__", "param_"): column
        for name, column in results.items()
        if "_test_" not in name or name.endswith("_test_score")
    }
    statuses = ["inadmissible" if np.isnan(code) else STATUSES[int(code)] for code in results["mean_test_status"]]
    return usual | {name: results[f"mean_test_{name}"] for name in _MEASURES} | {"status": np.array(statuses, object)}
