"""Some nodes of a tape as a function of the variables and the parameters."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ._tape import (
    EXP,
    INDEX,
    INVERSE,
    NORMAL,
    PARAMETER,
    POWER,
    PRODUCT,
    RAISE,
    VARIABLE,
    Tape,
    add_up_sizes,
    evaluate,
    linearise,
    starts,
)
from ._walks import Sweeps, below, chain, degrees, highest, sweeps

_NEVER_ZERO = PRODUCT, INVERSE, POWER, RAISE, EXP, NORMAL  # unless a child is
_UNDERFLOW = 1e-290  # a smaller number is about to lose its digits
FLOOR = 1e-10  # near enough to zero that Newton's method sees a root as steep, and yet moves off it


def has_more_entries(tape: Tape, outputs: Array, limit: int) -> bool:
    """Tell whether the outputs' Jacobian has more than ``limit`` entries, without making it if so."""
    if outputs.size * np.count_nonzero(tape.kind == VARIABLE) <= limit:
        return False
    varies = degrees(tape, below(tape, outputs)) > 0
    parts = sweeps(tape, outputs.astype(INDEX), varies)
    return any(count > limit for count in accumulate(np.sum(tape.kind[part.nodes] == VARIABLE) for part in parts))


def fill(tape: Tape, order: Array, varies: Array, values: Array, inputs: Array) -> Array:
    """Compute the nodes in ``order`` from the others' values, and return all the values."""
    evaluate(tape, order, varies, values, np.array(inputs, float), np.empty(tape.child.size))
    return values


class Function:
    """The outputs, with only the nodes that they need, children first. It never changes, so threads can share it."""

    def __init__(self, tape: Tape, outputs: Array) -> None:
        kept = below(tape, outputs)
        number = np.empty(tape.kind.size, INDEX)
        number[kept] = np.arange(kept.size, dtype=INDEX)
        edges = tape.edges(kept)[0]
        start = starts(tape.start[kept + 1] - tape.start[kept])
        tape = Tape(tape.kind[kept], tape.constant[kept], start, number[tape.child[edges]], tape.weight[edges])
        self.tape = tape
        self.outputs = number[outputs]
        degree = degrees(tape, tape.order)
        self.degree = int(degree[self.outputs].max(initial=0))
        self.varies = degree > 0
        self.moving = tape.order[self.varies]
        self.given = tape.order[~self.varies]
        self.parameters = tape.constant[tape.kind == PARAMETER].astype(np.int64)

    def at(self, parameters: Array) -> "BoundFunction":
        """Fix the parameters, and compute once all that depends on them alone."""
        return BoundFunction(self, fill(self.tape, self.given, self.varies, np.zeros(self.varies.size), parameters))

    @cached_property
    def slope_parameters(self) -> Array:
        """The places of the parameters on which the Jacobian of an affine function depends."""
        tape = self.tape
        factors = tape.child[tape.edges(np.flatnonzero((tape.kind == PRODUCT) & self.varies))[0]]
        nodes = below(tape, factors[~self.varies[factors]])
        return tape.constant[nodes[tape.kind[nodes] == PARAMETER]].astype(np.int64)

    @cached_property
    def _first_sweeps(self) -> Sweeps:
        return next(sweeps(self.tape, self.outputs, self.varies))

    def sweeps(self) -> Iterator[Sweeps]:
        """Yield the sweeps for the derivative in the variables. The first part is kept, and is usually all of them."""
        yield self._first_sweeps
        if (rest := self.outputs[self._first_sweeps.ends.size - 1 :]).size:
            yield from sweeps(self.tape, rest, self.varies)

    @cached_property
    def all_sweeps(self) -> tuple[Sweeps, int]:
        """The same in one part, and the most entries that the Jacobian can have."""
        parts = list(self.sweeps())
        nodes = np.concatenate([part.nodes for part in parts])
        ends = np.cumsum(np.concatenate([[0], *(np.diff(part.ends) for part in parts)]))
        return Sweeps(nodes, ends), int(np.count_nonzero(self.tape.kind[nodes] == VARIABLE))

    def pattern(self, width: int) -> Matrix:
        """Return a sparse matrix with ones wherever the Jacobian may not be zero."""
        _, columns, start = chain(self.tape, np.ones(self.tape.child.size), self.varies, self.sweeps())
        return sp.csr_array((np.ones(columns.size), columns, start), shape=(self.outputs.size, width))


class BoundFunction:
    """A :class:`Function` at given parameters. Outside its domain it gives NaN or infinity."""

    def __init__(self, function: Function, values: Array) -> None:
        self.function = function
        self._values = values
        self._last: tuple[bytes | None, Array] = None, values

    def nodes(self, x: Array) -> Array:
        """Return the value of every node, which must not be changed. The last are kept, for the Jacobian there."""
        key, values = self._last
        if key != (wanted := np.asarray(x, float).tobytes()):
            values = fill(self.function.tape, self.function.moving, self.function.varies, self._values.copy(), x)
            self._last = wanted, values
        return values

    def __call__(self, x: Array) -> Array:
        return self.nodes(x)[self.function.outputs]

    def term_sizes(self, x: Array, with_data: bool = False) -> Array:
        """Return for each output the sum of the sizes of its terms, with sums and products multiplied out.

        A formula of parameters alone counts as one term, unless ``with_data``.
        """
        sizes = np.abs(self.nodes(x))
        add_up_sizes(self.function.tape, self.function.tape.order if with_data else self.function.moving, sizes)
        return sizes[self.function.outputs]

    def underflows(self, x: Array, chosen: Array) -> bool:
        """Tell whether a node under the chosen outputs has fallen to nothing, though none of its children is zero."""
        tape = self.function.tape
        values = self.nodes(x)
        nodes = below(tape, self.function.outputs[chosen])
        nodes = nodes[np.isin(tape.kind[nodes], _NEVER_ZERO) & self.function.varies[nodes]]
        edges, place = tape.edges(nodes[np.abs(values[nodes]) < _UNDERFLOW])
        return bool((np.bincount(place, values[tape.child[edges]] == 0) == 0).any())

    def jacobian(self, x: Array, floor: float = FLOOR) -> Matrix:
        """Return the sparse derivative in the variables. A root at zero gets the slope that it has at ``floor``."""
        return self._derivative(x, self.function.varies, self.function.sweeps(), x.size, floor)

    def slope_sizes(self, x: Array) -> Array:
        """Return the sum of the sizes of the terms of each output's gradient, in which nothing cancels."""
        tape = self.function.tape
        function = self.function
        linearise(tape, function.varies, self.nodes(x), FLOOR, slope := tape.weight.copy())
        terms = chain(tape, np.abs(slope), function.varies, function.sweeps())
        return sp.csr_array(terms, shape=(function.outputs.size, x.size)).sum(axis=1)

    def parameter_jacobian(self, x: Array, slots: Array) -> Matrix:
        """Return the sparse derivative in the parameters at these places, which must be consecutive."""
        tape = self.function.tape
        chosen = np.zeros(max(slots[-1], self.function.parameters.max(initial=0)) + 1)
        chosen[slots] = 1.0
        if not chosen[self.function.parameters].any():
            return sp.csr_array((self.function.outputs.size, slots.size))
        wanted = highest(tape, tape.order, chosen, PARAMETER) > 0
        parts = sweeps(tape, self.function.outputs, wanted)
        return self._derivative(x, wanted, parts, slots[-1] + 1, 0.0)[:, slots[0] :]

    def _derivative(self, x: Array, wanted: Array, parts: Iterable[Sweeps], width: int, floor: float) -> Matrix:
        tape = self.function.tape
        outputs = self.function.outputs
        linearise(tape, self.function.varies | wanted, self.nodes(x), floor, slope := tape.weight.copy())
        matrix = sp.csr_array(chain(tape, slope, wanted, parts), shape=(outputs.size, width))
        matrix.sort_indices()
        return matrix
