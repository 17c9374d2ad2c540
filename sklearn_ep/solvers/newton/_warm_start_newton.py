"""The stage of ``EquilibriumSolver`` that follows a solution to where a small change of the problem has moved it."""

from collections.abc import Iterator

from ..._inputs import Array
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...kkt._system import KKT
from ._active_set_polish import polish
from ._kkt_base import KKTSolver


class LocalNewton(KKTSolver):
    """Full active-set steps, for as long as each halves the residual. So it stays on the branch of its start."""

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        return polish(system, z, system.value(z))

    def _seeks_certificate(self, driver: Driver, stop: Stop) -> bool:
        return False
