"""What the methods that work on the KKT conditions have in common."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..._errors import UnsupportedProblemError
from ..._inputs import Array
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...engine._requirements import Requirement
from ...kkt._system import KKT
from ...linalg._memory import require_fit
from ...problems.differences._structure import with_sparse_jacobian
from ...problems.interfaces._problem_data import ProblemData, VIData
from ...problems.interfaces._scaling import Scaling, kkt_size, linear_scaling
from ._newton_base import NewtonSolver

_COPIES_OF_A_CONE = 16  # its block is full, and is stored sparsely with the tables that build it


class KKTSolver(NewtonSolver):
    """A method for a smooth problem, given by its iterates on the KKT conditions."""

    _requirements = Requirement.SMOOTH | Requirement.CONSTRAINTS
    _leaves_its_start: ClassVar[bool] = True  # even a solution on a box, which needs no multipliers
    _pivots: ClassVar[bool] = False  # it needs an explicit matrix, which it stores densely

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        """Yield the iterates from z."""
        raise NotImplementedError

    def _from(self, system: KKT, x: Array, multipliers: Array | None) -> Iterator[Iterate]:
        """Yield the iterates from x, which may come with the multipliers of an earlier run."""
        return self._iterates(system, system.lift(x, multipliers))

    def _shortcut(self, data: VIData, driver: Driver) -> Iterator[Iterate]:
        """Yield the iterates of a compiled way to solve a small problem, which needs no :class:`KKT`."""
        return iter(())

    def _check(self, data: ProblemData) -> None:
        name = type(self).__name__
        vi = data.as_vi()
        smooth = data.geometry.smooth()
        assert vi is not None and smooth is not None
        size = data.dim + smooth.rows.b.size
        widest = int(np.diff(smooth.cones.starts).max(initial=0)) if smooth.cones else 0
        if widest:
            require_fit(widest, widest, name, "Use NewtonKrylov or Anderson for so wide a cone.", _COPIES_OF_A_CONE)
        if self._pivots:
            require_fit(size, size, name, "Use InteriorPoint, which keeps a sparse matrix sparse, or Anderson.")

    def _all_iterates(self, driver: Driver) -> Iterator[Iterate]:
        data = self._surrogate or driver.data.as_vi()
        assert data is not None
        if not driver.stages and (self._leaves_its_start or not data.geometry.separable):
            yield from driver.solved_start()
        yield from self._shortcut(data, driver)
        x, multipliers = driver.guess()
        if data.has_scaling:
            yield from self._from(driver.equilibrated(data), x, multipliers)
            return
        # A function shows its units only by its Jacobian, which says little far from the solution. So it comes second.
        if self._surrogate is None:
            data = with_sparse_jacobian(data, x, driver.work)
        smooth = data.geometry.smooth()
        assert smooth is not None
        if not data.operator.has_jacobian:
            self._require_dense_fit(kkt_size(smooth), driver)
        system = KKT(data.operator, driver.work).scaled(Scaling.uniform(smooth, driver.lipschitz_estimate))
        yield from self._from(system, x, multipliers)
        J = system.derivative(x)
        system = system.scaled(linear_scaling(J, system.operator_value(x) - J @ x, smooth))
        yield from self._iterates(system, system.lift(x, multipliers))

    def _require_dense_fit(self, size: int, driver: Driver) -> None:
        try:
            require_fit(size, size, type(self).__name__, "Pass a sparse jacobian, or use NewtonKrylov.")
        except UnsupportedProblemError as refusal:
            raise Stop("stalled", str(refusal).rstrip(".")) if driver.stages else refusal from None

    def _solve(self, driver: Driver) -> Stop:
        return self._run(driver, self._all_iterates(driver))

    def _seeks_certificate(self, driver: Driver, stop: Stop) -> bool:
        return not self._pivots or super()._seeks_certificate(driver, stop)
