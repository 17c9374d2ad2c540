"""The equilibria of a model at a batch of parameters, and the gradient of its outputs in them."""

import copy
import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array
from .._storage import PARTS
from ..engine._base_solver import BaseSolver, fit_quietly
from ..inference._solving import FAILURES, solved
from ..linalg._basics import dense
from ..modeling._agent import inner_first, listed
from ..modeling._model import Model, find_parameter, internals_of
from ..modeling._outputs import Outputs
from ..modeling._statics import ModelConditions
from ..modeling._values import allowed_rows
from ..modeling.conditions._system import System
from ..modeling.graph._batches import batch_gradients, batch_values
from ..modeling.replies._replies import is_convex
from ..modeling.statement._lowering import called
from ..solvers.auto._compiled_batch import Batch
from ._batches import Options, Shape, as_rows, batch_shape, require_numbers
from ._linear import FAILED, LARGEST, adjoint_rows, reconciled, solve_rows
from ._one_row import adjoint, settled

# A row whose parameters change the form of the conditions, as by making a kink concave, has another z. It is not kept.
_RESTATED = -2


class ModelLayer:
    """A model with some parameters and outputs. It never changes, and is stored as the arguments that made it."""

    def __init__(self, model: Model, parameters: Any, outputs: Any, solver: Any, on_failure: str) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {type(model).__name__}.")
        self._options = Options(solver, on_failure)
        self._model = model
        self._wanted = list(listed(outputs))
        data, self._identities = internals_of(model)
        self._system = data.instance.system
        found = [find_parameter(model, key) for key in listed(parameters)]
        if not found or not self._wanted:
            raise ValueError("A layer needs at least one parameter and one output.")
        self._parameters, self._slots = map(list, zip(*found))
        if len(set(map(id, self._parameters))) < len(found):
            raise ValueError("parameters lists one parameter twice.")
        self._outputs = Outputs(self._system, self._identities, self._wanted)
        self._values = self._outputs.parameters(data.instance.parameters)
        self.own = {f"Argument {k} (the {called(each)})": each.shape for k, each in enumerate(self._parameters)}
        self.output_shapes = self._outputs.shapes
        self.size = self._system.dim + self._system.rows.size
        self.width = sum(slots.size for slots in self._slots)
        self.arguments = (
            model,
            self._parameters,
            self._wanted,
            None if solver is None else self._options.solver,
            on_failure,
        )

    def stored(self) -> dict[str, Any]:
        """Return the state for a pickle, which holds only public names."""
        parts = inner_first([each for each in self._wanted if hasattr(each, "args")])
        return {PARTS: parts, "_arguments": self.arguments}

    def batch_of(self, shapes: list[Shape]) -> Shape:
        """Return the shape of the batch, given those of the arguments."""
        if len(shapes) != len(self.own):
            raise TypeError(f"The layer takes {len(self.own)} arguments, one for each parameter, not {len(shapes)}.")
        return batch_shape(dict(zip(self.own, shapes)), self.own)

    def _table(self, arrays: tuple[Array, ...], shape: Shape) -> Array:
        """Return all the parameters, with a row for each problem."""
        table = np.tile(self._values, (math.prod(shape), 1))
        for array, own, slots in zip(arrays, self.own.values(), self._slots):
            table[:, slots] = as_rows(np.asarray(array, float), own, shape).reshape(-1, slots.size)
        return table

    @property
    def _is_small_and_affine(self) -> bool:
        return self._system.operator.degree <= 1 and self.size <= LARGEST

    def _jacobian(self, values: Array) -> tuple[Array, Array, bool]:
        """Return M and A at some parameters, and whether they are finite and make every agent's problem convex."""
        n = self._system.dim
        J = dense(self._system.with_row_multipliers.at(values).jacobian(np.zeros(self.size)))
        return J[:n, :n], -J[n:, :n], bool(np.isfinite(J).all()) and is_convex(self._system, J[:n, :n])

    @cached_property
    def _own_jacobian(self) -> tuple[Array, Array, bool]:
        return self._jacobian(self._values)

    def _matrices(self, table: Array) -> tuple[Array, ...]:
        """Return the same for a batch: once if its rows share the parameters that they hold."""
        slopes = self._system.with_row_multipliers.slope_parameters
        if (table[:, slopes] == self._values[slopes]).all():
            found = [self._own_jacobian]
        else:
            found = list(map(self._jacobian, table[:1] if (table[:, slopes] == table[0, slopes]).all() else table))
        return tuple(map(np.array, zip(*found)))

    def _solve_affine(self, table: Array) -> tuple[Array, Array]:
        system = self._system
        n = self._system.dim
        M, A, usable = self._matrices(table)
        constants = batch_values(system.with_row_multipliers, np.zeros((1, self.size)), table)
        batch = Batch(M, constants[:, :n], A, constants[:, n:], np.array([system.kkt_bounds]))
        z, places = solve_rows(reconciled(batch), np.zeros((1, n)), self._options.solver.tol)
        for parameter, slots in zip(self._parameters, self._slots):
            usable = usable & allowed_rows(parameter, table[:, slots])
        for row in np.flatnonzero(usable) if system.may_change else ():
            try:
                usable[row] = system.holds_at(table[row])
            except ValueError:
                usable[row] = False
        places[~usable] = FAILED
        return z, places

    @cached_property
    def _solver(self) -> BaseSolver:
        """The user's solver; or the default one, ready to start each row from the model's own equilibrium."""
        if not self._options.is_default:
            return self._options.solver
        warm = copy.copy(self._options.solver).set_params(warm_start=True)
        try:
            return self._options.solver if fit_quietly(warm, [self._model]) else warm
        except FAILURES:
            return self._options.solver

    def _at(self, values: Array) -> tuple[Model, ModelConditions, Outputs]:
        pairs = zip(self._parameters, self._slots)
        model = self._model.at({parameter: values[slots].reshape(parameter.shape) for parameter, slots in pairs})
        instance = internals_of(model)[0].instance
        same = instance.system is self._system
        outputs = self._outputs if same else Outputs(instance.system, self._identities, self._wanted)
        return model, ModelConditions(instance, outputs.function, values), outputs

    def _solve_row(self, values: Array) -> tuple[ModelConditions, Outputs, Array, Array]:
        """Solve by the usual route, or raise ``ValueError`` with the reason."""
        model, conditions, outputs = self._at(values)
        fit = None
        warning = ""
        if outputs is self._outputs and self._solver is not self._options.solver:
            with suppress(*FAILURES):
                fit, warning = solved(self._solver, model)
        if fit is None or not (fit.converged_ or fit.status_ == "infeasible"):
            fit, warning = solved(self._options.solver, model)
        if not fit.converged_:
            raise ValueError(warning or "The solver's callback stopped it.")
        multipliers = internals_of(model)[0].row_multipliers(fit.solution_, getattr(fit, "multipliers_", None))
        return conditions, outputs, *settled(conditions, np.r_[fit.solution_, multipliers])

    def forward(self, *arrays: Array) -> tuple[Array, Array, Array]:
        """Return the outputs end to end, z = (unknowns, multipliers), and where each entry of z lies."""
        shape = self.batch_of([np.shape(array) for array in arrays])
        for name, array in zip(self.own, arrays):
            require_numbers(np.asarray(array), name, finite=False)
        table = self._table(arrays, shape)
        z = np.zeros((len(table), self.size))
        places = np.full((len(table), self.size), FAILED, np.int8)
        with np.errstate(all="ignore"):
            if self._is_small_and_affine and self._options.is_default and len(table):
                z, places = self._solve_affine(table)
            found = batch_values(self._outputs.function, z, table)
        failures: dict[int, str] = {}
        for row in np.flatnonzero(places[:, 0] == FAILED).tolist():
            z[row] = 0.0
            found[row] = np.nan
            try:
                conditions, outputs, point, where = self._solve_row(table[row])
            except FAILURES as error:
                self._options.note(failures, row, str(error), shape)
                continue
            found[row] = conditions.outputs(point)
            z[row], places[row] = (point, where) if outputs is self._outputs else (0.0, _RESTATED)
        self._options.warn(failures, shape)
        return tuple(each.reshape(*shape, each.shape[1]) for each in (found, z, places))  # type: ignore[return-value]

    def backward(self, z: Array, places: Array, gradient: Array, *arrays: Array) -> Array:
        """Return each row's gradient in the parameters, end to end, given that in the outputs."""
        shape = np.broadcast_shapes(z.shape[:-1], gradient.shape[:-1])
        table = self._table(arrays, shape)
        z, places, gradient = (
            np.broadcast_to(each, (*shape, each.shape[-1])).reshape(-1, each.shape[-1])
            for each in (z, places, gradient)
        )
        found = np.zeros(table.shape)
        kept = places[:, 0] >= 0
        with np.errstate(all="ignore"):
            if kept.any():
                found[kept] = self._gradients(
                    self._system, self._outputs, z[kept].astype(float), places[kept], gradient[kept], table[kept]
                )
            for row in np.flatnonzero(places[:, 0] == _RESTATED):
                conditions, outputs, point, where = self._solve_row(table[row])
                found[row] = self._gradients(
                    conditions.system, outputs, point[None], where[None], gradient[row, None], table[row, None]
                )
        return found[:, np.concatenate(self._slots)].reshape(*shape, self.width)

    def _gradients(
        self, system: System, outputs: Outputs, z: Array, places: Array, weights: Array, table: Array
    ) -> Array:
        g, direct = batch_gradients(outputs.function, z, table, weights)
        if system is self._system and self._is_small_and_affine:
            M, A, _ = self._matrices(table)
            u = adjoint_rows(M, A, places, g)[0]
        else:
            u = np.array([adjoint(self._at(values)[1], *row)[0] for values, *row in zip(table, z, places, g)])
        return direct - batch_gradients(system.with_row_multipliers, z, table, u)[1]


def split(flat: Any, shapes: list[Shape]) -> list[Any]:
    """Cut the last dimension of an array of any framework into parts of these shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [flat[..., a:b].reshape((*flat.shape[:-1], *shape)) for a, b, shape in zip(ends, ends[1:], shapes)]
