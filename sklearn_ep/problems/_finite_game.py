"""Games in which each player has finitely many strategies."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs import Array, as_vector, read_only
from ..linalg._basics import EPS, dense
from ..linalg._scaling import power_of_two
from ..sets import Product, Simplex
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._affine import AffineData
from ._variational import VariationalInequality
from .interfaces._operator import Operator
from .interfaces._problem_data import VIData
from .interfaces._scaling import Scaling


def _averaged(table: Array, strategies: list[Array], *kept: int) -> Array:
    """Return the expectation of a table over the strategies of all the players but those kept."""
    for player in reversed(range(len(strategies))):
        if player not in kept:
            table = np.moveaxis(table, player, -1) @ strategies[player]
    return table


class FiniteGameData(VIData):
    """Fᵢ(x) = the expected loss of each of player i's strategies, beside that player's largest payoff."""

    explicit = has_scaling = True

    def __init__(self, losses: list[Array], geometry: Geometry) -> None:
        self.losses = losses
        VIData.__init__(self, Operator(geometry, self._value, self._jacobian))

    @cached_property
    def blocks(self) -> list[slice]:
        return [slice(*span) for span in pairwise(accumulate(self.losses[0].shape, initial=0))]

    def _value(self, x: Array) -> Array:
        strategies = [x[block] for block in self.blocks]
        return np.concatenate([_averaged(loss, strategies, player) for player, loss in enumerate(self.losses)])

    def _jacobian(self, x: Array) -> Array:
        blocks = self.blocks
        strategies = [x[block] for block in blocks]
        J = np.zeros((x.size, x.size))
        for i, j in combinations(range(len(blocks)), 2):
            J[blocks[i], blocks[j]] = _averaged(self.losses[i], strategies, i, j)
            J[blocks[j], blocks[i]] = _averaged(self.losses[j], strategies, i, j).T
        return J

    @cached_property
    def scaling(self) -> Scaling:
        """A probability has the size of a uniform strategy's, and a loss that of the differences between replies."""
        counts = np.array(self.losses[0].shape)
        spreads = np.array([np.ptp(loss, axis=player).mean() or 1.0 for player, loss in enumerate(self.losses)])
        spreads /= np.sqrt(self.losses[0].size / counts)  # averaging over the others' strategies evens them out
        variables = np.concatenate([np.repeat(1 / counts, counts), spreads * np.sqrt(counts)])
        equations = np.concatenate([np.repeat(spreads, counts), 1 / np.sqrt(counts)])
        return Scaling(power_of_two(variables), power_of_two(equations))

    def multipliers_at(self, x: Array) -> Array:
        """Return those of the simplices' unit rows, which make each player's least loss zero."""
        losses = self.operator.evaluate(x)
        return np.array([-losses[own].min() * np.sqrt(own.stop - own.start) for own in self.blocks])

    def default_start(self) -> Array:
        counts = np.array(self.losses[0].shape)
        return np.repeat(1 / counts, counts)

    def rounding(self, x: Array) -> Array:
        return EPS * self._value(x)

    def varies_unseen(self, x: Array, flat: Array) -> bool:
        return False


class BimatrixData(FiniteGameData, AffineData):
    """That of two players, whose F is a matrix."""

    def __init__(self, losses: list[Array], geometry: Geometry) -> None:
        self.losses = losses
        m = len(losses[0])
        M = np.zeros((geometry.dim, geometry.dim))
        M[:m, m:] = losses[0]
        M[m:, :m] = losses[1].T
        AffineData.__init__(self, M, np.zeros(geometry.dim), geometry)


def _checked(payoffs: Any) -> tuple[Array, ...]:
    if not isinstance(payoffs, Sequence | np.ndarray) or not len(payoffs):
        raise TypeError("payoffs must be a list with one array for each player.")
    tables: list[Array] = []
    for player, table in enumerate(map(dense, payoffs)):
        try:
            shape = np.shape(table)
        except ValueError:
            raise ValueError(f"payoffs[{player}] has rows of unequal lengths.") from None
        if len(shape) != len(payoffs) or 0 in shape:
            raise ValueError(
                f"payoffs[{player}] has shape {shape}, but {len(payoffs)} players need {len(payoffs)} axes, each with "
                "a strategy. Give one array for each player."
            )
        if tables and shape != tables[0].shape:
            raise ValueError(
                f"payoffs[{player}] has shape {shape}, but payoffs[0] has {tables[0].shape}. In every player's array, "
                "axis i is the strategy of player i."
            )
        tables.append(as_vector(np.ravel(table), f"payoffs[{player}]").reshape(shape))
    return tuple(tables)


class FiniteGame(VariationalInequality):
    """A game in normal form, for any number of players, each of whom maximises an expected payoff.

    A point is the players' mixed strategies x₁, x₂, ..., end to end. With uᵢ(s, x) the expected payoff of player i's
    strategy s against the others, it is a Nash equilibrium when::

        Σₛ xᵢ(s)·uᵢ(s, x) = maxₛ uᵢ(s, x)   for each player i

    The operator is Fᵢ(x) = player i's largest payoff − uᵢ(·, x), on a product of simplices. It is seldom monotone.

    Parameters
    ----------
    payoffs : list of array-like
        One for each player, all of one shape. Axis i of each is the strategy of player i.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> game = ep.FiniteGame([[[2, 0], [0, 1]], [[0, 1], [3, 0]]])
    >>> x = ep.EquilibriumSolver().fit(game).solution_
    >>> [strategy.round(4) for strategy in game.split(x)], game.value(x).round(4)
    ([array([0.75, 0.25]), array([0.3333, 0.6667])], array([0.6667, 0.75  ]))
    """

    _problem_data: FiniteGameData

    def __init__(self, payoffs: Any) -> None:
        tables = _checked(payoffs)
        strategies = Product(*map(Simplex, tables[0].shape))
        losses = [table.max() - table for table in tables]
        data = (BimatrixData if len(tables) == 2 else FiniteGameData)(losses, geometry_of(strategies))
        super().__init__(data, strategies)
        self._define(data, payoffs=tables)

    @property
    def payoffs(self) -> tuple[Array, ...]:
        """The players' arrays."""
        return tuple(map(read_only, self._parameters["payoffs"]))

    def split(self, x: ArrayLike) -> tuple[Array, ...]:
        """Return each player's mixed strategy.

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        tuple of ndarrays
        """
        point = self._problem_data.point(x)
        return tuple(point[block] for block in self._problem_data.blocks)

    def value(self, x: ArrayLike) -> Array:
        """Return each player's expected payoff, Σₛ xᵢ(s)·uᵢ(s, x).

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray with one entry for each player
        """
        strategies = list(self.split(x))
        return np.array([_averaged(table, strategies) for table in self.payoffs])

    def regret(self, x: ArrayLike) -> Array:
        """Return what each player would gain by a best reply, maxₛ uᵢ(s, x) − Σₛ xᵢ(s)·uᵢ(s, x).

        Parameters
        ----------
        x : array-like of shape (dim,)

        Returns
        -------
        ndarray with one entry for each player
        """
        point = self._problem_data.point(x)
        losses = self.operator(point)
        return np.array([point[own] @ (losses[own] - losses[own].min()) for own in self._problem_data.blocks])
