"""A proof that an affine problem on a polyhedron has no solution."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .._inputs import Array
from ..kkt._compiled import CLEAR_GAIN
from ..kkt._system import KKT
from ..linalg._basics import EPS
from ..linalg._budget import Computed, time_left

_MOST_SECONDS = 30.0  # a proof that there is no solution is not worth more
_SECONDS_PER_ENTRY = 2e-5  # roughly what HiGHS takes, which only decides whether it needs a thread
_TOLERANCE = 1e-10  # the tightest that HiGHS accepts
_CANCELLED = 64 * EPS  # of its terms: an entry of d, or of its slope, that is zero but for rounding
# Of the terms that went into G at the origin. It is above the violation with which a polyhedron counts as not empty.
_ROUNDED_DATA = 1e-10


EMPTY = "the feasible set is empty"
UNBOUNDED = (
    "the problem has no solution, since there is a direction in which the set is unbounded and a move gains from "
    "every point"
)


def certificate(system: KKT, z: Array | None = None) -> str:
    """Return why affine conditions, or others linearised at z, have no solution; or "" if no proof is found.

    The proof is Farkas's: a direction d in which the box is unbounded, with ⟨d, G(z)⟩ < 0 at every z of the box. For
    a monotone problem there is one whenever there is no solution. HiGHS proposes it, and it is checked here.
    """
    lower, upper = system.lower, system.upper
    low, high = np.isfinite(lower), np.isfinite(upper)
    seconds = min(time_left(), _MOST_SECONDS)
    if (low & high).all() or seconds <= 0:
        return ""
    origin = system.clip(np.zeros(system.size))
    z = origin if z is None else z
    J = sp.csr_array(system.jacobian(z))
    c = system.value(z) + J @ (origin - z)
    cancelled = abs(J) @ np.abs(origin)
    lower, upper = lower - origin, upper - origin
    identity = sp.eye_array(system.size, format="csc")
    cost = np.concatenate([c, upper[high], -lower[low]])
    cone = np.column_stack([np.where(low, 0.0, -1.0), np.where(high, 0.0, 1.0)])
    solve = partial(
        linprog,
        cost / (np.abs(c).max() or 1.0),
        A_eq=sp.hstack([J.T, -identity[:, high], identity[:, low]]),
        b_eq=np.zeros(system.size),
        bounds=np.vstack([cone, np.tile([0, np.inf], (cost.size - c.size, 1))]),
        options={"time_limit": seconds, "dual_feasibility_tolerance": _TOLERANCE},
    )
    found = Computed(solve, _SECONDS_PER_ENTRY * J.nnz).result
    if found.status != 0:
        return ""
    d = np.clip(found.x[: system.size], cone[:, 0], cone[:, 1])
    d[np.abs(d) < _CANCELLED] = 0.0
    slope = J.T @ d
    slope[np.abs(slope) <= _CANCELLED * (abs(J.T) @ np.abs(d))] = 0.0
    moving = slope != 0
    terms = np.concatenate([c * d, slope[moving] * np.where(slope > 0, upper, lower)[moving]])
    if not terms.sum() < -CLEAR_GAIN * np.abs(terms).sum() - _ROUNDED_DATA * cancelled @ np.abs(d):
        return ""
    return (
        UNBOUNDED if d[: system.n].any() else "" if system.rows.small else EMPTY
    )  # a small set is known to have a point
