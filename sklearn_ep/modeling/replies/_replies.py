"""What an agent could gain by changing its own choice."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, product

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ...linalg._basics import add_diagonal, dense, largest_by_row, scale_rows
from ...linalg._budget import TooCostly
from ...linalg._definiteness import negative_direction
from ...problems.subproblems._multistart import best_starts
from ...problems.subproblems._replies import is_local
from ..conditions._constraints import SMALL
from ..conditions._instance import Instance
from ..conditions._start import complete
from ..conditions._system import System
from ._choice import Choice

NEAR_MOVES = 1e-2, 1e-9  # relative moves at which curvature is sampled for a small gain; x may be far from the origin
_FAR = (0.3, 1.0, 3.0)  # the same in a search for any gain
_DENSE_SIZE = 600  # free variables of an agent, up to which its reduced Hessian is formed
_DOUBLINGS = 10  # from the shortest move to the size of the variables
_STEPS = 10.0 ** -np.arange(1, 17, 2)  # relative lengths of the moves that are tried, as far as they tell anything new
_SHORT_MOVE = 1e-3  # of the lengths over which the conditions change
_FLAT = 1e-9  # a curvature this small beside the others is rounding
_STIFF = 1e6  # the curvature that stands for a binding constraint, beside the cost's own
_DIRECTIONS = 4  # the most eigenvectors, or random directions, that are tried; each costs several projections
_RAY = 1e6, 1e9  # times its size: moves of a variable that show whether its agent is unbounded
_AXES = 200  # the most coordinates that are tried


def are_convex(system: System, jacobians: Array, strictly: bool) -> Array:
    """Tell for each of a stack of dense Jacobians whether no agent's Hessian in its own variables curves downwards."""
    owner = system.unknowns["owner"]
    chosen = np.flatnonzero(owner < system.statement.shared)
    hessians = jacobians[:, chosen[:, None], chosen] * (owner[chosen, None] == owner[chosen])
    peaks = np.abs(hessians).max(axis=2, initial=0.0)
    factors = 1 / np.sqrt(np.where(peaks > 0, peaks, 1.0))
    levelled = hessians * factors[:, :, None] * factors[:, None] + (-_FLAT if strictly else _FLAT) * np.eye(chosen.size)
    is_definite = (peaks > 0).all(axis=1) if strictly else np.ones(len(peaks), bool)
    try:
        np.linalg.cholesky(levelled[is_definite])
    except np.linalg.LinAlgError:
        is_definite[is_definite] = np.linalg.eigvalsh(levelled[is_definite])[:, 0] > 0
    return is_definite


def _jacobian(instance: Instance, x: Array) -> Matrix:
    return instance.affine[0] if instance.affine else instance.operator.jacobian(x)


def _own_blocks(system: System, matrix: Matrix) -> tuple[Matrix, Array]:
    """Return the agents' Hessians in their own variables as one matrix, levelled, and the factors that level it."""
    owner = system.unknowns["owner"]
    if system.dim <= SMALL:
        matrix = np.where((owner[:, None] == owner) & (owner < system.statement.shared), dense(matrix), 0.0)
    else:
        entries = sp.coo_array(matrix)
        kept = (owner[entries.row] == owner[entries.col]) & (owner[entries.row] < system.statement.shared)
        matrix = sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape)
    np.nan_to_num(matrix.data if sp.issparse(matrix) else matrix, copy=False, posinf=0.0, neginf=0.0)
    peaks = largest_by_row(matrix)
    factors = 1 / np.sqrt(np.where(peaks > 0, peaks, 1.0))
    return scale_rows(scale_rows(matrix, factors).T, factors), factors


def _curves_down(matrix: Matrix, margin: float) -> bool:
    """Tell whether a levelled matrix may have a curvature below −margin."""
    try:
        return negative_direction(matrix, margin, 1.0) is not None
    except TooCostly:
        return True


def _not_convex(instance: Instance, x: Array, here: Matrix, moves: tuple[float, ...]) -> Array:
    """Tell for each agent whether its problem may curve downwards: by its Hessian here, or these moves away."""
    system = instance.system
    linear = instance.linear
    count = instance.system.statement.shared
    owner = system.unknowns["owner"]
    rng = np.random.default_rng(0)
    suspect = system.kinks.unsure[:count] | system.kinks.unsure[count]
    chosen = np.flatnonzero(owner < count)
    if not chosen.size:
        return suspect
    strict = moves == NEAR_MOVES and not instance.affine and (here.diagonal()[chosen] > 0).all()
    if strict and not _curves_down(here[chosen][:, chosen], -_FLAT):
        return suspect
    shifts = [] if instance.affine else [move * instance.sizes(x) * rng.uniform(-1, 1, x.size) for move in moves]
    points = [
        np.clip(x + sign * shift, (x + linear.lower) / 2, (x + linear.upper) / 2)
        for shift in shifts
        for sign in (1, -1)
    ]
    for matrix in chain([here], (_own_blocks(system, _jacobian(instance, point))[0] for point in points)):
        if _curves_down(matrix, _FLAT):
            for party in np.flatnonzero(~suspect):
                own = np.flatnonzero(owner == party)
                suspect[party] = _curves_down(matrix[own][:, own], _FLAT)
        if suspect.all():
            break
    return suspect


class _CriticalCones:
    """The moves of each agent that keep its bounds and constraints with multipliers binding, to first order."""

    def __init__(
        self, instance: Instance, x: Array, row_multipliers: Array, J: Matrix, hessian: tuple[Matrix, Array]
    ) -> None:
        self._system = system = instance.system
        self._hessian, self._factors = hessian
        self.lengths = lengths = instance.lengths(x)
        linear = instance.linear
        self._general = general = np.isin(np.arange(linear.b.size), linear.general)
        Fx = instance.operator(x) + linear.A.T @ (row_multipliers * general)
        # A constraint holds only by a multiplier that curvature cannot overcome within a short move.
        self._weak = _SHORT_MOVE / 2 * (abs(self._hessian) @ (lengths / self._factors)) / self._factors
        at_bound = np.minimum(x - linear.lower, linear.upper - x) <= _SHORT_MOVE * lengths
        self._is_free = ~(at_bound & (np.abs(Fx) > self._weak))
        self._normals = sp.vstack([linear.A, sp.csr_array(J[system.multiplier_slots])], format="csr")
        self._multipliers = np.r_[row_multipliers, x[system.multiplier_slots]]

    def directions(self, party: int) -> tuple[list[Array], Array]:
        """Return moves of x along which an agent's cost may curve downwards, and which of the rules they keep tight."""
        system = self._system
        free = np.flatnonzero((system.unknowns["owner"] == party) & self._is_free)
        rules = np.r_[system.rows, system.with_multiplier]
        normals = self._normals[:, free]
        binds = np.r_[
            self._general, np.isin(system.rules["party"][system.with_multiplier], (party, system.statement.shared))
        ]
        reach = abs(normals) @ self.lengths[free]
        strong = self._multipliers * reach > (normals != 0) @ (self._weak * self.lengths)[free]
        chosen = np.flatnonzero(binds & (system.equal[rules] | strong))
        found = self._flat_or_falling(free, normals[chosen[reach[chosen] > 0]]) if free.size else []
        directions = np.zeros((len(found) + _DIRECTIONS if found else 0, system.dim))
        if found:
            random = np.random.default_rng(0).standard_normal((_DIRECTIONS, free.size))
            directions[:, free] = self._factors[free] * np.vstack([*found, random])
        return list(directions), np.isin(np.arange(system.rules.size), rules[chosen])

    def _flat_or_falling(self, free: Array, normals: Matrix) -> list[Array]:
        """Return the directions in which the Lagrangian curves upwards least, in the levelled free variables."""
        is_small = free.size <= _DENSE_SIZE
        hessian = self._hessian[free][:, free]
        normals = dense(normals) * self._factors[free] if is_small else scale_rows(normals.T, self._factors[free]).T
        normals = scale_rows(normals, 1 / np.maximum(largest_by_row(normals), np.finfo(float).tiny))
        if is_small:
            with suppress(np.linalg.LinAlgError):  # it costs far less than a null space
                np.linalg.cholesky(add_diagonal(dense(hessian) + _STIFF * normals.T @ normals, -_FLAT * _STIFF))
                return []
            basis = scipy.linalg.null_space(normals) if normals.shape[0] else np.eye(free.size)
            levels, vectors = np.linalg.eigh(basis.T @ (hessian @ basis))
            return list((basis @ vectors[:, levels < _FLAT * _STIFF][:, :_DIRECTIONS]).T)
        with suppress(TooCostly):
            found = negative_direction(sp.csr_array(hessian) + _STIFF * normals.T @ normals, _FLAT, 1.0)
            return [] if found is None else [found]
        return [np.random.default_rng(0).standard_normal(free.size)]


def _across_ridges(choice: Choice) -> Iterator[Array]:
    """Yield moves for an agent with a kink that may be concave, which no Hessian shows."""
    rng = np.random.default_rng(0)
    yield from (1.0 * (choice.own == slot) for slot in rng.permutation(choice.own)[:_AXES])
    yield from choice.sizes * rng.standard_normal((_DIRECTIONS, choice.own.size))


def _small_gain(choice: Choice, row_multipliers: Array, directions: Iterable[Array], tight: Array) -> Array | None:
    """Return a better choice, if a small move gains more than rounding and the inexactness of x can explain."""
    instance = choice.instance
    x = choice.x
    here = x[choice.own]
    linear = instance.linear
    mismatch = np.abs(instance.violations(x, row_multipliers))
    multipliers = instance.multipliers(x, row_multipliers)
    unexplained = choice.noise + 2 * mismatch[instance.system.multiplier_slots] @ np.abs(
        multipliers[instance.system.with_multiplier]
    )
    unexplained += 2 * np.abs(row_multipliers) @ np.where(row_multipliers != 0, np.abs(linear.b - linear.A @ x), 0.0)
    for direction in directions:
        length = (np.abs(direction) / choice.sizes).max()
        for sign, active in product((1, -1) if length else (), (tight, None) if tight.any() else (None,)):
            gains = []
            for step in _STEPS:
                move = sign * step / length * direction
                gain, moved = choice.tried(here + move, active)
                if gain > unexplained + 2 * mismatch[choice.own] @ np.abs(moved - here):
                    return _further(choice, move, active, gain, moved)
                gains.append(gain)
                if is_local(gains, _STEPS[1] / _STEPS[0], unexplained):
                    break
    return None


def _further(choice: Choice, move: Array, active: Array | None, gain: float, moved: Array) -> Array:
    """Double a move while it gains more, since Newton's method would return to a saddle from just beside it."""
    for _ in range(_DOUBLINGS):
        more, further = choice.tried(moved + move, active)
        if not more > gain or (np.abs(move) > choice.sizes).any():
            break
        move = 2 * move
        gain = more
        moved = further
    return moved


def better_reply(
    instance: Instance, x: Array, row_multipliers: Callable[[Array], Array], J: Matrix | None = None
) -> tuple[int, Array] | None:
    """Return an agent that gains by a small move from the stationary point x, and the point after that move."""
    system = instance.system
    if not system.statement.agents:
        return None
    J = _jacobian(instance, x) if J is None else J
    hessian = _own_blocks(system, J)
    suspects = np.flatnonzero(_not_convex(instance, x, hessian[0], NEAR_MOVES)).tolist()
    if not suspects:
        return None
    multipliers = row_multipliers(x)
    cones = _CriticalCones(instance, x, multipliers, J, hessian)
    for party in suspects:
        directions, tight = cones.directions(party)
        has_ridges = system.kinks.unsure[[party, system.statement.shared]].any()
        if directions or has_ridges:
            choice = Choice(instance, party, x, cones.lengths)
            moves = chain((each[choice.own] for each in directions), _across_ridges(choice) if has_ridges else ())
            if (moved := _small_gain(choice, multipliers, moves, tight)) is not None:
                return party, complete(system, instance.parameters, choice.joint(moved))
    return None


def increasing_returns(instance: Instance, x: Array) -> int | None:
    """Return a variable in which its agent gains ever faster as far as is tried, so that no price could stop it."""
    system = instance.system
    lengths = instance.sizes(x)
    suspects = _not_convex(instance, x, _own_blocks(system, _jacobian(instance, x))[0], _FAR)
    for party in np.flatnonzero(suspects)[:_DIRECTIONS].tolist():
        choice = Choice(instance, party, x, lengths)
        for place, sign in product(range(min(choice.own.size, _DIRECTIONS)), (1, -1)):
            move = sign * choice.sizes * (np.arange(choice.own.size) == place)
            near, far = (choice.tried(x[choice.own] + length * move)[0] for length in _RAY)
            if near > 0 and far >= 2 * near * _RAY[1] / _RAY[0]:
                return int(choice.own[place])
    return None


def regrets(instance: Instance, x: Array) -> Array:
    """Return the most that each agent is found to gain by any move."""
    suspect = _not_convex(instance, x, _own_blocks(instance.system, _jacobian(instance, x))[0], _FAR)
    lengths = instance.lengths(x)
    return np.array(
        [_best_reply(Choice(instance, party, x, lengths), search)[0] for party, search in enumerate(suspect)]
    )


def distant_reply(instance: Instance, x: Array) -> Array | None:
    """Return x after a large move that gains, if a search finds one for an agent whose problem is not convex."""
    suspects = _not_convex(instance, x, _own_blocks(instance.system, _jacobian(instance, x))[0], _FAR)
    for party in np.flatnonzero(suspects).tolist():
        gain, moved = _best_reply(choice := Choice(instance, party, x, instance.lengths(x)), True)
        if gain > choice.noise / _SHORT_MOVE:
            return complete(instance.system, instance.parameters, choice.joint(moved))
    return None


def _best_reply(choice: Choice, search: bool) -> tuple[float, Array]:
    """Return the largest gain that is found, and the choice that makes it."""
    here = choice.x[choice.own]
    sampled = best_starts(choice.tried, here, choice.sizes, choice.lower, choice.upper) if search else []
    found = [(0.0, here)]
    for gain, start in (choice.tried(here)[0], here), *sampled:
        status, reached = choice.stationary(start)
        if status == "infeasible" and not search:  # a convex problem with no optimum is unbounded
            return np.inf, here
        found += [(gain, start), choice.tried(reached)]
    return max(found, key=lambda pair: pair[0])
