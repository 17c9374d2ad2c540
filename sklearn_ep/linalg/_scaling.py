"""Scaling by least squares in the logarithms (Curtis and Reid), reweighted so that outliers do not count."""

from enum import IntEnum

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .._inputs import Array, Matrix
from .._jit import kernel
from ._basics import dense
from ._budget import check_time

NOISE = 1e-12  # a number this small beside its neighbours is taken for the rounding error of a zero
LOST = 1e-14  # and so is one this small beside the others in its sum, whatever the units
_SLACK = 1e6  # a limit this far above the other constants is taken never to bind
_FIRST_WEIGHT = 1e-2  # of a constant in the first fit, which so leaves the ratios of the sizes to the matrix
_FITS = 6  # the most after that one. The first is unweighted, and each other leaves an outlier less influence
_USUAL_SPREAD = np.log(10.0)  # terms within this of their sum's size count fully
_HEADROOM = np.log(100.0)  # by which a forcing constant may exceed its sum's size
_SETTLED = np.log(4.0)  # a fit that changes no size by more is the last
_RIDGE = 1e-7  # takes a size that the data leave open to be one
_DIRECT_SIZE = 250  # unknowns, up to which a dense solve is quicker than conjugate gradients
_CG_RESIDUAL = 1e-3  # in logarithms, per unknown; sizes are needed only to a factor of two
_LEAST_STRIDE = 20  # a matrix with fewer entries than this many samples is read whole
_CG_STEPS = 200
_SAMPLED_PER_ROW = 8  # entries that give a row's geometric mean to within a factor of two


class Role(IntEnum):
    """What a term says of the sizes."""

    TERM = 0  # it is of the size of its sum
    FORCING = 1  # a limit that the origin violates, so that the solution is at least so large
    DRIVING = 2  # a constant of F that moves x from the origin, unless a multiplier takes it up
    LIMIT = 3  # a constant that the origin satisfies, which may be far beyond the solution
    BOUND = 4  # the same for one variable; it counts only where nothing else gives a size


class LogTerms:
    """Ratios of a term to the size of its sum, as products of powers of unknown sizes.

    :meth:`sizes` makes them all as near one as it can. A change of units multiplies the ratios by constants that
    the sizes absorb exactly, so the scaled problem does not depend on the units.
    """

    def __init__(self, unknowns: int) -> None:
        self.unknowns = unknowns
        self._blocks: list[tuple[Array, ...]] = []

    def add(self, powers: Matrix, coefficients: Array) -> None:
        """Add the ratios |coefficients[k]|·Π sizeⱼ^powers[k, j]."""
        self._append(powers.data, powers.indices, np.diff(powers.indptr), coefficients, Role.TERM)

    def _append(self, powers: Array, columns: Array, counts: Array, coefficients: Array, roles: Array | Role) -> None:
        logs = np.log(np.abs(coefficients))
        self._blocks.append((powers, columns.astype(np.int32), counts, logs, np.full(logs.size, roles, np.int8)))

    def add_ratios(self, coefficients: Array, above: Array, below: Array) -> None:
        """Add the ratios |coefficients|·size[above]/size[below]."""
        count = coefficients.size
        columns = np.column_stack([below, above]).ravel()
        self._append(np.tile([-1.0, 1.0], count), columns, np.full(count, 2, np.int32), coefficients, Role.TERM)

    def add_constants(
        self, constants: Array, below: Array, roles: Array | Role = Role.TERM, usual: float = 0.0
    ) -> None:
        """Add the ratios |constants|/size[below], except those that are infinite, zero, or the rounding of zero.

        ``usual`` is a size that such a constant is known to reach, should all these be rounding.
        """
        sizes = np.where(np.isfinite(constants), np.abs(constants), 0.0)
        # Tiny constants beside moderate ones look just like moderate ones beside huge limits, but for the number one.
        kept = sizes > np.where(roles == Role.TERM, 0.0, NOISE * min(1.0, sizes.max(initial=usual)))
        ones = np.ones(kept.sum(), np.int32)
        self._append(-1.0 * ones, below[kept], ones, sizes[kept], np.broadcast_to(roles, kept.shape)[kept])

    def sizes(self) -> Array:
        """Return the sizes. A term far below its sum gets almost no weight, and nor does a constant far above it."""
        entries, columns, counts, logs, roles = map(np.concatenate, zip(*self._blocks))
        self._blocks.clear()
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(columns.dtype)
        powers = sp.csr_array((entries, columns, starts), (logs.size, self.unknowns))
        transposed = powers.T.tocsr()
        is_constant = counts == 1

        def fitted(weights: Array, start: Array) -> tuple[Array, Matrix]:
            arrays = transposed.data * weights[transposed.indices], transposed.indices, transposed.indptr
            weighted = sp.csr_array(arrays, transposed.shape)
            normal = weighted @ powers
            return _solve_normal_equations(normal, -(weighted @ logs), start), normal

        solution, normal = fitted(np.where(roles == Role.TERM, 1.0, _FIRST_WEIGHT), np.zeros(self.unknowns))
        parts = connected_components(normal, connection="strong")[1]
        groups = parts[columns[starts[:-1][is_constant]]]
        kept = np.ones(logs.size)
        kept[is_constant] = _inliers((powers @ solution + logs)[is_constant], roles[is_constant], groups)
        weights = kept
        for fit in range(_FITS):
            before = solution
            solution = fitted(weights, solution)[0]
            spread = kept * (powers @ solution + logs) / _USUAL_SPREAD
            if np.abs(spread).max(initial=0.0) <= 1 or (fit and np.abs(solution - before).max() <= _SETTLED):
                break
            weights = kept * np.where((spread < 0) | is_constant, (1 + spread**2) ** -2, 1 / np.maximum(spread, 1.0))
            # Of two terms that share one misfit equally, the smaller number is taken for the outlier.
            weights[spread < -2] *= np.exp(np.tanh(logs[spread < -2] / -np.log(NOISE)))
        if (roles[is_constant] != Role.TERM).all() and not (powers @ np.ones(self.unknowns))[~is_constant].any():
            # Each part can be scaled as a whole, and no solution is much smaller than its largest forcing constant.
            is_forcing = (roles == Role.FORCING)[is_constant]
            excess = np.zeros(parts.max() + 1)
            np.maximum.at(excess, groups[is_forcing], (powers @ solution + logs)[is_constant][is_forcing] - _HEADROOM)
            solution += excess[parts]
        return np.exp(solution)


def _inliers(logs: Array, roles: Array, groups: Array) -> Array:
    """Tell which constants count, given their scaled logarithms and the connected part of the problem that each is in.

    Noise and huge limits may be the majority, so no average is used. Noise is far below a part's largest forcing
    constant, or else its largest driving one. A huge limit is far above both, or else above the least limit.
    """
    count = groups.max(initial=0) + 1

    def largest(values: Array, chosen: Array) -> Array:
        found = np.full(count, -np.inf)
        np.maximum.at(found, groups[chosen], values[chosen])
        return found[groups]

    forcing = largest(logs, roles == Role.FORCING)
    driving = largest(logs, roles == Role.DRIVING)
    top = np.maximum(forcing, driving)
    is_noise = logs < np.log(NOISE) + np.where(forcing > -np.inf, forcing, driving)
    is_huge = logs > np.log(_SLACK) + np.where(top > -np.inf, top, -largest(-logs, roles >= Role.LIMIT))
    kept = (roles == Role.TERM) | ~(is_noise | is_huge)
    has_size = np.bincount(groups, kept & (roles != Role.BOUND), count) > 0
    return kept & ((roles != Role.BOUND) | ~has_size[groups])


def _solve_normal_equations(matrix: Matrix, target: Array, start: Array) -> Array:
    check_time()
    size = target.size
    if size <= _DIRECT_SIZE:
        return lapack.dposv(dense(matrix) + _RIDGE * np.eye(size), target)[1]
    solution = start.copy()
    rows = matrix.data, matrix.indices.astype(np.uint32), matrix.indptr.astype(np.uint64)
    _conjugate_gradients(*rows, 1 / (matrix.diagonal() + _RIDGE), target - matrix @ start, solution)
    return solution


@kernel
def _conjugate_gradients(data: Array, indices: Array, starts: Array, inverse: Array, residual: Array, x: Array) -> None:
    """Improve x in place, preconditioned by the inverse of the diagonal. SciPy's steps cost more than the products."""
    direction = np.zeros(x.size)
    image = np.empty(x.size)
    before = np.inf
    for _ in range(_CG_STEPS):
        square = 0.0
        for i in range(x.size):
            square += inverse[i] * residual[i] * residual[i]
        if square <= _CG_RESIDUAL**2 * x.size:
            return
        for i in range(x.size):
            direction[i] = inverse[i] * residual[i] + square / before * direction[i]
        curvature = 0.0
        for i in range(x.size):
            total = _RIDGE * direction[i]
            for place in range(starts[i], starts[i + 1]):
                total += data[place] * direction[indices[place]]
            image[i] = total
            curvature += total * direction[i]
        for i in range(x.size):
            x[i] += square / curvature * direction[i]
            residual[i] -= square / curvature * image[i]
        before = square


def is_significant(entries: Array, rows: Array, columns: Array) -> Array:
    """Tell which entries of a matrix stay above ``NOISE`` when its rows and columns are scaled to peaks of one.

    Scaling would lift a column that is all noise, so an entry must not be ``LOST`` in its row either.
    """

    def levelled(sizes: Array, lines: Array) -> Array:
        peaks = np.full(lines.max() + 1, np.finfo(float).tiny)
        np.maximum.at(peaks, lines, sizes)
        return sizes / peaks[lines]

    sizes = np.abs(entries)
    if sizes.min(initial=np.inf) > NOISE * sizes.max(initial=0.0):
        return sizes > 0
    by_rows = levelled(sizes, rows)
    both = np.minimum(levelled(by_rows, columns), levelled(levelled(sizes, columns), rows))
    return (both > NOISE) & (by_rows > LOST)


def sampled_entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the values, rows and columns of the significant entries; of a full matrix, a few in each line."""
    height, width = matrix.shape
    stride = matrix.size // (_SAMPLED_PER_ROW * max(height, width) + 1)
    if sp.issparse(matrix):
        listed = matrix.tocoo()
        entries, rows, columns = listed.data, listed.row, listed.col
    elif stride < _LEAST_STRIDE:
        rows, columns = matrix.nonzero()
        entries = matrix[rows, columns]
    else:
        while np.gcd(stride, width) > 1:  # or else some columns would be skipped
            stride += 1
        places = np.arange(0, matrix.size, stride)
        rows, columns = np.divmod(places, width)
        sizes = np.abs(matrix[rows, columns])
        found = sizes > NOISE * sizes.max()
        # A line with few entries in the sample is read whole.
        few_in_row = np.bincount(rows[found], minlength=height) < _SAMPLED_PER_ROW / 4
        few_in_column = np.bincount(columns[found], minlength=width) < _SAMPLED_PER_ROW / 4
        if few_in_row.any() or few_in_column.any():
            is_read = few_in_row[:, None] | few_in_column
            is_read.flat[places] = True
            rows, columns = (is_read & (matrix != 0)).nonzero()
        entries = matrix[rows, columns]
    kept = is_significant(entries, rows, columns)
    return entries[kept], rows[kept], columns[kept]


def power_of_two(sizes: Array) -> Array:
    """Round sizes so that scaling by them is exact, and a point on a bound stays on it."""
    return np.exp2(np.round(np.log2(sizes)))
