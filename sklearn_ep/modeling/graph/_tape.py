"""A graph of scalar operations as flat arrays, and the compiled value and slopes of each operation."""

import math
from typing import NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import from_libm, kernel

INDEX = np.int32  # of nodes and edges: the tape is most of a large model's memory

_exp, _log, _sin, _cos = map(from_libm, ("exp", "log", "sin", "cos"))

# The kinds of node. Here u and v are a node's first two children, and c is its constant.
VARIABLE = 0  # x[c]
PARAMETER = 1  # parameters[c]
SUM = 2  # c + Σ weight·child
PRODUCT = 3  # u·v
INVERSE = 4  # 1/u, on either side of zero
POWER = 5  # u^c, for u ≥ 0 unless c is a whole number ≥ 0
RAISE = 6  # u^v, on the same domain
RAMP = 7  # max(u, 0)^c
EXP = 8
LOG = 9
XLOGX = 10  # u·log(u), which is 0 at 0
SINE = 11  # sin(u + c)
NORMAL = 12  # the standard normal distribution function
HUBER = 13  # u² up to |u| = v, and then its tangent
LOG_SUM_EXP = 14
LARGEST = 15  # the sum of the c largest children
NORM = 16  # the c-norm of the children, for 1 < c ≤ ∞


class Tape(NamedTuple):
    """Node i has the children ``child[start[i]:start[i + 1]]``. Each place in ``child`` is an edge."""

    kind: Array
    constant: Array
    start: Array
    child: Array
    weight: Array

    def edges(self, nodes: Array) -> tuple[Array, Array]:
        """Return the edges that leave these nodes, and for each its node's place in ``nodes``."""
        counts = self.start[nodes + 1] - self.start[nodes]
        place = np.repeat(np.arange(nodes.size, dtype=INDEX), counts)
        shifts = self.start[nodes] - np.cumsum(counts, dtype=INDEX) + counts
        return np.arange(place.size, dtype=INDEX) + shifts[place], place

    @property
    def order(self) -> Array:
        """All the nodes, for a tape that has children before their parents."""
        return np.arange(self.kind.size, dtype=INDEX)

    def first(self, nodes: Array) -> Array:
        """Return the first child of each node."""
        return self.child[self.start[nodes]]

    def slots(self, nodes: Array) -> Array:
        """Return the places in x of those nodes that are variables."""
        return self.constant[nodes[self.kind[nodes] == VARIABLE]].astype(np.int64)

    def exponents(self, nodes: Array, values: Array) -> Array:
        """Return the exponent of each node that is a power, given the values of the constant nodes; else 1."""
        exponents = np.where(self.kind[nodes] == POWER, self.constant[nodes], 1.0)
        raised = self.kind[nodes] == RAISE
        exponents[raised] = values[self.child[self.start[nodes[raised]] + 1]]
        return exponents

    def has_domain(self, nodes: Array, values: Array) -> Array:
        """Tell which nodes are undefined for a negative first child."""
        exponents = self.exponents(nodes, values)
        return np.isin(self.kind[nodes], (LOG, XLOGX)) | (exponents < 0) | (exponents != exponents.round())


def starts(counts: Array) -> Array:
    """Return where each node's edges start, and where the last end."""
    if counts.sum() > np.iinfo(INDEX).max:
        raise MemoryError("The model's expressions have more than two billion terms.")
    return np.concatenate([np.zeros(1, INDEX), np.cumsum(counts, dtype=INDEX)])


@kernel
def _power(base: float, exponent: float) -> float:
    if exponent == 2:
        return base * base
    return np.nan if base < 0 and exponent < 0 else (base + 0.0) ** exponent  # the sum turns −0 into 0


@kernel
def _largest(values: Array, child: Array, first: int, last: int, left: float, share: Array) -> float:
    """Return the sum of the ``left`` largest children, and write to each edge how much of its child is in it."""
    total = 0.0
    for edge in range(first, last):
        share[edge] = -0.0
    while left > 0:
        best = -1
        top = -np.inf
        for edge in range(first, last):
            value = values[child[edge]]
            if share[edge] == 0 and (best < 0 or value > top or value != value):
                best = edge
                top = value
        share[best] = left if left < 1 else 1.0
        total = total + share[best] * top
        left = left - 1
    return total


@kernel
def _scaled(values: Array, child: Array, first: int, last: int, is_norm: bool, p: float) -> float:
    """Return a norm or a log-sum-exp, computed relative to its largest term so that nothing overflows."""
    top = -np.inf
    total = 0.0
    for edge in range(first, last):
        value = abs(values[child[edge]]) if is_norm else values[child[edge]]
        if value > top or value != value:
            top = value
    if not abs(top) < np.inf or (is_norm and (top == 0 or p == np.inf)):
        return top
    for edge in range(first, last):
        value = values[child[edge]]
        total += _power(abs(value) / top, p) if is_norm else _exp(value - top)
    return top * total ** (1 / p) if is_norm else top + _log(total)


@kernel
def evaluate(tape: Tape, order: Array, varies: Array, values: Array, inputs: Array, spare: Array) -> None:
    """Fill in the values of the nodes in ``order``, which lists children before their parents.

    ``inputs`` is x or the parameters, whichever are among those nodes. ``spare`` has room for each edge.
    """
    kinds, constants, start, child, weight = tape
    for node in order:
        kind = kinds[node]
        c = constants[node]
        first = start[node]
        if kind == SUM:
            for edge in range(first, start[node + 1]):
                c += weight[edge] * values[child[edge]]
            values[node] = c
            continue
        if kind <= PARAMETER:
            values[node] = inputs[int(c)]
            continue
        u = values[child[first]]
        if kind == PRODUCT:
            v = values[child[first + 1]]
            # A weight of zero switches its term off, even at the term's pole. A variable at zero does not.
            off = (u == 0 and not varies[child[first]]) or (v == 0 and not varies[child[first + 1]])
            values[node] = 0.0 if off else u * v
        elif kind == INVERSE:
            values[node] = 1 / u
        elif POWER <= kind <= RAISE:
            values[node] = _power(u, c if kind == POWER else values[child[first + 1]])
        elif kind == RAMP:
            values[node] = 0.0 if u <= 0 else _power(u, c)
        elif kind == EXP:
            values[node] = _exp(u)
        elif kind == LOG:
            values[node] = _log(u)
        elif kind == XLOGX:
            values[node] = 0.0 if u == 0 else u * _log(u)
        elif kind == SINE:
            values[node] = _sin(u + c)
        elif kind == NORMAL:
            values[node] = math.erfc(-u / math.sqrt(2.0)) / 2
        elif kind == HUBER:
            inner = min(abs(u), values[child[first + 1]])
            values[node] = inner * (2 * abs(u) - inner)
        elif kind == LARGEST:
            values[node] = _largest(values, child, first, start[node + 1], c, spare)
        else:
            values[node] = _scaled(values, child, first, start[node + 1], kind == NORM, c)


@kernel
def add_up_sizes(tape: Tape, order: Array, sizes: Array) -> None:
    """Turn the absolute values of the sums and products in ``order`` into what they would be if nothing cancelled."""
    kinds, constants, start, child, weight = tape
    for node in order:
        if kinds[node] == SUM:
            sizes[node] = abs(constants[node])
            for edge in range(start[node], start[node + 1]):
                sizes[node] += abs(weight[edge]) * sizes[child[edge]]
        elif kinds[node] == PRODUCT:
            u = sizes[child[start[node]]]
            v = sizes[child[start[node] + 1]]
            sizes[node] = u * v if u and v else 0.0


@kernel
def linearise(tape: Tape, varies: Array, values: Array, floor: float, slope: Array) -> None:
    """Turn each edge's weight into the derivative of its node in its child.

    At a kink that is one piece's. A root has no slope at zero, and gets that at ``floor``.
    An edge whose term is switched off gets −0, which tells it from a slope that merely passes through 0.
    """
    kinds, constants, start, child, _ = tape
    for node in range(kinds.size):
        kind = kinds[node]
        c = constants[node]
        first = start[node]
        last = start[node + 1]
        value = values[node]
        if kind <= SUM:
            continue
        u = values[child[first]]
        if kind == PRODUCT:
            for side in range(2):
                other = child[first + 1 - side]
                slope[first + side] = -0.0 if values[other] == 0 and not varies[other] else values[other] + 0.0
        elif kind == INVERSE:
            slope[first] = -value * value
        elif POWER <= kind <= RAISE:
            exponent = c if kind == POWER else values[child[first + 1]]
            base = floor if u == 0 and 0 < exponent < 1 else u
            slope[first] = exponent * _power(base, exponent - 1) + 0.0 if exponent else -0.0
            if kind == RAISE:
                slope[first + 1] = value * _log(u) if value else 0.0
        elif kind == RAMP:
            slope[first] = -0.0 if u <= 0 else c * _power(u, c - 1)
        elif kind == EXP:
            slope[first] = value
        elif kind == LOG:
            slope[first] = 1 / u
        elif kind == XLOGX:
            slope[first] = 1 + _log(u)
        elif kind == SINE:
            slope[first] = _cos(u + c)
        elif kind == NORMAL:
            slope[first] = _exp(-u * u / 2) / math.sqrt(2 * np.pi)
        elif kind == HUBER:
            inner = min(abs(u), values[child[first + 1]])
            slope[first] = 2 * math.copysign(inner, u) + 0.0
            slope[first + 1] = 2 * (abs(u) - inner)
        elif kind == LARGEST:
            _largest(values, child, first, last, c, slope)
        else:
            found = False
            for edge in range(first, last):
                u = values[child[edge]]
                if kind == LOG_SUM_EXP:
                    slope[edge] = _exp(u - value)
                elif c < np.inf:
                    slope[edge] = math.copysign(_power(abs(u) / value, c - 1), u) + 0.0 if value else 0.0
                else:
                    slope[edge] = math.copysign(1.0, u) if abs(u) == value and not found else -0.0
                    found = found or abs(u) == value
