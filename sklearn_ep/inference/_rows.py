"""The prediction for each row of data."""

import threading
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._inputs import Array, as_vector
from ..engine._base_solver import BaseSolver
from ..linalg._basics import EPS
from ..problems._base import Problem, data_of
from ._conditions import conditions_of
from ._solving import FAILURES, made, solved
from .derivative._active_set import ActiveSet, polished

# `observe` may call `unpack`, which writes to cvxpy objects that all threads share.
_OBSERVING = threading.RLock()
_SMALL = 1e-2  # for a variable below this, a function's absolute tol leaves too few digits
_FAR_STEPS = 30  # of Newton's method; each at least halves a large error in a quadratic


class _NamedRow(np.ndarray):
    """A row of a DataFrame: an array, which also answers to ``row["price"]`` and ``row.price``."""

    __columns: dict[str, int] = {}

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self)
        columns = self.__columns
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            key = [columns[name] for name in key]
        found = values[columns[key] if isinstance(key, str) else key]
        numbers = isinstance(found, np.ndarray) and all(isinstance(entry, Real) for entry in found.flat)
        return found.astype(float, copy=False) if numbers else found

    def __getattribute__(self, name: str) -> Any:
        """Let a column come before an attribute of the array, such as ``size``."""
        return self[name] if name[0] != "_" and name in self.__columns else super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"The row has no column {name!r}.")

    @classmethod
    def _of(cls, values: Array, columns: dict[str, int]) -> "_NamedRow":
        row = values.copy().view(cls)
        row.__columns = columns  # noqa: SLF001
        return row

    # Type: ignore[override].
    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class Solved(NamedTuple):
    """One row's solution. ``warning`` is empty if it converged."""

    x: Array
    multipliers: Any
    prediction: Array
    warning: str


class Predictor(NamedTuple):
    """The user's functions and solver, as they travel to the workers."""

    make_problem: Callable[..., Any]
    observe: Callable[..., Any] | None
    solver: BaseSolver
    columns: dict[str, int] | None
    precision: float = EPS  # with which the problems and the observations follow θ

    def _row(self, values: Array) -> Array:
        return values.copy() if self.columns is None else _NamedRow._of(values, self.columns)  # noqa: SLF001

    def problem(self, theta: Array, values: Array) -> Problem:
        return made(self.make_problem, theta, self._row(values))

    def observed(self, x: Array, theta: Array, values: Array, own: int) -> Array:
        """Return what y records of x, whose first ``own`` entries are the user's variables."""
        if self.observe is None:
            return x[:own]
        with _OBSERVING:
            answer = self.observe(x.copy(), theta.copy(), self._row(values))
            flat = answer if answer is None or np.ndim(answer) < 2 else np.ravel(answer)
            return as_vector(flat, "The value of observe")

    def solve(self, theta: Array, values: Array, start: Array | None) -> Solved:
        """Solve a row's problem from a start, and afresh if that fails."""
        problem = self.problem(theta, values)
        try:
            fit, warning = solved(self.solver, problem, start)
        except FAILURES:  # the last solution may be outside this problem's domain
            if start is None:
                raise
            return self.solve(theta, values, None)
        if not fit.converged_ and start is not None:
            fit, warning = solved(self.solver, problem)
        x = fit.solution_
        multipliers = getattr(fit, "multipliers_", None)
        x = self._refined(problem, x, multipliers) if fit.converged_ else x
        prediction = self.observed(x, theta, values, problem.dim - data_of(problem).auxiliary)
        warning = "" if fit.converged_ else warning or "The solver's callback stopped it."
        return Solved(x, multipliers, prediction, warning)

    def _refined(self, problem: Problem, x: Array, multipliers: Any) -> Array:
        """Take the solution of a function to a relative accuracy, so that its units play no part."""
        data = data_of(problem)
        vi = data.as_vi()
        if vi is None or vi.has_scaling or data.geometry.rows() is None or np.abs(x).min() >= _SMALL:
            return x
        with suppress(*FAILURES), np.errstate(all="ignore"):
            conditions = conditions_of(problem, self.solver, x, rough=True)
            active_set = ActiveSet(conditions, conditions.lifted(x, multipliers))
            for _ in range(_FAR_STEPS):  # a point within tol may have no correct digit, and polishing needs a few
                if active_set.error <= _SMALL:
                    break
                active_set = ActiveSet(conditions, active_set.newton_point())
            if (active_set := polished(conditions, active_set.z)).settled:
                return active_set.z[: x.size]
        return x

    def solve_all(self, theta: Array, rows: Array, starts: list[Any], trial: bool) -> list[Solved] | None:
        """Solve each row. On trial, return ``None`` as soon as one fails."""
        results = []
        for values, start in zip(rows, starts):
            try:
                results.append(self.solve(theta, values, start))
            except FAILURES:
                if not trial:
                    raise
                return None
            if trial and results[-1].warning:
                return None
        return results
