"""A proof that an affine problem on a polyhedron has no solution."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import Array
from ..kkt._compiled import CLEAR_GAIN
from ..kkt._system import KKT
from ..linalg._basics import EPS, beyond
from ..linalg._budget import OutOfTime, check_time, time_limit
from ..linalg._convex_solvers import Program, by_highs
from ..linalg._scaling import NOISE

_MOST_SECONDS = 30.0  # a proof that there is no solution is not worth more
_CANCELLED = 64 * EPS  # of its terms: an entry of d, or of its slope, that is zero but for rounding
# Of the terms that went into G at the origin. It is above the violation with which a polyhedron counts as not empty.
_ROUNDED_DATA = 1e-10


EMPTY = "the feasible set is empty"
UNBOUNDED = (
    "the problem has no solution, since there is a direction in which the set is unbounded and a move gains from "
    "every point"
)


class Certificate(NamedTuple):
    """Why there is no solution: in words, as a direction of z, and by each entry's share of the gain along it."""

    reason: str
    direction: Array
    gains: Array


def certificate(system: KKT, z: Array | None = None) -> Certificate | None:
    """Seek a proof that affine conditions, or others linearised at z, have no solution.

    The proof is Farkas's: a direction d in which the box is unbounded, with ⟨d, G(z)⟩ < 0 at every z of the box. For
    a monotone problem there is one whenever there is no solution. HiGHS proposes it, and it is checked here.
    """
    lower, upper = system.lower, system.upper
    low, high = np.isfinite(lower), np.isfinite(upper)
    if (low & high).all():
        return None
    origin = system.clip(np.zeros(system.size))
    z = origin if z is None else z
    J = sp.csr_array(system.jacobian(z))
    c = system.value(z) + J @ (origin - z)
    cancelled = abs(J) @ np.maximum(np.abs(origin), NOISE / _ROUNDED_DATA)  # a constant may be the noise of a zero
    lower, upper = lower - origin, upper - origin
    identity = sp.eye_array(system.size, format="csc")
    cost = np.concatenate([c, upper[high], -lower[low]])
    cone = np.column_stack([np.where(low, 0.0, -1.0), np.where(high, 0.0, 1.0)])
    A = sp.hstack([J.T, -identity[:, high], identity[:, low]], format="csr")
    bounds = np.vstack([cone, np.tile([0, np.inf], (cost.size - c.size, 1))]).T
    subproblem = Program(None, cost / (np.abs(c).max() or 1.0), A, np.zeros(c.size), np.ones(c.size, bool), *bounds)
    try:
        with time_limit(_MOST_SECONDS):
            found = by_highs(subproblem)
    except OutOfTime:
        check_time()
        return None
    if found.status != "solved":
        return None
    d = np.clip(found.v[: system.size], cone[:, 0], cone[:, 1])
    d[np.abs(d) < _CANCELLED] = 0.0
    slope = J.T @ d
    sizes = abs(J.T) @ np.abs(d)
    is_noise = np.abs(slope) <= NOISE * sizes
    # What HiGHS leaves of a zero slope could undo the gain only at a z that is 1/CLEAR_GAIN times the data.
    doubt = np.abs(beyond(slope, _CANCELLED * sizes)[is_noise]).sum() / CLEAR_GAIN
    slope[is_noise] = 0.0
    moving = slope != 0
    terms = np.concatenate([c * d, slope[moving] * np.where(slope > 0, upper, lower)[moving]])
    doubt += CLEAR_GAIN * np.abs(terms).sum() + _ROUNDED_DATA * cancelled @ np.abs(d)
    if not terms.sum() < -doubt:
        return None
    if d[: system.n].any():
        return Certificate(UNBOUNDED, d, -c * d)
    return None if system.rows.small else Certificate(EMPTY, d, -c * d)  # a small set was tested when it was made
