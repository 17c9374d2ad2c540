"""Where a model's atoms are defined."""

import numpy as np

from ..._inputs import Array
from ..graph import _tape as op
from ..graph._builder import Graph, Nodes
from ..graph._function import Function
from ..graph._signs import NEGATIVE
from ..graph._walks import Paths, below, degrees, highest
from ..statement._statement import Statement

EDGE = 1e-10  # an argument below this is on the edge of its domain but for rounding


class Domains:
    """The arguments that must be positive, and the divisors, which must not be zero."""

    def __init__(self, statement: Statement, stated_rules: Array) -> None:
        tape = statement.tape
        nodes = below(tape, np.concatenate([statement.costs, stated_rules, *(each for _, each in statement.equations)]))
        nodes = nodes[
            tape.has_domain(nodes, np.zeros(tape.kind.size)) | np.isin(tape.kind[nodes], (op.INVERSE, op.RAISE))
        ]
        nodes = nodes[degrees(tape, tape.order)[tape.first(nodes)] > 0]
        self.is_divisor = tape.kind[nodes] == op.INVERSE
        self.arguments = Function(tape, tape.first(nodes))

    def outside(self, values: Array) -> Array:
        """Tell which arguments are not strictly inside."""
        return ~(np.where(self.is_divisor, np.abs(values), values) > EDGE)


def _with_domains(statement: Statement, nodes: Array, parameters: Array) -> tuple[Array, Array]:
    """Tell which nodes have a domain at these parameters, and which of those have a slope at its edge."""
    values = statement.constants(parameters)
    tape = statement.tape
    return tape.has_domain(nodes, values), tape.exponents(nodes, values) > 1


def same_domains(statement: Statement, powers: Array, first: Array, parameters: Array) -> bool:
    """Tell whether powers whose exponents are parameters have the domains that they had at the first values."""
    if not powers.size:
        return True
    before, after = (_with_domains(statement, powers, each) for each in (first, parameters))
    return np.array_equal(before[0], after[0]) and np.array_equal(before[0] & before[1], after[0] & after[1])


def constrain_to_domains(
    statement: Statement, graph: Graph, paths: dict[int, Paths], signs: Array, parameters: Array
) -> Array:
    """Hold each agent to the domains of its own atoms, as cvxpy does, where that is a bound or can bind.

    Return the powers whose domains depend on parameters.
    """
    tape = statement.tape
    by_party = [paths[party].nodes for party in range(statement.shared)]
    nodes = np.concatenate([np.empty(0, int), *by_party])
    parties = np.repeat(np.arange(statement.shared), [each.size for each in by_party])
    doubtful = np.isin(tape.kind[nodes], (op.LOG, op.XLOGX, op.POWER, op.RAISE))
    doubtful[doubtful] = signs[tape.first(nodes[doubtful])] & NEGATIVE > 0
    nodes = nodes[doubtful]
    parties = parties[doubtful]
    powers = nodes[tape.kind[nodes] == op.RAISE]
    limited, can_bind = _with_domains(statement, nodes, parameters)
    if not limited.any():
        return powers
    nodes = nodes[limited]
    parties = parties[limited]
    can_bind = can_bind[limited]
    inner = tape.first(nodes)
    order = tape.order
    slots = np.arange(float(statement.unknowns.size))
    is_bound = highest(tape, order, slots)[inner] == -highest(tape, order, -slots)[inner]
    kept = (degrees(tape, order)[inner] == 1) & (is_bound | can_bind)
    nodes = nodes[kept]
    parties = parties[kept]

    def words(place: int) -> str:
        return f"the domain of {statement.lowering.atom_words(nodes[place])} of {statement.who(parties[place])}"

    statement.rules.add((-Nodes(graph, inner[kept])).ids, words, parties)
    return powers
