"""The multipliers of a point that came without any, such as a benchmark."""

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array
from ...engine._base_solver import fit_quietly
from ...inference.derivative._active_set import TIGHT
from ...problems._affine import AffineVI
from ...sets import Box
from ...solvers.auto._equilibrium_solver import EquilibriumSolver
from ...solvers.newton._semismooth_newton import SemismoothNewton
from ...verify._tolerances import NEGLIGIBLE
from ._instance import Instance, stored

_NEWTON_STEPS = 30  # they mostly suffice, and are quicker than the route on a large model
_NEARLY = (
    0.1  # of its terms: a constraint with less slack may have a multiplier, since data are rounded or a little off
)
_ROUNDS = 4  # of Gauss and Newton's method; the second is needed only where multipliers meet in products


def estimated(instance: Instance, x: Array, with_auxiliary: bool) -> Array:
    """Return x and the multipliers of the rows, which make the conditions hold best in the least squares.

    ``with_auxiliary`` also fits the multipliers among the unknowns, and the slopes at kinks.
    """
    system = instance.system
    linear = instance.linear
    n = system.dim
    conditions = instance.stated_conditions(raises=False)
    z = conditions.lift(x)
    chosen = np.zeros(z.size, bool)
    chosen[n + linear.general] = True
    if with_auxiliary:
        chosen[np.concatenate([system.multiplier_slots, *system.kinks.slope_slots])] = True
    if chosen.any():
        scaled = conditions.scaled(instance.stated_scaling)
        sizes = scaled.scaling.variables
        bounds = (
            np.array([np.r_[linear.lower, conditions.lower[n:]], np.r_[linear.upper, conditions.upper[n:]]]) / sizes
        )
        z = z / sizes
        for _ in range(_ROUNDS):
            J = sp.csr_array(scaled.jacobian(z))
            G = np.nan_to_num(scaled.value(z), posinf=0.0, neginf=0.0)
            move = _least_squares(J, G, z, bounds, chosen)
            z = z + move
            if not (np.abs(scaled.value(z) - G - J @ move) > TIGHT).any():
                break
        z = z * sizes
    of_general = z[n + linear.general]
    equal = linear.equal[linear.general]
    Fx = np.nan_to_num(instance.operator(z[:n]), posinf=0.0, neginf=0.0)
    return np.r_[z[:n], linear.multipliers(z[:n], Fx, of_general[~equal], of_general[equal], _NEARLY * np.abs(z[:n]))]


def _least_squares(J: sp.csr_array, G: Array, z: Array, bounds: Array, chosen: Array) -> Array:
    """Return the move d of the chosen unknowns that minimises ‖r‖² + ‖slack·multiplier‖², where r = G + Jd − w.

    w are the multipliers of the bounds. With r among the unknowns the conditions stay sparse, and a bound that is
    tight only limits the sign of r.
    """
    lower, upper = bounds
    terms = abs(J) @ np.abs(z) + np.abs(G - J @ z)
    slack = np.abs(G) / (terms + NEGLIGIBLE)  # they may all be noise
    pushed_to = np.where(G > 0, lower, upper)
    is_signed = chosen & (np.isfinite(lower) | np.isfinite(upper))
    is_pushed = is_signed & np.isfinite(pushed_to)
    move = np.where(is_pushed, pushed_to - z, 0.0)
    moving = np.flatnonzero(chosen & ~(is_pushed & (slack > _NEARLY)))
    B = J[:, moving]
    equations = np.flatnonzero((np.diff(B.indptr) > 0) & ~is_signed)
    if not equations.size:
        return move
    rooms = np.array([z - lower, upper - z])[:, equations] / np.maximum(np.abs(z[equations]), _NEARLY)
    sides, near = np.nonzero((rooms > TIGHT) & (rooms <= _NEARLY))
    W = sp.csr_array((2.0 * sides - 1, (near, np.arange(near.size))), (equations.size, near.size))
    B = sp.hstack([B[equations], W], format="csr")
    penalties = np.r_[(slack * is_pushed)[moving], rooms[sides, near]] ** 2
    M = sp.block_array([[sp.eye_array(equations.size), -B], [B.T, sp.diags_array(penalties)]], format="csr")
    q = np.r_[-(G + J @ move)[equations], np.zeros(B.shape[1])]
    most = np.where(rooms <= TIGHT, 0.0, np.inf)
    low = np.r_[-most[1], (lower - z - move)[moving], np.zeros(near.size)]
    high = np.r_[most[0], (upper - z - move)[moving], np.full(near.size, np.inf)]
    problem = AffineVI(stored(M), q, Box(low, high))
    for solver in SemismoothNewton(max_iter=_NEWTON_STEPS), EquilibriumSolver():
        if not any(fit_quietly(solver, [problem])):
            break
    move[moving] += solver.solution_[equations.size :][: moving.size]
    return move
