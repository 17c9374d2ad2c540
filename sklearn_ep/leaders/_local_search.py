"""A local optimum of one leader's program.

A penalty on the products of the pairs, raised from a small value, lets the search cross many kinks and flat stretches
at once. It then goes from branch to branch until none has a direction of descent, which is B-stationarity.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from .._inputs import Array
from ..engine._interrupts import deliver_interrupt
from ..linalg._basics import fixed_direction
from ..linalg._budget import Computed, check_time, time_left
from ._scaled import Scaled
from ._sqp import FEASIBLE, Result, minimise, polished

_PENALTY_RISE = 10.0
_SPREAD = 1.5  # of the logarithms of the weights of the pairs
_LARGEST_PENALTY = 1e5
_ROUGH = 1e-4  # the accuracy of each penalised program, and the side of a pair that then counts as zero
_ROUGH_STEPS, _RELAXED_STEPS = 15, 60  # for each penalty, and for them all
_RELAXED_REACH = 30.0  # times the data: a penalised program that goes further is unbounded, though the game may not be
_REACH = 1e6  # the same for the game, beyond any bounds of the choices
_ZERO = 1e-9  # a side of a pair at a polished point
_NODES = 300  # of the search for a branch with a descent
_SECONDS_PER_ENTRY = 1e-4
_ASIDE = 1e-3  # the move that tells a minimum from a saddle


class LocalSearch:
    """One search. ``best`` is the last point that meets all the constraints, and it has the least cost so far."""

    def __init__(self, problem: Scaled, tol: float, max_iter: int) -> None:
        self._problem = problem
        self._tol = tol
        self._max_iter = max_iter
        self.n_iter = 0
        self.best: Array | None = None

    def _counter(self, most: float = np.inf) -> Callable[[], bool]:
        last = min(self._max_iter, self.n_iter + most)

        def may_go_on() -> bool:
            deliver_interrupt()
            check_time()
            if self.n_iter >= last:
                return False
            self.n_iter += 1
            return True

        return may_go_on

    def relaxed(self, v: Array, penalty: float, seed: int) -> Array:
        """Return where the penalised programs lead, at which the pairs are nearly complementary if all went well."""
        problem = self._problem
        result = Result(v, np.zeros(problem.is_curved.size), "")
        farthest = _RELAXED_REACH * max(1.0, np.abs(v).max())
        # Weights of its own lead each start another way from the optimum of the relaxation, which all may share.
        weights = np.random.default_rng(seed).lognormal(0.0, _SPREAD * (seed > 0), problem.pairs.slack.size)
        weights /= np.maximum(1.0, problem.pairs.sides(v)[0] / _RELAXED_REACH)  # a bound may be huge
        last = self.n_iter + _RELAXED_STEPS
        while penalty <= _LARGEST_PENALTY and self.n_iter < last:
            may_go_on = self._counter(min(_ROUGH_STEPS, last - self.n_iter))
            found = minimise(problem, result, penalty * weights, _ROUGH, farthest, may_go_on)
            if found.status != "diverged":
                result = found
                is_complementary = (np.minimum(*problem.pairs.sides(found.v)) <= _ROUGH).all()
                if is_complementary or found.status == "infeasible":
                    break
            penalty *= _PENALTY_RISE
        return result.v

    def descend(self, v: Array) -> str:
        """Go from the branch nearest v to better ones, and return the status."""
        problem = self._problem
        result = Result(v, np.zeros(problem.is_curved.size), "")
        bounds = np.abs([problem.lower, problem.upper])[:, problem.program.choices]
        farthest = _REACH + _RELAXED_REACH * np.max(bounds, where=bounds < np.inf, initial=0.0)
        on_bound = np.less(*problem.pairs.sides(v))
        cost = np.inf
        has_stepped_aside = False
        while True:
            branch = problem.on_branch(on_bound)
            result = minimise(branch, result, 0.0, self._tol, farthest, self._counter())
            point = None if result.status == "infeasible" else polished(branch, result)
            before = cost
            if point is not None and (found := problem.values(point)[0]) < cost:
                self.best, cost = point, found
            if result.status in ("diverged", "stalled", "max_iter") or self.best is None:
                return "stalled" if result.status == "converged" else result.status
            has_gained = cost < before - self._tol
            if point is None and result.status == "converged" and problem.values(result.v)[0] < cost - FEASIBLE:
                return "stalled"  # it gains at a point that cannot be made exact
            if has_stepped_aside and not has_gained:
                return "converged"
            descent = self._descent(self.best) if has_gained else None
            has_stepped_aside = descent is None
            on_bound = np.less(*problem.pairs.sides(self.best)) if descent is None else descent
            result = result._replace(v=self._aside(self.best) if descent is None else self.best)

    def _aside(self, v: Array) -> Array:
        """Return v with the choices moved a little, away from any bound that they are on."""
        problem = self._problem
        choices = problem.program.choices
        move = np.zeros(v.size)
        move[choices] = _ASIDE * np.maximum(1.0, np.abs(v[choices])) * fixed_direction(choices.size, 0)
        return problem.clip(np.where(problem.clip(v + move) == v + move, v + move, v - move))

    def _descent(self, v: Array) -> Array | None:
        """Return a branch through v on which the cost falls to first order, or ``None`` if none is found.

        The tangent problem is a cone, so a unit box bounds it, and binary variables choose the sides exactly.
        """
        problem = self._problem
        pairs = problem.pairs
        g, J = problem.slopes(v)
        distances, slacks = pairs.sides(v)
        lower = np.where(v - problem.lower <= _ZERO, 0.0, -1.0)
        upper = np.where(problem.upper - v <= _ZERO, 0.0, 1.0)
        held = np.r_[pairs.variable[slacks > _ZERO], pairs.slack[distances > _ZERO]]
        lower[held] = upper[held] = 0.0
        both = np.flatnonzero((distances <= _ZERO) & (slacks <= _ZERO))
        count = both.size
        g = np.where(lower < upper, g, 0.0)
        if not count or not g.any():
            return None
        places = np.arange(2 * count), np.r_[pairs.variable[both], pairs.slack[both]]
        sides = sp.csr_array((np.r_[pairs.sign[both], np.ones(count)], places), (2 * count, v.size))
        switches = sp.vstack([sp.eye_array(count), -sp.eye_array(count)])  # distance ≤ 1 − switch, and slack ≤ switch
        A = sp.block_array([[J, None], [sides, switches]], format="csr")
        zeros = np.zeros(J.shape[0])
        rows = LinearConstraint(
            A, np.r_[zeros, np.full(2 * count, -np.inf)], np.r_[zeros, np.ones(count), np.zeros(count)]
        )
        box = Bounds(np.r_[lower, np.zeros(count)], np.r_[upper, np.ones(count)])
        costs = np.r_[g / np.abs(g).max(), np.zeros(count)]
        for is_whole in 0, 1:  # the linear relaxation mostly shows that there is no descent
            options = dict(presolve=not is_whole, node_limit=_NODES, mip_rel_gap=1.0, time_limit=max(time_left(), 0.0))
            kinds = np.r_[np.zeros(v.size), np.full(count, is_whole)]
            job = partial(milp, costs, constraints=rows, integrality=kinds, bounds=box, options=options)
            found = Computed(job, _SECONDS_PER_ENTRY * A.nnz).result
            check_time()
            if found.x is not None and found.fun > -np.sqrt(self._tol):
                return None
        if found.x is None:
            return None
        on_bound = distances < slacks
        on_bound[both] = found.x[v.size :] > 0.5
        return on_bound
