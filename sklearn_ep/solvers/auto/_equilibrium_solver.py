"""The estimator that chooses for the user."""

from collections.abc import Iterator
from typing import Any, ClassVar

from ..._inputs import as_flag
from ...engine._base_solver import BaseSolver
from ...engine._driver import Driver, Settings, WarmStart
from ...engine._fit import Fitted, fit_one, start_of
from ...engine._iteration_backends import Stop
from ...problems._base import Problem, data_of
from ...problems.interfaces._problem_data import ProblemData
from ..newton._multipliers import multipliers
from ._nearest_equilibrium import solve_nearest
from ._run_stages import solve_by_route
from ._small_problems import alike, is_small, solve_small


class EquilibriumSolver(BaseSolver):
    """Find x in C with f(x, y) ≥ 0 for every y in C, by the methods that suit the problem.

    It takes every problem and every set. It chooses from the structure and the size, and when a
    method stalls the next goes on from the best point. ``verbose=1`` tells what each did.

    Parameters
    ----------
    nearest : bool, default=False
        Whether to find the equilibrium nearest ``x0``. That needs a pseudomonotone problem, which is
        checked exactly for a monotone matrix and by sampling otherwise. If "nearest" cannot be backed,
        the fit keeps the equilibrium that it found, warns, and is not called converged.
    {shared}

    Attributes
    ----------
    method_ : str
        The method that gave ``solution_``, for people to read: the name of a solver class, or "Clarabel", "HiGHS",
        "LocalNewton" or "dual active set". The route to the nearest equilibrium is added where one was taken.
    multipliers_ : Bunch or None
        For a smooth problem on a polyhedral set, the Lagrange multipliers ``ub`` ≥ 0, ``eq``, ``lower`` ≥ 0 and
        ``upper`` ≥ 0, with F(x) + A_ubᵀ·ub + A_eqᵀ·eq − lower + upper = 0. A ``HalfSpace`` has one
        ``ub`` and a ``Simplex`` one ``eq``; a ``Product`` lists those of its factors in order.
        :class:`BaseSolver` has the other attributes.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> segment = ep.datasets.make_segment_problem()
    >>> ep.EquilibriumSolver(nearest=True, x0=[4, 4.5]).fit(segment).solution_.round(8)
    array([0.25, 0.75])
    """

    nearest: bool = False
    tol: float = 1e-8

    _uses_multipliers: ClassVar[bool] = True
    _other: ClassVar[str] = ", or try another x0"

    def _check(self, data: ProblemData) -> None:
        as_flag(self.nearest, "nearest")

    def _is_anchored(self) -> bool:
        return self.nearest

    def _fit_each(self, problems: list[Problem], settings: Settings, previous: WarmStart | None) -> Iterator[Fitted]:
        if self.nearest is not False or settings.callback or settings.record or settings.verbose:
            yield from super()._fit_each(problems, settings, previous)
            return
        for run in alike(problems):
            has_own_start = previous is not None or self.x0 is not None
            x0 = start_of(self, data_of(run[0]), previous) if is_small(run[0], has_own_start) else None
            for problem, found in zip(run, [None] * len(run) if x0 is None else solve_small(run, x0, settings.tol)):
                yield found or fit_one(self, problem, settings, previous)

    def _solve(self, driver: Driver) -> Stop:
        return solve_nearest(driver) if self.nearest else solve_by_route(driver)

    def _report(self, driver: Driver) -> dict[str, Any]:
        return {"method_": driver.method, "multipliers_": multipliers(driver)}
