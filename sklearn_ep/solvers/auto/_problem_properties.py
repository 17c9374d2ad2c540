"""What the route asks of a problem. Whatever takes values of F is learnt only when it is first asked."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._errors import NonFiniteError
from ...engine._driver import Driver
from ...kkt._system import KKT
from ...linalg._budget import OutOfTime, TooCostly, time_limit
from ...linalg._sparse_lu import ALWAYS_CHEAP, SparseLU
from ...problems._matrix_game import MatrixGameData
from ...problems.differences._structure import as_affine, with_sparse_jacobian
from ...problems.interfaces._problem_data import VIData
from ..newton._lemke import pivoting_is_quickest

_TINY = 12  # variables, up to which a Jacobian by differences costs little more than a value
SMALL = 300  # up to which any factorisation is cheap
LARGE = 2000  # and up to which a dense one is bearable
_EXPENSIVE_FLOPS = 5e9  # in one sparse factorisation, of which a solve takes tens


class Properties:
    """The structure and the size of the problem of one fit."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        data = driver.data
        geometry = driver.data.geometry
        vi = data.as_vi()
        smooth = geometry.smooth()
        self._given: Any = vi
        self._geometry = geometry
        self._M = vi.operator.affine[0] if vi and vi.operator.affine else None
        self.dim = data.dim
        self.smooth = vi is not None and smooth is not None
        self.rows = smooth.rows.b.size if smooth else 0
        self.size = self.dim + self.rows
        self.curved = bool(smooth and smooth.curved)
        self.has_jacobian = vi is not None and vi.operator.has_jacobian
        self.has_quick_operator = data.has_operator and geometry.quick and not data.inexact and (vi or not data.is_vi)
        self.is_nonlinear_model = vi is not None and vi.has_scaling and self._M is None
        self.interior_first = self.rows or (smooth and smooth.cones and self.dim <= SMALL)

    def _learn(self, probe: Callable[..., Any], vi: VIData) -> Any:
        """Return what values of F near the best point show, or ``None`` if they cannot be had in time."""
        driver = self._driver
        with suppress(OutOfTime, NonFiniteError), time_limit(driver.time_left()):
            return probe(vi, driver.guess()[0], driver.work)
        return None

    @property
    def is_warm(self) -> bool:
        return self._driver.is_warm

    @property
    def may_start_near(self) -> bool:
        is_given = self.is_warm or (self._driver.has_own_start and self.is_nonlinear_model)
        return is_given and not self.has_cheap_steps and self.has_newton_system

    @property
    def has_noisy_gradients(self) -> bool:
        return self._driver.criterion.is_coarse(self._driver.origin.x)

    @cached_property
    def vi(self) -> VIData:
        """The problem, with a sparse Jacobian if its values show one."""
        return self._given if self.has_jacobian else self._learn(with_sparse_jacobian, self._given) or self._given

    @property
    def _is_large(self) -> bool:
        dense_matrix = isinstance(self._M, np.ndarray)
        has_matrix_and_rows = self._M is not None and self.rows
        if has_matrix_and_rows and self.is_linear_program:  # first-order methods only circle its solution
            return False
        large = self.dim > (LARGE if dense_matrix or has_matrix_and_rows else SMALL)
        return self.smooth and large and self._geometry.quick and not isinstance(self._given, MatrixGameData)

    @property
    def sweeps_pay(self) -> bool:
        """Whether Gauss-Seidel sweeps can precondition a large matrix."""
        sparse = self._is_large and sp.issparse(self._M) and self.dim > ALWAYS_CHEAP
        return sparse and self._geometry.separable and self._given.M.diagonal().min() > 0

    @property
    def has_cheap_steps(self) -> bool:
        """Whether a value of F and a projection cost far less than a Newton step."""
        return self.smooth and (self._is_large or self.curved)

    @property
    def krylov_pays(self) -> bool:
        """On a box, a Jacobian allows sweeps. With balls or cones, each factorisation is slow to set up."""
        swept = self._geometry.separable and self._M is None and self.vi.operator.has_jacobian
        return swept or (self.curved and self._geometry.quick)

    @cached_property
    def factors_are_expensive(self) -> bool:
        return self.dim > ALWAYS_CHEAP and self._geometry.quick and self._learn(_is_expensive, self.vi)

    @property
    def newton_is_expensive(self) -> bool:
        """Whether a Newton step takes a large factorisation, or hundreds of values of F."""
        return self.dim > (LARGE if self.has_jacobian else SMALL)

    @property
    def has_newton_system(self) -> bool:
        """Whether Newton's systems can be formed."""
        return self.smooth and (self.dim <= LARGE or self.vi.operator.has_jacobian)

    @property
    def has_no_newton_system(self) -> bool:
        return not self.has_newton_system

    @property
    def has_formulas_to_factorise(self) -> bool:
        """Whether it is a nonlinear model whose Newton systems can be afforded."""
        return self.is_nonlinear_model and not self.factors_are_expensive

    @property
    def has_varying_jacobian(self) -> bool:
        """Whether Newton's systems change from point to point."""
        return self.has_newton_system and (self._M is None or self.curved)

    @cached_property
    def matrix(self) -> VIData | None:
        """The problem as Mx + q on a polyhedron, if it is given so or its values show that."""
        if not self.has_newton_system or self.curved or self.is_nonlinear_model:
            return None
        if self._M is not None:
            return self._given
        # On a tiny function, Newton's method ends before a test for a matrix would have paid.
        return self._learn(as_affine, self.vi) if self.dim > _TINY else None

    @property
    def pivots_quickly(self) -> bool:
        return self.matrix is not None and pivoting_is_quickest(self.matrix)

    @property
    def is_linear_program(self) -> bool:
        """Whether the KKT matrix has an empty diagonal, as that of a linear program has."""
        affine = self.matrix.operator.affine if self.matrix and self.matrix.has_scaling else None
        return affine is not None and not affine[0].diagonal().any()

    @cached_property
    def has_sparse_conditions(self) -> bool:
        """Whether the KKT matrix is large and sparse, so that dense factorisations do not pay."""
        return bool(self.matrix and self.matrix.has_scaling and KKT(self.matrix.operator, self._driver.work).is_sparse)

    @property
    def suits_sparse_solvers(self) -> bool:
        return self.has_sparse_conditions or bool(self.size <= SMALL and self.matrix and self.matrix.has_scaling)

    @property
    def mostly_dense(self) -> bool:
        """Whether the matrix is small or dense, and outweighs the rows."""
        if self.matrix is None or self.has_sparse_conditions or isinstance(self.matrix, MatrixGameData):
            return False
        is_dense = self.dim <= SMALL or not sp.issparse(self.matrix.operator.affine[0])  # type: ignore[index]
        return is_dense and self.rows <= self.dim + SMALL and not self.is_linear_program


def _is_expensive(vi: VIData, x: Any, work: Any) -> bool:
    """Tell whether factorising the Newton systems would be slow, or impossible."""
    operator = vi.operator
    smooth = vi.geometry.smooth()
    if not operator.has_jacobian or smooth is None:
        return vi.dim > LARGE
    J = operator.jacobian(x, operator.value(x, work), work)
    if not sp.issparse(J):
        return False
    A = sp.csr_array(smooth.rows.A)
    try:
        SparseLU(sp.block_array([[J, None], [A, sp.eye_array(A.shape[0])]], format="csr"), most_flops=_EXPENSIVE_FLOPS)
    except TooCostly:
        return True
    return False
