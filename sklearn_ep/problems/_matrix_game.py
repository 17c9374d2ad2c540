"""Two-player zero-sum games."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._inputs import Array, as_matrix, read_only
from .._linalg import times
from ..sets import Product, Simplex
from ._affine import AffineVI
from ._base import Problem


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

    def __init__(self, A: Any) -> None:
        self._A = as_matrix(A, "A")
        m, n = self._A.shape
        if not m or not n:
            raise ValueError(f"A has shape {(m, n)}, but each player needs a strategy.")
        if sp.issparse(self._A) or (m + n) ** 2 > 8 * m * n + 10_000:  # mostly zero blocks
            payoffs = sp.csr_array(self._A)
            M = sp.block_array([[None, -payoffs], [payoffs.T, None]], format="csr")
        else:
            M = np.zeros((m + n, m + n))
            M[m:, :m] = self._A.T
            np.negative(self._A, out=M[:m, m:])
        # AffineVI would check and copy M, which is four times the size of A.
        Problem.__init__(self, Product(Simplex(m), Simplex(n)))
        self._M, self._q, self._explicit = M, np.zeros(m + n), True

    def _evaluate(self, x: Array) -> Array:
        m = self._A.shape[0]
        return np.concatenate([-times(self._A, x[m:]), times(self._A.T, x[:m])])

    def _scale(self, x: Array, work: Array) -> float:
        spread = float(self._A.max() - self._A.min())  # a constant added to every payoff changes nothing
        return max(spread, 1e-6 * self._largest) if spread < min(self._largest, 1.0) else super()._scale(x, work)

    @property
    def A(self) -> Any:
        """The payoff matrix."""
        return read_only(self._A)

    def split(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the row player's strategy r and the column player's c.

        Parameters
        ----------
        x : array-like of shape (m + n,)

        Returns
        -------
        tuple of two ndarrays
        """
        point, m = self._point(x), self._A.shape[0]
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
        return float(row @ (self._A @ column))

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
        return float((self._A @ column).max() - (self._A.T @ row).min())
