"""One agent's problem, with the others held still."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._errors import NonFiniteError, SubproblemError
from ..._inputs import Array, Matrix
from ...engine._base_solver import fit_quietly
from ...kkt._system import ROUNDING
from ...problems._affine import AffineVI
from ...problems._variational import VariationalInequality
from ...solvers.auto._equilibrium_solver import EquilibriumSolver
from ...verify._tolerances import NEGLIGIBLE
from ..conditions._constraints import polyhedron
from ..conditions._instance import Instance, stored
from ..conditions._start import complete
from ..graph._function import BoundFunction, Function

_ROUNDING = 1e-10  # of a cost or a constraint, beside the size of its terms
_RESTORING = 8  # Newton steps back onto curved constraints
_REPLY_ITERATIONS = 500  # of one best reply, which needs a few dozen where it exists


class Choice:
    """One agent's problem, as the user stated it, while the others stay at x."""

    def __init__(self, instance: Instance, party: int, x: Array, lengths: Array) -> None:
        system = instance.system
        statement = instance.system.statement
        self.instance = instance
        self.party = party
        self.x = x
        self.own = np.flatnonzero(system.unknowns["owner"][: statement.dim] == party)
        binding = np.flatnonzero(np.isin(system.rules["party"][: system.stated_rules.size], (party, statement.shared)))
        roots = np.r_[statement.costs[party], system.stated_rules[binding]]
        self._function = Function(statement.tape, roots).at(instance.parameters)
        self._equal = system.equal[binding]
        values = self._function(x)
        slopes = self._function.jacobian(x)
        sizes = instance.sizes(x)
        self.cost = values[0]
        self.sizes = sizes[self.own]
        room = _ROUNDING * lengths + ROUNDING * np.abs(x)  # the error of x
        self._leeway = _ROUNDING * np.abs(values[1:]) + np.nan_to_num(abs(slopes[1:]) @ room, posinf=0.0)
        self.noise = _ROUNDING * abs(self.cost) + np.nan_to_num(abs(slopes[:1]) @ room, posinf=0.0)[0]
        self._binding = binding
        self._excess = values[1:]
        # Measured from x, so that a slightly infeasible x cannot leave the agent with no choice at all.
        self._allowed = np.where(self._equal, values[1:], np.maximum(values[1:], 0.0))
        self.lower = np.minimum(instance.linear.lower, x)[self.own]
        self.upper = np.maximum(instance.linear.upper, x)[self.own]

    def joint(self, choice: Array) -> Array:
        point = self.x.copy()
        point[self.own] = choice
        return point

    def tried(self, choice: Array, active: Array | None = None) -> tuple[float, Array]:
        """Move a choice onto the constraints, and return what it gains and where it lies. Failure gains −∞.

        The rules that ``active`` marks are kept as tight as they are at x, so that the move follows their curves.
        So is each bound that the choice has not left, since leaving it would cost as much as the curvature gains.
        """
        equal = self._equal
        allowed = self._allowed
        sizes = self.sizes
        lower, upper = self.lower, self.upper
        if active is not None:
            here = self.x[self.own]
            stays = (choice == here) & (np.minimum(here - lower, upper - here) <= NEGLIGIBLE * sizes)
            lower, upper = np.where(stays, here, lower), np.where(stays, here, upper)
            equal = equal | active[self._binding]
            allowed = np.where(equal, self._excess, allowed)
        with suppress(ValueError, SubproblemError):  # the tangent constraints leave no room
            for _ in range(_RESTORING):
                point = self.joint(choice := np.clip(choice, lower, upper))
                values = self._function(point)
                excess = np.where(np.isneginf(values[1:]), -1.0, values[1:] - allowed)
                if (np.where(equal, np.abs(excess), excess) <= self._leeway).all():
                    return (-np.inf if np.isnan(values[0]) else self.cost - values[0]), choice
                slopes = self._function.jacobian(point)[1:][:, self.own]
                b = slopes @ choice - excess
                tangents = polyhedron(slopes @ sp.diags_array(sizes), b, equal, lower / sizes, upper / sizes)
                choice = sizes * tangents.project(choice / sizes)
        return -np.inf, choice

    def stationary(self, start: Array) -> tuple[str, Array]:
        """Solve the agent's own optimality conditions from a choice, and return the status and the point reached."""
        instance = self.instance
        system = self.instance.system
        linear = self.instance.linear
        x = self.x
        if not np.array_equal(start, x[self.own]):
            x = complete(system, instance.parameters, self.joint(start))
        free = self._free
        A, rows = self._rows
        slack = (linear.b - linear.A @ x)[rows]
        b = A @ x[free] + np.where(linear.equal[rows], 0.0, np.maximum(slack, 0.0))
        lower, upper = np.minimum(linear.lower, x)[free], np.maximum(linear.upper, x)[free]
        feasible_set = polyhedron(A, b, linear.equal[rows], lower, upper)

        def whole(part: Array) -> Array:
            point = x.copy()
            point[free] = part
            return point

        def slopes(part: Array) -> Matrix:
            return stored(self._conditions.jacobian(whole(part))[:, free])

        problem: VariationalInequality
        if instance.affine:
            matrix = slopes(x[free])
            problem = AffineVI(matrix, self._conditions(whole(np.zeros(free.size))), feasible_set)
        else:
            problem = VariationalInequality(lambda part: self._conditions(whole(part)), feasible_set, jacobian=slopes)
        solver = EquilibriumSolver(x0=x[free], max_iter=_REPLY_ITERATIONS)
        try:
            fit_quietly(solver, [problem])
        except (NonFiniteError, SubproblemError):
            return "stalled", start
        return solver.status_, whole(solver.solution_)[self.own]

    @cached_property
    def _free(self) -> Array:
        """The agent's variables, and the auxiliary unknowns that move with them."""
        system = self.instance.system
        statement = self.instance.system.statement
        free = np.flatnonzero(np.isin(system.serves, (self.party, statement.shared, statement.given)))
        if free.size == self.own.size:
            return free
        pattern = Function(system.tape, system.outputs[free]).pattern(system.dim)[:, free]
        A = abs(self.instance.linear.A[:, free])
        group = connected_components(sp.block_array([[pattern, A.T], [A, None]]), directed=False)[1][: free.size]
        return free[np.isin(group, group[np.isin(free, self.own)])]

    @cached_property
    def _rows(self) -> tuple[Matrix, Array]:
        A = self.instance.linear.A[:, self._free]
        rows = self.instance.linear.general[np.diff(A.indptr)[self.instance.linear.general] > 0]
        return A[rows], rows

    @cached_property
    def _conditions(self) -> BoundFunction:
        system = self.instance.system
        tape = system.tape
        if system.statement.duals:  # a dual in a formula is given, though the agent's own multipliers move
            tape = tape._replace(constant=tape.constant.copy(), weight=tape.weight.copy())
            for slots, nodes in system.statement.duals.values():
                tape.constant[nodes] = self.x[slots]
                tape.weight[tape.start[nodes]] = 0.0
        return Function(tape, system.outputs[self._free]).at(self.instance.parameters)
