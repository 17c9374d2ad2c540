"""What differentiation needs to know of a problem, and of how it depends on parameters."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._inputs import Array, Matrix
from ...kkt._system import KKT
from ...linalg._basics import EPS

EXACT = 1e-12  # the singular value, after levelling, that rounding alone can leave in a singular matrix


class Complementarity(ABC):
    """A problem at one θ as a complementarity problem: find z within bounds at which G(z) points inwards."""

    lower: Array
    upper: Array
    is_multiplier: Array  # of a constraint
    precision = EPS  # the relative accuracy of G
    cutoff = EXACT  # the relative accuracy of its Jacobian

    @abstractmethod
    def value(self, z: Array) -> Array:
        """Return G(z), or raise ``ValueError``."""

    @abstractmethod
    def jacobian(self, z: Array) -> Matrix:
        """Return G′(z)."""

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper)


class Conditions(Complementarity):
    """Those of one problem, with the outputs that are wanted of it."""

    @abstractmethod
    def outputs(self, z: Array) -> Array:
        """Return the quantities whose derivatives are wanted."""

    @abstractmethod
    def solve(self, z: Array) -> Array | None:
        """Return a solution found by a solver from near z, or ``None`` if it finds none."""

    def lengths(self, z: Array, sizes: Array) -> Array:
        """Return the lengths over which G′ changes, up to these sizes."""
        return sizes


class KKTComplementarity(Complementarity):
    """The conditions of a smooth problem on a polyhedron."""

    def __init__(self, system: KKT) -> None:
        self.kkt = system
        self.lower = system.lower
        self.upper = system.upper
        self.is_multiplier = system.is_multiplier
        self.precision = system.operator.precision

    def value(self, z: Array) -> Array:
        return self.kkt.value(z)

    def jacobian(self, z: Array) -> Matrix:
        return self.kkt.jacobian(z)


class KKTConditions(KKTComplementarity, Conditions):
    """The same, with outputs."""

    def lengths(self, z: Array, sizes: Array) -> Array:
        return self.kkt.lengths(z, sizes)


class Shifts(NamedTuple):
    """The derivatives in θ, at a fixed z, of G and of the bounds. Bounds that do not move have ``None``."""

    value: Matrix
    lower: Array | None = None
    upper: Array | None = None


class Family(ABC):
    """Conditions that depend on θ."""

    theta: Array
    base: Conditions  # at θ itself
    linear_outputs = True
    precision = EPS  # the relative accuracy with which G follows θ

    @abstractmethod
    def at(self, theta: Array) -> Conditions:
        """Return the conditions at other parameters, or raise ``ValueError`` if there are none."""

    @abstractmethod
    def shifts(self, z: Array, J: Matrix) -> Shifts:
        """Return how the conditions move with θ, given their Jacobian at z."""

    @abstractmethod
    def output_slopes(self, z: Array) -> tuple[Matrix, Matrix]:
        """Return the derivatives of the outputs in z and in θ."""

    @property
    def scaling(self) -> Array:
        """The size of each parameter."""
        return np.where(self.theta != 0, np.abs(self.theta), 1.0)
