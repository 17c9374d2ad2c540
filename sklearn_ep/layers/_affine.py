"""The solutions of a batch of affine problems, and the gradient in their arrays."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix, as_bound
from ..inference._conditions import conditions_of
from ..inference._solving import starting
from ..linalg._block_diagonal import BlockDiagonal
from ..problems._affine import AffineVI
from ..sets import Polyhedron
from ..solvers.auto._compiled_batch import Batch, is_definite
from ._batches import Failures, Options, Shape, as_rows, batch_shape, converged_fit, require_numbers, split, summed_to
from ._conditions import BatchConditions
from ._family import BatchFamily, null_rows, sharpened, solve_given
from ._gradient import gradients
from ._layer import Layer, packed, unpacked
from ._linear import LARGEST, rows_of, solve_rows

_LIMITS = {"b_ub": np.inf, "lower": -np.inf, "upper": np.inf}  # those that may be infinite, and what is then missing
_VECTORS = {"M": "q", "A_ub": "b_ub", "A_eq": "b_eq"}  # the constant beside each matrix


def given_arrays(**arrays: Any) -> dict[str, Any]:
    """Return the arguments that are not ``None``."""
    for kind in "ub", "eq":
        if (arrays[f"A_{kind}"] is None) != (arrays[f"b_{kind}"] is None):
            raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    for name in "lower", "upper":
        if isinstance(arrays[name], list | tuple) and any(entry is None for entry in arrays[name]):
            arrays[name] = as_bound(arrays[name], name, _LIMITS[name])
    return {name: value for name, value in arrays.items() if value is not None}


def _joined(*parts: Array) -> Array:
    (count,) = np.broadcast_shapes(*[(len(part),) for part in parts])
    return np.concatenate([np.broadcast_to(part, (count, *part.shape[1:])) for part in parts], axis=1)


class _AffineFamily(BatchFamily):
    """The problems with given matrices, in θ = (q, b, lower, upper)."""

    def __init__(self, arrays: Mapping[str, Array], options: Options, has_start: bool) -> None:
        self._M = arrays["M"]
        self._A = _joined(arrays["A_ub"], arrays["A_eq"])
        self._starts = arrays["x0"]
        self._has_start = has_start
        self._options = options
        self._n = n = self._M.shape[1]
        self._n_ub = arrays["A_ub"].shape[1]
        self.size = n + self._A.shape[1]
        self._is_multiplier = np.arange(self.size) >= n
        self.is_inequality = self._is_multiplier & (np.arange(self.size) < n + self._n_ub)

    def _bounds(self, theta: Array) -> Array:
        bounds = np.empty((len(theta), 2, self.size))
        bounds[:, :, : self._n] = theta[:, self.size :].reshape(-1, 2, self._n)
        bounds[:, 0, self._n :] = np.where(self.is_inequality[self._n :], 0.0, -np.inf)
        bounds[:, 1, self._n :] = np.inf
        return bounds

    @cached_property
    def _matrices(self) -> Array:
        corner = np.zeros((1, self.size - self._n, self.size - self._n))
        return _joined(_joined(self._M.mT, self._A).mT, _joined(-self._A.mT, corner).mT)

    def conditions(self, theta: Array, rows: Array) -> BatchConditions:
        def values(z: Array, rows: Array) -> Array:
            G = (BlockDiagonal(rows_of(self._matrices, rows)) @ z.ravel()).reshape(z.shape) + theta[rows, : self.size]
            return np.where(np.inf == G, 1.0, G)  # a row with no limit has some slack

        def jacobians(z: Array, rows: Array) -> Matrix:
            blocks = rows_of(self._matrices, rows)
            if self.size <= LARGEST:
                return BlockDiagonal(blocks)
            return sp.block_diag(list(map(sp.csr_array, blocks)) * (rows.size // len(blocks)), format="csr")

        return BatchConditions(values, jacobians, self._bounds(theta), self._is_multiplier, rows)

    def pull_back(self, theta: Array, rows: Array, z: Array, u: Array, on_lower: Array, on_upper: Array) -> Array:
        return np.hstack([-u, on_lower[:, : self._n], on_upper[:, : self._n]])

    def redundancies(self, theta: Array, rows: Array) -> Array:
        A = rows_of(self._A, rows)[:, self._n_ub :]
        if A.shape[1] < 2:
            return np.empty(0)
        null = null_rows(A)
        return np.concatenate([np.zeros((*null.shape[:2], self._n + self._n_ub)), null], axis=2)

    def solve(self, theta: Array, rows: Array, start: Array | None = None) -> tuple[Array, Array]:
        if not self._options.is_default:
            return np.zeros((rows.size, self.size)), np.zeros(rows.size, bool)
        M, A, starts, theta = (rows_of(each, rows) for each in (self._M, self._A, self._starts, theta))
        batch = Batch(M, theta[:, : self._n], A, theta[:, self._n : self.size], self._bounds(theta))
        z, solved = solve_rows(batch, starts, self._options.solver.tol)
        if self._has_start:  # of several solutions, the usual route keeps to the one that x0 is at
            solved &= is_definite(M)
        return z, solved

    def solve_row(self, theta: Array, row: int) -> Array:
        M, A, start = (each[row % len(each)] for each in (self._M, self._A, self._starts))
        q, b_ub, b_eq, lower, upper = np.split(theta[row], [self._n, self._n + self._n_ub, self.size, -self._n])
        problem = AffineVI(M, q, Polyhedron(A[: self._n_ub], b_ub, A[self._n_ub :], b_eq, lower, upper))
        solver = starting(self._options.solver, start) if self._has_start else self._options.solver
        fit = converged_fit(solver, problem)
        conditions = conditions_of(problem, solver, fit.solution_)
        return sharpened(conditions, conditions.lifted(fit.solution_, getattr(fit, "multipliers_", None)))


class AffineLayer(Layer):
    """The problems for arguments of given shapes."""

    def __init__(self, shapes: Mapping[str, Shape], options: Options) -> None:
        self._names = list(shapes)
        self._options = options
        for name in "M", "A_ub", "A_eq":
            if len(shapes.get(name, (0, 0))) < 2:
                raise ValueError(f"{name} has shape {shapes[name]}, but must be a matrix or a batch of matrices.")
        self._n = n = shapes["M"][-1]
        n_ub, n_eq = (shapes.get(name, (0, n))[-2] for name in ("A_ub", "A_eq"))
        self._size = n + n_ub + n_eq
        self._vectors: dict[str, Shape] = dict(q=(n,), b_ub=(n_ub,), b_eq=(n_eq,), lower=(n,), upper=(n,))
        self._shapes = self._vectors | dict(M=(n, n), A_ub=(n_ub, n), A_eq=(n_eq, n), x0=(n,))
        self.own = [self._shapes[name] for name in shapes]
        self.batch = batch_shape(shapes, self._shapes)
        self.widths = n, 2 * (self._size + n) + 1, 2 * (self._size + n)

    def _family(self, arrays: tuple[Array, ...], shape: Shape) -> tuple[_AffineFamily, dict[str, Array]]:
        given = dict(zip(self._names, arrays))
        rows = {
            name: as_rows(np.asarray(given.get(name, _LIMITS.get(name, 0.0)), float), own, shape)
            for name, own in self._shapes.items()
        }
        return _AffineFamily(rows, self._options, "x0" in given), rows

    def forward(self, precision: float, *arrays: Array) -> tuple[Array, Array]:
        for name, value in zip(self._names, arrays):
            require_numbers(np.asarray(value), name, finite=name not in _LIMITS)
        shape = batch_shape(dict(zip(self._names, map(np.shape, arrays))), self._shapes)
        family, given = self._family(arrays, shape)
        count = math.prod(shape)
        theta = np.hstack([np.broadcast_to(given[name], (count, *own)) for name, own in self._vectors.items()])
        with Failures(self._options, shape) as failures:
            z, theta, solved = solve_given(family, theta, np.arange(count), precision, failures.note)
        x = np.where(solved[:, None], z[:, : self._n], np.nan)
        return x.reshape(*shape, self._n), packed(shape, z, theta, solved)

    def _backward(self, needed: tuple[bool, ...], state: Array, gradient: Array, *arrays: Array) -> Array:
        """Return the gradient in θ, and then z, from which those in the matrices follow."""
        z, theta, solved = unpacked(state, self._size)
        weights = np.zeros(z.shape)
        weights[:, : self._n] = gradient.reshape(-1, self._n)
        wanted = {name for name, is_needed in zip(self._names, needed) if is_needed}
        wanted |= {vector for matrix, vector in _VECTORS.items() if matrix in wanted}
        if wanted <= {"M", "q", "x0"}:  # F may move in any direction, so the tight constraints are right on some side
            wanted = set()
        moving = np.concatenate([np.full(own, name in wanted) for name, own in self._vectors.items()])
        found = np.zeros((len(z), self.widths[2]))
        if (rows := np.flatnonzero(solved)).size:
            family = self._family(arrays, state.shape[:-1])[0]
            found[rows] = np.hstack(
                gradients(family, theta, rows, z[rows], moving, lambda _, rows: (weights[rows], 0.0))
            )
        return found

    def gradient(self, place: int, shape: Shape, flat: Any) -> Any:
        shapes = [*self._vectors.values(), *list(self._vectors.values())[:3]]
        parts = dict(zip([*self._vectors, "x", "A_ub", "A_eq"], split(flat, shapes)))

        def outer(left: Any, right: Any) -> Any:
            if math.prod(shape[:-2]) > 1:
                return summed_to(left[..., :, None] * right[..., None, :], shape)
            count = math.prod(left.shape[:-1])  # a shared matrix costs one product
            return (left.reshape(count, shape[-2]).T @ right.reshape(count, self._n)).reshape(shape)

        match name := self._names[place]:
            case "M":
                return outer(parts["q"], parts["x"])
            case "A_ub" | "A_eq":
                return outer(parts[name], parts["q"]) - outer(parts[_VECTORS[name]], parts["x"])
            case "x0":
                return summed_to(0 * parts["q"], shape)
        return summed_to(parts[name], shape)
