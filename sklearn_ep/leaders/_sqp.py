"""Sequential quadratic programming with a trust region and an exact penalty (Fletcher's Sℓ₁QP), and its polish."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._inputs import Array, Matrix
from ..linalg._basics import EPS, add_diagonal, largest_by_row, scale_rows
from ..linalg._convex_solvers import Answer, Program, by_clarabel
from ._scaled import Scaled

FEASIBLE = 1e-7  # a scaled violation that polishing can remove
_QP_TOL = 1e-2  # times tol
_PROXIMAL = 10.0  # times tol: the curvature that keeps a step from wandering where the cost is flat
_FINEST = 1e-11  # that Clarabel reaches
_ELASTIC = 1e3, 1e5, 1e7  # the cost of a violation in the subproblem, raised while one remains
_STUCK = 1e-4  # a step that gains less than this share of the violations cannot remove them
_LARGEST_RADIUS = 10.0  # times the size of each unknown
_SMALLEST_RADIUS = 1e-9
_ACCEPTED, _GOOD = 0.05, 0.6  # shares of the predicted gain
_DENSE_BLOCK = 400  # coupled unknowns, up to which eigenvalues are computed
_POLISH_STEPS = 12
_POLISH_REACH = 1e-2  # a longer move is no polish
_POLISH_SHIFT = 1e-9  # on the diagonal, for directions that are flat and for equations that are redundant
_POLISHED = 1e-12  # of the terms of an equation


class Result(NamedTuple):
    """A point, the multipliers of c, and "converged", "infeasible", "diverged", "stalled" or "max_iter"."""

    v: Array
    multipliers: Array
    status: str


def convex_part(H: Matrix) -> Matrix:
    """Return a symmetric matrix without its negative eigenvalues. Too large a block is made diagonally dominant."""
    used = np.flatnonzero(np.diff(H.indptr))
    if not used.size:
        return H
    part = H[used][:, used].tocoo()
    labels = connected_components(part, directed=False)[1]
    counts = np.bincount(labels)
    found = []
    for size in np.unique(counts):
        members = np.flatnonzero(counts[labels] == size)
        members = members[np.argsort(labels[members], kind="stable")]
        own = counts[labels[part.row]] == size
        if size > _DENSE_BLOCK:
            excess = np.bincount(part.row, np.where(part.row == part.col, -part.data, np.abs(part.data)), used.size)
            found += [
                (part.data[own], part.row[own], part.col[own]),
                (np.maximum(excess[members], 0.0), members, members),
            ]
            continue
        places = np.zeros(used.size, np.int64)
        places[members] = np.arange(members.size)
        blocks = np.zeros((members.size, size))
        blocks[places[part.row[own]], places[part.col[own]] % size] = part.data[own]
        levels, axes = np.linalg.eigh(blocks.reshape(-1, size, size))
        entries = (axes * np.maximum(levels, 0.0)[:, None]) @ axes.mT
        found.append((entries.ravel(), np.repeat(members, size), np.tile(members.reshape(-1, size), size).ravel()))
    data, rows, columns = map(np.concatenate, zip(*found))
    return sp.csr_array((data, (used[rows], used[columns])), H.shape)


class _Subproblem(NamedTuple):
    """The quadratic model at v. An equation that is curved or does not hold yet may be violated, at an elastic cost."""

    problem: Scaled
    v: Array
    H: Matrix
    g: Array
    J: Matrix
    radius: float
    elastic: float
    tol: float

    def solve(self, c: Array) -> Answer:
        """Return the step, given the constants of the equations."""
        problem, v, H, g, J, radius, elastic, tol = self
        free = np.flatnonzero(problem.lower < problem.upper)
        soft = np.flatnonzero(problem.is_curved | (np.abs(c) > _QP_TOL * tol))
        count = 2 * soft.size
        violations = sp.csr_array(
            (np.repeat([1.0, -1.0], soft.size), (np.tile(soft, 2), np.arange(count))), (c.size, count)
        )
        sizes = np.maximum(1.0, np.abs(v))[free]  # the step is solved for in these units
        columns = sp.diags_array(sizes)
        P = add_diagonal(columns @ H[free][:, free] @ columns, _PROXIMAL * tol)
        P.resize((free.size + count,) * 2)
        lower = np.r_[np.maximum((problem.lower - v)[free] / sizes, -radius), np.zeros(count)]
        upper = np.r_[np.minimum((problem.upper - v)[free] / sizes, radius), np.full(count, np.inf)]
        sides = np.zeros(c.size)
        sides[soft] = -c[soft]
        A = sp.hstack([J[:, free] @ columns, violations], format="csr")
        peaks = np.maximum(1.0, largest_by_row(A))
        costs = np.r_[g[free] * sizes, np.full(count, elastic)]
        program = Program(P, costs, scale_rows(A, 1 / peaks), sides / peaks, np.ones(c.size, bool), lower, upper)
        answer = by_clarabel(program, max(_QP_TOL * tol, _FINEST))
        step = np.zeros(v.size)
        step[free] = answer.v[: free.size] * sizes
        return Answer(answer.status, problem.clip(v + step) - v, answer.multipliers / peaks)


def minimise(
    problem: Scaled, start: Result, penalty: Array | float, tol: float, farthest: float, may_go_on: Callable[[], bool]
) -> Result:
    """Minimise cost + Σ penalty·(the product of a pair), under c = 0 and the bounds.

    The Hessian is the convex part of the Lagrangian's, sized so that it has the true curvature along the last step.
    """
    pairs = problem.pairs

    def values(v: Array) -> tuple[float, Array]:
        cost, c = problem.values(v)
        return cost + np.sum(penalty * np.prod(pairs.sides(v), axis=0)), c

    v = problem.clip(start.v)
    y = start.multipliers
    cost, c = values(v)
    if not np.isfinite(cost + c.sum()):
        return Result(start.v, y, "infeasible")
    weights = np.zeros(c.size)
    elastics = [each * np.max(penalty, initial=1.0) for each in _ELASTIC]
    radius = sizing = 1.0
    while may_go_on():
        g, J = problem.slopes(v)
        H = problem.hessian(v, y)
        steepness = max(np.abs(g * np.maximum(1.0, np.abs(v))).max(), np.abs(H.data).max(initial=0.0))
        unit = 1.0 if np.any(penalty) or not steepness else np.clip(steepness, tol, 1.0)  # of the cost around v
        distances, slacks = pairs.sides(v)
        np.add.at(g, pairs.variable, penalty * pairs.sign * slacks)
        g[pairs.slack] += penalty * distances
        convex = convex_part(H)
        subproblem = _Subproblem(problem, v, sizing / unit * convex, g / unit, J, radius, elastics[0], tol)
        status, step, multipliers = subproblem.solve(c)
        if status != "solved":
            if (radius := radius / 100) < _SMALLEST_RADIUS:
                return Result(v, y, "stalled")
            continue
        weights = np.maximum(2 * unit * np.abs(multipliers), weights / 2)
        merit = cost + weights @ np.abs(c)
        predicted = weights @ (np.abs(c) - np.abs(c + J @ step)) - g @ step - sizing * step @ convex @ step / 2
        length = np.abs(step / np.maximum(1.0, np.abs(v))).max()
        is_negligible = predicted <= tol * unit * min(1.0, radius) + EPS * abs(merit) or radius < _SMALLEST_RADIUS
        is_feasible = (np.abs(c) <= max(FEASIBLE, tol) * np.maximum(1.0, abs(J) @ np.abs(v))).all()
        if is_negligible and is_feasible:
            return Result(v, unit * multipliers, "converged")
        is_stuck = predicted <= _STUCK * min(1.0, radius) * (weights @ np.abs(c)) + EPS * abs(merit)
        if (is_stuck and not is_feasible) or radius < _SMALLEST_RADIUS:
            elastics.pop(0)
            if not elastics or radius < _SMALLEST_RADIUS:
                return Result(v, y, "infeasible")
            continue
        new_cost, new_c = values(v + step)
        ratio = (merit - new_cost - weights @ np.abs(new_c)) / predicted
        if ratio < _GOOD and problem.is_curved.any() and np.isfinite(new_c).all():  # a second-order correction
            corrected = subproblem.solve(new_c - J @ step).v
            other_cost, other_c = values(v + corrected)
            if (other := (merit - other_cost - weights @ np.abs(other_c)) / predicted) > ratio:
                step, new_cost, new_c, ratio = corrected, other_cost, other_c, other
        if (curvature := step @ convex @ step) > 0:
            sizing = float(np.clip(step @ H @ step / curvature, EPS, 1.0))
        if not _ACCEPTED <= ratio < np.inf:
            radius = length / 4
            continue
        v, y, cost, c = v + step, unit * multipliers, new_cost, new_c
        radius = min(max(radius, 3 * length), _LARGEST_RADIUS) if ratio >= _GOOD else max(length, radius / 2)
        if np.abs(v).max() > farthest:
            return Result(v, y, "diverged")
    return Result(v, y, "max_iter")


def polished(problem: Scaled, near: Result) -> Array | None:
    """Return a point nearby at which c is down to rounding, if possible a stationary one, or ``None``."""
    cost = problem.values(near.v)[0]
    for is_stationary, reach in (True, FEASIBLE), (False, FEASIBLE), (False, 0.0):
        with suppress(RuntimeError):  # a singular matrix
            v = _newton(problem, near, is_stationary, reach)
            if v is not None and not (is_stationary and problem.values(v)[0] > cost + FEASIBLE):
                return v
    return None


def _newton(problem: Scaled, near: Result, is_stationary: bool, reach: float) -> Array | None:
    """Hold the unknowns that are within reach of a bound, and solve for the rest: the KKT system, or only c = 0."""
    v = problem.clip(near.v)
    y = near.multipliers * is_stationary
    sizes = np.maximum(1.0, np.abs(v))
    length = np.inf
    for _ in range(_POLISH_STEPS):
        v = np.where(v - problem.lower <= reach, problem.lower, np.where(problem.upper - v <= reach, problem.upper, v))
        free = np.flatnonzero((problem.lower < v) & (v < problem.upper))
        c = problem.values(v)[1]
        g, J = problem.slopes(v)
        if not np.isfinite(c).all() or np.abs((v - near.v) / sizes).max() > _POLISH_REACH:
            return None
        holds = (np.abs(c) <= _POLISHED * (abs(J) @ sizes)).all()
        if holds and length <= FEASIBLE:
            return v
        A = J[:, free]
        H = problem.hessian(v, y)[free][:, free] if is_stationary else sp.eye_array(free.size)
        shifts = np.r_[np.full(free.size, _POLISH_SHIFT), np.full(c.size, -_POLISH_SHIFT * _POLISH_REACH)]
        K = sp.block_array([[H, A.T], [A, None]], format="csc") + sp.diags_array(shifts)
        solution = -splu(K.tocsc()).solve(np.r_[(g[free] + A.T @ y) * is_stationary, c])
        y = (y + solution[free.size :]) * is_stationary
        length = np.abs(solution[: free.size] / sizes[free]).max(initial=0.0)
        v = v.copy()
        v[free] += solution[: free.size]
        v = problem.clip(v)
    return None
