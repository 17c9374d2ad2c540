"""Making and solving the user's problems."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

from sklearn.base import clone

from .._errors import SubproblemError
from .._inputs import Array
from ..engine._base_solver import BaseSolver, fit_quietly
from ..problems._base import Problem, data_of
from ..solvers.auto._equilibrium_solver import EquilibriumSolver

FAILURES = ValueError, ArithmeticError, SubproblemError  # what parameters outside a model's range may raise


def as_solver(solver: Any, **defaults: Any) -> BaseSolver:
    """Return an unfitted copy of the user's solver, or the default one."""
    if solver is None:
        return EquilibriumSolver(**defaults)
    if not isinstance(solver, BaseSolver):
        raise TypeError(f"solver must be a solver, such as EquilibriumSolver(tol=1e-10), not {solver!r}.")
    return clone(solver)


def made(make_problem: Callable[..., Any], theta: Array, *rest: Any) -> Problem:
    """Call the user's function with a copy of θ, and check what it returns."""
    problem = make_problem(theta.copy(), *rest)
    if not isinstance(problem, Problem):
        raise TypeError(f"make_problem must return a problem, such as AffineVI or Model, not {type(problem).__name__}.")
    if input_warning := data_of(problem).input_warning():
        warnings.warn(input_warning, stacklevel=2)
    return problem


def solved(solver: BaseSolver, problem: Problem, start: Array | None = None) -> tuple[BaseSolver, str]:
    """Return a fit from a start, and its warning if any. A solver that seeks the nearest solution keeps its x0."""
    fit = copy.copy(solver)
    anchored = solver.seeks_nearest or getattr(solver, "nearest", False)
    if start is not None and start.size == problem.dim and not anchored:
        fit.x0 = start
    return fit, "".join(fit_quietly(fit, [problem]))


def starting(solver: BaseSolver, x0: Array) -> BaseSolver:
    """Return a copy of a solver with another x0."""
    other = copy.copy(solver)
    other.x0 = x0
    return other
