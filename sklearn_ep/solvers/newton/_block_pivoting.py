"""Block principal pivoting."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from ..._inputs import Array
from ..._jit import inlined, kernel, plain
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...engine._requirements import Requirement
from ...kkt._system import KKT
from ...linalg._basics import dense, dot
from ...linalg._elimination import eliminate
from ...linalg._shifted import dense_lu
from ...problems.interfaces._oracle import CALLS
from ...problems.interfaces._problem_data import VIData
from ._kkt_base import KKTSolver
from ._newton_base import iterate_of

_LOWER, _FREE, _UPPER = -1.0, 0.0, 1.0
_RELAXATION = 1.25  # it about halves the sweeps on random dense matrices, and is still safe with some skew part
_SWEEPS = 80  # together they cost about one factorisation
_SWEEP_WORK = 4e9  # entries that all sweeps may read, since Ctrl-C waits for them
_CHECK_EVERY = 12  # sweeps end if their change has grown over this many
_SETTLED = 1e-10  # or if its square is this share of z's, which is all that single precision shows
_ROUNDING = 1e-14  # of the largest variable, a wrong sign; of the largest pivot, a singular block
_COMPILED_SIZE = 150  # variables, beyond which LAPACK is worth its calls
_COMPILED_EXCHANGES = 6  # a problem that needs more may cycle, and needs Murty's rule
_PATIENCE = 3  # block exchanges that may fail to lower the count of wrong signs, before Murty's rule takes over
_REFINEMENTS = 3  # solves on the final active set, which remove the rounding of the first


@kernel
def _guess(J: Array, G: Array, z: Array, lower: Array, upper: Array, n: int, side: Array) -> int:
    """Fill in ``side``, and move z to match, after projected over-relaxed Gauss-Seidel sweeps; count them.

    Past the first n, z holds multipliers. It is only a guess, so single precision serves.
    """
    size = z.size
    columns = np.empty((size, size), np.float32)
    value = np.empty(size, np.float32)
    steps = np.empty(size)
    for i in range(size):
        curvature = J[i, i]
        value[i] = G[i]
        for j in range(size):
            columns[i, j] = J[j, i]
        if i >= n:
            for j in range(n):
                curvature -= J[i, j] * J[j, i] * steps[j]
        steps[i] = _RELAXATION / curvature if curvature > 0 else 0.0
    swept = z.copy()
    earlier = np.inf
    for count in range(1, 2 + min(_SWEEPS - 1, int(_SWEEP_WORK / size**2))):
        change = 0.0
        length = 0.0
        for i in range(size):
            moved = min(max(swept[i] - steps[i] * value[i], lower[i]), upper[i])
            if moved != swept[i]:
                move = np.float32(moved - swept[i])
                for j in range(size):
                    value[j] += move * columns[i, j]
                change = change + np.square(float(move))
                length = length + np.square(moved)
                swept[i] = moved
        if not change > _SETTLED * length or (count % _CHECK_EVERY == 0 and change > earlier):
            break
        earlier = change if count % _CHECK_EVERY == 0 else earlier
    gain = 0.0
    for i in range(size):
        gain += np.square(min(max(G[i], z[i] - upper[i]), z[i] - lower[i]))
        gain -= np.square(min(max(value[i], swept[i] - upper[i]), swept[i] - lower[i]))
    for i in range(size):
        z[i], Fx = (swept[i], np.float64(value[i])) if gain > 0 else (z[i], G[i])
        trial = z[i] - Fx * (steps[i] if steps[i] else 1.0)
        side[i] = _LOWER if trial <= lower[i] else _UPPER if trial >= upper[i] else _FREE
        z[i] = lower[i] if side[i] == _LOWER else upper[i] if side[i] == _UPPER else z[i]
    return count


@kernel
def _gather(J: Array, free: Array, block: Array) -> None:
    for i in range(free.size):
        for j in range(free.size):
            block[i, j] = J[free[i], free[j]]


@kernel
def _exchange(side: Array, z: Array, G: Array, lower: Array, upper: Array, fewer_than: int) -> int:
    """Count the variables on the wrong side. Move all if they are few enough, and else the last one."""
    size = 0.0
    wrong = 0
    last = -1
    for i in range(z.size):
        size = max(size, abs(z[i]))
    slack = _ROUNDING * size
    wanted = side.copy()
    for i in range(z.size):
        if side[i] == _FREE:
            wanted[i] = _LOWER if z[i] < lower[i] - slack else _UPPER if z[i] > upper[i] + slack else _FREE
        elif side[i] * G[i] > slack and lower[i] < upper[i]:
            wanted[i] = _FREE
        if wanted[i] != side[i]:
            wrong = wrong + 1
            last = i
    for i in range(z.size):
        if wanted[i] != side[i] and (wrong < fewer_than or i == last):
            side[i] = wanted[i]
            z[i] = lower[i] if side[i] == _LOWER else upper[i] if side[i] == _UPPER else z[i]
    return wrong


@inlined
def _solve_free(J: Array, G: Array, side: Array, z: Array) -> bool:
    """Move the free variables so that their equations hold. Return whether it could."""
    free = np.empty(z.size, np.int64)
    count = 0
    for i in range(z.size):
        free[count] = i
        count += side[i] == _FREE
    block = np.empty((count, count + 1))
    step = np.zeros(count)
    _gather(J, free[:count], block)
    for i in range(count):
        block[i, count] = G[free[i]]
    regular = eliminate(block, step, 0.0) > _ROUNDING
    for i in range(count):
        z[free[i]] -= step[i]
    return regular


@kernel
def _values(J: Array, c: Array, z: Array, G: Array) -> Array:
    for i in range(z.size):
        G[i] = c[i] + dot(J[i], z)
    return G


@kernel
def solve_on_box(M: Array, q: Array, lower: Array, upper: Array, start: Array) -> tuple[Array, int]:
    """Return the solution on a box and the products that it took, or a count of 0 if block exchanges fail."""
    n = q.size
    unit = 0.0
    J = np.empty((n, n))
    c = np.empty(n)
    z = np.empty(n)
    G = np.empty(n)
    side = np.empty(n)
    for i in range(n):
        unit = max(unit, abs(M[i, i]))
        z[i] = min(max(start[i], lower[i]), upper[i])
    if not unit:
        return z, 0
    for i in range(n):
        c[i] = q[i] / unit
        for j in range(n):
            J[i, j] = M[i, j] * (1 / unit)
    products = _guess(J, _values(J, c, z, G), z, lower, upper, n, side)
    for _ in range(_COMPILED_EXCHANGES):
        if not _solve_free(J, _values(J, c, z, G), side, z):
            break
        products += 2
        if not _exchange(side, z, _values(J, c, z, G), lower, upper, n + 1):
            for i in range(n):
                z[i] = min(max(z[i], lower[i]), upper[i])
            return z, products
    return z, 0


class BlockPivoting(KKTSolver):
    """Block principal pivoting, the fastest method for a dense, strongly monotone affine problem.

    From a few Gauss-Seidel sweeps it guesses which variables are on their bounds, solves
    (Mx + q)ᵢ = 0 for the others, and moves every variable whose sign is wrong. When that stops reducing
    their number it moves one at a time (Murty's rule), which is finite for a P-matrix on a box. It gives
    up at a singular block, where :class:`InteriorPoint` or :class:`Lemke` would not.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    multipliers_ : Bunch
        As for :class:`EquilibriumSolver`. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] J. Júdice and F. M. Pires, "A block principal pivoting algorithm for large-scale strictly monotone
       linear complementarity problems", Computers & Operations Research 21 (1994).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.BlockPivoting().fit(ep.AffineVI([[2, 1], [1, 2]], [-4, 1], ep.sets.NonNegative(2))).solution_
    array([2., 0.])
    """

    max_iter: int = 1000

    _requirements = Requirement.SMOOTH | Requirement.POLYHEDRON | Requirement.MATRIX
    _pivots: ClassVar[bool] = True

    def _shortcut(self, data: VIData, driver: Driver) -> Iterator[Iterate]:
        assert data.operator.affine is not None
        M, q = data.operator.affine
        box = data.geometry
        if not box.separable:
            return
        if box.dim > _COMPILED_SIZE:  # exchanges seldom depend on units, which cost half a solve to find and apply
            with suppress(Stop):
                system = KKT(data.operator, driver.work)
                yield from islice(self._iterates(system, system.lift(driver.guess()[0])), _COMPILED_EXCHANGES)
            return
        x, products = solve_on_box(plain(dense(M)), plain(q), box.lower, box.upper, plain(driver.guess()[0]))
        driver.work[CALLS] += products
        if products:
            yield Iterate(x, x, 0.0)  # with no estimate, it is simply assessed

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        J = plain(dense(system.matrix))
        lower = plain(system.lower)
        upper = plain(system.upper)
        side = np.empty(system.size)
        # Sweeps cost about one factorisation together, and where they converge they save several.
        system.work[CALLS] += _guess(J, system.value(z), z, lower, upper, system.n, side)
        fewest = system.size + 1
        patience = _PATIENCE
        refinements = 0
        while refinements < _REFINEMENTS:
            free = (side == _FREE).nonzero()[0]
            if free.size:
                block = np.empty((free.size, free.size))
                _gather(J, free, block)
                lu, pivots, _ = dense_lu(block.T)
                sizes = np.abs(lu.diagonal())
                if not sizes.min() > _ROUNDING * sizes.max():
                    raise Stop("stalled", "it met a singular block")
                z[free] -= lapack.dgetrs(lu, pivots, system.value(z)[free], trans=1)[0]
            G = system.value(z)
            yield iterate_of(system, z.copy(), G)
            wrong = _exchange(side, z, G, lower, upper, system.size + 1 if patience > 0 else fewest)
            fewest, patience = (wrong, _PATIENCE) if wrong < fewest else (fewest, patience - 1)
            refinements += not wrong
