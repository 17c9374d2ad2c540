"""Small problems made of arrays, whose route would cost several times its first step.

That step is taken here with no driver, for all the problems that share a matrix and a set at once. The route takes over
wherever an answer does not pass.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ..._inputs import Array
from ..._jit import clock, plain
from ...engine._fit import Fitted
from ...engine._history import single_rows
from ...engine._outcome_and_score import Outcome, results
from ...linalg._basics import dense
from ...problems._affine import AffineData
from ...problems._base import Problem, data_of, token_of
from ..newton._lemke import pivoting_is_quickest
from ..newton._multipliers import multipliers_of_bounds
from ._compiled_batch import METHODS, Batch, is_definite, solve_batch

_LARGEST = 150  # variables, beyond which the fixed cost of a route no longer matters


def alike(problems: list[Problem]) -> Iterator[list[Problem]]:
    """Yield the problems in runs, each of which is one problem or shares a dense M and a set."""
    run: list[Problem] = []
    last: Any = None
    for problem in problems:
        data = data_of(problem)
        small = type(data) is AffineData and type(data.M) is np.ndarray and data.dim <= _LARGEST and len(problems) > 1
        key = (data.geometry, data.M.tobytes()) if small else None  # type: ignore[attr-defined]
        if run and (key is None or key != last):
            yield run
            run = []
        run.append(problem)
        last = key
    yield run


def is_small(problem: Problem, has_own_start: bool) -> bool:
    """Tell whether a problem suits the compiled methods. They may pass by the solution that a start is at, or near."""
    data = data_of(problem)
    if type(data) is not AffineData or data.dim > _LARGEST or (has_own_start and not is_definite(dense(data.M))):
        return False
    return data.geometry.separable or pivoting_is_quickest(data)


def solve_small(problems: list[Problem], x0: Array, tol: float) -> list[Fitted | None]:
    """Return the attributes and the outcome of each fit that compiled methods settle, for problems that are alike."""
    began = clock()
    all_data: list[Any] = [data_of(problem) for problem in problems]
    rows = all_data[0].geometry.rows()
    n = all_data[0].dim
    q = np.array([data.q for data in all_data])
    batch = Batch(plain(dense(all_data[0].M))[None], q, rows.dense_rows[None], rows.b[None], rows.kkt_bounds[None])
    z, G, residuals, methods, products = solve_batch(batch, x0[None], tol)
    lower, upper = multipliers_of_bounds(G, rows.kkt_bounds, n)
    ub, eq = rows.split((z[:, n:] / rows.lengths).T) if rows.b.size else (z[:, n:].T,) * 2
    time = (clock() - began) / len(problems)
    found: list[Any] = []
    by_problem = zip(problems, z[:, :n], residuals.tolist(), methods.tolist(), products.tolist())
    for (problem, x, residual, method, count), history, multipliers in zip(
        by_problem, single_rows(residuals, time, products), zip(ub.T, eq.T, lower, upper)
    ):
        if residual != residual:
            found.append(None)
            continue
        outcome = Outcome(
            token_of(problem), x, "converged", residual, min(residual, tol), tol, 1, 0, count + 1, time, 1, True
        )
        fitted = results(outcome, history)
        fitted["method_"] = METHODS[method]
        fitted["multipliers_"] = Bunch(ub=multipliers[0], eq=multipliers[1], lower=multipliers[2], upper=multipliers[3])
        found.append((fitted, outcome, ""))
    return found
