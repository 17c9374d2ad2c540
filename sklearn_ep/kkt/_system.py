"""A variational inequality on rows, balls and cones, as a complementarity problem on a box and cones."""

from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import NonFiniteError
from .._inputs import Array, Matrix
from ..linalg._basics import (
    EPS,
    absolute_times,
    add_diagonal,
    column_peaks,
    dense,
    fixed_direction,
    norm,
    times,
)
from ..linalg._scaling import power_of_two
from ..problems.interfaces._operator import Operator
from ..problems.interfaces._scaling import Scaling, kkt_size
from ..sets._geometry import Smooth
from ._cones import Cones

ROUNDING = 32 * EPS  # of the sum of their sizes: the error of a computed sum of terms
SINGLE_SUM_ULPS = 8  # the same in single precision, where 32 units in the last place would cost an answer too much
PROBE = 0.1  # the part of a length over which F is compared with its tangent
_LENGTH_ROUNDS = 16  # of shortening by that factor, which exhaust the digits of x
_DENSE_SIZE = 200  # unknowns, up to which LAPACK is quicker than SuperLU
_SPARSE_FILL = 0.15  # the share of non-zeros above which it is so at any size
_TINY = 1e-150  # a smaller number would overflow a quotient or underflow when squared


class KKT:
    """Find z = (x, ν) in a box at which G(z) = (F(x) + Aᵀν, b − Ax) points into it.

    z and G are in the user's units, or in those of :meth:`scaled`. The Jacobian is [[F′, Aᵀ], [−A, 0]].
    A ball adds the constraint (radius² − ‖x − center‖²)/(2·radius) ≥ 0, as a row that moves with x. The
    variables of a cone have no bounds: they lie in the cone, and their part of G in its dual.
    """

    is_equilibrated = False  # its units come from the problem's formulas, so that z and G are of order one

    def __init__(self, operator: Operator, work: Array, smooth: Smooth | None = None) -> None:
        smooth = smooth or operator.geometry.smooth()
        assert smooth is not None
        self.operator = operator
        self.work = work
        self.rows = smooth.rows
        self.balls = smooth.balls
        self.n = smooth.rows.lower.size
        self.size = kkt_size(smooth)
        self.lower, self.upper = self.rows.kkt_bounds
        if smooth.curved:
            self.lower = np.append(self.lower, np.zeros(self.balls.scalars.size))
            self.upper = np.append(self.upper, np.full(self.balls.scalars.size, np.inf))
            self.lower[smooth.cones.variables] = -np.inf
        self.scaling = Scaling(*[np.ones(self.size)] * 2)
        self.cones = Cones(smooth.cones, self.size) if smooth.cones else None
        self.affine = operator.affine is not None and not self.balls
        self._last: dict[str, tuple[bytes, Any]] = {}  # of F and of F′, shared with the scaled copies

    @cached_property
    def is_multiplier(self) -> Array:
        marks = np.arange(self.size) >= self.n
        if self.operator.multipliers is not None:
            marks[self.operator.multipliers] = True
        return marks

    @property
    def rounding(self) -> float:
        """The error of G, as a share of its terms."""
        return max(ROUNDING, SINGLE_SUM_ULPS * self.operator.precision)

    def scaled(self, scaling: Scaling, work: Array | None = None) -> "KKT":
        """Return the same conditions with z and G measured in other units, and perhaps counted into other work."""
        other = copy(self)
        vars(other).pop("matrix", None)
        other.scaling = scaling
        other.work = self.work if work is None else work
        other.lower = self.lower * self.scaling.variables / scaling.variables
        other.upper = self.upper * self.scaling.variables / scaling.variables
        return other

    def scaled_at(self, z: Array) -> tuple["KKT", Array]:
        """Return the system, and z, in the units that the terms have at z.

        A variable's unit is then the move that changes some equation by as much as its terms.
        """
        J = self.jacobian(z)
        terms = abs(J) @ np.abs(z) + np.abs(self.value(z))
        terms = np.where(terms > _TINY, terms, 1.0)
        influence = column_peaks(J, 1 / terms)
        moves = power_of_two(1 / np.where(influence > _TINY, influence, 1.0))
        return self.scaled(
            Scaling(self.scaling.variables * moves, self.scaling.equations * power_of_two(terms))
        ), z / moves

    def lift(self, x: Array, multipliers: Array | None = None) -> Array:
        """Return z, given x and perhaps the multipliers of the rows, in the user's units."""
        z = np.zeros(self.size)
        z[: self.n] = x
        if multipliers is not None:
            z[self.n : self.n + multipliers.size] = multipliers
        return z / self.scaling.variables

    def clip(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def operator_value(self, x: Array) -> Array:
        """Return F(x). The last value is remembered."""
        if self.affine:
            return self.operator.value(x, self.work)
        key = x.tobytes()
        if self._last.get("value", (None,))[0] != key:
            self._last["value"] = key, self.operator.value(x, self.work)
        return self._last["value"][1]

    def derivative(self, x: Array) -> Matrix:
        """Return F′(x). The last one is remembered."""
        if self.operator.affine is not None:
            return self.operator.affine[0]
        key = x.tobytes()
        if self._last.get("jacobian", (None,))[0] != key:
            self._last.pop("jacobian", None)  # a large model has no memory for two
            self._last["jacobian"] = key, self.operator.jacobian(x, self.operator_value(x), self.work)
        return self._last["jacobian"][1]

    def _inside(self, z: Array) -> Array:
        return z[: self.n] if self.affine else self.operator.geometry.clip(z[: self.n])

    def _constraints(self, z: Array) -> tuple[Matrix, Array, Array | None]:
        """Return the constraints' gradients A, their slacks, and the curvature that their multipliers add."""
        A = self.rows.A
        x = z[: self.n]
        slacks = self.rows.b - times(A, x)
        if not self.balls:
            return A, slacks, None
        variables, starts, radii, centers = self.balls
        spread = self.balls.spread
        offsets = x[variables] - centers
        slacks = np.concatenate([slacks, (radii**2 - self.balls.sums(offsets**2)) / (2 * radii)])
        curvature = np.zeros(self.n)
        curvature[variables] = spread(z[-radii.size :] / radii)
        if self.size <= _DENSE_SIZE:
            normals = np.zeros((radii.size, self.n))
            normals[spread(np.arange(radii.size)), variables] = offsets / spread(radii)
            return np.vstack([dense(A), normals]), slacks, curvature
        normals = sp.csr_array((offsets / spread(radii), variables, starts), (radii.size, self.n))
        return sp.vstack([sp.csr_array(A), normals], format="csr"), slacks, curvature

    def value(self, z: Array) -> Array:
        """Return G(z)."""
        z = self.scaling.variables * z
        G = self.operator_value(self._inside(z))
        if self.size > self.n:
            A, slacks, _ = self._constraints(z)
            G = np.concatenate([G + times(A.T if self.balls else self.rows.transposed, z[self.n :]), slacks])
        return G / self.scaling.equations

    def jacobian(self, z: Array) -> Matrix:
        """Return G′(z), dense or sparse as suits its size and fill."""
        if self.affine:
            return self.matrix
        z = self.scaling.variables * z
        J = self.derivative(self._inside(z))
        A, _, curvature = self._constraints(z)
        return self._assemble(J if curvature is None else add_diagonal(J, curvature), A)

    @cached_property
    def matrix(self) -> Matrix:
        """The constant Jacobian of an affine problem."""
        return self._assemble(self.derivative(np.empty(0)), self.rows.A)

    @property
    def is_sparse(self) -> bool:
        """Whether that matrix is stored sparsely."""
        return self._is_sparse(self.derivative(np.empty(0)), self.rows.A)

    def _is_sparse(self, J: Matrix, A: Matrix) -> bool:
        room = _SPARSE_FILL * self.size**2 - 2 * _entries(A)
        # The first rows of a full matrix settle it.
        return self.size > _DENSE_SIZE and (sp.issparse(J) or _entries(J[: self.n // 4]) < room) and _entries(J) < room

    def _assemble(self, J: Matrix, A: Matrix) -> Matrix:
        n = self.n
        variables, equations = self.scaling
        if self._is_sparse(J, A):
            whole = sp.csr_array(J)
            if self.size > n:  # blocks of one format are stacked without a conversion
                A = sp.csr_array(A)
                corner = sp.csr_array((self.size - n,) * 2)
                whole = sp.block_array([[whole, A.T.tocsr()], [-A, corner]], format="csr")
            entries = whole.data * variables[whole.indices] / np.repeat(equations, np.diff(whole.indptr))
            return sp.csr_array((entries, whole.indices, whole.indptr), whole.shape)
        if self.size == n and (variables == 1).all() and (equations == 1).all():
            return dense(J)
        matrix = np.empty((self.size, self.size))
        np.multiply(dense(J), variables[:n], out=matrix[:n, :n])
        if self.size > n:
            matrix[:n, n:] = dense(A).T * variables[n:]
            matrix[n:, :n] = dense(A) * -variables[:n]
            matrix[n:, n:] = 0.0
        matrix *= 1 / equations[:, None]
        return matrix

    def natural(self, z: Array, G: Array) -> Array:
        """Return the natural residual z − P(z − G), which is zero just at the solutions."""
        residual = np.minimum(np.maximum(G, z - self.upper), z - self.lower)
        if self.cones:
            residual[self.cones.variables] = self.cones.natural(z, G)[0]
        return residual

    def at_rounding(self, z: Array, G: Array) -> bool:
        """Tell whether the residual is down to the noise in G, so that there is nothing left to gain."""
        return norm(self.natural(z, G)) <= 100 * max(EPS, self.operator.precision) * norm(z)

    # The rest is for a polyhedron.

    def violation(self, z: Array, G: Array) -> Array:
        """Return |Gᵢ|, or 0 where zᵢ is on the bound that Gᵢ pushes it against."""
        return np.where(np.where(G > 0, z <= self.lower, z >= self.upper), 0.0, np.abs(G))

    def terms(self, z: Array, *sizes: Array) -> Array:
        """Return |G′(z)|·s for each vector s of sizes, as the rows of an array."""
        n = self.n
        variables, equations = self.scaling
        columns = (np.array(sizes) * variables).T
        found = absolute_times(self.derivative(self._inside(variables * z)), columns[:n])
        if self.size > n:
            A = self.rows.magnitudes
            found = np.vstack([found + A.T @ columns[n:], A @ columns[:n]])
        return found.T / equations

    def lengths(self, z: Array, sizes: Array) -> Array:
        """Return for each unknown the length over which G′ changes, up to its size.

        A length is shortened while a step of ``PROBE`` times it accounts for a large gap between F and its tangent.
        """
        lengths = sizes.copy()
        if self.affine:
            return lengths
        scale = self.scaling.variables[: self.n]
        x = self._inside(self.scaling.variables * z)
        box = self.operator.geometry
        value = self.operator_value(x)
        J = self.derivative(x)
        noise = self.rounding * (np.abs(value) + absolute_times(J, np.abs(x)))
        own = lengths[: self.n]
        for _ in range(_LENGTH_ROUNDS):
            step = PROBE * np.minimum(scale * own, box.upper - box.lower) * fixed_direction(self.n, 0)
            has_room = np.where(step > 0, box.upper - x, x - box.lower) > 2 * np.abs(step)
            moved = box.clip(np.where(has_room, x + step, x - step))
            step = moved - x
            is_long = step != 0
            with suppress(NonFiniteError):
                gap = np.abs(self.operator.value(moved, self.work) - value - times(J, step)) - noise
                change = np.maximum(absolute_times(J, np.abs(step)), _TINY)
                gap = np.where(np.isfinite(gap), np.maximum(gap, 0.0), 1 / _TINY)
                is_long = column_peaks(J, gap / change / change) * np.abs(step) > 1 / 2
            if not is_long.any():
                return lengths
            own[is_long] *= PROBE
        own[is_long] = 0.0
        return lengths

    def backward_errors(
        self, z: Array, G: Array, noise: Any = 0.0, tol: float = np.inf, lengths: Array | None = None
    ) -> Array:
        """Return each equation's violation beyond its rounding error, as a share of its terms.

        This is Oettli and Prager's componentwise measure, with the normwise allowance of Arioli, Demmel and Duff::

            ηᵢ = max(0, violationᵢ − Σⱼ |∂Gᵢ/∂zⱼ|·(ROUNDING·|zⱼ| + noiseⱼ)) / Σⱼ |∂Gᵢ/∂zⱼ|·sⱼ

        sⱼ is the distance of zⱼ from the point of its bounds nearest zero, but at most its length. Lengths take values
        of F and can only raise η, so unless given they are left out once η exceeds ``tol``. They limit the noise too.
        """
        sizes = np.abs(z - self.clip(np.zeros(self.size)))
        violation = self._unresolved(z, G, noise)

        def errors(lengths: Array | float) -> Array:
            terms, rounding = self.terms(z, np.minimum(sizes, lengths), ROUNDING * abs(z) + np.minimum(noise, lengths))
            excess = np.maximum(violation - rounding, 0.0)
            return np.nan_to_num(excess / np.maximum(terms, excess + np.finfo(float).tiny), nan=np.inf)

        if lengths is not None:
            return errors(lengths)
        found = errors(np.inf)
        return found if self.affine or found.max() > tol else errors(self.lengths(z, np.maximum(sizes, noise)))

    def _unresolved(self, z: Array, G: Array, noise: Array) -> Array:
        """Return the violations, where an unknown within its noise of the bound that G pushes it to counts as on it.

        Its root is then nearer still, like that of log x + 1000, unless G grows towards the bound as at a pole. The
        other equations answer for the move that remains.
        """
        violation = self.violation(z, G)
        distance = np.where(G > 0, z - self.lower, self.upper - z)
        is_near = (violation > 0) & (distance <= noise)
        if not is_near.any():
            return violation
        variables, equations = self.scaling
        diagonal = np.zeros(self.size)
        diagonal[: self.n] = self.derivative(self._inside(variables * z)).diagonal()
        is_near &= diagonal >= 0
        move = np.where(is_near, distance, 0.0)
        return np.where(is_near, 0.0, violation + self.terms(z, move)[0])


def _entries(matrix: Matrix) -> int:
    return matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix))
