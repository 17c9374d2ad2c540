"""The choice of methods for a problem: a table, read from the top, whose fastest methods come first."""

from collections.abc import Callable
from typing import NamedTuple

from ...engine._base import BaseSolver
from ..first_order._anderson import Anderson
from ..first_order._extragradient import Extragradient
from ..newton._block_pivoting import BlockPivoting
from ..newton._convex_program import Clarabel, HiGHS
from ..newton._interior_point import InteriorPoint
from ..newton._lemke import Lemke
from ..newton._local_newton import LocalNewton
from ..newton._newton_krylov import NewtonKrylov
from ..newton._semismooth_newton import SemismoothNewton
from ._traits import LARGE, SMALL, Traits


class Stage(NamedTuple):
    """A method's turn, which it takes if the problem suits it and no method before it has converged.

    The turn ends when the method stalls, uses its ``max_iter``, or gains fewer than ``min_digits`` an iteration.
    ``start`` is "best" for the best point so far, "balanced" for one at which a model's terms nearly cancel, or
    "random". With ``on_matrix``, the method works on the matrix of F, which may have been learnt from its values.
    """

    method: BaseSolver
    when: Callable[[Traits], object] | None = None
    min_digits: float = 0.0
    start: str = "best"
    on_matrix: bool = False


# Each key names a trait of the problem. One that has the trait takes those stages, and then goes on down the table.
ROUTE: dict[str, list[Stage]] = {
    # A Jacobian of these would be all noise.
    "has_noisy_gradients": [Stage(Anderson(max_iter=60))],
    "is_warm": [
        Stage(LocalNewton()),
        Stage(InteriorPoint(warm_start=True, max_iter=100), lambda p: p.is_nonlinear_model, start="origin"),
    ],
    # On a large model, finding the variables' orders of magnitude costs more than a failed run from x0.
    "is_nonlinear_model": [
        Stage(SemismoothNewton(max_iter=40), lambda p: p.dim > LARGE and not p.rows and not p.factors_are_dear),
        Stage(InteriorPoint(max_iter=1000), lambda p: not p.factors_are_dear, start="origin"),
        Stage(SemismoothNewton(max_iter=60), lambda p: not p.factors_are_dear, start="ones"),
    ],
    # A well-conditioned problem needs no factorisation. Without a Jacobian each Newton step would take many values
    # of F, so Anderson then keeps its turn at a tenth of the pace.
    "has_cheap_steps": [
        Stage(NewtonKrylov(), lambda p: p.sweeps_pay, min_digits=0.005),
        Stage(Anderson(memory=10), lambda p: p.has_jacobian and not p.sweeps_pay, min_digits=0.02),
        Stage(Anderson(), lambda p: not p.has_jacobian, min_digits=0.002),
        Stage(NewtonKrylov(max_iter=40), lambda p: p.dim > LARGE and p.krylov_pays, min_digits=0.005),
        Stage(NewtonKrylov(), lambda p: p.factors_are_dear, min_digits=3e-4),
        Stage(Anderson(max_iter=50_000), lambda p: p.factors_are_dear, min_digits=1e-3),
    ],
    # It has kinks, or is too large for a Jacobian by differences.
    "has_no_newton_system": [
        Stage(Anderson(max_iter=1000), lambda p: p.has_quick_operator, min_digits=0.02),
        Stage(NewtonKrylov(), lambda p: p.has_quick_operator, min_digits=3e-4),
        Stage(Anderson(max_iter=50_000), min_digits=1e-4),
        Stage(Extragradient()),
    ],
    # Newton's method ends before a test for a matrix would have paid.
    "is_tiny_nonlinear": [
        Stage(InteriorPoint(), lambda p: p.interior_first),
        Stage(SemismoothNewton(), lambda p: not p.interior_first),
    ],
    # Mx + q on a polyhedron.
    "matrix": [
        Stage(Lemke(max_iter=1), lambda p: p.rows and p.pivots_quickly, on_matrix=True),
        Stage(BlockPivoting(max_iter=30), lambda p: p.mostly_dense, on_matrix=True),
        Stage(HiGHS(), lambda p: p.suits_sparse_solvers and p.is_linear_program, on_matrix=True),
        Stage(Clarabel(), lambda p: p.suits_sparse_solvers, on_matrix=True),
        Stage(InteriorPoint(), on_matrix=True),
        Stage(Clarabel(rescale=False), lambda p: p.rows, on_matrix=True),
        Stage(Lemke(), lambda p: p.size <= SMALL, on_matrix=True),
        Stage(SemismoothNewton(max_iter=200), on_matrix=True),
        Stage(Lemke(), lambda p: SMALL < p.size <= LARGE, on_matrix=True),
    ],
    # Where Newton's steps are dear they get a short turn. That often crosses the plateau on which Anderson stalled.
    "has_varying_jacobian": [
        Stage(InteriorPoint(), lambda p: p.interior_first and not p.is_tiny_nonlinear),
        Stage(SemismoothNewton(), lambda p: not p.newton_is_dear and (p.interior_first or not p.is_tiny_nonlinear)),
        Stage(SemismoothNewton(max_iter=40), lambda p: p.newton_is_dear),
        Stage(Anderson(), lambda p: p.newton_is_dear and p.has_cheap_steps, min_digits=0.002),
        Stage(InteriorPoint(), lambda p: not p.interior_first),
    ],
    # Slow and sure, and then away from the false minima of a problem that is not monotone.
    "has_newton_system": [
        Stage(Extragradient(max_iter=3000)),
        Stage(SemismoothNewton(max_iter=200)),
        Stage(Anderson(), min_digits=1e-3),
        *[Stage(SemismoothNewton(max_iter=60), lambda p: p.size <= SMALL, start="random")] * 8,
    ],
}

# After a point that fails with a small residual, which would draw Newton's method back to it.
RECOVERY = (
    Stage(InteriorPoint(warm_start=True), lambda p: p.is_nonlinear_model),
    Stage(Extragradient(max_iter=300), lambda p: not p.is_nonlinear_model),
    Stage(SemismoothNewton(max_iter=60)),
)
# After a method on a learnt matrix, which has the error of differences.
CORRECTION = Stage(SemismoothNewton(max_iter=3))
