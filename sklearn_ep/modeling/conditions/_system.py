"""The optimality conditions of a model, derived once for all values of its parameters."""

import os
from functools import cached_property

import numpy as np

from ..._inputs import Array
from ..graph._builder import ONE, Graph, Nodes
from ..graph._function import Function, has_more_entries
from ..graph._gradient import gradient
from ..graph._tape import VARIABLE, Tape
from ..graph._walks import PathFinder, Paths, below, degrees, highest
from ..statement._statement import Statement
from ._domains import Domains, constrain_to_domains, same_domains
from ._kinks import Kinks, signs_at
from ._sums import long_sums

FULL = 300_000  # entries of the Jacobian and the rows, beyond which long sums are worth variables


class System:
    """A variational inequality that has the model's equilibria: an operator, and linear rows for its set.

    A constraint is a row if it is linear, holds only variables of those whom it binds, and no formula uses its dual.
    Any other has a multiplier among the unknowns. ``first_parameters`` settle which kinks count as convex.
    """

    def __init__(self, statement: Statement, first_parameters: Array) -> None:
        self.statement = statement
        self.first_parameters = first_parameters
        self.token = os.urandom(16)
        self.unknowns = statement.unknowns
        self.rules = statement.rules
        self.graph = statement.lowering.graph.copy()
        self.stated_rules = self.rules["node"].copy()
        paths = self._paths(statement.tape, statement.costs, np.arange(self.rules.size))
        signs, directions = signs_at(statement, first_parameters)
        self.kinks = Kinks(statement, self.graph, paths, directions)
        self._powers = constrain_to_domains(statement, self.graph, paths, signs, first_parameters)
        tape = self.graph.tape()
        self._dual_slots = np.full(self.rules.size, -1)
        for number, (slots, _) in statement.duals.items():
            self._dual_slots[statement.entries[number]] = slots
        is_row = self._rows(tape) & (self._dual_slots < 0)
        self.with_multiplier = np.flatnonzero(~is_row)
        self.rows = np.flatnonzero(is_row)
        self.multiplier_slots, equations = self._conditions(tape)
        slots, nodes = (np.concatenate(part) for part in zip(*equations))
        self.outputs = self.graph.sums(self.unknowns.size, slots, nodes).ids
        self.tape = self.graph.tape()
        if has_more_entries(self.tape, np.r_[self.outputs, self.rules["node"][self.rows]], FULL):
            self._name_sums()
        del self.graph, tape  # a large model has no memory to spare
        self.operator = Function(self.tape, self.outputs)
        self.constraints = Function(self.tape, self.rules["node"][self.rows])
        self.dim = self.unknowns.size
        self.lower, self.upper, self.serves = (self.unknowns[name] for name in ("lower", "upper", "serves"))
        self.equal = self.rules["equal"]

    @property
    def may_change(self) -> bool:
        """Whether other parameters may call for other conditions."""
        return bool(self._powers.size or self.kinks.exist)

    @cached_property
    def kkt_bounds(self) -> tuple[Array, Array]:
        """The bounds of the unknowns, and then of the multipliers of the rows."""
        signs = np.where(self.equal[self.rows], -np.inf, 0.0)
        return np.r_[self.lower, signs], np.r_[self.upper, np.full(self.rows.size, np.inf)]

    @cached_property
    def multiplier_places(self) -> Array:
        """The place of each rule's multiplier in z: the unknowns, and then the multipliers of the rows."""
        places = np.empty(self.rules.size, np.int64)
        places[self.with_multiplier] = self.multiplier_slots
        places[self.rows] = self.dim + np.arange(self.rows.size)
        return places

    def holds_at(self, parameters: Array) -> bool:
        """Tell whether the same conditions are right at other parameters."""
        domains = same_domains(self.statement, self._powers, self.first_parameters, parameters)
        return self.kinks.hold_at(parameters) and domains

    def _paths(self, tape: Tape, costs: Array, rules: Array) -> dict[int, Paths]:
        """Return each party's paths, from its cost if it has one and then from its entries of these rules."""
        statement = self.statement
        finder = PathFinder(tape, self.unknowns["owner"])
        nodes = self.rules["node"][rules]
        parties = self.rules["party"][rules]
        return {
            party: finder(np.r_[costs[party : party + 1], nodes[parties == party]], *statement.owners_bound_by(party))
            for party in range(statement.given)
        }

    def _rows(self, tape: Tape) -> Array:
        nodes = self.rules["node"]
        owners = 1.0 * self.unknowns["owner"]
        order = below(tape, nodes)
        first, last = self.statement.owners_bound_by(self.rules["party"])
        within = (highest(tape, order, owners)[nodes] <= last) & (-highest(tape, order, -owners)[nodes] >= first)
        return within & (degrees(tape, order)[nodes] <= 1)

    def _conditions(self, tape: Tape) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the places of the multipliers, and the terms of the operator as pairs of places and nodes."""
        statement = self.statement
        graph = self.graph
        with_multiplier = self.with_multiplier
        parties = self.rules["party"][with_multiplier]
        equal = self.rules["equal"][with_multiplier]
        paths = self._paths(tape, self.kinks.costs, with_multiplier)
        slots = self._dual_slots[with_multiplier]
        new = slots < 0
        slots[new] = self.unknowns.add(
            graph,
            (int(new.sum()),),
            lambda place: self.rules.words(with_multiplier[new][place]),
            statement.given,
            parties[new],
            (np.where(equal[new], -np.inf, 0.0), np.inf),
        )[0]
        multipliers = Nodes(graph, self.unknowns["node"][slots])
        # No formula gives a multiplier, so each keeps the value that it has.
        self.unknowns["start"][slots] = multipliers.ids
        terms = [
            *statement.equations,
            *self.kinks.equations,
            (slots, (-multipliers.like(self.rules["node"][with_multiplier])).ids),
        ]
        for party, found in paths.items():
            weights = np.r_[np.full(int(party < statement.shared), ONE), multipliers.ids[parties == party]]
            terms.append(gradient(graph, tape, found, weights))
        return slots, terms

    def _name_sums(self) -> None:
        """Give long sums variables. One that a row holds is fixed by a row, and any other by a condition."""
        tape = self.tape
        graph = self.graph
        statement = self.statement
        row_nodes = self.rules["node"][self.rows]
        sums = long_sums(tape, np.r_[self.outputs, row_nodes])
        in_rows = np.isin(sums, below(tape, row_nodes))
        _, named = self.unknowns.add(graph, sums.shape, _sum_words, statement.given, statement.given, start=sums)
        self.start = Function(tape, self.unknowns["start"][statement.dim :])
        graph.redirect(sums, named.ids)
        violations = (named - Nodes(graph, sums)).ids
        self.rows = np.r_[self.rows, self.rules.add(violations[in_rows], _sum_words, statement.given, equal=True)]
        self.outputs = np.r_[self.outputs, np.where(in_rows, graph.nodes(0.0).ids, violations)]
        self.tape = graph.tape()

    def equation(self, slot: int) -> str:
        """Return what a message calls the condition that goes with an unknown."""
        statement = self.statement
        words = self.unknowns.words(slot)
        if slot >= statement.dim:
            return words
        if (owner := self.unknowns["owner"][slot]) == statement.market:
            return f"the condition of the {words}"
        return f"the optimality of {statement.who(owner)} in the {words}"

    @cached_property
    def with_row_multipliers(self) -> Function:
        """The conditions with the rows' multipliers as further unknowns, so that all have exact derivatives."""
        if not self.rows.size:
            return self.operator
        graph = Graph.of(self.tape)
        rows = self.rules["node"][self.rows]
        multipliers = graph.leaves(VARIABLE, self.dim + np.arange(rows.size))
        paths = PathFinder(self.tape, np.zeros(self.dim, np.int64))(rows, 0, 0)
        slots, F_values = gradient(graph, self.tape, paths, multipliers.ids)
        balances = graph.sums(self.dim, np.r_[np.arange(self.dim), slots], np.r_[self.outputs, F_values])
        outputs = np.r_[balances.ids, (-multipliers.like(rows)).ids]
        return Function(graph.tape(), outputs)

    @cached_property
    def domains(self) -> Domains:
        return Domains(self.statement, self.stated_rules)

    @cached_property
    def start(self) -> Function:
        """The first values of the auxiliary unknowns. Those of sums may depend on the others."""
        return Function(self.tape, self.unknowns["start"][self.statement.dim :])


def _sum_words(place: int) -> str:
    return "a sum over many variables"
