"""What values of a plain function show of it: a sparse Jacobian, or that it is affine.

These are guesses. They give a method a surrogate to work on, and are never what a point is assessed by.
"""

from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._errors import NonFiniteError
from ..._inputs import Array, Matrix
from ...linalg._basics import times
from .._affine import AffineData
from ..interfaces._operator import Operator
from ..interfaces._problem_data import VIData
from . import _differences
from ._sparsity import colours_of, probe_pattern

PROBED_SIZE = 300  # up to this many variables, a full Jacobian takes hardly more values than its pattern would
_PROBE_LENGTH = 0.1  # of each variable's size: far enough to show curvature, and near enough to stay where F is defined
_NEAR = 1e-3  # of that, if F is not finite so far off
_NOISE = 200  # times the precision of F and the size of its terms: a smaller difference is rounding
_MISMATCH = 1e-2  # a pattern that misses this share of some equation's slope is probed again,
_PROBES = 3  # at most this often, since each probe takes hundreds of values
_MOST_COLOURS = 2000  # beyond this many values for a Jacobian, products by differences are the better way


def _moves(operator: Operator, x: Array, seed: int = 0) -> Array:
    """Return an uneven move for each variable, away from zero where the bounds allow."""
    lower, upper = operator.geometry.lower, operator.geometry.upper
    lengths = _PROBE_LENGTH * np.maximum(np.abs(x), min(1.0, np.abs(x).max()) or 1.0)
    ahead, behind = np.minimum((upper - x) / 2, lengths), np.minimum((x - lower) / 2, lengths)
    moves = np.where(np.where(ahead == behind, x >= 0, ahead > behind), ahead, -behind)
    return moves * np.random.default_rng(seed).uniform(0.5, 1, x.size)


def _pattern(operator: Operator, x: Array, work: Array) -> Matrix | None:
    for share in 1.0, _NEAR:
        with suppress(NonFiniteError):
            return probe_pattern(partial(operator.value, work=work), x, share * _moves(operator, x), operator.precision)
    return None


class _Coloured(Operator):
    """An operator whose Jacobian is differenced by colours. It belongs to one fit, and mends its pattern."""

    pattern: Matrix
    colours: Array
    probes = 0

    @property
    def has_jacobian(self) -> bool:
        return True

    def adopt(self, pattern: Matrix) -> bool:
        """Use a pattern, if its colours are few enough."""
        if (colours := colours_of(pattern)).max() < _MOST_COLOURS:
            self.pattern = pattern
            self.colours = colours
        return bool(colours.max() < _MOST_COLOURS)

    def jacobian(self, x: Array, value: Array, work: Array) -> Matrix:
        function = partial(self.value, work=work)
        targets = _differences.targets(x, self.geometry.lower, self.geometry.upper, self.precision)
        J = _differences.by_colours(function, x, value, targets, self.pattern, self.colours)
        if self.probes < _PROBES:  # a maximum, or a factor that was zero, hides entries at some points
            move = (targets - x) * np.random.default_rng(0).uniform(0.2, 1, x.size)
            mismatch = np.abs(function(x + move) - value - J @ move)
            noise = _NOISE * self.precision * (np.abs(value) + abs(J) @ np.abs(x))
            if (mismatch > _MISMATCH * (abs(J) @ np.abs(move)) + noise).any():
                self.probes += 1
                found = _pattern(self, x, work)
                if found is not None and (found > self.pattern).nnz and self.adopt(sp.csr_array(self.pattern + found)):
                    return _differences.by_colours(function, x, value, targets, self.pattern, self.colours)
        return J


def with_sparse_jacobian(data: VIData, x: Array, work: Array) -> VIData:
    """Return a surrogate with a sparse Jacobian, by the given pattern or one found near x; or else ``data``."""
    operator = data.operator
    pattern = data.operator.sparsity
    if operator.has_jacobian:
        return data
    if pattern is None and data.dim > PROBED_SIZE:
        pattern = _pattern(operator, x, work)
    coloured = _Coloured(*operator)
    return VIData(coloured) if pattern is not None and coloured.adopt(pattern) else data


def as_affine(data: VIData, x: Array, work: Array) -> AffineData | None:
    """Return Mx + q if F seems to be that around x. A function that is not costs three values."""
    operator = data.operator
    moves = _moves(data.operator, x)
    function = partial(operator.value, work=work)
    with suppress(NonFiniteError):
        value = function(x)
        middle = function(x + moves / 2)
        end = function(x + moves)
        sizes = np.abs(value) + np.abs(end - value) / _PROBE_LENGTH
        noise = _NOISE * operator.precision * (sizes + np.median(sizes))  # the terms of one equation may cancel
        if (np.abs(value + end - 2 * middle) > noise).any():
            return None
        if isinstance(operator, _Coloured):
            M = _differences.by_colours(function, x, value, x + moves, operator.pattern, operator.colours)
        elif operator.has_jacobian:
            M = operator.jacobian(x, value, work)
        else:
            M = _differences.by_columns(function, x, value, x + moves)
        other = _moves(operator, x, seed=1)
        if (np.abs(function(x + other) - value - times(M, other)) <= np.sqrt(x.size) * noise).all():
            surrogate = AffineData(M, value - times(M, x), data.geometry)
            surrogate.operator = surrogate.operator._replace(known_precision=operator.precision)
            return surrogate
    return None
