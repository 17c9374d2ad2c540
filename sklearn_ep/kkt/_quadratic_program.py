"""Affine KKT conditions as one quadratic program, where they are one in disguise."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._inputs import Array, Matrix
from ..linalg._basics import largest_entry
from ..linalg._convex_solvers import Program
from ..linalg._scaling import NOISE
from ._system import KKT

_ASYMMETRY = 1e-8  # of the scaled matrix, whose entries are of order one; polishing removes the effect of so little


class QuadraticProgram(NamedTuple):
    """A program, and the map from its v and the multipliers of its rows to z − ``origin``."""

    program: Program
    origin: Array
    recovery: Matrix

    def point(self, v: Array, multipliers: Array) -> Array:
        """Return the z of the KKT conditions."""
        return self.origin + self.recovery @ np.concatenate([v, multipliers])


def _row_weights(J: Matrix, n: int) -> Array | None:
    """Return the only w that could make diag(w)·J symmetric, by wⱼ/wᵢ = Jᵢⱼ/Jⱼᵢ along a spanning forest.

    In each tree, the weights have a geometric mean of one, and most of the first n are positive.
    """
    size = J.shape[0]
    marks = sp.csr_array(abs(J) > _ASYMMETRY)
    links = sp.csr_array((marks + marks.T) * (J != 0) * (J.T != 0))
    count, trees = connected_components(links, connection="strong")
    roots = np.unique(trees, return_index=True)[1]
    # One more node, above all the roots, lets one search find the whole forest.
    columns = np.append(links.indices, roots).astype(np.int32)
    starts = np.append(links.indptr, columns.size).astype(np.int32)
    parents = breadth_first_order(sp.csr_array((np.ones(columns.size), columns, starts), (size + 1,) * 2), size)[1][:-1]
    parents[roots] = roots
    weights = np.ones(size)
    if (inner := np.flatnonzero(parents != np.arange(size))).size:
        weights[inner] = J[parents[inner], inner] / J[inner, parents[inner]]
    while not np.array_equal(parents, above := parents[parents]):  # each round doubles the path that is multiplied out
        weights = weights * weights[parents]
        parents = above
    votes = np.bincount(trees, np.sign(weights) * np.where(np.arange(size) < n, 1, -size), count)
    means = np.bincount(trees, np.log(np.abs(weights)), count) / np.bincount(trees)
    weights *= (np.where(votes < 0, -1, 1) / np.exp(means))[trees]
    return weights if np.isfinite(weights).all() else None


def as_quadratic_program(system: KKT) -> QuadraticProgram | None:
    """Return the program, if positive factors on the rows turn the matrix into [[P, Bᵀ], [−B, R]], P and R symmetric.

    The conditions are then those of the saddle point of ½xᵀPx + qᵀx + yᵀ(Bx − b) − ½yᵀRy. That is the minimum of
    ½xᵀPx + qᵀx + ½uᵀRu under Bx − Ru ≤ b, with y as the multipliers. A y with two bounds lets its row be exceeded
    at a cost. Only the diagonals are tested for convexity, since the answer is checked in any case.
    """
    J = sp.csr_array(system.matrix, copy=True)
    J.data[np.abs(J.data) < NOISE] = 0.0
    J.eliminate_zeros()
    if J.diagonal().min() < 0 or (weights := _row_weights(J, system.n)) is None:
        return None
    is_reversed = (weights < 0) & (system.lower == -np.inf) & (system.upper < np.inf)
    origin = np.where(is_reversed, system.upper, np.where((weights < 0) & (system.lower > -np.inf), system.lower, 0.0))
    scale = np.where(is_reversed, -1.0, 1.0) / np.sqrt(np.abs(weights))
    J.data *= np.repeat(weights * scale, np.diff(J.indptr)) * scale[J.indices]
    if largest_entry(J - J.T) > _ASYMMETRY * max(1.0, largest_entry(J)):
        return None
    constants = weights * scale * system.value(origin)
    lower, upper = np.sort((np.array([system.lower, system.upper]) - origin) / scale, axis=0)
    primal = np.flatnonzero(weights > 0)
    dual = np.flatnonzero(weights < 0)
    rows = J[dual]
    P = J[primal][:, primal]
    A = rows[:, primal]
    softened = dual[J.diagonal()[dual] != 0]
    capped = np.flatnonzero(upper[dual] < np.inf)
    if softened.size or capped.size:
        excess = sp.csr_array((-np.ones(capped.size), (capped, np.arange(capped.size))), (dual.size, capped.size))
        P = sp.block_diag([P, -J[softened][:, softened], sp.csr_array((capped.size,) * 2)], format="csr")
        A = sp.hstack([A, rows[:, softened], excess], format="csr")
    q = np.concatenate([constants[primal], np.zeros(softened.size), upper[dual[capped]]])
    low = np.concatenate([lower[primal], np.full(softened.size, -np.inf), np.zeros(capped.size)])
    high = np.concatenate([upper[primal], np.full(softened.size + capped.size, np.inf)])
    places = np.concatenate([primal, dual])
    sources = np.concatenate([np.arange(primal.size), q.size + np.arange(dual.size)])
    recovery = sp.csr_array((scale[places], (places, sources)), (system.size, q.size + dual.size))
    return QuadraticProgram(Program(P, q, A, -constants[dual], lower[dual] == -np.inf, low, high), origin, recovery)
