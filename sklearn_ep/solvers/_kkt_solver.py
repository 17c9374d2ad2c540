"""What the methods that work on the KKT conditions have in common."""

from collections.abc import Iterator
from typing import Any, ClassVar

from .._errors import UnsupportedProblemError
from .._linalg import require_fit
from ..problems._base import Problem
from ._base import BaseSolver
from ._certificate import is_infeasible
from ._driver import Driver
from ._kkt import KKT, relieved, rescaled
from ._multipliers import multipliers
from ._runs import Iterate, PythonRun, Stop


class KKTSolver(BaseSolver):
    """A method for a smooth problem, given by its iterates on the KKT conditions."""

    tol: float = 1e-8

    _pivots: ClassVar[bool] = False  # it needs an explicit matrix, which it stores densely

    def _iterates(self, system: KKT, driver: Driver) -> Iterator[Iterate]:
        raise NotImplementedError

    def _in_good_units(self, system: KKT, driver: Driver) -> Iterator[Iterate]:
        """Run in the given units and in rescaled ones, whichever is the better bet first; then without huge costs."""
        # Pivoting is blind to units, and a Jacobian far from the solution says little about them.
        given_first = self._pivots or not (system.problem._affine() or driver.turns)
        if given_first:
            yield from self._iterates(system, driver)
        if not self._pivots and (other := rescaled(system, driver.start)) is not None:
            yield from self._iterates(other, driver)
        if not given_first:
            yield from self._iterates(system, driver)
        if not self._pivots and (other := relieved(system, driver.origin)) is not None:
            yield from self._iterates(other, driver)

    def _check(self, problem: Problem) -> None:
        name, vi, smooth = type(self).__name__, problem._as_vi(), problem.feasible_set._smooth()
        if vi is None or smooth is None or (self._pivots and smooth[1]):
            cause = f"a smooth operator, which this {type(problem).__name__} lacks"
            if vi is not None:
                cause = f"linear constraints{'' if self._pivots else ' or balls'}, unlike {problem.feasible_set}"
            raise UnsupportedProblemError(f"{name} needs {cause}. Use Anderson, Extragradient or EquilibriumSolver.")
        size = problem.dim + smooth[0].b.size
        if self._pivots:
            if vi._affine() is None:
                raise UnsupportedProblemError(
                    f"{name} needs an affine problem with an explicit matrix. Use SemismoothNewton or Anderson."
                )
            require_fit(size, size, name, "Use InteriorPoint, which keeps a sparse matrix sparse, or Anderson.")
        elif not vi._has_jacobian:
            require_fit(size, size, name, "Pass a sparse jacobian, or use Anderson, which needs none.")

    def _solve(self, driver: Driver) -> Stop:
        problem = driver.problem._as_vi()
        assert problem is not None
        system = KKT(problem, driver.unit, driver.work)
        stop = driver.run(PythonRun(self._in_good_units(system, driver), endless=False))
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
