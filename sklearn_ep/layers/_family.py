"""A batch of problems that depend on parameters θ, and the order in which their rows are solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._inputs import Array
from ..inference._solving import FAILURES
from ..inference.derivative._active_set import polished
from ..inference.derivative._conditions import EXACT, Conditions
from ..kkt._system import SINGLE_SUM_ULPS
from ..linalg._basics import EPS, SINGLE
from ._conditions import BatchConditions


class BatchFamily(ABC):
    """``theta`` has a row for each problem of the batch. All other arrays have one for each of the chosen ``rows``."""

    size: int  # of z, the unknowns and then the multipliers
    is_inequality: Array  # which equations are the slacks of inequalities

    @abstractmethod
    def conditions(self, theta: Array, rows: Array) -> BatchConditions:
        """Return the conditions of some rows."""

    @abstractmethod
    def pull_back(self, theta: Array, rows: Array, z: Array, u: Array, on_lower: Array, on_upper: Array) -> Array:
        """Return the gradient in θ of −uᵀG(z) + on_lowerᵀ·lower + on_upperᵀ·upper."""

    @abstractmethod
    def solve(self, theta: Array, rows: Array, start: Array | None = None) -> tuple[Array, Array]:
        """Solve some rows at once, perhaps from solutions at a nearby θ. Return z, and which rows are solved."""

    @abstractmethod
    def solve_row(self, theta: Array, row: int) -> Array:
        """Solve one row by the usual route, or raise ``ValueError`` with the reason."""

    @abstractmethod
    def redundancies(self, theta: Array, rows: Array) -> Array:
        """Return a stack of matrices, once or for each row, whose rows weight the equations so that z cancels."""

    def allows(self, theta: Array) -> Array | bool:
        """Tell which entries are within the bounds that are declared for them."""
        return True


def null_rows(A: Array) -> Array:
    """Return for a stack of matrices the weights with which their rows cancel, padded with zeros to one number."""
    lengths = np.linalg.norm(A, axis=2)
    lengths[lengths == 0] = 1.0
    axes, values, _ = np.linalg.svd(A / lengths[..., None], full_matrices=A.shape[1] > A.shape[2])
    ranks = (values > EXACT * values[:, :1]).sum(axis=1)
    null = axes * (np.arange(A.shape[1]) >= ranks[:, None, None]) * (np.abs(axes) > EXACT)
    return (null / lengths[..., None]).mT[:, ranks.min(initial=A.shape[1]) :]


def reconciled(family: BatchFamily, theta: Array, rows: Array, most: float) -> Array:
    """Change θ least so that redundant equalities agree, in the rows where no entry changes by the share ``most``.

    Two softmax vectors, for instance, add up to one only to the precision of their type.
    """
    weights = family.redundancies(theta, rows)
    if not weights.size:
        return theta
    z = np.zeros((rows.size, family.size))
    weights = np.broadcast_to(weights, (rows.size, *weights.shape[1:]))
    G = np.where(weights.any(axis=1), family.conditions(theta, rows).values(z, rows), 0.0)
    slopes = np.stack([family.pull_back(theta, rows, z, each, z, z) for each in weights.swapaxes(0, 1)], axis=1)
    sizes = np.nan_to_num(np.abs(theta[rows]), posinf=0.0)
    normal = np.nan_to_num((slopes * sizes[:, None]) @ slopes.mT, posinf=0.0, neginf=0.0)
    shares = (slopes.mT @ np.linalg.pinv(normal, hermitian=True) @ (weights @ G[..., None]))[..., 0]
    theta = theta.copy()
    theta[rows] += np.where(np.abs(shares).max(axis=1, keepdims=True) <= most, shares * sizes, 0.0)
    return theta


def relaxing_signs(family: BatchFamily, theta: Array, rows: Array, z: Array, weights: Array) -> Array:
    """Return the sign with which each parameter widens the bounds and the inequalities that have weights, or 0."""
    return np.sign(family.pull_back(theta, rows, z, -weights * family.is_inequality, -weights, weights))


def solve_any(
    family: BatchFamily,
    candidates: list[Array],
    rows: Array,
    start: Array | None = None,
    on_failure: Callable[[int, str], None] | None = None,
) -> tuple[Array, Array, Array]:
    """Solve each row at the first of some θ that will do. Return z, that θ, and which rows are solved.

    All rows are tried at once, and only those that are left take the usual route.
    """
    theta = candidates[0].copy()
    z = np.zeros((rows.size, family.size))
    solved = np.zeros(rows.size, bool)
    differs = [np.ones(rows.size, bool), *((each != theta)[rows].any(axis=1) for each in candidates[1:])]
    for candidate, is_new in zip(candidates, differs):
        if (left := np.flatnonzero(~solved & is_new)).size:
            z[left], solved[left] = family.solve(candidate, rows[left], None if start is None else start[left])
            theta[rows[left]] = candidate[rows[left]]
    for place in np.flatnonzero(~solved):
        row = int(rows[place])
        z[place] = 0.0
        reasons = []
        for candidate in (each for each, is_new in zip(candidates, differs) if is_new[place]):
            try:
                z[place] = family.solve_row(candidate, row)
            except FAILURES as error:
                reasons.append(str(error))
                continue
            theta[row] = candidate[row]
            solved[place] = True
            break
        if on_failure and not solved[place]:
            on_failure(row, reasons[0])
    return z, theta, solved


def solve_given(
    family: BatchFamily, theta: Array, rows: Array, precision: float, on_failure: Callable[[int, str], None]
) -> tuple[Array, Array, Array]:
    """Do as :func:`solve_any` does, for data that are held only to their precision."""
    error = max(SINGLE_SUM_ULPS * SINGLE, precision)  # a network computes in single precision, and may then round
    candidates = [reconciled(family, theta, rows, error)]
    if precision > EPS and rows.size:
        ones = np.ones((rows.size, family.size))
        relaxed = candidates[0].copy()
        signs = relaxing_signs(family, relaxed, rows, ones, ones)
        relaxed[rows] *= 1 + error * np.nan_to_num(signs) * np.sign(relaxed[rows])
        candidates.append(relaxed)
    return solve_any(family, candidates, rows, on_failure=on_failure)


def sharpened(conditions: Conditions, z: Array) -> Array:
    """Return one solution at the level of rounding, with whatever is on a bound exactly there."""
    active_set = polished(conditions, z)
    is_on_bound = (active_set.strong | active_set.weak) & active_set.settled
    return np.where(is_on_bound, active_set.bound(conditions), active_set.z)
