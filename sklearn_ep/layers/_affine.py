"""The solutions of a batch of affine problems, and the gradient in their arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs import Array, as_bound
from ..inference._conditions import conditions_of
from ..inference._solving import FAILURES, solved, starting
from ..problems._affine import AffineVI
from ..sets import Polyhedron
from ..solvers.auto._compiled_batch import Batch, is_definite
from ._batches import Options, Shape, as_rows, batch_shape, require_numbers, summed_to
from ._linear import FAILED, LOWER, UPPER, adjoint_rows, reconciled, solve_rows
from ._one_row import settled

_LIMITS = {"b_ub": np.inf, "lower": -np.inf, "upper": np.inf}  # those that may be infinite, and what is then missing


def given_arrays(**arrays: Any) -> dict[str, Any]:
    """Return the arguments that are not ``None``."""
    for kind in "ub", "eq":
        if (arrays[f"A_{kind}"] is None) != (arrays[f"b_{kind}"] is None):
            raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    for name in "lower", "upper":
        if isinstance(arrays[name], list | tuple) and any(entry is None for entry in arrays[name]):
            arrays[name] = as_bound(arrays[name], name, _LIMITS[name])
    return {name: value for name, value in arrays.items() if value is not None}


class AffineLayer:
    """The problems for arguments of given shapes. Arrays go in and out with the batch in their leading dimensions."""

    def __init__(self, shapes: Mapping[str, Shape], options: Options) -> None:
        self.names = list(shapes)
        self.options = options
        for name in "M", "A_ub", "A_eq":
            if len(shapes.get(name, (0, 0))) < 2:
                raise ValueError(f"{name} has shape {shapes[name]}, but must be a matrix or a batch of matrices.")
        self.n = n = shapes["M"][-1]
        self.n_ub, n_eq = (shapes.get(name, (0, n))[-2] for name in ("A_ub", "A_eq"))
        self.size = n + self.n_ub + n_eq
        self.own: dict[str, Shape] = dict.fromkeys(("q", "lower", "upper", "x0"), (n,))
        self.own |= {"M": (n, n), "A_ub": (self.n_ub, n), "b_ub": (self.n_ub,), "A_eq": (n_eq, n), "b_eq": (n_eq,)}
        self.batch = batch_shape(shapes, self.own)

    def _rows(self, arrays: tuple[Array, ...], least: Shape = ()) -> tuple[Batch, Array, Shape]:
        """Return the problems, their starts, and the shape of the batch, which ``vmap`` may have lengthened."""
        given = {name: np.asarray(value, float) for name, value in zip(self.names, arrays)}
        shape = np.broadcast_shapes(least, batch_shape({name: value.shape for name, value in given.items()}, self.own))
        rows = {
            name: as_rows(given.get(name, np.array(_LIMITS.get(name, 0.0))), own, shape)
            for name, own in self.own.items()
        }

        def joined(*parts: Array) -> Array:
            (count,) = np.broadcast_shapes(*[(len(part),) for part in parts])
            return np.concatenate([np.broadcast_to(part, (count, *part.shape[1:])) for part in parts], axis=1)

        is_equality = np.arange(self.size - self.n)[None] >= self.n_ub
        lower = joined(rows["lower"], np.where(is_equality, -np.inf, 0.0))
        upper = joined(rows["upper"], np.full(is_equality.shape, np.inf))
        q = np.broadcast_to(rows["q"], (math.prod(shape), self.n))
        A, b = joined(rows["A_ub"], rows["A_eq"]), joined(rows["b_ub"], rows["b_eq"])
        return Batch(rows["M"], q, A, b, joined(lower[:, None], upper[:, None])), rows["x0"], shape

    def _problem(self, batch: Batch, row: int) -> AffineVI:
        M, q, A, b, bounds = (array[row % len(array)] for array in batch)
        k = self.n_ub
        return AffineVI(M, q, Polyhedron(A[:k], b[:k], A[k:], b[k:], *bounds[:, : self.n]))

    def forward(self, *arrays: Array) -> tuple[Array, Array]:
        """Return z = (x, multipliers), which is zero in a row that failed, and where each entry lies."""
        for name, value in zip(self.names, arrays):
            require_numbers(np.asarray(value), name, finite=name not in _LIMITS)
        batch, starts, shape = self._rows(arrays)
        batch = reconciled(batch)
        options = self.options
        z = np.zeros((len(batch.q), self.size))
        places = np.full((len(batch.q), self.size), FAILED, np.int8)
        if options.is_default:
            with np.errstate(all="ignore"):
                z, places = solve_rows(batch, starts, options.solver.tol)
                if "x0" in self.names:  # of several solutions, the usual route keeps to the one that x0 is at
                    places[np.broadcast_to(~is_definite(batch.M), len(places))] = FAILED
        failures: dict[int, str] = {}
        for row in np.flatnonzero(places[:, 0] == FAILED).tolist():
            z[row] = 0.0
            try:
                problem = self._problem(batch, row)
            except FAILURES as error:
                options.note(failures, row, str(error), shape)
                continue
            solver = options.solver if "x0" not in self.names else starting(options.solver, starts[row % len(starts)])
            fit, warning = solved(solver, problem)
            if not fit.converged_:
                options.note(failures, row, warning or "The solver's callback stopped it.", shape)
                continue
            conditions = conditions_of(problem, solver, fit.solution_)
            z[row], places[row] = settled(
                conditions, conditions.lifted(fit.solution_, getattr(fit, "multipliers_", None))
            )
        options.warn(failures, shape)
        return z.reshape(*shape, self.size), places.reshape(*shape, self.size)

    def backward(self, z: Array, places: Array, gradient: Array, *arrays: Array) -> tuple[Array, Array]:
        """Return u and v with d(loss) = −uᵀ·dG + vᵀ·d(bounds) in each row, given the gradient in x."""
        shape = np.broadcast_shapes(z.shape[:-1], gradient.shape[:-1])
        batch = self._rows(arrays, shape)[0]
        z, places = (np.broadcast_to(each, (*shape, self.size)).reshape(-1, self.size) for each in (z, places))
        g = np.zeros(z.shape)
        g[:, : self.n] = np.broadcast_to(gradient, (*shape, self.n)).reshape(-1, self.n)
        g[places[:, 0] == FAILED] = 0.0
        u, on_bounds = adjoint_rows(batch.M, batch.A, places, g)
        return u.reshape(*shape, self.size), on_bounds.reshape(*shape, self.size)

    def gradient(self, name: str, shape: Shape, z: Any, places: Any, u: Any, on_bounds: Any) -> Any:
        """Return the gradient in one argument, in the arrays of any framework. A shared matrix costs one product."""
        n = self.n
        rows = slice(n, n + self.n_ub) if name.endswith("ub") else slice(n + self.n_ub, self.size)

        def outer(left: Any, right: Any) -> Any:
            if math.prod(shape[:-2]) > 1:
                return summed_to(left[..., :, None] * right[..., None, :], shape)
            count = math.prod(left.shape[:-1])
            return (left.reshape(count, shape[-2]).T @ right.reshape(count, n)).reshape(shape)

        match name:
            case "M":
                return -outer(u[..., :n], z[..., :n])
            case "A_ub" | "A_eq":
                return outer(u[..., rows], z[..., :n]) - outer(z[..., rows], u[..., :n])
            case "q":
                return -summed_to(u[..., :n], shape)
            case "b_ub" | "b_eq":
                return -summed_to(u[..., rows], shape)
            case "lower" | "upper":
                return summed_to((on_bounds * (places == (LOWER if name == "lower" else UPPER)))[..., :n], shape)
        return summed_to(0 * u[..., :n], shape)
