"""The compiled oracle of f(x, y) = ⟨Mx + q, y − x⟩ + (y − x)ᵀQ(y − x), with the methods of ``ProblemOracle``.

Every problem made of arrays has this one type, so each method is compiled once for all of them.
"""

from typing import Any

import numpy as np
from numba import types

from ..._inputs import Array, Matrix
from ..._jit import inlined, jitable, kernel, plain, python_form
from ..._structs import INDICES, MATRIX, VECTOR, Struct, method, struct_type
from ...linalg._basics import EPS, norm
from ...linalg._stored import STORED, multiply, store
from ..interfaces._oracle import CALLS, SUBPROBLEMS, rounding_of_value
from ._quadratic import SOLVE, SUBPROBLEM

_REMEMBERED = 3  # values of F: the most that a rule uses in one iteration
_PROBLEM = struct_type(
    M=STORED,
    q=VECTOR,
    subproblem=SUBPROBLEM,
    solve=SOLVE,
    check_subproblem=SUBPROBLEM,  # a second subproblem, so that residual checks disturb no warm start of the first
    screening_solve=SOLVE,
    work=INDICES,
    points=MATRIX,  # the last few points at which F was evaluated,
    values=MATRIX,  # its values there,
    asked=INDICES,  # and when each was last asked for
    requests=types.int64,
)


def compile_problem(M: Matrix, q: Array, work: Array, solver: Any, check_subproblem: Any = None) -> Any:
    """Return a fresh oracle for kernels, given what ``subproblem_of`` returned; or ``None`` if that was ``None``."""
    if solver is None:
        return None
    check_subproblem = check_subproblem or solver
    return Struct(
        _PROBLEM,
        M=store(M),
        q=plain(q),
        subproblem=solver[0],
        solve=solver[1],
        check_subproblem=check_subproblem[0],
        screening_solve=check_subproblem[1],
        work=work,
        points=np.full((_REMEMBERED, q.size), np.nan),
        values=np.empty((_REMEMBERED, q.size)),
        asked=np.zeros(_REMEMBERED, np.int64),
        requests=0,
    )


@kernel
def _value(p: Any, x: Array) -> Array:
    """Return F(x) as a view that holds while it is among the last few values asked for."""
    points = p.points
    values = p.values
    asked = p.asked
    q = p.q
    oldest = 0
    p.requests += 1
    for slot in range(_REMEMBERED):
        same = 0
        while same < x.size and points[slot, same] == x[same]:
            same += 1
        if same == x.size:
            asked[slot] = p.requests
            return values[slot]
        oldest = slot if asked[slot] < asked[oldest] else oldest
    asked[oldest] = p.requests
    p.work[CALLS] += 1
    product = multiply(p.M, x)
    _keep(points[oldest], x, values[oldest], product, q)
    return values[oldest]


@inlined
def _keep(point: Array, x: Array, value: Array, product: Array, q: Array) -> None:
    for i in range(x.size):
        point[i] = x[i]
        value[i] = product[i] + q[i]


@python_form(_keep)
def _keep_at_once(point: Array, x: Array, value: Array, product: Array, q: Array) -> None:
    point[:] = x
    np.add(product, q, value)


@kernel
def _shifted(p: Any, at: Array, center: Array, lam: float) -> Array:
    value = _value(p, at)
    shifted = np.empty(at.size)
    for i in range(at.size):
        shifted[i] = center[i] - lam * value[i]
    return shifted


@python_form(_shifted)
def _shifted_at_once(p: Any, at: Array, center: Array, lam: float) -> Array:
    return center - lam * _value(p, at)


@jitable
def work_done(p: Any) -> tuple[int, int]:
    """Return the counts of subproblems and operator calls. Importing this ties a loop's cache to this file."""
    return p.work[SUBPROBLEMS], p.work[CALLS]


@method
def project(p: Any, x: Array) -> Array:
    p.work[SUBPROBLEMS] += 1
    return p.subproblem.projection(p.subproblem.geometry, x)


@method
def prox(p: Any, at: Array, center: Array, lam: float) -> Array:
    p.work[SUBPROBLEMS] += 1
    return p.solve(p.subproblem, at, _shifted(p, at, center, lam), lam)


@method
def quick_residual(p: Any, y: Array, step: float) -> float:
    moved = p.screening_solve(p.check_subproblem, y, _shifted(p, y, y, step), step)
    total = 0.0
    for i in range(y.size):
        total += np.square(y[i] - moved[i])
    return np.sqrt(total) / step


@method
def operator(p: Any, x: Array) -> Array:
    return _value(p, x).copy()


@method
def forward(p: Any, x: Array) -> Array:
    return _value(p, x)


@method
def bifunction(p: Any, x: Array, y: Array) -> float:
    move = y - x
    Q = p.subproblem.Q
    return _value(p, x) @ move + (move @ multiply(Q, move) if len(Q.dense) or Q.indptr.size else 0.0)


@method
def cut_error(p: Any, at: Array, center: Array, y: Array, lam: float) -> float:
    error = EPS * norm(y) + p.subproblem.error
    return error * norm(center - y) + lam * rounding_of_value(_value(p, at), at, y)


@method
def require_lipschitz(p: Any, x: Array, y: Array, z: Array) -> None:
    """The constants of arrays are computed, so there is nothing to watch."""


class KernelOracle:
    """Lets a method written in Python use the kernels of a built-in one."""

    def __init__(self, problem: Any, dim: int) -> None:
        self._problem = problem
        self._shape = (dim,)
        self._entries: dict[Any, Any] = {}

    def _point(self, x: Array) -> Array:
        x = np.ascontiguousarray(x, float)
        if x.shape != self._shape:  # a kernel would read past its end
            raise ValueError(f"The oracle takes points of shape {self._shape}, not {x.shape}.")
        return x

    def _call(self, function: Any, *arguments: Any) -> Any:
        """Call a kernel. A fit is under a guard against signals already."""
        entry = self._entries.get(function)
        if entry is None:
            if function.interprets(self._problem):
                return function.interpret(self._problem, *arguments)
            writable = (plain(each) if isinstance(each, np.ndarray) else each for each in arguments)
            entry = self._entries[function] = function.entry(self._problem, *writable)
        return entry(self._problem, *arguments)

    def project(self, x: Array) -> Array:
        return self._call(_project, self._point(x))

    def prox(self, at: Array, center: Array, lam: float) -> Array:
        center = self._point(center)
        at = self._point(at)
        if entry := self._entries.get(_prox):  # the usual call, with no further layer
            return entry(self._problem, at, center, lam)
        return self._call(_prox, at, center, float(lam))

    def operator(self, x: Array) -> Array:
        return self._call(_value, self._point(x)).copy()

    def bifunction(self, x: Array, y: Array) -> float:
        return self._call(_bifunction, self._point(x), self._point(y))


@kernel
def _project(p: Any, x: Array) -> Array:
    return p.project(x)


@kernel
def _prox(p: Any, at: Array, center: Array, lam: float) -> Array:
    return p.prox(at, center, lam)


@kernel
def _bifunction(p: Any, x: Array, y: Array) -> float:
    return p.bifunction(x, y)
