"""One compiled type, and one projection, for every set that is made of arrays."""

from typing import Any

import numpy as np
from numba import types

from .._inputs import Array
from .._jit import kernel, plain
from .._structs import TABLE, VECTOR, Struct, struct_type
from ..linalg._active_set import ACTIVE_SET, nearest_point, new_active_set, snap
from ._blocks import Blocks, project_blocks
from ._geometry import POLYHEDRON, Geometry
from ._polyhedron import active_set_of
from ._rows import Rows

GEOMETRY = struct_type(lower=VECTOR, upper=VECTOR, blocks=TABLE, vector=VECTOR, scalars=VECTOR, polyhedron=ACTIVE_SET)
PROJECTION = types.FunctionType(VECTOR(GEOMETRY, VECTOR))


def compile_geometry(geometry: Geometry) -> tuple[Any, Any] | None:
    """Return a fresh compiled description of a set and its projection, or ``None`` if it needs Python to project."""
    pieces = geometry.pieces()
    if pieces is None:
        return None
    workspace = new_active_set(0, 0)
    general = any(piece.kind == POLYHEDRON for piece in pieces)
    if general:
        # All polyhedral factors share one subproblem, in which the other variables are free.
        rows = (
            Rows.product([p.rows or Rows.of_bounds(np.full(p.dim, -np.inf), np.full(p.dim, np.inf)) for p in pieces])
            if len(pieces) > 1
            else pieces[0].rows
        )
        if rows is None or not rows.small:
            return None
        workspace = active_set_of(rows)
    blocks = Blocks.of(pieces)
    bounds = {"lower": plain(geometry.lower), "upper": plain(geometry.upper)}
    compiled = Struct(
        GEOMETRY, **bounds, blocks=blocks.table, vector=blocks.vector, scalars=blocks.scalars, polyhedron=workspace
    )
    if blocks.scalars.size:
        return compiled, _onto_everything if general else _onto_blocks
    return compiled, _onto_polyhedron if general else _onto_box


@kernel
def _onto_box(g: Any, x: Array) -> Array:
    lower = g.lower
    upper = g.upper
    result = np.empty(x.size)
    for i in range(x.size):
        result[i] = lower[i] if x[i] < lower[i] else upper[i] if x[i] > upper[i] else x[i]
    return result


@kernel
def _onto_polyhedron(g: Any, x: Array) -> Array:
    return snap(nearest_point(g.polyhedron, x), g.lower, g.upper)


@kernel
def _onto_blocks(g: Any, x: Array) -> Array:
    result = x.copy()
    project_blocks(result, g.blocks, g.vector, g.scalars)
    return _onto_box(g, result)


@kernel
def _onto_everything(g: Any, x: Array) -> Array:
    return _onto_blocks(g, nearest_point(g.polyhedron, x))
