"""Making a party's problem smooth, where it has kinks in its own variables.

A kink that surely raises the party's cost becomes a variable of the party, held above each piece. Any other becomes
its pieces weighted by slopes, which conditions fix. A kink in what the party takes as given is left as it is.
"""

from typing import NamedTuple

import numpy as np

from ..._inputs import Array
from ..graph import _tape as op
from ..graph._builder import Graph, Nodes
from ..graph._signs import EQUATED, MULTIPLIED, NEGATIVE, POSITIVE, UNKNOWN, signs, spread
from ..graph._tape import Tape
from ..graph._walks import Paths
from ..statement._statement import Statement
from ..statement._tables import Words

_TINY = 1e-150  # keeps the first slopes of a norm finite at its apex


class _Kinked(NamedTuple):
    """A party's paths, the positions of their roots, and which of their nodes are kinks."""

    party: int
    paths: Paths
    seeds: Array
    kinks: Array


def signs_at(statement: Statement, parameters: Array) -> tuple[Array, Array]:
    """Return the signs of the statement's nodes and edges, at these parameters."""
    bounds = statement.unknowns["lower"], statement.unknowns["upper"]
    return signs(statement.tape, statement.varies, statement.constants(parameters), *bounds)


def weighted_pieces(pieces: Nodes, count: float, slopes: Nodes, level: Nodes) -> tuple[Nodes, Nodes, Nodes]:
    """Return the sum of the ``count`` largest pieces as Σ slope·piece, and the conditions of the slopes and the level.

    The slopes lie in [0, 1]. They are 1 on the pieces above the level and 0 on those below it.
    """
    return (slopes * pieces).sum(), level[:, None] - pieces, slopes.sum() - count


def norm_conditions(entries: Nodes, p: float, slopes: Nodes, size: Nodes) -> tuple[Nodes, Nodes, Nodes]:
    """Return a p-norm as Σ slope·entry, and the conditions of the slopes and of its size, which is at least zero.

    The slopes are the point of the dual unit ball that makes that sum largest. This holds at the apex too.
    """
    q = p / (p - 1)
    direction = _signed_power(slopes, q - 1)
    return (slopes * entries).sum(), size[:, None] * direction - entries, (1.0 - (slopes * direction).sum()) / q


def as_largest(kind: int, constant: float, children: Nodes) -> tuple[Nodes, float]:
    """Return the pieces of polyhedral kinks, and how many of the largest each adds up."""
    if kind == op.LARGEST:
        return children, constant
    return children.like(np.hstack([children.ids, (-children).ids])), 1.0


def alike(tape: Tape, nodes: Array, *keys: Array) -> list[Array]:
    """Return the places in ``nodes`` in groups that have one kind, constant and number of children, and one key."""
    columns = np.column_stack(
        [tape.kind[nodes], tape.constant[nodes], tape.start[nodes + 1] - tape.start[nodes], *keys]
    )
    kinds, group = np.unique(columns, axis=0, return_inverse=True)
    return [np.flatnonzero(group.ravel() == number) for number in range(len(kinds))]


class Kinks:
    """Rewrites each party's cost and constraints, and adds to the statement's tables what that needs."""

    def __init__(self, statement: Statement, graph: Graph, paths: dict[int, Paths], directions: Array) -> None:
        self._statement = statement
        self._graph = graph
        self.costs = statement.costs.copy()
        self.equations = list[tuple[Array, Array]]()
        self.slope_slots = [np.empty(0, np.int64)]
        self.unsure = np.zeros(statement.given, bool)  # the parties that may be stationary on a ridge
        self._kinked: list[tuple[_Kinked, Array]] = []
        rules = statement.rules
        tape = statement.tape
        members = {party: np.flatnonzero(rules["party"] == party) for party in paths}
        for party, found in paths.items():
            kinks = np.flatnonzero(tape.kind[found.nodes] >= op.LARGEST)
            if not kinks.size:
                continue
            own = members[party]
            has_cost = party < statement.shared
            seeds = np.r_[[POSITIVE] * has_cost, np.where(rules["equal"][own], EQUATED, POSITIVE)].astype(np.int64)
            kinked = _Kinked(party, found, seeds, kinks)
            sure = self._sure(kinked, directions)
            self._kinked.append((kinked, sure))
            copies = self._rewrite(kinked, sure)
            moved = found.roots >= 0
            roots = np.r_[self.costs[party : party + has_cost], rules["node"][own]]
            roots[moved] = copies[found.roots[moved]]
            self.costs[party : party + has_cost] = roots[:has_cost]
            rules["node"][own] = roots[has_cost:]
            self.unsure[party] = not sure.all()
        self.exist = bool(self._kinked)
        del self._graph

    def hold_at(self, parameters: Array) -> bool:
        """Tell whether the rewriting is right at other parameters. Raise if they make a kink concave."""
        if not self._kinked:
            return True
        directions = signs_at(self._statement, parameters)[1]
        return all(self._sure(kinked, directions)[sure].all() for kinked, sure in self._kinked)

    def _sure(self, kinked: _Kinked, directions: Array) -> Array:
        """Tell which kinks are surely convex. Raise if one is surely concave."""
        party, paths, seeds, kinks = kinked
        position = np.zeros(paths.nodes.size, np.int64)
        seeded = paths.roots >= 0
        np.bitwise_or.at(position, paths.roots[seeded], seeds[seeded])
        is_product = self._statement.tape.kind[paths.nodes] == op.PRODUCT
        multiplied = is_product & (np.bincount(paths.parent, minlength=position.size) == 2)
        spread(
            self._statement.tape, position, paths.parent, paths.child, directions[paths.edges], multiplied[paths.parent]
        )
        position = position[kinks]
        for wrong, advice in (
            (position & EQUATED > 0, "an equality. Use an inequality, such as output <= cp.minimum(a, b)"),
            (
                position & UNKNOWN == NEGATIVE,
                "a concave position, where it can hide a better choice. A cost may add abs, pos, maximum or a norm, "
                "and a profit may subtract them or add minimum. If the kink is never reached, as in a price "
                "pos(a - q), leave it out. To keep a distance, square it, as in cp.sum_squares(x - y) >= 1",
            ),
        ):
            if wrong.any():
                words = self._words(party, paths.nodes[kinks[wrong]])(0)
                raise ValueError(f"{words[0].upper()}{words[1:]} is in {advice}.")
        return position & (NEGATIVE | MULTIPLIED) == 0

    def _words(self, party: int, nodes: Array, width: int = 1) -> Words:
        statement = self._statement
        return lambda place: (
            f"the kink {statement.lowering.atom_words(nodes[place // width])} of {statement.who(party)}"
        )

    def _rewrite(self, kinked: _Kinked, sure: Array) -> Array:
        """Copy a party's paths with the kinks replaced, and return the copy of each of their nodes."""
        party, paths, _, kinks = kinked
        tape = self._statement.tape
        graph = self._graph
        copies = graph.reserve(paths.nodes.size)
        edges, place = tape.edges(paths.nodes)
        child = tape.child[edges]
        offset = np.searchsorted(place, np.arange(paths.nodes.size))
        child[offset[paths.parent] + paths.edges - tape.start[paths.nodes[paths.parent]]] = copies[paths.child]
        kind = tape.kind[paths.nodes]
        constant = tape.constant[paths.nodes]
        counts = np.diff(offset, append=child.size)
        # A variable keeps its one node, so that its derivative is gathered in one place.
        surrogate = np.where(kind == op.VARIABLE, paths.nodes, -1)
        for group in alike(tape, paths.nodes[kinks], sure):
            chosen = kinks[group]
            first = kinks[group[0]]
            places = offset[chosen, None] + np.arange(counts[first])
            stated = Nodes(graph, tape.child[edges[places]])
            children = Nodes(graph, child[places])
            if kind[first] == op.NORM and constant[first] < np.inf:
                surrogate[chosen] = self._norm(party, paths.nodes[chosen], children, stated, constant[first]).ids
                continue
            replace = self._epigraph if sure[group[0]] else self._slopes
            surrogate[chosen] = replace(
                party, paths.nodes[chosen], *as_largest(kind[first], constant[first], children)
            ).ids
        replaced = surrogate >= 0
        kept = ~replaced[place]
        order = np.argsort(np.r_[place[kept], np.flatnonzero(replaced)], kind="stable")
        graph.define(
            copies,
            np.where(replaced, op.SUM, kind),
            np.where(replaced, 0.0, constant),
            np.where(replaced, 1, counts),
            np.r_[child[kept], surrogate[replaced]][order],
            np.r_[tape.weight[edges[kept]], np.ones(replaced.sum())][order],
        )
        return copies

    def _add(
        self,
        party: int,
        nodes: Array,
        shape: tuple[int, ...],
        owner: int,
        start: Nodes,
        low: float,
        high: float = np.inf,
    ) -> tuple[Array, Nodes]:
        words = self._words(party, nodes, int(np.prod(shape[1:])))
        return self._statement.unknowns.add(self._graph, shape, words, owner, party, (low, high), start.ids)

    def _epigraph(self, party: int, nodes: Array, pieces: Nodes, count: float) -> Nodes:
        """Return the least count·level + Σ excess with each piece at most level + excess."""
        start = pieces.like(nodes) if count == 1 else _level(pieces, count)
        level = value = self._add(party, nodes, nodes.shape, party, start, -np.inf)[1]
        over = pieces - level[:, None]
        if count != 1:
            excess = self._add(party, nodes, pieces.shape, party, (pieces - start[:, None]).ramp(1.0), 0.0)[1]
            over = over - excess
            value = count * level + excess.sum()
        self._statement.rules.add(over.ids, self._words(party, nodes, pieces.shape[1]), party)
        return value

    def _slopes(self, party: int, nodes: Array, pieces: Nodes, count: float) -> Nodes:
        given = self._statement.given
        even = self._graph.nodes(count / pieces.shape[1])
        slope_slots, slopes = self._add(party, nodes, pieces.shape, given, even, 0.0, 1.0 if count > 1 else np.inf)
        level_slots, level = self._add(
            party, nodes, nodes.shape, given, pieces.like(nodes) if count == 1 else _level(pieces, count), -np.inf
        )
        self.slope_slots.append(slope_slots.ravel())
        value, for_slopes, for_level = weighted_pieces(pieces, count, slopes, level)
        self.equations += [(slope_slots.ravel(), for_slopes.ids.ravel()), (level_slots, for_level.ids)]
        return value

    def _norm(self, party: int, nodes: Array, children: Nodes, stated: Nodes, p: float) -> Nodes:
        given = self._statement.given
        norm = children.like(nodes)
        start = _signed_power(stated / (norm + _TINY)[:, None], p - 1)
        slope_slots, slopes = self._add(party, nodes, children.shape, given, start, -np.inf)
        size_slots, size = self._add(party, nodes, nodes.shape, given, norm, 0.0)
        self.slope_slots.append(slope_slots.ravel())
        value, for_slopes, for_size = norm_conditions(children, p, slopes, size)
        self.equations += [(slope_slots.ravel(), for_slopes.ids.ravel()), (size_slots, for_size.ids)]
        return value


def _level(pieces: Nodes, count: float) -> Nodes:
    """Return the least piece that has a share in the sum of the ``count`` largest."""
    whole = float(np.ceil(count))
    return pieces.reduce(op.LARGEST, -1, whole) - pieces.reduce(op.LARGEST, -1, whole - 1)


def _signed_power(u: Nodes, exponent: float) -> Nodes:
    return u if exponent == 1 else u.ramp(exponent) - (-u).ramp(exponent)
