"""The shapes of a batch, the checks of its inputs, and what happens to a row that fails."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._inputs import Array
from ..engine._base_solver import BaseSolver
from ..inference._solving import as_solver, solved
from ..problems._base import Problem

Shape = tuple[int, ...]

SECOND_DERIVATIVE = "An equilibrium layer has a first derivative, but no second derivative."
FORWARD_MODE = (
    "An equilibrium layer is differentiated in reverse mode only: it has no forward mode, and no second derivative. "
    "Use grad, vjp or jacrev."
)
_ITERATIONS = 3000  # of the default solver: a row that needs more is taken to have failed
_NAMED = 5  # rows that a message lists


def batch_shape(shapes: Mapping[str, Shape], own: Mapping[str, Shape]) -> Shape:
    """Return the shape to which the leading dimensions broadcast, given the shape that each argument has in one row."""
    batch: Shape = ()
    for name, shape in shapes.items():
        leading = len(shape) - len(own[name])
        if shape and shape[max(leading, 0) :] != own[name]:
            wanted = ", ".join(["...", *map(str, own[name])])
            raise ValueError(f"{name} has shape {shape}, but shape ({wanted}) is needed.")
        try:
            batch = np.broadcast_shapes(batch, shape[: max(leading, 0)])
        except ValueError:
            raise ValueError(
                f"{name} has shape {shape}, whose batch {shape[:leading]} does not broadcast with the batch {batch} "
                "of the arguments before it."
            ) from None
    return batch


def as_rows(value: Array, own: Shape, batch: Shape) -> Array:
    """Return an argument with one leading dimension: 1 if the whole batch shares it, and else the batch's size."""
    leading = value.shape[: max(value.ndim - len(own), 0)]
    if math.prod(leading) == 1:
        return np.broadcast_to(value.reshape(value.shape[len(leading) :]), (1, *own))
    return np.broadcast_to(value, (*batch, *own)).reshape(math.prod(batch), *own)


def summed_to(gradient: Any, shape: Shape) -> Any:
    """Add up an array of any framework over the dimensions along which an argument of this shape was broadcast."""
    padded = (1,) * (gradient.ndim - len(shape)) + tuple(shape)
    axes = tuple(axis for axis, size in enumerate(padded) if size != gradient.shape[axis])
    return (gradient.sum(axes) if axes else gradient).reshape(shape)


def split(flat: Any, shapes: list[Shape]) -> list[Any]:
    """Cut the last dimension of an array of any framework into parts of these shapes."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    # PyTorch's vectorize=True has no rule for a slice that takes everything.
    parts = [flat[..., a:b] if b - a < flat.shape[-1] else flat for a, b in zip(ends, ends[1:])]
    return [part.reshape((*flat.shape[:-1], *shape)) for part, shape in zip(parts, shapes)]


def require_numbers(value: Array, name: str, finite: bool) -> None:
    """Refuse NaN, and infinity too unless it may stand for a missing limit."""
    wrong = ~np.isfinite(value) if finite else np.isnan(value)
    if wrong.any():
        place = tuple(np.argwhere(wrong)[0].tolist())
        raise ValueError(f"{name} contains {'NaN' if np.isnan(value[place]) else 'infinity'} at index {place}.")


class Options:
    """The solver of a layer, and what it does with a row that is not solved."""

    def __init__(self, solver: Any, on_failure: str) -> None:
        if on_failure not in ("raise", "nan"):
            raise ValueError(f'on_failure must be "raise" or "nan", not {on_failure!r}.')
        self.is_default = solver is None
        self.solver: BaseSolver = as_solver(solver, max_iter=_ITERATIONS)
        self.raises = on_failure == "raise"


def converged_fit(solver: BaseSolver, problem: Problem) -> BaseSolver:
    """Return a fit, or raise ``ValueError`` with the reason why it did not converge."""
    fit, warning = solved(solver, problem)
    if not fit.converged_:
        raise ValueError(warning or "The solver's callback stopped it.")
    return fit


class Failures:
    """The context of a forward pass. A row that is not solved raises at once, or is told in a warning at the end."""

    def __init__(self, options: Options, batch: Shape) -> None:
        self._raises = options.raises
        self._batch = batch
        self._reasons: dict[int, str] = {}
        self._quiet = np.errstate(all="ignore")

    def note(self, row: int, reason: str) -> None:
        self._reasons[row] = reason
        if self._raises:
            raise RuntimeError(f'{_words(self._reasons, self._batch)} With on_failure="nan", such a row is NaN.')

    def __enter__(self) -> "Failures":
        self._quiet.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._quiet.__exit__(*error)
        if self._reasons and error[0] is None:
            message = f"{_words(self._reasons, self._batch)} The result is NaN there."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)


def _words(failures: dict[int, str], batch: Shape) -> str:
    rows = sorted(failures)
    if not batch:
        return f"The problem is not solved. {failures[0]}"
    names = [str(row if len(batch) == 1 else tuple(map(int, np.unravel_index(row, batch)))) for row in rows[:_NAMED]]
    if len(rows) == 1:
        return f"Row {names[0]} of the batch is not solved. {failures[rows[0]]}"
    more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
    return f"Rows {', '.join(names)}{more} of the batch are not solved. In the first: {failures[rows[0]]}"
