"""The equilibria of a model at a batch of parameters, and the gradient of its outputs in them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._inputs import Array
from .._storage import PARTS
from ..inference._solving import FAILURES
from ..modeling._agent import inner_first, listed
from ..modeling._model import Model, find_parameter
from ..modeling.graph._batches import batch_gradients, batch_values
from ..modeling.labels._alignment import aligned, data_axes
from ..modeling.labels._axes import leaf_axes
from ..modeling.statement._lowering import called
from ._batches import Failures, Options, Shape, as_rows, batch_shape, require_numbers, split, summed_to
from ._family import solve_any, solve_given
from ._gradient import gradients
from ._layer import Layer, packed, unpacked
from ._model_batch import ModelBatch

# A row whose parameters change the form of the conditions, as by making a kink concave, has another z. It is not kept.
_RESTATED = -1


class ModelLayer(Layer):
    """A model with some parameters and outputs. It never changes, and is stored as the arguments that made it."""

    def __init__(self, model: Model, parameters: Any, outputs: Any, solver: Any, on_failure: str) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {type(model).__name__}.")
        self._options = options = Options(solver, on_failure)
        self._wanted = wanted = list(listed(outputs))
        found = [find_parameter(model, key) for key in listed(parameters)]
        if not found or not wanted:
            raise ValueError("A layer needs at least one parameter and one output.")
        parameters, slots = map(list, zip(*found))
        if len(set(map(id, parameters))) < len(found):
            raise ValueError("parameters lists one parameter twice.")
        self._family_of = partial(ModelBatch, parameters=parameters, slots=slots, wanted=wanted, options=options)
        self._family = family = self._family_of(model)
        self._shapes = {f"Argument {k} (the {called(each)})": each.shape for k, each in enumerate(parameters)}
        self.own = list(self._shapes.values())
        self.output_shapes = family.outputs.shapes
        self.widths = family.outputs.function.outputs.size, family.size + family.slots.size + 1, family.slots.size
        self._arguments = model, parameters, wanted, None if solver is None else options.solver, on_failure

    def stored(self) -> dict[str, Any]:
        """Return the state for a pickle, which holds only public names."""
        parts = inner_first([each for each in self._wanted if hasattr(each, "args")])
        return {PARTS: parts, "_arguments": self._arguments}

    def in_order(self, values: tuple[Any, ...]) -> list[Any]:
        """Align labelled arguments with their parameters. A DataFrame for a vector has a row for each problem."""
        found = list(values)
        for k, (value, parameter, title) in enumerate(zip(values, self._arguments[1], self._shapes)):
            rows = np.shape(value)[:1] if len(data_axes(value)) > parameter.ndim else ()
            shape = (*rows, *parameter.shape)
            if (numbers := aligned(value, shape, (None,) * len(rows) + leaf_axes(parameter), title)) is not value:
                found[k] = np.broadcast_to(numbers, shape)
        return found

    def batch_of(self, shapes: list[Shape]) -> Shape:
        """Return the shape of the batch, given those of the arguments."""
        if len(shapes) != len(self.own):
            raise TypeError(f"The layer takes {len(self.own)} arguments, one for each parameter, not {len(shapes)}.")
        return batch_shape(dict(zip(self._shapes, shapes)), self._shapes)

    def _groups(self, theta: Array, on_failure: Callable[[int, str], None]) -> Iterator[tuple[ModelBatch, Array]]:
        """Yield the rows in groups whose conditions have one form."""
        family = self._family
        is_same = np.ones(len(theta), bool)
        for row, values in enumerate(family.table(theta) if family.system.may_change else ()):
            try:
                is_same[row] = False
                is_same[row] = family.system.holds_at(values)
                other = None if is_same[row] else self._family_of(family.at(theta[row]))
            except FAILURES as error:
                on_failure(row, str(error))
                continue
            if other is not None:
                yield other, np.array([row])
        yield from ((family, rows) for rows in family.parts(np.flatnonzero(is_same)))

    def forward(self, precision: float, *arrays: Array) -> tuple[Array, Array]:
        shape = self.batch_of([np.shape(array) for array in arrays])
        count = math.prod(shape)
        columns = []
        for (name, own), array in zip(self._shapes.items(), arrays):
            require_numbers(np.asarray(array), name, finite=False)
            given = as_rows(np.asarray(array, float), own, shape)
            columns.append(np.broadcast_to(given.reshape(-1, math.prod(own)), (count, math.prod(own))))
        theta = np.hstack(columns)
        found = np.full((count, self.widths[0]), np.nan)
        z = np.zeros((count, self._family.size))
        status = np.zeros(count)
        with Failures(self._options, shape) as failures:
            for family, rows in self._groups(theta, failures.note):
                points, theta, solved = solve_given(family, theta, rows, precision, failures.note)
                table = family.table(theta[rows[solved]])
                found[rows[solved]] = batch_values(family.outputs.function, points[solved], table)
                if family is self._family:
                    z[rows] = points
                status[rows[solved]] = 1 if family is self._family else _RESTATED
        return found.reshape(*shape, self.widths[0]), packed(shape, z, theta, status)

    def _backward(self, needed: tuple[bool, ...], state: Array, gradient: Array, *arrays: Array) -> Array:
        z, theta, status = unpacked(state, self._family.size)
        weights = gradient.reshape(-1, self.widths[0])
        moving = np.repeat(needed, list(map(math.prod, self.own)))

        def of(family: ModelBatch, rows: Array, points: Array) -> Array:
            def loss(z: Array, rows: Array) -> tuple[Array, Array]:
                in_z, direct = batch_gradients(family.outputs.function, z, family.table(theta[rows]), weights[rows])
                return in_z, direct[:, family.slots]

            return gradients(family, theta, rows, points, moving, loss)[0]

        found = np.zeros(theta.shape)
        for rows in self._family.parts(np.flatnonzero(status > 0)):
            found[rows] = of(self._family, rows, z[rows])
        for rows in np.flatnonzero(status == _RESTATED)[:, None]:
            family = self._family_of(self._family.at(theta[rows[0]]))
            found[rows] = of(family, rows, solve_any(family, [theta], rows)[0])
        return found

    def gradient(self, place: int, shape: Shape, flat: Any) -> Any:
        return summed_to(split(flat, self.own)[place], shape)
