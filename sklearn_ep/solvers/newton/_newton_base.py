"""What the Newton and pivoting methods have in common."""

from collections.abc import Iterator
from typing import Any, ClassVar, cast

from ..._inputs import Array
from ...engine._base_solver import BaseSolver
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, PythonRun, Stop
from ...kkt._system import KKT
from ...linalg._basics import norm
from ...problems.interfaces._problem_data import VIData
from ._multipliers import multipliers


def iterate_of(system: KKT, z: Array, G: Array) -> Iterate:
    """Return the iterate in the user's units, with the residual of the KKT conditions as its estimate."""
    variables, equations = system.scaling
    estimate = norm(variables * system.natural(z, G * equations / variables))
    z = variables * z
    return Iterate(z[: system.n], None, estimate, multipliers=z[system.n : system.n + system.rows.b.size])


class NewtonSolver(BaseSolver):
    """A method whose iterates end by themselves."""

    tol: float = 1e-8

    _uses_multipliers: ClassVar[bool] = True

    # Data to work on in place of the problem, which is still what is assessed. Annotated, it would be a parameter.
    _surrogate = cast("VIData | None", None)

    def _run(self, driver: Driver, iterates: Iterator[Iterate]) -> Stop:
        """Run the iterates, and after a failure seek a proof that there is no solution."""
        stop = driver.run(PythonRun(iterates, endless=False))
        if stop.status in ("stalled", "diverged", "max_iter") and self._seeks_certificate(driver, stop):
            return driver.certify(stop)
        return stop

    def _seeks_certificate(self, driver: Driver, stop: Stop) -> bool:
        """Tell whether a failure is worth a linear program. As one stage of several, most methods just give way."""
        return driver.limits.is_alone

    def _report(self, driver: Driver) -> dict[str, Any]:
        return {"multipliers_": multipliers(driver)}


def working_on(method: NewtonSolver, surrogate: VIData | None) -> NewtonSolver:
    """Return a copy of a method, which is one stage of a fit, that works on a surrogate for the problem."""
    other = object.__new__(type(method))
    other.__dict__.update(vars(method), _surrogate=surrogate)
    return other
