"""The KKT criterion for a batch of problems, which is one problem with a block-diagonal Jacobian.

It passes a row only where none of the criterion's further tests would be called for, and leaves it the rest.
"""

import numpy as np

from .._inputs import Array, Matrix
from ..kkt._compiled import RESIDUAL_WAIVER
from ..kkt._system import KKT, ROUNDING
from ..linalg._basics import EPS
from ..problems.interfaces._operator import Operator
from ..problems.interfaces._oracle import new_work
from . import _tolerances as limits
from ._kkt_criterion import typical_sizes


class _AtOnePoint(KKT):
    """Conditions whose value and Jacobian are known at the only point that is assessed."""

    def __init__(self, operator: Operator, G: Array, J: Matrix) -> None:
        super().__init__(operator, new_work())
        self._G = G
        self._J = J

    def operator_value(self, x: Array) -> Array:
        return self._G

    def derivative(self, x: Array) -> Matrix:
        return self._J


def rows_that_pass(
    operator: Operator, z: Array, G: Array, J: Matrix, scaling: Array, constants: Array, tol: float
) -> Array:
    """Tell which rows of z are solutions. The operator takes the rows end to end, and gives NaN outside its domain.

    ``scaling`` has the sizes that the data suggest for z, and ``constants`` those of G. Each equation of a row must
    have a backward error that waives the residual, have terms that neither underflow nor are far beyond the data,
    and follow its tangent, as one that has vanished in rounding does not.
    """
    system = _AtOnePoint(operator, G, J)
    count = len(z)
    noise = (ROUNDING * typical_sizes(np.abs(z), scaling) + (system.rounding - ROUNDING) * np.abs(z)).ravel()
    z = z.ravel()
    sizes = np.maximum(np.abs(z - system.clip(np.zeros(z.size))), noise)
    lengths = system.lengths(z, sizes)
    passes = system.backward_errors(z, G, noise, lengths=lengths) <= tol / RESIDUAL_WAIVER
    terms, data = system.terms(z, np.abs(z), scaling.ravel())
    passes &= terms <= limits.RUNAWAY * (data + constants.ravel())
    passes &= (data > np.finfo(float).tiny / EPS) | (system.natural(z, G) != G) | system.is_multiplier
    passes &= (lengths >= np.sqrt(operator.precision) * (sizes - noise)) & np.isfinite(G)
    return np.asarray(passes.reshape(count, -1).all(axis=1))
