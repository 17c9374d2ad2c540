"""The algebra of second-order cones, for all the cones of a set at once.

A vector here has an entry for each variable of a cone. It is in Lorentz coordinates, where the first entry of each
cone, its head, is stretched by the slope, so that the cone is ‖tail‖ ≤ head and is its own dual.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from ..sets._geometry import Segments


class Spectrum(NamedTuple):
    """A vector as high·(1, axis)/2 + low·(1, −axis)/2, with a unit axis. It is in the cone if low ≥ 0."""

    high: Array
    low: Array
    axis: Array


class Frame(NamedTuple):
    """For each cone the basis (1, axis)/√2, (1, −axis)/√2, and the rest across; other variables keep theirs."""

    cones: "Cones"
    rotation: Matrix  # from these coordinates to Lorentz ones, over all variables

    def of(self, v: Array) -> Array:
        """Return in these coordinates a vector whose cones are in Lorentz ones."""
        return self.rotation.T @ v

    def move(self, y: Array) -> Array:
        """Return the change of the variables that has these coordinates."""
        return (self.rotation @ y) / self.cones.stretches

    def matrix(self, J: Matrix) -> Matrix:
        """Return a Jacobian in these coordinates."""
        T = sp.csr_array(sp.diags_array(1 / self.cones.stretches) @ self.rotation)
        return sp.csr_array(T.T @ J @ T) if sp.issparse(J) else np.ascontiguousarray(T.T @ J @ T)


class Cones:
    """The cones among ``size`` variables."""

    def __init__(self, segments: Segments, size: int) -> None:
        self.variables = segments.variables
        self.heads = segments.starts[:-1]
        self.size = size
        self.sums = segments.sums
        self.spread = segments.spread
        self._segments = segments
        self.identity = np.zeros(self.variables.size)
        self.identity[self.heads] = 1.0
        self.stretch = np.ones(self.variables.size)
        self.stretches = np.ones(size)
        self.stretch[self.heads] = segments.scalars
        self.stretches[self.variables] = self.stretch

    def spectrum(self, v: Array) -> Spectrum:
        tail = v * (1 - self.identity)
        length = np.sqrt(self.sums(tail * tail))
        tail[self.heads + 1] += length == 0
        return Spectrum(v[self.heads] + length, v[self.heads] - length, tail / self.spread(length + (length == 0)))

    def vector(self, high: Array, low: Array, axis: Array) -> Array:
        """Undo :meth:`spectrum`."""
        return self.identity * self.spread((high + low) / 2) + axis * self.spread((high - low) / 2)

    def diagonal(self, high: Array, low: Array, across: Array) -> Array:
        """Return the diagonal, in a :class:`Frame`, that has these three values for each cone."""
        entries = self.spread(across)
        entries[self.heads], entries[self.heads + 1] = high, low
        return entries

    def natural(self, z: Array, G: Array) -> tuple[Array, Spectrum]:
        """Return x − P(x − G) for the cones of z, and the spectrum of x − G."""
        x = self.stretch * z[self.variables]
        trial = self.spectrum(x - G[self.variables] / self.stretch)
        return x - self.vector(np.maximum(trial.high, 0.0), np.maximum(trial.low, 0.0), trial.axis), trial

    def slopes(self, trial: Spectrum, smoothing: float = 0.0) -> Array:
        """Return the derivative of the projection, which is diagonal in the frame of the point's axis."""
        roots = [np.hypot(value, smoothing) + np.finfo(float).tiny for value in trial[:2]]
        high, low = ((1 + value / root) / 2 for value, root in zip(trial, roots))
        return self.diagonal(high, low, (1 + (trial.high + trial.low) / (roots[0] + roots[1])) / 2)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The places of the rows and columns of one full block for each cone."""
        tables = [places for _, places in self._segments.by_size()]
        rows = np.concatenate([np.repeat(places, places.shape[1]) for places in tables])
        return rows, np.concatenate([np.tile(places, places.shape[1]).ravel() for places in tables])

    def frame(self, axis: Array) -> Frame:
        """Complete the two vectors along the axis to a basis, by a Householder reflection."""
        rows, columns = self._pairs
        first = axis[self.heads + 1]
        normal = axis.copy()
        normal[self.heads + 1] += np.where(first < 0, -1.0, 1.0)
        across = (rows == columns) - normal[rows] * (normal / self.spread(1 + np.abs(first)))[columns]
        side = self.diagonal(np.ones(first.size), -np.ones(first.size), np.zeros(first.size))[columns]
        entries = np.where(side, (self.identity[rows] + side * axis[rows]) / np.sqrt(2), across)
        others = np.ones(self.size)
        others[self.variables] = 0.0
        blocks = sp.coo_array((entries, (self.variables[rows], self.variables[columns])), (self.size, self.size))
        return Frame(self, sp.csr_array(blocks + sp.diags_array(others)))

    def product(self, a: Array, b: Array) -> Array:
        """Return the Jordan product, which is zero for complementary vectors."""
        result = self.spread(a[self.heads]) * b + self.spread(b[self.heads]) * a
        result[self.heads] = self.sums(a * b)
        return result

    def quotient(self, b: Array, a: Array) -> Array:
        """Return the v whose product with a is b."""
        high, low, _ = self.spectrum(a)
        head = (2 * a[self.heads] * b[self.heads] - self.sums(a * b)) / (high * low)
        result = (b - self.spread(head) * a) / self.spread(a[self.heads])
        result[self.heads] = head
        return result

    def scaled(self, by: Spectrum, power: float, v: Array) -> Array:
        """Multiply v by high, low and √(high·low), each to a power, along the three kinds of direction in the frame."""
        high = by.high**power
        low = by.low**power
        head = v[self.heads]
        along = self.sums(by.axis * v)
        across = v * (1 - self.identity) - by.axis * self.spread(along)
        return (
            self.vector(high * (head + along), low * (head - along), by.axis)
            + self.spread(np.sqrt(high * low)) * across
        )

    def scaling(self, x: Array, s: Array) -> Spectrum:
        """Return the point of Nesterov and Todd, for which scaled(·, −1, x) = scaled(·, 1, s)."""
        size_x, size_s = (np.sqrt(high * low) for high, low, _ in map(self.spectrum, (x, s)))
        x = x / self.spread(size_x)
        s = s / self.spread(size_s)
        high, _, axis = self.spectrum(
            (x + s * (2 * self.identity - 1)) / self.spread(np.sqrt(2 + 2 * self.sums(x * s)))
        )
        ratio = np.sqrt(size_x / size_s)
        return Spectrum(ratio * high, ratio / high, axis)

    def steepness(self, v: Array, change: Array) -> float:
        """Return one over the longest step along ``change`` that keeps v inside, or less than zero if none leaves."""
        return float(-self.spectrum(self.scaled(self.spectrum(v), -1, change)).low.min())
