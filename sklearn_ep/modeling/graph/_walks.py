"""Compiled walks over a tape: what depends on what, and the chain rule."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._inputs import Array
from ..._jit import jitable, kernel
from ._tape import INDEX, POWER, PRODUCT, SUM, VARIABLE, Tape

_SWEPT_PER_NODE = 4  # outputs share nodes, so their sweeps together are longer than the tape
CURVED = 3  # the degree of anything beyond a quadratic


@jitable
def _descend(start: Array, child: Array, root: int, wanted: Array, mark: int, scratch: Array, count: int) -> int:
    """Append to ``scratch[0]`` the wanted nodes under a root that lack the mark, children first.

    ``scratch[1]`` has the marks, and the other rows the path from the root and the next edge of each node on it.
    """
    if scratch[1, root] == mark or not wanted[root]:
        return count
    depth = 0
    scratch[1, root] = mark
    scratch[2, 0] = root
    scratch[3, 0] = start[root]
    while depth >= 0:
        node = scratch[2, depth]
        edge = scratch[3, depth]
        while edge < start[node + 1] and (scratch[1, child[edge]] == mark or not wanted[child[edge]]):
            edge += 1
        if edge == start[node + 1]:
            scratch[0, count] = node
            count = count + 1
            depth = depth - 1
        else:
            scratch[3, depth] = edge + 1
            depth = depth + 1
            node = child[edge]
            scratch[1, node], scratch[2, depth], scratch[3, depth] = mark, node, start[node]
    return count


@kernel
def _gather(tape: Tape, roots: Array, wanted: Array, mark: int, scratch: Array, count: int) -> int:
    for root in roots:
        count = _descend(tape.start, tape.child, root, wanted, mark, scratch, count)
    return count


def _scratch(tape: Tape) -> Array:
    return np.zeros((4, tape.kind.size), INDEX)


def below(tape: Tape, roots: Array) -> Array:
    """Return the roots and all the nodes under them, children first."""
    scratch = _scratch(tape)
    return scratch[0, : _gather(tape, roots.astype(INDEX), np.ones(tape.kind.size, bool), 1, scratch, 0)].copy()


@kernel
def _raise_labels(tape: Tape, order: Array, top: Array) -> None:
    start = tape.start
    child = tape.child
    for node in order:
        for edge in range(start[node], start[node + 1]):
            if top[child[edge]] > top[node]:
                top[node] = top[child[edge]]


def highest(tape: Tape, order: Array, labels: Array, kind: int = VARIABLE) -> Array:
    """Return for each node the highest label of the variables, or other inputs, in it; −∞ if it has none."""
    top = np.full(tape.kind.size, -np.inf)
    inputs = order[tape.kind[order] == kind]
    top[inputs] = labels[tape.constant[inputs].astype(np.int64)]
    _raise_labels(tape, order, top)
    return top


@kernel
def _raise_degrees(tape: Tape, order: Array, degree: Array) -> None:
    kinds, constants, start, child, _ = tape
    for node in order:
        kind = kinds[node]
        most = 0
        total = 0
        for edge in range(start[node], start[node + 1]):
            most = max(most, int(degree[child[edge]]))
            total = total + int(degree[child[edge]])
        if kind == VARIABLE:
            most = 1
        elif kind == PRODUCT:
            most = total
        elif kind != SUM and most:
            most = 2 * most if kind == POWER and constants[node] == 2 else CURVED
        degree[node] = min(most, CURVED)


def degrees(tape: Tape, order: Array) -> Array:
    """Return each node's degree as a polynomial in the variables: 0, 1, 2 or ``CURVED``."""
    _raise_degrees(tape, order, degree := np.zeros(tape.kind.size, np.int8))
    return degree


class Paths(NamedTuple):
    """The part of a tape that leads from some roots to the variables of some owners.

    ``nodes`` lists it, children first. Edge ``edges[k]`` joins the places ``parent[k]`` and ``child[k]`` in that
    list, in rising order of ``parent``. ``roots`` has each root's place, or −1 if it holds none of those variables.
    """

    nodes: Array
    edges: Array
    parent: Array
    child: Array
    roots: Array


@kernel
def _link(tape: Tape, order: Array, owners: Array, low: int, high: int, place: Array, links: Array) -> tuple[int, int]:
    """Move to the front of ``order`` the nodes that lead to the variables, and return their count and their edges'."""
    kinds, constants, start, child, _ = tape
    n_nodes = n_links = 0
    for node in order:
        before = n_links
        for edge in range(start[node], start[node + 1]):
            if place[child[edge]] >= 0:
                links[0, n_links], links[1, n_links], links[2, n_links] = edge, n_nodes, place[child[edge]]
                n_links += 1
        if n_links > before or (kinds[node] == VARIABLE and low <= owners[int(constants[node])] <= high):
            order[n_nodes] = node
            place[node] = n_nodes
            n_nodes += 1
    return n_nodes, n_links


class PathFinder:
    """Finds :class:`Paths` in one tape, each at a cost in proportion to what lies under its roots."""

    def __init__(self, tape: Tape, owners: Array) -> None:
        self._tape = tape
        self._owners = owners
        self._scratch = _scratch(tape)
        self._calls = 0
        self._all = np.ones(tape.kind.size, bool)
        self._place = np.full(tape.kind.size, -1, INDEX)
        self._links = np.empty((3, tape.child.size), INDEX)

    def __call__(self, roots: Array, low: int, high: int) -> Paths:
        """Return the paths to the variables whose owners are numbered from ``low`` to ``high``."""
        self._calls += 1
        order = self._scratch[0, : _gather(self._tape, roots.astype(INDEX), self._all, self._calls, self._scratch, 0)]
        n_nodes, n_links = _link(self._tape, order, self._owners, low, high, self._place, self._links)
        edges, parent, child = self._links[:, :n_links].copy()
        found = Paths(order[:n_nodes].copy(), edges, parent, child, self._place[roots])
        self._place[found.nodes] = -1
        return found


class Sweeps(NamedTuple):
    """For each of some outputs, the wanted nodes under it, children first: ``nodes[ends[k]:ends[k + 1]]``."""

    nodes: Array
    ends: Array


@kernel
def _list_sweeps(tape: Tape, outputs: Array, wanted: Array, scratch: Array, nodes: Array, ends: Array) -> int:
    """List the nodes under as many of the outputs as there is room for, and return how many those are."""
    for row in range(outputs.size):
        size = _descend(tape.start, tape.child, outputs[row], wanted, row + 1, scratch, row - row)  # 0 compiles twice
        if ends[row] + size > nodes.size:
            return row
        for i in range(size):
            nodes[ends[row] + i] = scratch[0, i]
        ends[row + 1] = ends[row] + size
    return outputs.size


def sweeps(tape: Tape, outputs: Array, wanted: Array) -> Iterator[Sweeps]:
    """Yield the sweeps of the outputs in turn, in parts that each take a few times the memory of the tape."""
    while True:
        nodes = np.empty(_SWEPT_PER_NODE * tape.kind.size, INDEX)
        ends = np.zeros(outputs.size + 1, np.int64)
        count = _list_sweeps(tape, outputs, wanted, _scratch(tape), nodes, ends)
        yield Sweeps(nodes[: ends[count]].copy(), ends[: count + 1])
        if not (outputs := outputs[count:]).size:
            return


@kernel
def sweep(tape: Tape, slope: Array, wanted: Array, part: Sweeps, adjoint: Array, rows: tuple) -> None:
    """Fill in CSR rows, each by the chain rule from its output down. An adjoint of −0 marks a node not yet reached."""
    kinds, constants, start, child, _ = tape
    data, columns, ends = rows
    count = 0
    for row in range(ends.size - 1):
        if part.ends[row + 1] > part.ends[row]:
            adjoint[part.nodes[part.ends[row + 1] - 1]] = 1.0
        for i in range(part.ends[row + 1] - 1, part.ends[row] - 1, -1):
            node = np.uint32(part.nodes[i])
            share = adjoint[node]
            adjoint[node] = -0.0
            if share == 0 and math.copysign(1.0, share) < 0:
                continue
            if kinds[node] < SUM:
                data[count] = share
                columns[count] = int(constants[node])
                count += 1
            for edge in range(np.uint32(start[node]), np.uint32(start[node + np.uint32(1)])):
                below = np.uint32(child[edge])
                if wanted[below] and (slope[edge] != 0 or math.copysign(1.0, slope[edge]) > 0):
                    adjoint[below] += share * slope[edge] + 0.0
        ends[row + 1] = count


def chain(tape: Tape, slope: Array, wanted: Array, parts: Iterable[Sweeps]) -> tuple[Array, Array, Array]:
    """Return the CSR arrays of some outputs' derivatives in the wanted inputs, given their :func:`sweeps`."""
    adjoint = np.full(tape.kind.size, -0.0)
    blocks = []
    for part in parts:
        data, columns = np.empty(part.nodes.size), np.empty(part.nodes.size, INDEX)
        ends = np.zeros(part.ends.size, np.int64)
        sweep(tape, slope, wanted, part, adjoint, (data, columns, ends))
        blocks.append((data[: ends[-1]], columns[: ends[-1]], np.diff(ends)))
    data, columns, counts = map(np.concatenate, zip(*blocks))
    return data, columns, np.append(0, np.cumsum(counts))
