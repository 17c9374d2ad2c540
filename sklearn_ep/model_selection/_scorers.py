"""Scorers for the ``scoring`` argument of a search. They share one solve of each problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, as_number, as_vector
from ..engine._base_solver import BaseSolver, outcomes_of
from ..engine._outcome_and_score import mean_score
from ..linalg._basics import norm

Scorer = Callable[..., float]


class _Scorer:
    """A scoring function, which pickles as the call that made it."""

    def __init__(self, score: Scorer, maker: Callable[..., Scorer], *arguments: Any) -> None:
        self._score = score
        self._call = (maker, arguments)

    def __call__(self, estimator: BaseSolver, problem: Any, y: None = None) -> float:
        return self._score(estimator, problem)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call

    def __repr__(self) -> str:
        maker, arguments = self._call
        return f"{maker.__name__}({', '.join(map(str, arguments))})"


# Pickles of format 1 name these three functions.
def _cost(estimator: BaseSolver, problem: Any, y: None = None, *, cost: str, tol: float | None) -> float:
    return mean_score(outcomes_of(estimator, problem), cost, tol)


def _checked(tol: float | None) -> float | None:
    return None if tol is None else as_number(tol, "tol")


def _residual(estimator: BaseSolver, problem: Any, y: None = None) -> float:
    return -float(np.mean([outcome.residual for outcome in outcomes_of(estimator, problem)]))


def _distance(estimator: BaseSolver, problem: Any, y: None = None, *, point: Array) -> float:
    solutions = [outcome.solution for outcome in outcomes_of(estimator, problem)]
    return -float(np.mean([norm(x - as_vector(point, "point", x.size)) for x in solutions]))


def iteration_scorer(tol: float | None = None) -> Scorer:
    """Make a scorer of −(mean iterations), among the runs that reach a common residual.

    Parameters
    ----------
    tol : float, optional
        The residual that every run must reach, whatever its own ``tol``, so that a loose tolerance or
        a small ``max_iter`` cannot win. A run that misses it scores below −1e15, by its residual.
        Without it, each run is held to its own stopping rule: its ``tol``, or its ``callback``.

    Returns
    -------
    scorer : callable
        ``scorer(estimator, problems)``.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> market, scorer = ep.datasets.make_nash_cournot(), ep.model_selection.iteration_scorer(1e-6)
    >>> scorer(ep.Extragradient(tol=1e-6), market) > scorer(ep.Extragradient(tol=1e-2), market)
    True
    """
    return _Scorer(partial(_cost, cost="n_iter", tol=_checked(tol)), iteration_scorer, tol)


def work_scorer(tol: float | None = None) -> Scorer:
    """Make a scorer of −(mean of ``n_prox_ + n_operator_``), among the runs that reach a common residual.

    Parameters
    ----------
    tol : float, optional
        As for :func:`iteration_scorer`.

    Returns
    -------
    scorer : callable

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> market, solver = ep.datasets.make_nash_cournot(), ep.Extragradient(tol=1e-6)
    >>> ep.model_selection.work_scorer(1e-6)(solver, market) == solver.score(market)
    True
    """
    return _Scorer(partial(_cost, cost="work", tol=_checked(tol)), work_scorer, tol)


def time_scorer(tol: float | None = None) -> Scorer:
    """Make a scorer of −(mean seconds, less compilation), among the runs that reach a common residual.

    It is the one scorer that is not deterministic.

    Parameters
    ----------
    tol : float, optional
        As for :func:`iteration_scorer`.

    Returns
    -------
    scorer : callable

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> scorer = ep.model_selection.time_scorer(1e-6)
    >>> scorer(ep.Extragradient(max_iter=1), ep.datasets.make_nash_cournot()) < -1e15
    True
    """
    return _Scorer(partial(_cost, cost="time", tol=_checked(tol)), time_scorer, tol)


def residual_scorer() -> Scorer:
    """Make a scorer of −(mean of ``residual_``), for the best accuracy on a fixed budget.

    Every run is assessed by the true residual that it reached, whether or not that met its own ``tol``.

    Returns
    -------
    scorer : callable

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> market, scorer = ep.datasets.make_nash_cournot(), ep.model_selection.residual_scorer()
    >>> scorer(ep.Extragradient(max_iter=20), market) > scorer(ep.Extragradient(max_iter=2), market)
    True
    """
    return _Scorer(_residual, residual_scorer)


def distance_scorer(point: ArrayLike) -> Scorer:
    """Make a scorer of −(mean of ‖``solution_`` − point‖), whether or not the runs converged.

    Parameters
    ----------
    point : array-like of shape (dim,)
        The known answer.

    Returns
    -------
    scorer : callable

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> scorer = ep.model_selection.distance_scorer([0.25, 0.75])
    >>> scorer(ep.BundleHybrid(x0=[4, 4.5]), ep.datasets.make_segment_problem()) > -1e-4
    True
    """
    known = as_vector(point, "point")
    return _Scorer(partial(_distance, point=known), distance_scorer, known)
