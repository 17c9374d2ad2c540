"""What the methods that work on the KKT conditions have in common."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ..._errors import UnsupportedProblemError
from ..._inputs import Array
from ...engine._driver import Driver
from ...engine._needs import Need
from ...engine._runs import Iterate, Stop
from ...kkt._system import KKT
from ...linalg._memory import require_fit
from ...problems.differences._structure import with_sparse_jacobian
from ...problems.interfaces._form import Form, VIForm
from ...problems.interfaces._units import Units, kkt_size, linear_units
from ._newton_solver import NewtonSolver

_COPIES_OF_A_CONE = 16  # its block is full, and is stored sparsely with the tables that build it


class KKTSolver(NewtonSolver):
    """A method for a smooth problem, given by its iterates on the KKT conditions."""

    _needs = Need.SMOOTH | Need.CONSTRAINTS
    _leaves_its_start: ClassVar[bool] = True  # even a solution on a box, which needs no multipliers
    _pivots: ClassVar[bool] = False  # it needs an explicit matrix, which it stores densely

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        """Yield the iterates from z."""
        raise NotImplementedError

    def _from(self, system: KKT, x: Array, prices: Array | None) -> Iterator[Iterate]:
        """Yield the iterates from x, which may come with the multipliers of an earlier run."""
        return self._iterates(system, system.lift(x, prices))

    def _shortcut(self, form: VIForm, driver: Driver) -> Iterator[Iterate]:
        """Yield the iterates of a compiled way to solve a small problem, which needs no :class:`KKT`."""
        return iter(())

    def _check(self, form: Form) -> None:
        name = type(self).__name__
        vi = form.as_vi()
        smooth = form.geometry.smooth()
        assert vi is not None and smooth is not None
        size = form.dim + smooth.rows.b.size
        widest = int(np.diff(smooth.cones.starts).max(initial=0)) if smooth.cones else 0
        if widest:
            require_fit(widest, widest, name, "Use NewtonKrylov or Anderson for so wide a cone.", _COPIES_OF_A_CONE)
        if self._pivots:
            require_fit(size, size, name, "Use InteriorPoint, which keeps a sparse matrix sparse, or Anderson.")

    def _all_iterates(self, driver: Driver) -> Iterator[Iterate]:
        form = self._stand_in or driver.form.as_vi()
        assert form is not None
        if not driver.stages and (self._leaves_its_start or not form.geometry.separable):
            yield from driver.solved_start()
        yield from self._shortcut(form, driver)
        x, prices = driver.guess()
        if form.has_units:
            yield from self._from(driver.equilibrated(form), x, prices)
            return
        # A function shows its units only by its Jacobian, which says little far from the solution. So it comes second.
        if self._stand_in is None:
            form = with_sparse_jacobian(form, x, driver.work)
        smooth = form.geometry.smooth()
        assert smooth is not None
        if not form.operator.has_jacobian:
            self._require_dense_fit(kkt_size(smooth), driver)
        system = KKT(form.operator, driver.work).scaled(Units.uniform(smooth, driver.unit))
        yield from self._from(system, x, prices)
        J = system.derivative(x)
        system = system.scaled(linear_units(J, system.force(x) - J @ x, smooth))
        yield from self._iterates(system, system.lift(x, prices))

    def _require_dense_fit(self, size: int, driver: Driver) -> None:
        try:
            require_fit(size, size, type(self).__name__, "Pass a sparse jacobian, or use NewtonKrylov.")
        except UnsupportedProblemError as refusal:
            raise Stop("stalled", str(refusal).rstrip(".")) if driver.stages else refusal from None

    def _solve(self, driver: Driver) -> Stop:
        return self._run(driver, self._all_iterates(driver))

    def _seeks_certificate(self, driver: Driver, stop: Stop) -> bool:
        return not self._pivots or super()._seeks_certificate(driver, stop)
