"""What a method may know of an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse as sp

from ..._inputs import Array, Matrix, UserFunction, as_matrix, require_square
from ...linalg._basics import EPS, times
from ...sets._geometry import Geometry
from ..differences import _differences, _jacobian
from ._oracle import CALLS


class Operator(NamedTuple):
    """A map F on a set, with whatever is known of its derivative."""

    geometry: Geometry
    evaluate: Callable[[Array], Array]  # raises NonFiniteError where F is not finite
    derivative: Callable[[Array], Matrix] | None = None
    affine: tuple[Matrix, Array] | None = None  # the explicit M and q of F(x) = Mx + q
    known_precision: float = EPS  # the relative accuracy of its values, if they come in double precision
    sparsity: Matrix | None = None  # a CSR pattern that holds the non-zeros of the Jacobian
    sources: tuple[UserFunction, ...] = ()  # the user's functions that give its values
    multipliers: Array | None = None  # the places in x of those that belong to nonlinear constraints

    @property
    def precision(self) -> float:
        """The relative accuracy of the values so far."""
        return max([self.known_precision, *(source.precision for source in self.sources)])

    @property
    def has_jacobian(self) -> bool:
        """Whether the Jacobian comes without differences."""
        return self.derivative is not None or self.affine is not None

    def value(self, x: Array, work: Array) -> Array:
        """Return F(x), and count it."""
        work[CALLS] += 1
        return self.evaluate(x)

    def jacobian(self, x: Array, value: Array, work: Array) -> Matrix:
        """Return F′(x), given F(x)."""
        if self.affine is not None:
            return self.affine[0]
        if self.derivative is not None:
            work[CALLS] += 1
            return _jacobian.given(self.derivative, self.geometry, x, value)
        bounds = self.geometry.lower, self.geometry.upper
        return _differences.jacobian(lambda z: self.value(z, work), x, value, *bounds, self.precision)


def affine_operator(M: Matrix, q: Array, geometry: Geometry) -> Operator:
    """Return F(x) = Mx + q."""
    return Operator(geometry, lambda x: times(M, x) + q, affine=(M, q))


def as_sparsity(pattern: Any, dim: int) -> Matrix | None:
    """Return a user's ``jac_sparsity`` as a CSR pattern."""
    if pattern is None:
        return None
    matrix = sp.csr_array(as_matrix(pattern, "jac_sparsity") != 0)
    require_square(matrix, "jac_sparsity", dim)
    return matrix
