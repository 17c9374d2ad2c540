"""The choice of methods for a problem: a table, read from the top, whose fastest methods come first."""

from collections.abc import Callable
from typing import NamedTuple

from ...engine._base_solver import BaseSolver
from ..first_order._anderson import Anderson
from ..first_order._extragradient import Extragradient
from ..newton._block_pivoting import BlockPivoting
from ..newton._external_qp_solvers import Clarabel, HiGHS
from ..newton._interior_point import InteriorPoint
from ..newton._lemke import Lemke
from ..newton._newton_krylov import NewtonKrylov
from ..newton._semismooth_newton import SemismoothNewton
from ..newton._warm_start_newton import LocalNewton
from ._problem_properties import LARGE, SMALL, Properties

_SLOWEST_ANDERSON = 0.002  # digits an iteration, where each Newton step would take many values of F


class Stage(NamedTuple):
    """A method in the route. It runs if the problem suits it and no method before it has converged.

    The stage ends when the method stalls, uses its ``max_iter``, or gains fewer than ``min_rate`` an iteration.
    ``start`` is "best" for the best point so far, "origin" for the fit's own start, "ones", or "random". With
    ``on_matrix``, the method works on the matrix of F, which may have been learnt from its values.
    """

    method: BaseSolver
    when: Callable[[Properties], object] | None = None
    min_rate: float = 0.0
    start: str = "best"
    on_matrix: bool = False


# Each key names a property of the problem. One that has it takes those stages, and then goes on down the table.
# Above each stage is a problem of the tests or the benchmarks that needs it.
ROUTE: dict[str, list[Stage]] = {
    # Games under huge fixed costs, whose Jacobian would be all noise.
    "has_noisy_gradients": [Stage(Anderson(max_iter=60))],
    "may_start_near": [
        # A path of bimatrix games, which must stay on its branch; a general equilibrium from its benchmark.
        Stage(LocalNewton()),
        # Cars in closed loop.
        Stage(
            InteriorPoint(warm_start=True, max_iter=100), lambda p: p.is_warm and p.is_nonlinear_model, start="origin"
        ),
    ],
    "has_formulas_to_factorise": [
        # Cournot firms in 10,000 markets, where it takes half as many steps as the next.
        Stage(SemismoothNewton(max_iter=40), lambda p: p.dim > LARGE and not p.rows),
        # Cautious investors.
        Stage(InteriorPoint(max_iter=1000), start="origin"),
        # An economy at the zero lower bound.
        Stage(SemismoothNewton(max_iter=60), start="ones"),
    ],
    # A well-conditioned problem needs no factorisation.
    "has_cheap_steps": [
        # Obstacle problems.
        Stage(NewtonKrylov(), lambda p: p.sweeps_pay, min_rate=0.005),
        # A sparse matrix under one budget.
        Stage(Anderson(memory=10), lambda p: p.has_jacobian and not p.sweeps_pay, min_rate=0.02),
        # A function of a million variables.
        Stage(Anderson(), lambda p: not p.has_jacobian, min_rate=_SLOWEST_ANDERSON),
        # 100,000 friction cones.
        Stage(NewtonKrylov(max_iter=40), lambda p: p.dim > LARGE and p.krylov_pays, min_rate=0.005),
        # A solid under one budget.
        Stage(NewtonKrylov(), lambda p: p.factors_are_expensive, min_rate=3e-4),
    ],
    # It has kinks, or is too large for a Jacobian by differences.
    "has_no_newton_system": [
        # A lasso.
        Stage(Anderson(max_iter=1000), lambda p: p.has_quick_operator, min_rate=0.02),
        # A membrane with a penalty.
        Stage(NewtonKrylov(), lambda p: p.has_quick_operator, min_rate=3e-4),
        # A problem whose subproblems cvxpy solves.
        Stage(Anderson(max_iter=50_000)),
    ],
    # Mx + q on a polyhedron.
    "matrix": [
        # Games of two players.
        Stage(Lemke(max_iter=1), lambda p: p.rows and p.pivots_quickly, on_matrix=True),
        # A dense complementarity problem of 1,000 variables.
        Stage(BlockPivoting(max_iter=30), lambda p: p.mostly_dense, on_matrix=True),
        # A transport problem.
        Stage(HiGHS(), lambda p: p.suits_sparse_solvers and p.is_linear_program, on_matrix=True),
        # A year of a power market.
        Stage(Clarabel(), lambda p: p.suits_sparse_solvers, on_matrix=True),
        # Maros and Mészáros's KSIP, whose entries span too many orders for one scaling to suit.
        Stage(Clarabel(rescale=False), lambda p: p.rows and p.suits_sparse_solvers, on_matrix=True),
        # A zero-sum game of 1,000 × 1,000.
        Stage(InteriorPoint(), on_matrix=True),
        # Indefinite matrices.
        Stage(Lemke(), lambda p: p.size <= SMALL, on_matrix=True),
        # Programs with huge limits.
        Stage(SemismoothNewton(max_iter=200), on_matrix=True),
    ],
    "has_varying_jacobian": [
        # The Sioux Falls road network.
        Stage(InteriorPoint(), lambda p: p.interior_first and not p.is_nonlinear_model),
        # Logit prices.
        Stage(SemismoothNewton(), lambda p: not p.newton_is_expensive),
        # Coulomb friction. A few Newton steps cross the plateau on which Anderson stalled, and Anderson finishes.
        Stage(SemismoothNewton(max_iter=40), lambda p: p.newton_is_expensive),
        Stage(Anderson(), lambda p: p.newton_is_expensive and p.has_cheap_steps, min_rate=_SLOWEST_ANDERSON),
        # Wavy functions on a box.
        Stage(InteriorPoint(), lambda p: not p.interior_first),
    ],
    "has_newton_system": [
        # A function whose given Jacobian is wrong.
        Stage(Extragradient(max_iter=3000)),
        # Indefinite matrices on unbounded sets.
        *[Stage(SemismoothNewton(max_iter=60), lambda p: p.size <= SMALL, start="random")] * 8,
    ],
}

# After a point that fails with a small residual, which would draw Newton's method back to it.
RECOVERY = (
    # Cars that meet head on. A warm start would return to the saddle.
    Stage(InteriorPoint(), lambda p: p.is_nonlinear_model),
    # Costs that are not convex.
    Stage(Extragradient(max_iter=300), lambda p: not p.is_nonlinear_model),
    Stage(SemismoothNewton(max_iter=60)),
)
