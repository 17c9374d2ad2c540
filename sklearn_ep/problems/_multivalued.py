"""The variational inequality of a set-valued operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import NonFiniteError
from .._inputs import NO_BOUND, Array, require_callable, show_point
from ..linalg._basics import norm
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._base import Problem
from .interfaces._oracle import CALLS, SUBPROBLEMS, OperatorOracle, ProblemOracle
from .interfaces._problem_data import ProblemData, constants_of_operator
from .subproblems._descent import SmoothSubproblem, minimise

_LARGEST = 1e-3 * NO_BOUND  # a set built from a larger x could take its size for "no bound"
_FAR = 1e3  # times the size of A(x): far enough that a projection nearly finds its extreme point


class _Selection:
    """Picks the point of A(x) nearest the last pick, so that ‖uₙ − uₙ₋₁‖ ≤ L‖yₙ − yₙ₋₁‖."""

    def __init__(self, data: "_MultivaluedData") -> None:
        self.data = data
        self.last = np.zeros(data.dim)

    def __call__(self, x: Array) -> Array:
        self.last = self.data.image(x).projector()(self.last)
        return self.last


class _MultivaluedData(ProblemData):
    has_operator = is_vi = True
    single_valued = False

    def __init__(self, geometry: Geometry, function: Callable[[Array], ConvexSet]) -> None:
        super().__init__(geometry)
        self._function = function

    def image(self, x: Array) -> Geometry:
        """Return the set A(x)."""
        if not np.abs(x).max() < _LARGEST:
            raise NonFiniteError(f"The iterates grew to {show_point(x)}.")
        image = self._function(x.copy())
        if not isinstance(image, ConvexSet):
            raise TypeError(
                f"operator must return a set from sklearn_ep.sets, but returned {image!r} at {show_point(x)}. "
                "For an operator with one value, use VariationalInequality."
            )
        if image.dim != self.dim:
            raise ValueError(
                f"operator returned a set of dimension {image.dim} at {show_point(x)}, not of shape ({self.dim},)."
            )
        return geometry_of(image)

    def oracle(self, work: Array) -> ProblemOracle:
        return OperatorOracle(self.geometry, work, _Selection(self))

    def whole_value(self, x: Array, y: Array) -> float:
        project = self.image(x).projector()
        u = project(np.zeros(self.dim))
        # A far point in the direction y − x projects to nearly the largest ⟨u, y − x⟩, and never past it.
        return project(u + _FAR * max(norm(u), 1.0) * (y - x) / (norm(y - x) or 1.0)) @ (y - x)

    def _certify(self, x: Array, step: float, work: Array, shift: Any = 0.0) -> tuple[Array, Array]:
        """Solve the proximal subproblem at x by its dual, over step·A(x); return the u found and the move."""
        work[[SUBPROBLEMS, CALLS]] += 1
        onto_image = self.image(x).projector()
        onto_set = self.geometry.projector()
        dual = SmoothSubproblem(lambda v: x - onto_set(x - v), lambda v: step * (onto_image(v / step - shift) + shift))
        v, _ = minimise(dual, np.zeros(self.dim))
        return onto_image(v / step - shift), x - onto_set(x - v)

    def residual(self, x: Array, step: float, work: Array) -> float:
        return float(norm(self._certify(x, step, work)[1]))

    def displacement(self, x: Array, work: Array) -> Callable[..., Array]:
        return lambda Fx, step: self._certify(x, step, work, Fx)[1]

    def extras(self, x: Array, work: Array) -> dict[str, Any]:
        return {"selection_": self._certify(x, 1 / min(self.scale(x, work) or 1.0, 1.0), work)[0]}


class MultivaluedVI(Problem):
    """Find x in C and u in A(x) with ⟨u, y − x⟩ ≥ 0 for every y in C.

    That is the equilibrium problem of f(x, y) = max over u in A(x) of ⟨u, y − x⟩. Methods follow the
    element of A nearest their previous one, and a fit also has ``selection_``, the u that certifies
    ``solution_``. A must be continuous: for the subdifferential of a kink, use :class:`MixedVI`.

    Parameters
    ----------
    operator : callable
        ``operator(x)`` returns A(x) as a set from :mod:`sklearn_ep.sets`.
    feasible_set : ConvexSet
    lipschitz : float, optional
        A Lipschitz constant L of A in the Hausdorff distance, so that c1 = c2 = L/2.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.MultivaluedVI(lambda x: ep.sets.Box(x + 1, x + 2), ep.sets.Box(0, 1, dim=1))
    >>> fit = ep.Extragradient(x0=[1]).fit(problem)
    >>> fit.solution_, fit.selection_
    (array([0.]), array([1.]))
    """

    def __init__(
        self,
        operator: Callable[[Array], ConvexSet],
        feasible_set: ConvexSet,
        *,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__(feasible_set)
        data = _MultivaluedData(geometry_of(feasible_set), require_callable(operator, "operator"))
        data.constants = constants_of_operator(lipschitz)
        lipschitz = data.constants and sum(data.constants)
        self._define(data, operator=operator, feasible_set=feasible_set, lipschitz=lipschitz)
