"""Games in which each player minimises a convex cost."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, UserFunction, as_count
from .._linalg import EPS, norm
from ..sets import ConvexSet, Polyhedron
from . import _differences
from ._base import Problem
from ._descent import SmoothProgram, minimise
from ._variational import VariationalInequality


def _own_projection(feasible_set: ConvexSet, x: Array, own: slice) -> Callable[[Array], Array]:
    """Return the projection onto the choices that a player has while the others stay at x."""
    rows, choice = feasible_set._rows(), x[own]
    if rows is not None:
        A, equal = rows.A[:, own], rows.equal
        # Measured from x, so that rounding in x cannot leave the player with no choice at all.
        b = A @ choice + np.where(equal, 0.0, np.maximum(rows.b - rows.A @ x, 0.0))
        lower, upper = np.minimum(rows.lower[own], choice), np.maximum(rows.upper[own], choice)
        return Polyhedron(A[~equal], b[~equal], A[equal], b[equal], lower, upper)._projector()
    project = feasible_set._projector()

    def by_dykstra(target: Array) -> Array:
        point = x.copy()
        point[own] = target
        for _ in range(2000):
            inside = project(point)
            miss = x - inside
            miss[own] = 0.0
            if norm(miss) <= 10 * feasible_set._accuracy * (1 + norm(x)):
                break
            point = point + miss
        return inside[own]

    return by_dykstra


class NashGame(VariationalInequality):
    """A game in which player i minimises θᵢ(x) over its own block xᵢ of the joint decision x.

    It is the variational inequality of F(x) = (∇₁θ₁(x), ∇₂θ₂(x), …). Where the set couples the players,
    that gives the variational equilibrium, in which all face the same price on a shared constraint.

    Parameters
    ----------
    sizes : sequence of int
        The number of variables of each player.
    feasible_set : ConvexSet
        The set of joint decisions.
    costs : sequence of callables, optional
        ``costs[i](x)`` is θᵢ at the joint x. It must be smooth and convex in the player's own block.
    gradients : sequence of callables, optional
        ``gradients[i](x)`` is the gradient of θᵢ in that block. Without them, finite differences of
        the costs are taken inside the bounds.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> costs = [lambda x, i=i: x[i] * (1 - (10 - x.sum())) for i in range(2)]
    >>> duopoly = ep.NashGame([1, 1], ep.sets.NonNegative(2), costs=costs)
    >>> ep.EquilibriumSolver().fit(duopoly).solution_.round(6)
    array([3., 3.])
    """

    def __init__(
        self,
        sizes: Sequence[int],
        feasible_set: ConvexSet,
        *,
        costs: Sequence[Callable[[Array], float]] | None = None,
        gradients: Sequence[Callable[[Array], ArrayLike]] | None = None,
    ) -> None:
        Problem.__init__(self, feasible_set)
        counts = [as_count(size, "Each of sizes") for size in np.ravel(sizes).tolist()]
        if sum(counts) != self.dim:
            raise ValueError(f"sizes add up to {sum(counts)}, but the feasible set has dimension {self.dim}.")
        if costs is None and gradients is None:
            raise ValueError("A NashGame needs costs or gradients, with one function for each player.")
        self._blocks = [slice(*span) for span in pairwise(accumulate(counts, initial=0))]
        self._costs = self._wrap(costs, "costs", [((), None) for _ in counts])
        forms = [
            ((own.stop - own.start,), self._labels[own] if type(self._labels) is tuple else None)
            for own in self._blocks
        ]
        self._gradients = self._wrap(gradients, "gradients", forms)
        self._precision = EPS if self._gradients else _differences.PRECISION

    @staticmethod
    def _wrap(functions: Any, name: str, forms: list[Any]) -> list[UserFunction]:
        if functions is None:
            return []
        functions = [functions] if callable(functions) else list(functions)
        if len(functions) != len(forms):
            raise ValueError(f"{name} must have one function for each of {len(forms)} players, not {len(functions)}.")
        return [UserFunction(f, f"{name}[{i}]", *form) for i, (f, form) in enumerate(zip(functions, forms))]

    def _doubt(self, x: Array) -> float:
        return 0.0 if self._gradients else _differences.doubt(max(abs(cost(x)) for cost in self._costs), x)

    def _probe(self, x: Array, work: Array) -> None:
        super()._probe(x, work)
        for cost in [] if self._gradients else self._costs:
            cost.require_double("gradients")

    def split(self, x: ArrayLike) -> list[Array]:
        """Return each player's block of a joint decision.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        list of ndarray
        """
        point = self._point(x)
        return [point[own] for own in self._blocks]

    def regret(self, x: ArrayLike) -> Array:
        """Return what each player would save by a best reply: θᵢ(x) − min of θᵢ(yᵢ, x₋ᵢ) over feasible yᵢ.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray with one entry for each player
        """
        if not self._costs:
            raise ValueError("regret needs the costs: pass costs= to NashGame.")
        point = self.feasible_set._clip(self._point(x))
        return np.array([self._regret(player, point) for player in range(len(self._blocks))])

    def _regret(self, player: int, x: Array) -> float:
        own, cost = self._blocks[player], self._costs[player]

        def joint(choice: Array) -> Array:
            return np.concatenate([x[: own.start], choice, x[own.stop :]])

        unit = norm(self._gradient(player, x)) / max(1.0, norm(x[own]))
        unit = max(unit, 1e-3 * abs(cost(x)) / max(1.0, norm(x[own])) ** 2) or 1.0
        program = SmoothProgram(
            lambda choice: self._gradient(player, joint(choice)) / unit,
            _own_projection(self.feasible_set, x, own),
        )
        return max(cost(x) - cost(joint(minimise(program, x[own])[0])), 0.0)

    def _gradient(self, player: int, x: Array) -> Array:
        if self._gradients:
            return self._gradients[player](x)
        own, bounds = self._blocks[player], (self.feasible_set._lower, self.feasible_set._upper)
        return _differences.gradient(self._costs[player], x, range(own.start, own.stop), *bounds)

    def _evaluate(self, x: Array) -> Array:
        return np.concatenate([self._gradient(player, x) for player in range(len(self._blocks))])
