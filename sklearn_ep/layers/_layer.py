"""What a framework needs of a layer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._inputs import Array
from ._batches import Shape


class Layer(ABC):
    """Arrays go in and out with the batch in their leading dimensions, which ``vmap`` may have lengthened."""

    own: list[Shape]  # the shape of each argument in one row
    widths: tuple[int, int, int]  # of one row's result, its state, and its gradients

    @abstractmethod
    def forward(self, precision: float, *arrays: Array) -> tuple[Array, Array]:
        """Return the results, which are NaN in a row that failed, and the state that the backward pass needs."""

    @abstractmethod
    def _backward(self, needed: tuple[bool, ...], state: Array, gradient: Array, *arrays: Array) -> Array:
        """Do as :meth:`backward` does, given the state and the gradient with the whole batch."""

    def backward(self, needed: tuple[bool, ...], state: Array, gradient: Array, *arrays: Array) -> Array:
        """Return each row's gradients, end to end. Those in the arguments that are not ``needed`` may be left out."""
        shape = np.broadcast_shapes(state.shape[:-1], gradient.shape[:-1])
        state, gradient = (np.broadcast_to(each, (*shape, each.shape[-1])) for each in (state, gradient))
        with np.errstate(all="ignore"):
            return self._backward(needed, state, gradient, *arrays).reshape(*shape, self.widths[2])

    @abstractmethod
    def gradient(self, place: int, shape: Shape, flat: Any) -> Any:
        """Return the gradient in an argument of this shape, given those of the rows, in the arrays of any framework."""


def packed(shape: Shape, z: Array, theta: Array, status: Array) -> Array:
    """Return the state of a batch: its solutions, the θ at which they hold, and a status that is 0 for a failure."""
    return np.column_stack([z, theta, status]).reshape(*shape, z.shape[1] + theta.shape[1] + 1)


def unpacked(state: Array, size: int) -> tuple[Array, Array, Array]:
    """Undo :func:`packed`, given the size of z."""
    rows = state.reshape(-1, state.shape[-1])
    return rows[:, :size], np.array(rows[:, size:-1]), rows[:, -1]
