"""Problems that the search for the nearest equilibrium solves on the side."""

from typing import Any

import numpy as np

from ..._inputs import Array
from ...engine._driver import Driver, Settings
from ...engine._iteration_backends import Stop
from ...linalg._basics import add_diagonal
from ...linalg._budget import check_time
from ...problems._affine import AffineData
from ...problems.interfaces._problem_data import ProblemData, VIData
from ..newton._newton_krylov import regularised_solution
from ._run_stages import solve_by_route

_MOST_ITERATIONS = 20_000  # for one such problem by its route, so that a failed one leaves time for the fallback
_MOST_VALUES = 10_000  # the same by Krylov steps
_FACTORISED_SIZE = 3000  # variables, beyond which Krylov steps beat factorising a given Jacobian
_DIFFERENCED_SIZE = 300  # the same, where the Jacobian would come from differences
_NEAR_ENOUGH = 100  # times tol: a Krylov solve that ends above this has failed, and has not merely met rounding


def _regularised(vi: VIData, anchor: Array, unit: float, weights: Any) -> VIData:
    """Return the problem of F/unit + weights·(x − anchor)."""
    operator = vi.operator
    if operator.affine is not None:
        M, q = operator.affine
        return AffineData(add_diagonal(M / unit, weights), q / unit - weights * anchor, vi.geometry)
    derivative = operator.derivative
    pattern = operator.sparsity
    return VIData(
        operator._replace(
            evaluate=lambda x: operator.evaluate(x) / unit + weights * (x - anchor),
            derivative=derivative and (lambda x: add_diagonal(derivative(x) / unit, weights)),
            sparsity=None if pattern is None else add_diagonal(pattern.astype(float), 1.0) != 0,
        )
    )


class InnerSolver:
    """Solves problems within a fit's deadline, and counts the work to it."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.data = driver.data
        self.vi = driver.data.as_vi()
        geometry = self.data.geometry
        has_jacobian = self.vi is not None and self.vi.operator.has_jacobian
        large = geometry.dim > (_FACTORISED_SIZE if has_jacobian else _DIFFERENCED_SIZE)
        self.by_krylov = self.vi is None or (large and geometry.closed_form and not self.data.auxiliary)

    def solve(self, data: ProblemData, start: Array, tol: float, by_residual: bool = True) -> tuple[Driver, Stop]:
        """Solve a problem by its route."""
        driver = self.driver
        settings = Settings(tol, _MOST_ITERATIONS, driver.time_left(), by_residual=by_residual)
        inner = Driver(data, settings, start, driver.work)
        stop = solve_by_route(inner)
        driver.criterion.work += inner.criterion.work
        return inner, stop

    def regularised(self, start: Array, anchor: Array, unit: float, epsilon: Any, tol: float) -> tuple[Array, float]:
        """Return the solution for F/unit + ε(x − anchor), and its residual."""
        driver = self.driver
        found = (start, np.inf)
        if self.by_krylov:
            start = driver.project(start)
            view = self.vi or self.data
            found = regularised_solution(view, driver.work, start, unit, anchor, epsilon, tol, _MOST_VALUES)
        if self.vi is None or found[1] <= _NEAR_ENOUGH * tol or (self.by_krylov and not self.vi.operator.has_jacobian):
            return found
        inner, _ = self.solve(_regularised(self.vi, anchor, unit, epsilon), found[0], tol)
        check_time()
        return inner.result().x, inner.result().residual
