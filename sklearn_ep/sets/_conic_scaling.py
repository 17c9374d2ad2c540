"""Units for the rows and variables of a conic program, in which its solution is of order one.

Clarabel's tolerances are partly absolute, and its own scaling neither looks at the right-hand side nor goes past 1e4.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._inputs import Array

Scaled = tuple[Any, Array, Any, Array]


def _largest(index: Array, values: Array, count: int) -> Array:
    """Return the largest of the non-negative values at each index."""
    result = np.zeros(count)
    np.maximum.at(result, index, values)
    return result


class Constraints:
    """The constraints b − Az ∈ K of a program, where ``columns`` are the user's variables and the rest are cvxpy's.

    cvxpy writes ‖w‖² ≤ κt as the cone ‖(t − κ, 2w)‖ ≤ t + κ, whose first two rows cancel unless t is near κ.
    Those are kept here as their sum and difference, which may be scaled apart. The three rows of an exponential
    cone v·exp(u/v) ≤ w are scaled apart too, since dividing w by k is the same as taking v·log(k) from u.
    """

    def __init__(self, A: Any, b: Array, cones: Any, columns: Array) -> None:
        A = sp.csr_array(A)
        self.columns = columns
        linear = cones.zero + cones.nonneg
        sizes = np.array(cones.soc, dtype=int)
        heads = linear + np.cumsum(sizes) - sizes
        semidefinite = [side * (side + 1) // 2 for side in cones.psd]
        # The rows of a group share one unit. Power cones come last, and make up one group.
        counts = np.r_[np.ones(linear), sizes, semidefinite, np.ones(3 * cones.exp)].astype(int)
        self.exponents = counts.sum() - 3 * np.arange(1, cones.exp + 1)
        self.group = np.repeat(np.arange(counts.size + 1), np.r_[counts, b.size - counts.sum()])
        self.flat = linear == b.size
        self.products, self.factors, self.mix = self._squares(A, b, heads[sizes > 2])
        self.A, self.b = sp.coo_array(self.mix @ A), self.mix @ b
        self.A.eliminate_zeros()
        self.needed = np.abs(self.b)  # how large the terms of a row must be, where slack asks for nothing
        self.needed[cones.zero : linear] = np.maximum(-b[cones.zero : linear], 0.0)
        self.needed[np.r_[heads, self.products, self.factors]] = 0.0
        self.in_group = np.ones(b.size, bool)
        self.in_group[np.r_[self.products, self.factors]] = False

    @staticmethod
    def _squares(A: Any, b: Array, heads: Array) -> tuple[Array, Array, Any]:
        """Return the rows that hold t and κ in each such cone, and the orthogonal matrix that forms them."""
        signs = np.zeros(heads.size)
        if heads.size:
            first, second = A[heads], A[heads + 1]
            for sign in 1, -1:
                constant = (abs(first + sign * second).sum(axis=1) == 0) & (abs(first).sum(axis=1) > 0)
                signs[constant & (b[heads] + sign * b[heads + 1] > 0)] = sign
        t = heads[signs != 0]
        signs = signs[signs != 0] * np.sqrt(0.5)
        diagonal = np.ones(b.size)
        each = np.arange(b.size)
        diagonal[t], diagonal[t + 1] = np.sqrt(0.5), signs
        entries = np.r_[diagonal, -signs, np.abs(signs)], (np.r_[each, t, t + 1], np.r_[each, t + 1, t])
        return t, t + 1, sp.csr_array(entries, shape=(b.size, b.size))

    def _row_units(self, terms: Array) -> Array:
        """Spread the sizes of the rows' terms over their groups."""
        scaling = _largest(self.group, terms * self.in_group, self.group.size + 1)[self.group]
        scaling[self.products] **= 2
        scaling[self.products] /= self.b[self.factors]
        scaling[self.factors] = self.b[self.factors]
        u = self.exponents
        v = self.exponents + 1
        w = self.exponents + 2
        scaling[v] = np.where(scaling[v] > 0, scaling[v], scaling[w])
        scaling[w] = np.where(scaling[w] > 0, scaling[w], scaling[v])
        scaling[u] = scaling[v]
        return scaling

    def scaling(self, size: float) -> tuple[Array, Array]:
        """Return the units of the rows and of the variables, if the user's variables have this size."""
        row = self.A.row
        column = self.A.col
        entries = np.abs(self.A.data)
        variables = np.zeros(self.A.shape[1])
        variables[self.columns] = size
        while True:  # each of cvxpy's variables takes its unit from the rows that tie it to known ones
            known = _largest(row, entries * variables[column], self.b.size)
            reached = self._row_units(known) > 0
            for offset in range(3):
                reached[self.exponents + offset] |= known[self.exponents] > 0
            rows = self._row_units(np.maximum(known, self.needed)) * reached
            found = _largest(column, rows[row] / entries, variables.size) * (variables == 0)
            if not found.any():
                break
            variables += found
        variables[variables == 0] = size
        terms = _largest(row, entries * variables[column], self.b.size)
        rows = self._row_units(np.maximum(terms, np.abs(self.b)))
        rows[rows == 0] = 1.0
        return rows, variables

    def size_range(self) -> tuple[float, float]:
        """Return the least size that any row gives the user's variables, and the largest that a row asks for."""
        _, variables = self.scaling(1.0)
        terms = _largest(self.A.row, np.abs(self.A.data) * variables[self.A.col], self.b.size)
        counted = (terms > 0) & self.in_group
        given, needed = (np.abs(b[counted]) / terms[counted] for b in (self.b, self.needed))
        return given[given > 0].min(initial=np.inf), needed.max(initial=0.0)

    def scaled(self, size: float) -> Scaled:
        """Return the scaled A and b, the matrix that was applied to their rows, and the variables' units."""
        rows, variables = self.scaling(size)
        u = self.exponents
        each = np.arange(rows.size)
        entries = np.r_[1 / rows, np.log(rows[u + 1] / rows[u + 2]) / rows[u]], (np.r_[each, u], np.r_[each, u + 1])
        back = self.mix.T @ sp.csr_array(entries, shape=self.mix.shape)
        return sp.csc_array(back @ self.A @ sp.diags_array(variables)), back @ self.b, back @ self.mix, variables
