"""The section of a set in which some variables move while the rest stay fixed."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._errors import SubproblemError, UnsupportedProblemError
from .._inputs import Array
from ..linalg._basics import dense, norm
from . import _conic
from ._base import geometry_of
from ._geometry import Geometry
from ._polyhedron import Polyhedron
from ._rows import Rows

Projection = Callable[[Array], Array]

_DYKSTRA_STEPS = 2000  # it is slow only where the section touches the boundary and has next to no room
_NO_PART = 1e-12  # an entry of a unit row that is this small is rounding
_MOVED = 1e-3  # a projection that moves a point by this share has met the boundary, whatever its own error


def section_projector(geometry: Geometry, x: Array, own: Array) -> Projection:
    """Return the projection onto the values of ``x[own]`` that keep x in the set. It may raise ``SubproblemError``."""
    if (rows := geometry.rows()) is not None:
        return _of_rows(rows, x, own)
    try:
        project = _by_dykstra(geometry, x, own) if geometry.closed_form else _by_subproblem(geometry, x, own)
    except UnsupportedProblemError:  # it is known only by its projection
        project = _by_dykstra(geometry, x, own)
    return _of_interval(project, x[own]) if own.size == 1 else project


def _of_rows(rows: Rows, x: Array, own: Array) -> Projection:
    A = rows.A[:, own]
    equal = rows.equal
    choice = x[own]
    # Measured from x, so that rounding in x cannot leave the section empty.
    slack = np.where(equal, 0.0, np.maximum(rows.b - rows.A @ x, 0.0))
    lower, upper = np.minimum(rows.lower[own], choice), np.maximum(rows.upper[own], choice)
    if own.size > 1:
        b = A @ choice + slack
        return geometry_of(Polyhedron(A[~equal], b[~equal], A[equal], b[equal], lower, upper)).projector()
    column = dense(A).ravel()
    rising, falling = ((sign * column > _NO_PART) | (equal & (abs(column) > _NO_PART)) for sign in (1, -1))
    lower = np.maximum(lower, choice - (slack[falling] / abs(column[falling])).min(initial=np.inf))
    upper = np.minimum(upper, choice + (slack[rising] / abs(column[rising])).min(initial=np.inf))
    return lambda target: np.clip(target, lower, upper)


def _of_interval(project: Projection, choice: Array) -> Projection:
    """Remember what each projection shows of an interval, so that few are needed."""
    inside = {True: choice, False: choice}  # the furthest known point above, and below
    ended = set()

    def remembering(target: Array) -> Array:
        above = bool(target[0] > choice[0])
        wanted = abs(target - choice)[0]
        if wanted <= abs(inside[above] - choice)[0]:
            return target
        if above not in ended:
            found = project(target)
            if abs(found - target)[0] > min(wanted / 2, _MOVED * max(1.0, abs(target[0]))):
                ended.add(above)
            inside[above] = np.maximum(found, inside[above]) if above else np.minimum(found, inside[above])
        return inside[above]

    return remembering


def _by_subproblem(geometry: Geometry, x: Array, own: Array) -> Projection:
    import cvxpy as cp

    others = x.copy()
    others[own] = 0.0
    place = sp.csr_array((np.ones(own.size), (own, np.arange(own.size))), shape=(x.size, own.size))
    with _conic.LOCK:
        y = cp.Variable(own.size)
        return _conic.ProximalSubproblem(y, geometry.constraints(place @ y + others))


def _by_dykstra(geometry: Geometry, x: Array, own: Array) -> Projection:
    project = geometry.projector()
    allowed = 10 * geometry.accuracy * (1 + norm(x)) + geometry.distance(x)

    def by_dykstra(target: Array) -> Array:
        point = x.copy()
        point[own] = target
        for _ in range(_DYKSTRA_STEPS):
            inside = project(point)
            mismatch = x - inside
            mismatch[own] = 0.0
            if norm(mismatch) <= allowed:
                return inside[own]
            point = point + mismatch
        raise SubproblemError("No point of the set was found with the other variables fixed.")

    return by_dykstra
