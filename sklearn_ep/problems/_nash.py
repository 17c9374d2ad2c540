"""Games in which each player minimises a cost."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, UserFunction, as_count
from ..linalg._basics import EPS
from ..sets import ConvexSet
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._variational import VariationalInequality
from .differences import _differences
from .differences._rounding import value_rounding
from .interfaces._operator import Operator, as_sparsity
from .interfaces._problem_data import VIData
from .subproblems import _replies


def _wrap(functions: Any, name: str, all_data: list[Any]) -> list[UserFunction]:
    if functions is None:
        return []
    functions = [functions] if callable(functions) else list(functions)
    if len(functions) != len(all_data):
        raise ValueError(f"{name} must have one function for each of {len(all_data)} players, not {len(functions)}.")
    return [UserFunction(f, f"{name}[{i}]", *data) for i, (f, data) in enumerate(zip(functions, all_data))]


class NashData(VIData):
    """The variational inequality of the players' gradients, with their costs where those are known."""

    def __init__(
        self, geometry: Geometry, counts: list[int], costs: Any, gradients: Any, jacobian: Any, sparsity: Any
    ) -> None:
        labels = geometry.labels
        dim = geometry.dim
        self.blocks = [slice(*span) for span in pairwise(accumulate(counts, initial=0))]
        self.costs = _wrap(costs, "costs", [((), None) for _ in counts])
        shapes = [((own.stop - own.start,), labels[own] if type(labels) is tuple else None) for own in self.blocks]
        self.gradients = _wrap(gradients, "gradients", shapes)
        derivative = None if jacobian is None else UserFunction(jacobian, "jacobian", (dim, dim), labels)
        precision = EPS if self.gradients else _differences.PRECISION
        pattern = as_sparsity(sparsity, dim)
        super().__init__(
            Operator(geometry, self._evaluate, derivative, None, precision, pattern, tuple(self.gradients))
        )

    def gradient(self, player: int, x: Array) -> Array:
        """Return the gradient of a player's cost in its own block."""
        if self.gradients:
            return self.gradients[player](x)
        own = self.blocks[player]
        bounds = (self.geometry.lower, self.geometry.upper)
        return _differences.gradient(self.costs[player], x, range(own.start, own.stop), *bounds)

    def _evaluate(self, x: Array) -> Array:
        return np.concatenate([self.gradient(player, x) for player in range(len(self.blocks))])

    def hidden_error(self, x: Array) -> Array:
        errors = np.zeros(self.dim)
        for cost, own in [] if self.gradients else zip(self.costs, self.blocks):
            errors[own] = _differences.rounding_error(value_rounding(cost, x, own, self.geometry) / EPS, x[own])
        return errors * (self.geometry.lower < self.geometry.upper)

    def probe(self, x: Array, work: Array) -> None:
        super().probe(x, work)
        for cost in [] if self.gradients else self.costs:
            cost.require_double("gradients")

    def regret(self, player: int, x: Array) -> float:
        return _replies.regret(
            self.costs[player], self.blocks[player], self.geometry, x, partial(self.gradient, player)
        )

    def better_reply(self, x: Array, multipliers: Array | None = None, J: Any = None) -> Array | None:
        for player, (cost, own) in enumerate(zip(self.costs, self.blocks)):
            reply = _replies.better_reply(cost, own, self.geometry, x, partial(self.gradient, player))
            if reply is not None:
                return reply
        return None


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
        ``costs[i](x)`` is θᵢ at the joint x. It must be smooth in the player's own block. If it is not
        convex there, a converged fit is a local equilibrium: no player was found to gain by a small move.
    gradients : sequence of callables, optional
        ``gradients[i](x)`` is the gradient of θᵢ in that block. Without them, finite differences of
        the costs are taken inside the bounds.
    jacobian : callable, optional
        Returns the dense or sparse Jacobian of F.
    jac_sparsity : array-like or sparse matrix of shape (dim, dim), optional
        Non-zero wherever that Jacobian can be, which makes finite differences cheap.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> costs = [lambda x, i=i: x[i] * (1 - (10 - x.sum())) for i in range(2)]
    >>> duopoly = ep.NashGame([1, 1], ep.sets.NonNegative(2), costs=costs)
    >>> ep.EquilibriumSolver().fit(duopoly).solution_.round(6)
    array([3., 3.])
    """

    _problem_data: NashData

    def __init__(
        self,
        sizes: Sequence[int],
        feasible_set: ConvexSet,
        *,
        costs: Sequence[Callable[[Array], float]] | None = None,
        gradients: Sequence[Callable[[Array], ArrayLike]] | None = None,
        jacobian: Callable[[Array], Any] | None = None,
        jac_sparsity: Any = None,
    ) -> None:
        geometry = geometry_of(feasible_set)
        counts = [as_count(size, "Each of sizes") for size in np.ravel(sizes).tolist()]
        if sum(counts) != geometry.dim:
            raise ValueError(f"sizes add up to {sum(counts)}, but the feasible set has dimension {geometry.dim}.")
        if costs is None and gradients is None:
            raise ValueError("A NashGame needs costs or gradients, with one function for each player.")
        data = NashData(geometry, counts, costs, gradients, jacobian, jac_sparsity)
        super().__init__(data, feasible_set)
        self._define(
            data,
            sizes=counts,
            feasible_set=feasible_set,
            costs=[cost.function for cost in data.costs] or None,
            gradients=[gradient.function for gradient in data.gradients] or None,
            jacobian=jacobian,
            jac_sparsity=data.operator.sparsity,
        )

    def split(self, x: ArrayLike) -> list[Array]:
        """Return each player's block of a joint decision.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        list of ndarray
        """
        point = self._problem_data.point(x)
        return [point[own] for own in self._problem_data.blocks]

    def regret(self, x: ArrayLike) -> Array:
        """Return what each player would save by a best reply: θᵢ(x) − min of θᵢ(yᵢ, x₋ᵢ) over feasible yᵢ.

        The minimum is sought by descents from x, and from the best of some dozens of choices near and far.
        Each saving is that of a feasible reply, so a positive entry proves that x is no equilibrium. Zero
        proves a best reply if θᵢ is convex in the player's own block. Otherwise it is only evidence,
        since a narrow or distant basin can be missed.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray with one entry for each player

        Examples
        --------
        >>> import sklearn_ep as ep
        >>> two_wells = ep.NashGame([1], ep.sets.Box(-2, 2, dim=1), costs=[lambda x: (x[0] ** 2 - 1) ** 2])
        >>> two_wells.regret([0]).round(6), two_wells.regret([1]).round(6)
        (array([1.]), array([0.]))
        """
        if not self._problem_data.costs:
            raise ValueError("regret needs the costs: pass costs= to NashGame.")
        point = self._problem_data.geometry.clip(self._problem_data.point(x))
        return np.array([self._problem_data.regret(player, point) for player in range(len(self._problem_data.blocks))])
