"""A model at a batch of values of some of its parameters."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array, Matrix
from ..engine._base_solver import BaseSolver, fit_quietly
from ..inference._solving import FAILURES, solved
from ..linalg._basics import dense, fixed_direction
from ..linalg._block_diagonal import BlockDiagonal
from ..modeling._model import Model, internals_of
from ..modeling._outputs import Outputs
from ..modeling._statics import ModelConditions
from ..modeling._values import allowed_entries, allowed_rows
from ..modeling.graph._batches import batch_gradients, batch_jacobian, batch_values
from ..modeling.replies._replies import NEAR_MOVES, are_convex, better_reply
from ..solvers.auto._compiled_batch import Batch
from ._batches import Options, converged_fit
from ._conditions import BatchConditions
from ._family import BatchFamily, null_rows, sharpened
from ._linear import LARGEST, solve_rows
from ._newton import accepted, by_barrier, newton

_DENSE_SIZE = 200  # unknowns and multipliers of a nonlinear model, up to which its blocks are dense
_MOST_ENTRIES = 2**21  # of the Jacobians that are held at one time
_MOST_EQUALITIES = 2000  # among which redundant ones are sought, by a dense factorisation


class ModelBatch(BatchFamily):
    """θ is the chosen parameters, end to end. The model's conditions must keep their form at it."""

    def __init__(
        self, model: Model, parameters: list[Any], slots: list[Array], wanted: list[Any], options: Options
    ) -> None:
        self._model = model
        self._parameters = parameters
        self._own_slots = slots
        self.slots = np.concatenate(slots)
        self._options = options
        data, identities = internals_of(model)
        self._instance = data.instance
        self.system = system = data.instance.system
        self.outputs = Outputs(system, identities, wanted)
        self._values = self.outputs.parameters(data.instance.parameters)
        self.size = system.dim + system.rows.size
        self._is_multiplier = np.arange(self.size) >= system.dim
        self._is_multiplier[system.multiplier_slots] = True
        self.is_inequality = self._is_multiplier & (system.kkt_bounds[0] == 0)
        self._is_affine = system.operator.degree <= 1
        self._is_dense = self.size <= (LARGEST if self._is_affine else _DENSE_SIZE)

    def table(self, theta: Array) -> Array:
        """Return all the parameters of some rows."""
        table = np.tile(self._values, (len(theta), 1))
        table[:, self.slots] = theta
        return table

    def _by_parameter(self, theta: Array) -> Iterator[tuple[Any, Array]]:
        return zip(self._parameters, np.split(theta, np.cumsum([each.size for each in self._parameters])[:-1], axis=-1))

    def at(self, values: Array) -> Model:
        """Return the model at one θ."""
        return self._model.at(
            {parameter: part.reshape(parameter.shape) for parameter, part in self._by_parameter(values)}
        )

    def parts(self, rows: Array) -> list[Array]:
        """Split some rows into parts whose Jacobians fit in memory."""
        function = self.system.with_row_multipliers
        if self._is_affine and self._is_dense and not self._moves_slopes:
            return [rows] if rows.size else []
        count = max(1, _MOST_ENTRIES // (self.size**2 if self._is_dense else function.all_sweeps[1] + self.size))
        return [rows[first : first + count] for first in range(0, rows.size, count)]

    @cached_property
    def _moves_slopes(self) -> bool:
        return bool(np.isin(self.system.with_row_multipliers.slope_parameters, self.slots).any())

    @cached_property
    def _own_matrix(self) -> tuple[BlockDiagonal, Array]:
        """The Jacobian of an affine model at its own parameters, and whether it makes every agent's problem convex."""
        J = self._jacobians(np.zeros((1, self.size)), self._values[None])
        return J, self._are_convex(J)

    def _jacobians(self, z: Array, table: Array) -> Matrix:
        J = batch_jacobian(self.system.with_row_multipliers, z, table)
        return BlockDiagonal.of(J, self.size) if self._is_dense else J

    def _are_convex(self, J: Matrix, strictly: bool = False) -> Array:
        if not self._is_dense or self.system.kinks.unsure.any():
            return np.zeros(1, bool)
        return are_convex(self.system, J.blocks, strictly)

    def conditions(self, theta: Array, rows: Array) -> BatchConditions:
        function = self.system.with_row_multipliers

        def values(z: Array, rows: Array) -> Array:
            G = batch_values(function, z, self.table(theta[rows]))
            G[:, self.system.dim :][G[:, self.system.dim :] == np.inf] = 1.0  # a row with no limit has some slack
            return G

        def jacobians(z: Array, rows: Array) -> Matrix:
            if self._is_affine and self._is_dense and not self._moves_slopes:
                return self._own_matrix[0]
            return self._jacobians(z, self.table(theta[rows]))

        bounds = np.array([self.system.kkt_bounds])
        scaling = None if self._is_affine and self._is_dense else self._instance.stated_scaling
        return BatchConditions(values, jacobians, bounds, self._is_multiplier, rows, scaling)

    def pull_back(self, theta: Array, rows: Array, z: Array, u: Array, on_lower: Array, on_upper: Array) -> Array:
        return -batch_gradients(self.system.with_row_multipliers, z, self.table(theta[rows]), u)[1][:, self.slots]

    def allows(self, theta: Array) -> Array:
        return np.hstack([allowed_entries(*pair) for pair in self._by_parameter(theta)])

    def redundancies(self, theta: Array, rows: Array) -> Array:
        if self._is_dense and np.isin(self.system.constraints.slope_parameters, self.slots).any():
            J = self._jacobians(np.zeros((rows.size, self.size)), self.table(theta[rows]))
            return self._redundancies(J.blocks[:, self._equalities])
        return self._own_redundancies

    @cached_property
    def _equalities(self) -> Array:
        return self.system.dim + np.flatnonzero(self.system.equal[self.system.rows])

    @cached_property
    def _own_redundancies(self) -> Array:
        is_fixed = not np.isin(self.system.constraints.parameters, self.slots).any()
        if is_fixed or self._equalities.size > _MOST_EQUALITIES:
            return np.empty(0)
        A = self._instance.linear.A[self._equalities - self.system.dim]
        return self._redundancies(dense(A @ A.T if A.shape[1] > _MOST_EQUALITIES else A)[None])

    def _redundancies(self, normals: Array) -> Array:
        if self._equalities.size < 2:
            return np.empty(0)
        null = null_rows(normals)
        weights = np.zeros((*null.shape[:2], self.size))
        weights[..., self._equalities] = null
        return weights

    def solve(self, theta: Array, rows: Array, start: Array | None = None) -> tuple[Array, Array]:
        z = np.zeros((rows.size, self.size))
        if not self._options.is_default or (self._is_affine and not self._is_dense):
            return z, np.zeros(rows.size, bool)
        conditions = self.conditions(theta, rows)
        if self._is_affine:
            z, found, convex = self._solve_affine(conditions)
        else:
            z, found = self._solve_nonlinear(
                conditions, np.tile(self._start, (rows.size, 1)) if start is None else start
            )
            convex = self._are_convex_around(conditions, z)
        for parameter, part in self._by_parameter(theta[rows]):
            found &= allowed_rows(parameter, part)
        for place in np.flatnonzero(found & ~convex):
            found[place] = self._nobody_gains(theta[rows[place]], z[place])
        return z, found

    def _solve_affine(self, conditions: BatchConditions) -> tuple[Array, Array, Array]:
        n = self.system.dim
        origin = np.zeros(conditions.shape)
        J = conditions.jacobian(origin)
        constants = conditions.value(origin).reshape(origin.shape)
        batch = Batch(J.blocks[:, :n, :n], constants[:, :n], -J.blocks[:, n:, :n], constants[:, n:], conditions.bounds)
        z, found = solve_rows(batch, np.zeros((1, n)), self._options.solver.tol)
        return z, found, self._are_convex(J) if self._moves_slopes else self._own_matrix[1]

    def _solve_nonlinear(self, conditions: BatchConditions, start: Array) -> tuple[Array, Array]:
        tol = self._options.solver.tol
        z = newton(conditions, start)
        found = accepted(conditions, z, start, tol)
        if not found.all():
            z[~found], found[~found] = by_barrier(conditions.of(~found), start[~found], tol)
        return z, found

    def _are_convex_around(self, conditions: BatchConditions, z: Array) -> Array:
        """Tell in which rows no agent's problem curves downwards, at the points where a fit would look."""
        J = conditions.jacobian(z)
        if (are_strict := self._are_convex(J, strictly=True)).all() or not self._is_dense:
            return are_strict
        convex = self._are_convex(J)
        lower, upper = self.system.kkt_bounds
        for seed, move in enumerate(NEAR_MOVES):
            shift = (
                move * np.maximum(np.abs(z), self._instance.stated_scaling.variables) * fixed_direction(self.size, seed)
            )
            for point in z + shift, z - shift:
                nearby = conditions.jacobian(np.clip(point, (z + lower) / 2, (z + upper) / 2))
                convex = convex & self._are_convex(nearby)
        return are_strict | convex

    def _nobody_gains(self, values: Array, z: Array) -> bool:
        if not self.system.statement.agents:
            return True
        with suppress(*FAILURES):
            instance = internals_of(self.at(values))[0].instance
            return better_reply(instance, z[: self.system.dim], lambda _: z[self.system.dim :]) is None
        return False

    @cached_property
    def _warm_solver(self) -> BaseSolver | None:
        """The default solver, ready to start from the model's own equilibrium if it has found that."""
        warm = copy.copy(self._options.solver).set_params(warm_start=True)
        with suppress(*FAILURES):
            return warm if self._options.is_default and not any(fit_quietly(warm, [self._model])) else None
        return None

    @cached_property
    def _start(self) -> Array:
        if (fit := self._warm_solver) is None:
            return np.r_[self._instance.start, np.zeros(self.system.rows.size)]
        return self._point(self._model, fit)

    @staticmethod
    def _point(model: Model, fit: BaseSolver) -> Array:
        multipliers = internals_of(model)[0].row_multipliers(fit.solution_, getattr(fit, "multipliers_", None))
        return np.r_[fit.solution_, multipliers]

    def solve_row(self, theta: Array, row: int) -> Array:
        model = self.at(theta[row])
        instance = internals_of(model)[0].instance
        if instance.system is not self.system:
            raise ValueError("The conditions have another form at these parameters.")
        fit = None
        if self._warm_solver is not None:
            with suppress(*FAILURES):
                fit, warning = solved(self._warm_solver, model)
        if fit is not None and fit.status_ == "infeasible":
            raise ValueError(warning)
        if fit is None or not fit.converged_:
            fit = converged_fit(self._options.solver, model)
        conditions = ModelConditions(instance, self.outputs.function, self.table(theta[row, None])[0])
        return sharpened(conditions, self._point(model, fit))
