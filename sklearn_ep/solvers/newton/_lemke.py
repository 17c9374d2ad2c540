"""Lemke's complementary pivoting, with a search for the small problems that it misses."""

from collections.abc import Generator, Iterator
from typing import ClassVar

import numpy as np
from scipy.optimize import linprog

from ..._inputs import Array
from ..._jit import plain
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate, Stop
from ...engine._requirements import Requirement
from ...kkt._system import KKT
from ...linalg._basics import dense
from ...linalg._lemke_howson import lemke_howson
from ...linalg._tableau import path_by_pivots, solve_by_pivoting, solve_game
from ...problems._finite_game import BimatrixData
from ...problems._matrix_game import MatrixGameData
from ...problems.interfaces._problem_data import VIData
from ._active_set_polish import active_set_point
from ._kkt_base import KKTSolver
from ._newton_base import iterate_of

_SEARCH_SIZE = 60  # unknowns, beyond which branching would take many seconds
_SEARCH_NODES = 1000  # linear programs in one search, for the same reason
_COMPILED_SIZE = 120  # variables and rows, up to which a compiled path beats the factorising methods
_COMPILED_PAYOFFS = 60_000  # the same for the entries of a matrix game
_LONGEST_CALL = 5  # times that size, up to which the longest compiled path still keeps Ctrl-C waiting only seconds
_ON_THE_ROW = 1e-13  # of the size of a point: a constraint with less slack holds there but for rounding
_COMPLEMENTARY = 1e-10  # the overlap of u and w that HiGHS leaves in a solution


def pivoting_is_quickest(data: VIData) -> bool:
    """Tell whether an affine problem on a polyhedron is small enough for a compiled path to be the first choice."""
    if type(data) is BimatrixData:
        return True
    if type(data) is MatrixGameData:
        return bool(data.A.shape[0] * data.A.shape[1] <= _COMPILED_PAYOFFS)
    rows = data.geometry.rows()
    return rows is not None and data.dim + rows.b.size <= _COMPILED_SIZE


class _LCP:
    """The KKT conditions as u ≥ 0, Mu + q ≥ 0, uᵀ(Mu + q) = 0, with each variable measured from ``origin``.

    A variable gets one u for each direction in which it can move, and a bound ahead of it a multiplier.
    """

    def __init__(self, system: KKT, origin: Array) -> None:
        self.origin = origin
        up = np.flatnonzero(origin < system.upper)
        down = np.flatnonzero(origin > system.lower)
        self.index = np.concatenate([up, down])
        self.sign = np.repeat([1.0, -1.0], [up.size, down.size])
        room = np.concatenate([(system.upper - origin)[up], (origin - system.lower)[down]])
        capped = np.flatnonzero(np.isfinite(room))
        moves = self.index.size
        M = np.zeros((moves + capped.size,) * 2)
        M[:moves, :moves] = np.outer(self.sign, self.sign) * dense(system.matrix)[np.ix_(self.index, self.index)]
        caps = moves + np.arange(capped.size)
        M[capped, caps], M[caps, capped] = 1.0, -1.0
        self.q = np.concatenate([self.sign * system.value(origin)[self.index], room[capped]])
        self.M = M
        # Constraints that hold at the origin are left out of the covering vector, and so hold throughout.
        constraint = np.concatenate([self.index >= system.n, np.ones(capped.size, bool)])
        self.q[constraint & (np.abs(self.q) <= _ON_THE_ROW * np.abs(origin).max())] = 0.0
        self.covered = ~constraint | (self.q < 0)

    def point(self, u: Array) -> Array:
        moves = self.sign * u[: self.index.size]
        return self.origin + np.bincount(self.index, moves, self.origin.size)


def _search(M: Array, q: Array) -> Generator[Array, None, Array | None]:
    """Branch on uᵢ = 0 or wᵢ = 0, with a linear program at each node."""
    size = q.size
    unit = np.abs(q).max() or 1.0
    stack = [np.full(2 * size, np.inf)]
    u = np.zeros(size)
    for _ in range(_SEARCH_NODES):
        if not stack:
            break
        ceiling = stack.pop()
        bounds = np.column_stack([np.zeros(2 * size), ceiling])
        found = linprog(np.ones(2 * size), A_eq=np.hstack([-M, np.eye(size)]), b_eq=q / unit, bounds=bounds)
        if found.status == 0:
            u = unit * found.x[:size]
            overlap = np.minimum(found.x[:size], found.x[size:])
            if overlap.max() <= _COMPLEMENTARY:
                return u
            for i in sorted(overlap.argmax() + np.array([0, size]), key=lambda i: -found.x[i]):
                stack.append(np.where(np.arange(2 * size) == i, 0.0, ceiling))
        yield u
    return None


class Lemke(KKTSolver):
    """Lemke's method, for a small affine problem on a polyhedron that may be degenerate or not monotone.

    It follows the solutions of w = Mu + q + t·d ≥ 0, u ≥ 0, uᵀw = 0 from a large t down to t = 0, one
    pivot an iteration, with ties broken by perturbing q. In exact arithmetic it solves every solvable
    monotone problem, and every problem on a bounded set. If the path runs off along a ray, it tries
    other vectors d, and on up to 60 variables a search over which of uᵢ and wᵢ is zero.

    Up to 600 variables and rows the first path is compiled, and counts as one iteration. For a small
    :class:`MatrixGame` that is the simplex method, on a tableau of a quarter the size. For a
    :class:`FiniteGame` of two players it is Lemke and Howson's method, which tries each label for a few pivots in turn.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    multipliers_ : Bunch
        As for :class:`EquilibriumSolver`. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] C. E. Lemke, "Bimatrix equilibrium points and mathematical programming", Management Science 11
       (1965).

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> ep.Lemke().fit(ep.AffineVI([[0, 1], [2, 0]], [-1, -1], ep.sets.NonNegative(2))).solution_.round(6)
    array([0.5, 1. ])
    """

    max_iter: int = 20_000

    _requirements = Requirement.SMOOTH | Requirement.POLYHEDRON | Requirement.MATRIX
    _pivots: ClassVar[bool] = True

    def _shortcut(self, data: VIData, driver: Driver) -> Iterator[Iterate]:
        rows = data.geometry.rows()
        affine = data.operator.affine
        if rows is None or affine is None:
            return
        if isinstance(data, BimatrixData):
            if np.isfinite(x := lemke_howson(-data.losses[0], -data.losses[1])).all():
                yield Iterate(x, x, 0.0, multipliers=data.multipliers_at(x))
            return
        if isinstance(data, MatrixGameData):
            if pivoting_is_quickest(data) and solve_game(plain(dense(data.A)), x := np.empty(data.dim)):
                yield Iterate(x, None, 0.0)
            return
        if data.dim + rows.b.size > _LONGEST_CALL * _COMPILED_SIZE:
            return
        start = plain(driver.guess()[0] if driver.stages else driver.x0)
        x = np.empty(data.dim)
        multipliers = np.empty(rows.b.size)
        problem = plain(dense(affine[0])), plain(affine[1]), rows.dense_rows, rows.b, rows.kkt_bounds
        holds, has_valid_multipliers = solve_by_pivoting(*problem, start, x, multipliers)
        if np.isfinite(x).all() and np.isfinite(multipliers).all():
            x = x if holds else data.geometry.projector()(x)
            yield Iterate(
                x, x, 0.0, multipliers=multipliers if has_valid_multipliers else None
            )  # with no estimate, it is simply assessed

    def _attempts(self, system: KKT, z: Array) -> Iterator[tuple[_LCP, Generator[Array, None, Array | None]]]:
        rng = np.random.default_rng(0)
        corner = np.where(np.isfinite(system.lower), system.lower, np.where(np.isfinite(system.upper), system.upper, z))
        cornered = _LCP(system, corner)
        centred = _LCP(system, z)
        for lcp in cornered, centred:
            yield lcp, path_by_pivots(lcp.M, lcp.q, 1.0 * lcp.covered)
        for lcp in cornered, centred, cornered:
            yield lcp, path_by_pivots(lcp.M, lcp.q, lcp.covered * rng.lognormal(0, 2, lcp.q.size))
        if cornered.q.size <= _SEARCH_SIZE:
            yield cornered, _search(cornered.M, cornered.q)

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        for lcp, path in self._attempts(system, z):
            while True:
                try:
                    z = lcp.point(next(path))
                except StopIteration as end:
                    solution = end.value
                    break
                yield iterate_of(system, z, system.value(z))
            if solution is None:
                continue
            z = lcp.point(solution)
            for refinement in range(3):  # pivots gather rounding, which a fresh solve removes
                G = system.value(z)
                yield iterate_of(system, z, G)
                if refinement == 2 and system.at_rounding(z, G):
                    return
                z = active_set_point(system, system.matrix, z, G)
                if not np.isfinite(z).all():
                    break
        raise Stop("stalled", "none of its paths ended at a solution")
