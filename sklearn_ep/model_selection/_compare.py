"""The table of methods against problems."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from .._errors import ParameterRangeError, UnsupportedProblemError
from .._inputs import as_flag, as_number
from .._jit import forced
from .._signals import came_from_handler
from ..engine._base_solver import BaseSolver, as_problems, fit_quietly, outcomes_of
from ..engine._interrupts import Cancellation
from ..problems._base import Problem, data_of
from ._parallel import workers_for

_MEASURES = "n_iter", "n_prox", "n_operator", "time", "residual"
_REFUSALS: dict[type, str] = {UnsupportedProblemError: "unsupported", ParameterRangeError: "inadmissible"}


def named(things: Any) -> dict[str, Any]:
    """Return a dict, a list or one thing as a dict, naming things by their class and numbering repeats."""
    if isinstance(things, Mapping):
        return {str(name): thing for name, thing in things.items()}
    things = list(things) if isinstance(things, list | tuple) else [things]
    names = [type(thing).__name__ for thing in things]
    counts = Counter(names)
    return {
        f"{name} {names[: i + 1].count(name)}" if counts[name] > 1 else name: things[i] for i, name in enumerate(names)
    }


def _row(solver: BaseSolver, problem: Problem, cancellation: Cancellation, keep: bool) -> dict[str, Any]:
    try:
        with cancellation.watched(), forced(compiled=True):
            message = "".join(fit_quietly(solver, [problem]))
    except Exception as error:  # one failure must not cost the rest of the table
        if came_from_handler(error):
            raise
        status = next((name for kind, name in _REFUSALS.items() if isinstance(error, kind)), "error")
        message = f"{type(error).__name__}: {error}" if status == "error" else str(error)
        measures = dict.fromkeys(_MEASURES, np.nan) | {"compiled": False}
        fit = None
    else:
        outcome = outcomes_of(solver, problem)[0]
        status = outcome.status
        measures = {name: getattr(outcome, name) for name in (*_MEASURES, "compiled")}
        fit = solver
    row = {"status": status, "converged": status == "converged"} | measures | {"message": message}
    return row | {"estimator": fit} if keep else row


def _named_starts(starts: Any) -> dict[Any, Any]:
    """Return a dict or a list of starts as a dict."""
    if not isinstance(starts, Mapping):
        starts = list(starts) if isinstance(starts, Iterable) else None
        if starts is None or any(isinstance(each, Real) for each in starts):
            raise TypeError("starts must be a list or a dict of points, such as [[0, 0], [1, 2]].")
        starts = dict(enumerate(starts))
    if not starts:
        raise ValueError("starts is empty. Leave it out to use each estimator's own x0.")
    return dict(starts)


def compare(
    estimators: Any,
    problems: Any,
    *,
    tol: float | None = 1e-6,
    n_jobs: int | None = None,
    starts: Any = None,
    return_estimator: bool = False,
) -> dict[str, list[Any]]:
    """Run every method on every problem until it converges to one ``tol``, the same for all.

    Parameters
    ----------
    estimators : list or dict of BaseSolver
        They are cloned. The keys of a dict are the names in the table.
    problems : Problem, or list or dict of Problem
    tol : float or None, default=1e-6
        It replaces each estimator's own ``tol``. The published hybrid methods rarely pass 1e-4.
        ``None`` leaves each to its own ``tol`` and ``callback``, as for a paper's own stopping rule.
    n_jobs : int, optional
        The number of joblib workers. Times are steadier with one.
    starts : list or dict of array-like, optional
        Values for ``x0``, each of which every method is run from. A start may be a function of the problem, for
        problems of several sizes. The column "start" has the keys, or the places in the list.
    return_estimator : bool, default=False
        Whether to add the column "estimator", with each fit, or ``None`` where there is none.

    Returns
    -------
    dict of lists
        Ready for ``pandas.DataFrame``, with a row for each problem and method: "problem", "method",
        "status", "converged", "n_iter", "n_prox", "n_operator", "time", "residual", "compiled"
        and "message". Times compare like for like only among runs whose loops were all compiled, or none.
        Beside those of ``status_``, a status may be "unsupported", "inadmissible" or "error". A run that
        its callback stopped is not "converged", but has its counts and its true residual. Times are in
        seconds, and leave out compilation and the problem's Lipschitz constants.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.AffineVI([[1, 1], [-1, 1]], [1, 1], ep.sets.Ball([0, 0], 1))
    >>> table = ep.model_selection.compare([ep.Extragradient(), ep.Lemke()], problem)
    >>> table["method"], table["status"]
    (['Extragradient', 'Lemke'], ['converged', 'unsupported'])
    """
    solvers = named(estimators)
    cases = named(problems)
    tol = None if tol is None else as_number(tol, "tol")
    listed = as_problems(list(cases.values()))
    if not solvers or not all(isinstance(solver, BaseSolver) for solver in solvers.values()):
        raise TypeError("estimators must be one or more solvers, such as [Extragradient(), Popov()].")
    if any("lam" in solver.get_params() for solver in solvers.values()):
        for problem in listed:  # or the first method to need them would pay for all
            if data_of(problem).explicit:
                _ = problem.lipschitz_constants
    points: dict[Any, Any] = {None: None} if starts is None else _named_starts(starts)
    keep = as_flag(return_estimator, "return_estimator")

    def prepared(case: str, start: Any, name: str) -> BaseSolver:
        x0 = points[start](cases[case]) if callable(points[start]) else points[start]
        changes = ({} if tol is None else {"tol": tol}) | ({} if starts is None else {"x0": x0})
        return clone(solvers[name]).set_params(**changes)

    runs = list(product(cases, points, solvers))
    with workers_for(list(solvers.values()), listed, n_jobs) as (workers, cancellation):
        found = Parallel(workers)(delayed(_row)(prepared(*run), cases[run[0]], cancellation, keep) for run in runs)
    rows = [
        {"problem": case} | ({} if starts is None else {"start": start}) | {"method": name} | row
        for (case, start, name), row in zip(runs, found)
    ]
    return {column: [row[column] for row in rows] for column in rows[0]}
