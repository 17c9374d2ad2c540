"""The compiled subproblems over C: argmin of lam·(y − at)ᵀQ(y − at) + ½‖y − shifted‖², where Q may be absent."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from ..._inputs import Array, Matrix
from ..._jit import inlined, kernel, plain, python_form
from ..._structs import MATRIX, VECTOR, Struct, method, struct_type
from ...linalg._active_set import ACTIVE_SET, load_rows, nearest_point, new_active_set, snap
from ...linalg._stored import STORED, multiply, store
from ...sets._compiled import GEOMETRY, PROJECTION, compile_geometry
from ...sets._geometry import Geometry
from ._descent import minimise

SUBPROBLEM = struct_type(
    geometry=GEOMETRY,
    projection=PROJECTION,
    Q=STORED,
    axes=MATRIX,
    curvatures=VECTOR,
    normals=MATRIX,
    offsets=VECTOR,
    stretched=ACTIVE_SET,  # the set's rows where the subproblem for `lam` is a projection
    stretch=VECTOR,
    lam=types.float64,
    target=VECTOR,
    error=types.float64,  # of the last answer
)
SOLVE = types.FunctionType(VECTOR(SUBPROBLEM, VECTOR, VECTOR, types.float64))


class Eigenbasis(NamedTuple):
    """The eigenvectors of Q as rows, its eigenvalues, and a small polyhedron in those axes."""

    axes: Array = np.empty((0, 0))
    curvatures: Array = np.empty(0)
    normals: Array = np.empty((0, 0))
    offsets: Array = np.empty(0)


def subproblem_of(geometry: Geometry, Q: Matrix = None, basis: Eigenbasis | None = None) -> tuple[Any, Any] | None:
    """Return a fresh subproblem and the kernel that solves it, or ``None`` if the set needs Python."""
    described = compile_geometry(geometry)
    if described is None:
        return None
    solve = _by_projection if Q is None else _by_descent if basis is None else _by_stretching
    basis = basis or Eigenbasis()
    subproblem = Struct(
        SUBPROBLEM,
        geometry=described[0],
        projection=described[1],
        Q=store(np.empty((0, 0)) if Q is None else Q),
        **{name: plain(array) for name, array in basis._asdict().items()},
        stretched=new_active_set(basis.offsets.size, basis.curvatures.size),
        stretch=np.empty(0),
        lam=-1.0,
        target=np.empty(0),
        error=0.0,
    )
    return subproblem, solve


@kernel
def error_of(g: Any) -> float:
    """Return how far the last answer may be from the exact one."""
    return g.error


@kernel
def _by_projection(g: Any, at: Array, shifted: Array, lam: float) -> Array:
    return g.projection(g.geometry, shifted)


@method
def onto_set(g: Any, x: Array) -> Array:
    return g.projection(g.geometry, x)


@method
def gradient(g: Any, y: Array) -> Array:
    return y + 2 * g.lam * multiply(g.Q, y) - g.target


@kernel
def _by_descent(g: Any, at: Array, shifted: Array, lam: float) -> Array:
    g.lam = lam
    g.target = shifted + 2 * lam * multiply(g.Q, at)
    y, g.error = minimise(g, at)
    return y


@kernel
def _by_stretching(g: Any, at: Array, shifted: Array, lam: float) -> Array:
    axes = g.axes
    dim = at.size
    if lam != g.lam:
        g.lam = lam
        g.stretch = np.empty(dim)
        normals = np.empty(g.normals.shape)
        for j in range(dim):
            g.stretch[j] = 1 / np.sqrt(1 + 2 * lam * g.curvatures[j])
            for row in range(len(normals)):
                normals[row, j] = g.normals[row, j] * g.stretch[j]
        load_rows(g.stretched, normals, g.offsets)
    point = nearest_point(g.stretched, _into_axes(axes, g.stretch, at, shifted))
    return snap(_out_of_axes(axes, g.stretch, point), g.geometry.lower, g.geometry.upper)


@inlined
def _into_axes(axes: Array, stretch: Array, at: Array, shifted: Array) -> Array:
    y = np.empty(at.size)
    for j in range(at.size):
        move = 0.0
        origin = 0.0
        for i in range(at.size):
            move += axes[j, i] * (shifted[i] - at[i])
            origin += axes[j, i] * at[i]
        y[j] = stretch[j] * move + origin / stretch[j]
    return y


@python_form(_into_axes)
def _into_axes_at_once(axes: Array, stretch: Array, at: Array, shifted: Array) -> Array:
    move = np.add.accumulate(axes * (shifted - at), 1)[:, -1]
    return stretch * move + np.add.accumulate(axes * at, 1)[:, -1] / stretch


@inlined
def _out_of_axes(axes: Array, stretch: Array, point: Array) -> Array:
    y = np.zeros(point.size)
    for j in range(point.size):
        for i in range(point.size):
            y[i] += stretch[j] * point[j] * axes[j, i]
    return y


@python_form(_out_of_axes)
def _out_of_axes_at_once(axes: Array, stretch: Array, point: Array) -> Array:
    return np.add.accumulate((stretch * point)[:, None] * axes)[-1]
