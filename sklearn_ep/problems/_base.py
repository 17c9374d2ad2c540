"""What every problem offers."""

import os
from typing import Any

from numpy.typing import ArrayLike

from .._inputs import plain_labels, stored_labels
from .._storage import Rebuilt
from ..sets import ConvexSet
from ..sets._base import geometry_of
from .interfaces._oracle import new_work
from .interfaces._problem_data import Constants, ProblemData


class Problem(Rebuilt):
    """An equilibrium problem: find x in C with f(x, y) ≥ 0 for every y in C.

    This is the type of every problem. A problem copies its arrays, and does not change afterwards.

    Attributes
    ----------
    dim : int
        The number of variables.
    feasible_set : ConvexSet
        The set C.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> problem = ep.datasets.make_segment_problem()
    >>> isinstance(problem, ep.Problem), problem.residual([0.5, 0.5])
    (True, 0.0)
    """

    _problem_data: ProblemData
    _derived = ("dim", "feasible_set", "_problem_data", "_token")

    def __init__(self, feasible_set: ConvexSet) -> None:
        self.feasible_set = feasible_set
        self.dim = geometry_of(feasible_set).dim
        self._token = os.urandom(16)

    def _define(self, data: ProblemData, **parameters: Any) -> None:
        """End a constructor, given the checked arguments that would make the same problem again."""
        data.name = type(self).__name__
        self._problem_data = data
        self._parameters = parameters

    def _details(self) -> dict[str, Any]:
        return {"labels": plain_labels(self._problem_data.labels), "token": self._token}

    def _restore(self, details: dict[str, Any]) -> None:
        self._problem_data.labels = stored_labels(details["labels"])
        self._token = details["token"]

    @property
    def lipschitz_constants(self) -> Constants:
        """The (c1, c2) of f(x, y) + f(y, z) ≥ f(x, z) − c1‖x − y‖² − c2‖y − z‖², or ``None`` if unknown."""
        return self._problem_data.constants

    def residual(self, x: ArrayLike) -> float:
        """Return ‖x − argmin over y in C of {f(x, y) + ½‖y − x‖²}‖, which is zero just at the solutions.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        float
        """
        return self._problem_data.measure(self._problem_data.point(x), new_work())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, feasible_set={type(self.feasible_set).__name__})"


def data_of(problem: Problem) -> ProblemData:
    """Return what methods may know of a problem."""
    return problem._problem_data  # noqa: SLF001


def token_of(problem: Problem) -> bytes:
    """Return bytes by which a fit recognises its problem, or a copy of it, without holding it."""
    return problem._token  # noqa: SLF001
