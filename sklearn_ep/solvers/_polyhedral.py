"""What the methods that work on the KKT conditions have in common."""

from collections.abc import Iterator
from typing import Any, ClassVar

from .._errors import UnsupportedProblemError
from .._linalg import require_fit
from ..problems._base import Problem
from ._base import BaseSolver
from ._certificate import is_infeasible
from ._driver import Driver
from ._kkt import KKT
from ._multipliers import multipliers
from ._runs import Iterate, PythonRun, Stop


class PolyhedralSolver(BaseSolver):
    """A method for a smooth problem on a polyhedron, given by its iterates on the KKT conditions."""

    tol: float = 1e-8

    _pivots: ClassVar[bool] = False  # it needs an explicit matrix, which it stores densely

    def _iterates(self, system: KKT, driver: Driver) -> Iterator[Iterate]:
        raise NotImplementedError

    def _check(self, problem: Problem) -> None:
        name, vi, rows = type(self).__name__, problem._as_vi(), problem.feasible_set._rows()
        if vi is None or rows is None:
            cause = f"a smooth operator, which this {type(problem).__name__} lacks"
            if rows is None:
                cause = f"a polyhedral set, which this {type(problem.feasible_set).__name__} is not"
            raise UnsupportedProblemError(
                f"{name} needs {cause}. Use Anderson, Extragradient or EquilibriumSolver."
            )
        size = problem.dim + rows.b.size
        if self._pivots:
            if vi._affine() is None:
                raise UnsupportedProblemError(
                    f"{name} needs an affine problem with an explicit matrix. Use SemismoothNewton or Anderson."
                )
            require_fit(
                size, size, name, "Use InteriorPoint, which keeps a sparse matrix sparse, or Anderson."
            )
        elif not vi._has_jacobian:
            require_fit(size, size, name, "Pass a sparse jacobian, or use Anderson, which needs none.")

    def _solve(self, driver: Driver) -> Stop:
        problem, rows = driver.problem._as_vi(), driver.problem.feasible_set._rows()
        assert problem is not None and rows is not None
        system = KKT(problem, rows, driver.unit, driver.work)
        stop = driver.run(PythonRun(self._iterates(system, driver)))
        if system.affine and stop.status in ("stalled", "diverged", "max_iter") and self._certifies(driver):
            driver.sought_certificate = True
            if is_infeasible(system, driver.time_left()):
                return Stop(
                    "infeasible",
                    "the problem has no solution, since there is a direction in which the set is unbounded "
                    "and a move gains from every point",
                )
        return stop

    def _certifies(self, driver: Driver) -> bool:
        return not driver.sought_certificate

    def _report(self, driver: Driver) -> dict[str, Any]:
        return {"multipliers_": multipliers(driver)}
