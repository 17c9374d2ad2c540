"""Two-player zero-sum games."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import Array, Matrix, as_matrix, read_only
from ..linalg._basics import dense, times
from ..sets import Product, Simplex
from ..sets._base import geometry_of
from ..sets._geometry import Geometry
from ._affine import AffineData, AffineVI

_ENTRIES_PER_PAYOFF = 8  # M is stored sparsely if it would have more entries than this for each payoff,
_SMALL_ENTRIES = 10_000  # and this many besides, since a small dense matrix is quicker at any fill


class MatrixGameData(AffineData):
    """The problem data of F(r, c) = (−Ac, Aᵀr)."""

    has_scaling = False  # probabilities have none, and all payoffs share one

    def __init__(self, A: Matrix, geometry: Geometry) -> None:
        m, n = A.shape
        if sp.issparse(A) or (m + n) ** 2 > _ENTRIES_PER_PAYOFF * m * n + _SMALL_ENTRIES:
            payoffs = sp.csr_array(A)
            M = sp.block_array([[None, -payoffs], [payoffs.T, None]], format="csr")
        else:
            M = np.zeros((m + n, m + n))
            M[m:, :m] = A.T
            np.negative(A, out=M[:m, m:])
        super().__init__(M, np.zeros(m + n), geometry)
        self.A = A
        self.operator = self.operator._replace(evaluate=lambda x: np.concatenate([-times(A, x[m:]), times(A.T, x[:m])]))

    @cached_property
    def _spreads(self) -> Array:
        # A constant added to a strategy's payoffs moves F only off the simplex.
        spreads = [dense(self.A.max(axis=axis) - self.A.min(axis=axis)) for axis in (1, 0)]
        return np.concatenate(spreads, axis=None)

    def slopes(self) -> Iterator[Array]:
        yield self._spreads

    def scale(self, x: Array, work: Array) -> float:
        return float(self._spreads.max()) or super().scale(x, work)


class MatrixGame(AffineVI):
    """The zero-sum game max over r of min over c of rᵀAc, in mixed strategies.

    A point is r followed by c, and F(r, c) = (−Ac, Aᵀr) on a product of two simplices.

    Parameters
    ----------
    A : array-like or sparse matrix of shape (m, n)
        What the column player pays the row player.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> game = ep.MatrixGame([[3, -1], [-1, 1]])
    >>> x = ep.EquilibriumSolver().fit(game).solution_
    >>> game.split(x)[0].round(4), round(game.value(x), 4)
    (array([0.3333, 0.6667]), 0.3333)
    """

    _problem_data: MatrixGameData

    def __init__(self, A: Any) -> None:
        payoffs = as_matrix(A, "A")
        if 0 in payoffs.shape:
            raise ValueError(f"A has shape {payoffs.shape}, but each player needs a strategy.")
        strategies = Product(*map(Simplex, payoffs.shape))
        data = MatrixGameData(payoffs, geometry_of(strategies))
        super().__init__(data, data.q, strategies)
        self._define(data, A=payoffs)

    @property
    def A(self) -> Any:
        """The payoff matrix."""
        return read_only(self._problem_data.A)

    def split(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the row player's strategy r and the column player's c.

        Parameters
        ----------
        x : array-like of shape (m + n,)

        Returns
        -------
        tuple of two ndarrays
        """
        point = self._problem_data.point(x)
        m = self._problem_data.A.shape[0]
        return point[:m], point[m:]

    def value(self, x: ArrayLike) -> float:
        """Return the expected payoff rᵀAc, which at an equilibrium is the value of the game.

        Parameters
        ----------
        x : array-like of shape (m + n,)

        Returns
        -------
        float
        """
        row, column = self.split(x)
        return float(row @ (self._problem_data.A @ column))

    def gap(self, x: ArrayLike) -> float:
        """Return max(Ac) − min(Aᵀr): what the two players together would gain by best replies.

        Parameters
        ----------
        x : array-like of shape (m + n,)

        Returns
        -------
        float
        """
        row, column = self.split(x)
        return float((self._problem_data.A @ column).max() - (self._problem_data.A.T @ row).min())
