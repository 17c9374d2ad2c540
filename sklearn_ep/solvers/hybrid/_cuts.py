"""The last step of every hybrid method: project the anchor x0 onto cuts.

A cut is written relative to the iterate x, as ⟨normal, z − x⟩ + violation ≤ 0, because differences of
squared norms lose every digit near the solution. Qₙ is {z : ⟨x0 − x, z − x⟩ ≤ 0}. An empty
intersection gives NaN, which the driver reports.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable, kernel, plain, python_form, vectorised
from ...linalg._active_set import append_row, nearest_point, new_active_set, replace_row, snap
from ...linalg._basics import EPS, dot, norm
from ...sets._geometry import Geometry
from ...sets._polyhedron import active_set_of

_CUT_ENTRIES = 10_000_000  # 80 MB of normals
_MOST_SUPPORTS = 40  # supporting half-spaces that are kept for a curved set, which bounds the size of the QP
_MOST_ROUNDS = 100  # of adding one, in an iteration
_NORMAL_DIGITS = 0.6  # z − P(z) serves as a normal until it has lost this part of its digits


def affordable_cuts(dim: int, most: int) -> int:
    """Return how many cuts to keep: twice as many as can be active, within limits on time and memory."""
    return min(2 * dim + 2, most, _CUT_ENTRIES // dim)


@vectorised
def _products(x0: Array, x: Array, normal: Array) -> tuple[float, float, float]:
    """Return ⟨a, a⟩, ⟨a, g⟩ and ⟨g, g⟩ for the normal a and g = x0 − x."""
    aa = 0.0
    ag = 0.0
    gg = 0.0
    for i in range(x.size):
        aa += np.square(normal[i])
        ag += normal[i] * (x0[i] - x[i])
        gg += np.square(x0[i] - x[i])
    return aa, ag, gg


@python_form(_products)
def _products_of_lists(x0: Array, x: Array, normal: Array) -> tuple[float, float, float]:
    aa = 0.0
    ag = 0.0
    gg = 0.0
    for a, g in zip(normal.tolist(), (x0 - x).tolist()):
        aa += a * a
        ag += a * g
        gg += g * g
    return aa, ag, gg


@kernel
def project_two(x0: Array, x: Array, normal: Array, violation: float) -> Array:
    """Project x0 onto one cut and Qₙ, in closed form."""
    aa, ag, gg = _products(x0, x, normal)
    if violation <= 0 or aa == 0:  # x is the projection onto Qₙ, and meets the cut
        return x
    # The part of the normal across x0 − x is formed entry by entry: aa·gg − ag² would cancel.
    along = ag / gg if gg > 0 else 0.0
    z = np.empty(x.size)
    for i in range(x.size):
        z[i] = normal[i] - along * (x0[i] - x[i])
    across = dot(z, z)
    if violation * along >= across or gg == 0:  # the cut alone is active
        for i in range(x.size):
            z[i] = x0[i] - (ag + violation) / aa * normal[i]
    else:
        step = violation / across if across > EPS**2 * aa else np.nan
        for i in range(x.size):
            z[i] = x[i] - step * z[i]
    return z


class Cuts(NamedTuple):
    """A warm-started subproblem over C's rows or supporting half-spaces, then Qₙ, then the cuts."""

    workspace: Any
    x0: Array
    q_row: int
    memory: int  # 0 keeps every cut
    supports: int  # 0 if C is left out or is there as rows
    resolution: float
    lower: Array
    upper: Array


def new_cuts(x0: Array, memory: int, within: Geometry | None = None) -> Cuts:
    """Return room for ``memory`` cuts, intersected with the set ``within`` if one is given."""
    if within is None:
        return Cuts(new_active_set(1 + memory, x0.size), x0, 0, memory, 0, 0.0, x0, x0)
    rows = within.rows()
    bounds = (plain(within.lower), plain(within.upper))
    if rows is not None and rows.small:
        return Cuts(active_set_of(rows, 1 + memory), x0, rows.half_spaces[1].size, memory, 0, 0.0, *bounds)
    supports = max(4, affordable_cuts(x0.size, _MOST_SUPPORTS))
    resolution = within.accuracy**_NORMAL_DIGITS
    return Cuts(new_active_set(supports + 1 + memory, x0.size), x0, supports, memory, supports, resolution, *bounds)


@jitable
def project_cuts(cuts: Cuts, x: Array, normal: Array, violation: float) -> Array:
    """Add a cut, and project x0 onto all that are kept and Qₙ."""
    workspace = cuts.workspace
    row = cuts.q_row
    back = cuts.x0 - x
    replace_row(workspace, row, row + 1, back, back @ x)
    if cuts.memory:
        replace_row(workspace, row + 1, row + 1 + cuts.memory, normal, normal @ x - violation)
    else:
        append_row(workspace, normal, normal @ x - violation)
    return nearest_point(workspace, cuts.x0)


class CutState(NamedTuple):
    """The state of a hybrid method that projects onto C as well as its cuts."""

    x: Array
    y: Array
    estimate: float
    lam: float
    outer: Array  # the projection onto the cuts: x itself, or a point just outside a curved C
    cuts: Cuts
    eta: float = 0.0


@jitable
def halve(p: Any, s: CutState, y: Array, z: Array) -> CutState:
    """Project x0 onto C, Qₙ and the points that are nearer z than s.x.

    A set that is not a small polyhedron is met by its supporting half-spaces, so any projection will do.
    """
    cuts = s.cuts
    normal = s.x - z
    x = outer = project_cuts(cuts, s.outer, normal, normal @ (s.outer - s.x + normal / 2))
    if not cuts.supports:
        x = snap(outer, cuts.lower, cuts.upper)
    else:
        for rounds_left in range(_MOST_ROUNDS, 0, -1):
            if np.isnan(outer[0]):
                x = outer
                break
            x = p.project(outer)
            outward = outer - x
            if rounds_left == 1 or norm(outward) <= cuts.resolution * norm(x):
                break
            replace_row(cuts.workspace, 0, cuts.supports, outward, outward @ x)
            outer = nearest_point(cuts.workspace, cuts.x0)
    return CutState(x, y, norm(s.x - y) / s.lam, s.lam, outer, cuts, s.eta)
