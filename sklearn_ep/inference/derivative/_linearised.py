"""The directional derivative of a degenerate solution, which solves a linear complementarity problem."""

import numpy as np

from ..._inputs import Array
from ...engine._base_solver import fit_quietly
from ...problems._affine import AffineVI
from ...sets import Box
from ...solvers.auto._equilibrium_solver import EquilibriumSolver
from ._active_set import ActiveSet, block

_ITERATIONS = 150  # an interior-point method needs a few dozen, where there is a solution


def directional_move(active_set: ActiveSet, push: Array, bound_moves: Array) -> Array | None:
    """Return the move d of z, given how θ moves G and the bounds, or ``None`` if there is none.

    An unknown that a multiplier holds moves with its bound. For one inside its bounds, (J·d + push)ᵢ = 0. A weak one
    may leave its bound with its equation holding, or stay while a multiplier builds up.
    """
    if not (active_set.settled and active_set.weak.any()):
        return None
    free = ~active_set.strong
    move = np.where(active_set.strong | active_set.weak, bound_moves, 0.0)
    lower = np.where(active_set.weak & ~active_set.on_upper, 0.0, -np.inf)
    upper = np.where(active_set.weak & active_set.on_upper, 0.0, np.inf)
    problem = AffineVI(
        block(active_set.J, free, free), (active_set.J @ move + push)[free], Box(lower[free], upper[free])
    )
    solver = EquilibriumSolver(max_iter=_ITERATIONS)
    fit_quietly(solver, [problem])
    move[free] += vars(solver)["solution_"]
    return move if vars(solver)["converged_"] else None
