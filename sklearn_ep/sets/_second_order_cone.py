"""The second-order cone."""

from collections.abc import Callable

import numpy as np

from .._inputs import Array, as_count, as_number
from .._jit import kernel
from ._base import ConvexSet
from ._box import BoxGeometry
from ._geometry import CONE, Geometry, Piece, no_bounds, on_a_copy


@kernel
def project_cone(x: Array, slope: float) -> None:
    """Project onto ‖x[1:]‖ ≤ slope·x[0], in place."""
    square = 0.0
    for i in range(1, x.size):
        square += np.square(x[i])
    length = np.sqrt(square)
    if x[0] < 0 or length > slope * x[0]:
        x[0] = max(x[0] + slope * length, 0.0) / (1 + np.square(slope))
        if length:
            for i in range(1, x.size):
                x[i] *= slope * x[0] / length


class _ConeGeometry(Geometry):
    def __init__(self, lower: Array, upper: Array, slope: float) -> None:
        super().__init__(lower, upper)
        self.slope = slope

    def projector(self) -> Callable[[Array], Array]:
        return on_a_copy(project_cone, self.slope)

    def pieces(self) -> list[Piece]:
        return [Piece(CONE, self.dim, scalar=self.slope)]


class SecondOrderCone(ConvexSet):
    """The cone {x : ‖x[1:]‖ ≤ slope·x[0], x[0] ≥ 0}.

    With x[0] a normal force and the rest a tangential one, it is Coulomb's cone of friction.

    Parameters
    ----------
    dim : int
    slope : float, default=1.0
        With 0, the cone is a ray along the first axis.

    Examples
    --------
    >>> from sklearn_ep.sets import SecondOrderCone
    >>> SecondOrderCone(3).project([0, 6, 8])
    array([5., 3., 4.])
    """

    def __init__(self, dim: int, slope: float = 1.0) -> None:
        dim = as_count(dim, "dim")
        slope = as_number(slope, "slope")
        lower, upper = no_bounds(dim)
        lower[0] = 0.0
        if not slope:
            lower[1:] = upper[1:] = 0.0
        geometry = _ConeGeometry(lower, upper, slope) if slope and dim > 1 else BoxGeometry(lower, upper)
        self._define(geometry, None, dim=dim, slope=slope)
