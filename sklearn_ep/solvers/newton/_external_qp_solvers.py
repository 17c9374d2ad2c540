"""The stages of ``EquilibriumSolver`` that hand a convex program to Clarabel or HiGHS."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...kkt._quadratic_program import as_quadratic_program
from ...kkt._system import KKT
from ...linalg._convex_solvers import Answer, Program, by_clarabel, by_highs
from ...linalg._sparse_lu import SparseLU
from ...problems.interfaces._scaling import Scaling
from ._active_set_polish import final_polish
from ._kkt_base import KKTSolver
from ._newton_base import iterate_of

_GAP = 1e-14  # as far as rounding lets Clarabel go, since polishing must tell small variables from small multipliers
_AFFORDABLE = 6000  # unknowns, up to which even full factors take only seconds
_SLACK = 1e8  # a scaled limit beyond this is left out, since Clarabel's tolerances are relative to it


def _without_huge_limits(program: Program) -> Program:
    return program._replace(
        b=np.where((program.b > _SLACK) & ~program.equal, np.inf, program.b),
        lower=np.where(program.lower < -_SLACK, -np.inf, program.lower),
        upper=np.where(program.upper > _SLACK, np.inf, program.upper),
    )


class Clarabel(KKTSolver):
    """Solves the conditions as a quadratic program, in our scaling or in the user's, and polishes the answer."""

    rescale: bool = True

    def _answer(self, system: KKT, program: Program) -> Answer:
        if system.size > _AFFORDABLE and sp.issparse(system.matrix):
            SparseLU(system.matrix)  # it refuses a factorisation that Clarabel could not afford either
        return by_clarabel(program, _GAP)

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        view = system if self.rescale else system.scaled(Scaling(*np.ones((2, system.size))))
        if (found := as_quadratic_program(view)) is None:
            raise Stop("stalled", "the problem is not a convex program")
        answer = self._answer(view, _without_huge_limits(found.program) if self.rescale else found.program)
        if answer.status in ("infeasible", "unbounded"):
            raise Stop("diverged", f"it found the program {answer.status}")
        if np.isfinite(answer.v).all():
            z = system.clip(
                found.point(answer.v, answer.multipliers) * view.scaling.variables / system.scaling.variables
            )
            G = system.value(z)
            yield iterate_of(system, z, G)
            yield from final_polish(system, z, G)

    def _seeks_certificate(self, driver: Driver, stop: Stop) -> bool:
        return stop.status == "diverged"


class HiGHS(Clarabel):
    """The same for a linear program."""

    def _answer(self, system: KKT, program: Program) -> Answer:
        if program.P.nnz:
            raise Stop("stalled", "the problem is not a linear program")
        return by_highs(program)
