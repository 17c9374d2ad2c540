"""A game as one smooth program with complementarity constraints.

Its unknowns are w = (z, u, those of kinks, slacks), within bounds, and its constraints are equations c(w) = 0. The
followers' condition G ⊥ z becomes G = s⁺ − s⁻, where each slack is complementary to the distance of z from one bound.
A kink in any formula is a small complementarity problem too, so both of its sides are seen.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from ..modeling.conditions._kinks import alike, as_largest, norm_conditions, weighted_pieces
from ..modeling.graph import _tape as op
from ..modeling.graph._builder import ONE, Graph, Nodes
from ..modeling.graph._function import Function
from ..modeling.graph._gradient import gradient
from ..modeling.graph._walks import PathFinder, below, degrees
from ._leaders import Leaders


class Pairs(NamedTuple):
    """The complementary pairs: sign·(w[variable] − bound) ≥ 0 and w[slack] ≥ 0, of which one is zero."""

    variable: Array
    sign: Array
    bound: Array
    slack: Array

    def sides(self, w: Array) -> tuple[Array, Array]:
        return self.sign * (w[self.variable] - self.bound), w[self.slack]


class _Kinks(NamedTuple):
    """Kinks of one form: their pieces, how many they add up or else their p, and the places of their unknowns."""

    pieces: Function
    order: float
    is_norm: bool
    slopes: Array
    levels: Array

    def complete(self, w: Array) -> None:
        pieces = self.pieces.at(np.empty(0))(w).reshape(self.slopes.shape)
        if self.is_norm:
            w[self.levels] = norms = np.linalg.norm(pieces, self.order, axis=1)
            w[self.slopes] = np.sign(pieces) * np.abs(pieces / (norms + (norms == 0))[:, None]) ** (self.order - 1)
        else:
            w[self.slopes] = np.clip(self.order - np.argsort(np.argsort(-pieces, axis=1), axis=1), 0.0, 1.0)
            w[self.levels] = np.sort(pieces, axis=1)[:, -int(np.ceil(self.order))]


class Program:
    """``function`` gives each leader's cost, and then c: the conditions, and the leaders' rules plus their slacks."""

    def __init__(self, leaders: Leaders) -> None:
        self.n_leaders = len(leaders.parts)
        self.choices = leaders.size + np.arange(leaders.slots.size)
        self.owner = leaders.owner
        self.rule_owner = leaders.rule_owner
        self.lower = self.upper = np.empty(0)
        self._graph = graph = Graph()
        unbounded = np.full(self.choices.size, np.inf)
        lower, upper = leaders.system.kkt_bounds
        self._variables = self._add(np.r_[lower, -unbounded], np.r_[upper, unbounded])[1]
        G, own = (self._copy(each, leaders) for each in (leaders.system.with_row_multipliers, leaders.function))
        self.start = np.r_[leaders.instance.start, np.zeros(leaders.system.rows.size), leaders.values[leaders.slots]]
        values = Function(graph.tape(), np.r_[G, own]).at(np.empty(0))(self.start)
        # A limit of infinity is a constraint that always has some slack.
        G = np.where((values[: G.size] == np.inf) & (np.arange(G.size) >= leaders.system.dim), ONE, G)
        costs, rules = np.split(own, [self.n_leaders])
        rules = np.where(values[G.size + self.n_leaders :] == -np.inf, graph.nodes(-1.0).ids, rules)
        self._tighten(rules, leaders.equal)
        self._kinks: list[_Kinks] = []
        slots, conditions = self._without_kinks(np.r_[costs, G, rules])
        slots, conditions = np.r_[np.arange(G.size), slots], np.r_[G, conditions]
        self.first_slack = self.lower.size
        sides, paired = np.nonzero(np.isfinite([self.lower[slots], self.upper[slots]]))
        bounds = np.where(sides, self.upper[slots[paired]], self.lower[slots[paired]])
        places, slacks = self._add(0.0, np.r_[np.full(sides.size, np.inf), np.where(leaders.equal, 0.0, np.inf)])
        self.pairs = Pairs(slots[paired], 1.0 - 2 * sides, bounds, places[: sides.size])
        self.rule_slacks = places[sides.size :]
        self.slack_rows = np.r_[paired, conditions.size + np.arange(rules.size)]
        self._slack_signs = np.r_[-self.pairs.sign, np.ones(rules.size)]
        count = conditions.size + rules.size
        equations = graph.sums(
            count,
            np.r_[np.arange(count), self.slack_rows],
            np.r_[conditions, rules, slacks.ids],
            np.r_[np.ones(count), self._slack_signs],
        )
        self.function = Function(graph.tape(), np.r_[costs, equations.ids])
        self.degrees = degrees(self.function.tape, self.function.tape.order)[self.function.outputs]
        self.size = self.lower.size
        del self._graph, self._variables
        tape = self.function.tape
        fixed_arguments = tape.child[tape.start[np.flatnonzero(np.isin(tape.kind, (op.RAISE, op.HUBER)))] + 1]
        if self.function.varies[fixed_arguments].any():
            raise ValueError("A leader cannot choose an exponent or the width of huber. Write x**e as exp(e * log(x)).")

    def _add(self, lower: Array | float, upper: Array) -> tuple[Array, Nodes]:
        """Add an array of unknowns, and return their places and their nodes."""
        places = self.lower.size + np.arange(upper.size).reshape(upper.shape)
        self.lower = np.r_[self.lower, np.broadcast_to(lower, upper.shape).ravel()]
        self.upper = np.r_[self.upper, upper.ravel()]
        return places, self._graph.leaves(op.VARIABLE, places)

    def _copy(self, function: Function, leaders: Leaders) -> Array:
        """Return the nodes of a function's outputs, with the choices as unknowns and other parameters as numbers."""
        tape = function.tape
        nodes = self._graph.reserve(tape.kind.size)
        is_parameter = tape.kind == op.PARAMETER
        slots = tape.constant[is_parameter].astype(np.int64)
        places = np.full(leaders.values.size, -1)
        places[leaders.slots] = self.choices
        targets = np.where(tape.kind == op.VARIABLE, tape.constant, -1).astype(np.int64)
        targets[is_parameter] = places[slots]
        constants = tape.constant.copy()
        constants[is_parameter] = leaders.values[slots]
        copies = np.where(targets >= 0, self._variables.ids[targets], nodes)
        self._graph.define(
            nodes, np.maximum(tape.kind, op.SUM), constants, np.diff(tape.start), copies[tape.child], tape.weight
        )
        return Nodes(self._graph, copies[function.outputs]).apply(op.SUM).ids  # so that no output is itself a kink

    def _tighten(self, rules: Array, equal: Array) -> None:
        """Take as bounds the linear rules that hold only one choice of their own leader."""
        if not rules.size:
            return
        function = Function(self._graph.tape(), rules)
        origin = np.zeros(self.start.size)
        A = function.at(np.empty(0)).jacobian(origin)
        is_linear = degrees(function.tape, function.tape.order)[function.outputs] == 1
        rows = np.flatnonzero(is_linear & (np.diff(A.indptr) == 1))
        places, factors = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        is_own = (places >= self.choices[0]) & (
            self.owner[np.maximum(places - self.choices[0], 0)] == self.rule_owner[rows]
        )
        limits = -function.at(np.empty(0))(origin)[rows] / np.where(factors != 0, factors, 1.0)
        for bound, tighten, side in (self.lower, np.maximum, -1), (self.upper, np.minimum, 1):
            applies = is_own & ((side * factors > 0) | equal[rows] & (factors != 0))
            tighten.at(bound, places[applies], limits[applies] + 0.0)
        self.upper = np.maximum(self.lower, self.upper)  # if they cross, a rule is left that cannot hold

    def _without_kinks(self, roots: Array) -> tuple[Array, Array]:
        """Replace each kink by unknowns, and return their places and their conditions."""
        graph = self._graph
        tape = graph.tape()
        order = below(tape, roots)
        nodes = order[(tape.kind[order] >= op.LARGEST) & (degrees(tape, order)[order] > 0)]
        values = nodes.copy()
        found = [(np.empty(0, np.int64),) * 2]
        for group in alike(tape, nodes) if nodes.size else ():
            kind, constant = tape.kind[nodes[group[0]]], tape.constant[nodes[group[0]]]
            children = Nodes(graph, tape.child[tape.edges(nodes[group])[0]].reshape(group.size, -1))
            is_norm = kind == op.NORM and constant < np.inf
            pieces, count = (children, constant) if is_norm else as_largest(kind, constant, children)
            most = np.full(pieces.shape, 1.0 if count > 1 and not is_norm else np.inf)
            slope_places, slopes = self._add(-np.inf if is_norm else 0.0, most)
            level_places, level = self._add(0.0 if is_norm else -np.inf, np.full(group.size, np.inf))
            value, *conditions = (norm_conditions if is_norm else weighted_pieces)(pieces, count, slopes, level)
            values[group] = (level if is_norm or count == 1 else value).ids
            found += [
                (places.ravel(), each.ids.ravel()) for places, each in zip((slope_places, level_places), conditions)
            ]
            self._kinks.append(
                _Kinks(Function(graph.tape(), pieces.ids.ravel()), count, is_norm, slope_places, level_places)
            )
        graph.redirect(nodes, values)
        slots, nodes = map(np.concatenate, zip(*found))
        return slots, nodes

    def lifted(self, point: Array) -> Array:
        """Return w, given z and u. The slacks are those of the rules, and of the conditions whose z is on a bound."""
        w = np.zeros(self.size)
        w[: point.size] = point
        for kinks in self._kinks:
            kinks.complete(w)
        c = self.function.at(np.empty(0))(w)[self.n_leaders :]
        w[self.first_slack :] = np.nan_to_num(-self._slack_signs * c[self.slack_rows], posinf=0.0, neginf=0.0)
        w[self.pairs.slack] = np.maximum(w[self.pairs.slack], 0.0)
        return w

    @cached_property
    def _lagrangian_gradient(self) -> tuple[Array, Function]:
        """The places in which the Lagrangian curves, and its gradient there. Its parameters weight the outputs."""
        tape = self.function.tape
        graph = Graph.of(tape)
        curved = np.flatnonzero(self.degrees > 1)
        paths = PathFinder(tape, np.zeros(self.size, np.int64))(self.function.outputs[curved], 0, 0)
        places, nodes = gradient(graph, tape, paths, graph.leaves(op.PARAMETER, curved).ids)
        return places, Function(graph.tape(), nodes)

    def hessian(self, w: Array, weights: Array) -> Matrix:
        """Return the Hessian of Σ weight·output, with zero for a curvature that does not exist."""
        if not (self.degrees > 1).any():
            return sp.coo_array((self.size, self.size))
        places, function = self._lagrangian_gradient
        rows = function.at(weights).jacobian(w).tocoo()
        entries = np.nan_to_num(rows.data, posinf=0.0, neginf=0.0)
        return sp.coo_array((entries, (places[rows.row], rows.col)), (self.size, self.size))
