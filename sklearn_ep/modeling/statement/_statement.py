"""A model as its user stated it: checked, and turned into nodes."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain, count
from typing import Any

import numpy as np

from ..._inputs import Array, as_bound
from ...linalg._basics import dense
from .._agent import Agent, inner_first, is_equality, parts_of
from ..graph._builder import Nodes
from ..graph._function import fill
from ..graph._tape import SUM
from ..graph._walks import below, degrees, highest
from ..labels._axes import Axes, at_entry
from ..labels._expressions import at_entry_of, axes_of
from ._lowering import Lowering, called, quote
from ._tables import Rules, Unknowns, Words

_ALLOWED = {"nonneg", "pos", "nonpos", "neg", "bounds"}  # the attributes of a variable that are only bounds
_NOBODY = -1


def stated_bounds(leaf: Any) -> Iterator[tuple[int, Any]]:
    """Yield each bound of a variable or a parameter, after its side: 0 for lower, 1 for upper."""
    for side, signs in enumerate((("nonneg", "pos"), ("nonpos", "neg"))):
        if any(leaf.attributes[sign] for sign in signs):
            yield side, 0.0
        if leaf.attributes["bounds"] is not None and leaf.bounds[side] is not None:
            yield side, leaf.bounds[side]


def require_only_bounds(leaf: Any, rule: str) -> None:
    """Refuse any attribute that is not a sign or a bound."""
    for name, value in leaf.attributes.items():
        if name not in _ALLOWED and value is not False and value is not None:
            raise ValueError(f"The {called(leaf)} is declared {name}, but {rule}, with nonneg, nonpos or bounds.")


def _variables_in(part: Any) -> Iterator[Any]:
    import cvxpy as cp

    if isinstance(part, cp.Variable):
        yield part
    for inner in part.args:
        yield from _variables_in(inner)


class Statement:
    """The variables and their owners, and the nodes of every objective, constraint and condition.

    Parties are numbered: first the agents, then ``shared``, then ``market``, which owns the conditions' variables.
    What is auxiliary and no party's choice, such as a multiplier, has the owner ``given``.
    """

    def __init__(self, agents: tuple[Agent, ...], shared: tuple[Any, ...], conditions: tuple[Any, ...]) -> None:
        self.agents = [parts_of(agent) for agent in agents]
        self._stated = [*shared, *chain(*conditions), *chain(*(agent.expressions for agent in self.agents))]
        self.lowering = Lowering(self._dual)
        self.unknowns = Unknowns()
        self.rules = Rules()
        self.shared, self.market, self.given = range(len(agents), len(agents) + 3)
        self.variables: list[Any] = []
        self.slots: list[Array] = []  # of each variable
        self.constraints: list[Any] = []
        self.entries: list[Array] = []  # of each constraint, among the rules
        self.excesses: list[Array] = []  # of each constraint, the nodes of its left side less its right
        self.parametric_bounds: list[tuple[int, Array, Array, Array]] = []  # sides, places in x, nodes, and entries
        self.duals: dict[int, tuple[Array, Array]] = {}  # by a constraint's number, its multipliers' places and nodes
        self._titles: list[str] = []
        self._axes: dict[int, Axes] = {}
        self._quoted: dict[int, str] = {}
        self._parties: list[int] = []
        for party, rules in enumerate((*(agent.constraints for agent in self.agents), shared)):
            for number, constraint in enumerate(rules):
                title = (
                    f"shared constraint {number}"
                    if party == self.shared
                    else f"constraint {number} of {self.who(party)}"
                )
                self.constraints.append(constraint)
                self._titles.append(title)
                self._parties.append(party)
        paired = self._assign([variable for variable, _ in conditions])
        self.dim = self.unknowns.size
        self.names = distinct([variable.name() for variable in self.variables])
        self.costs = np.array([self._cost(party) for party in range(len(agents))], np.int64)
        for party, constraint in zip(self._parties, self.constraints):
            self._constraint(constraint, party)
        self.equations = [(slots.ravel(), self._condition(slots, *pair)) for slots, pair in zip(paired, conditions)]
        self._parametric_bounds()
        self.tape = self.lowering.graph.tape()
        self._bind_conditions()
        self.lowering.require_one_order(self.variables)

    def constants(self, parameters: Array) -> Array:
        """Return the value of each node that holds no variable, and zero for the others."""
        varies = self.varies
        return fill(self.tape, self.tape.order[~varies], varies, np.zeros(varies.size), parameters)

    @cached_property
    def varies(self) -> Array:
        """Which nodes hold a variable."""
        return degrees(self.tape, self.tape.order) > 0

    @cached_property
    def parts(self) -> list[Any]:
        """The expressions of the model, with each after those in it."""
        return inner_first(self._stated)

    @property
    def objects(self) -> list[Any]:
        """What a user may name."""
        return [*self.variables, *self.lowering.parameters, *self.constraints]

    def who(self, party: int) -> str:
        """Return what a message calls a party."""
        if party >= self.shared:
            return "the shared constraints" if party == self.shared else "a condition"
        name = self.agents[party].name
        return f"agent {party}" if name is None else f"agent {name!r}"

    def title(self, number: int) -> str:
        """Return what a message calls one of the constraints."""
        if number not in self._quoted:
            self._quoted[number] = getattr(self.constraints[number], "label", None) or quote(self.constraints[number])
        return self._titles[number] + (f" ({text})" if (text := self._quoted[number]) else "")

    def constraint_name(self, number: int) -> str:
        """Return what a table calls one of the constraints."""
        return getattr(self.constraints[number], "label", None) or self._titles[number]

    def constraint_axes(self, number: int) -> Axes:
        if number not in self._axes:
            self._axes[number] = axes_of(self.constraints[number])
        return self._axes[number]

    def _constraint_words(self, number: int, place: int) -> str:
        return self.title(number) + at_entry(place, self.constraints[number].shape, self.constraint_axes(number))

    @cached_property
    def numbers(self) -> dict[int, int]:
        """The number of each constraint, by its identity. One that several agents list has the first."""
        return {id(constraint): number for number, constraint in reversed(list(enumerate(self.constraints)))}

    def _dual(self, constraint: Any, where: str) -> Array:
        """Make unknowns of a constraint's multipliers. Formulas get copies, which a best reply can hold still."""
        if (number := self.numbers.get(id(constraint))) is None:
            raise ValueError(
                f"The dual in {where} is that of a constraint which is not in this model. Give that very constraint "
                "object to an agent, or to shared."
            )
        if number not in self.duals:
            bounds = -np.inf if is_equality(constraint) else 0.0, np.inf
            words = partial(self._constraint_words, number)
            graph = self.lowering.graph
            slots, nodes = self.unknowns.add(graph, constraint.shape, words, self.given, self._parties[number], bounds)
            self.duals[number] = slots, nodes.apply(SUM).ids
        return self.duals[number][1]

    def owners_bound_by(self, party: Any) -> tuple[Any, Any]:
        """Return the first and the last owner whose variables a party's constraints bind."""
        return np.where(party == self.shared, 0, party)[()], party

    def _assign(self, paired: list[Any]) -> list[Array]:
        """Give each entry of each variable its one owner, and return the places of the conditions' variables."""
        claims = [(party, part) for party, agent in enumerate(self.agents) for part in agent.variables]
        claims += [(self.market, part) for part in paired]
        for _, part in claims:
            for variable in _variables_in(part):
                if hasattr(variable, "dual_of"):
                    raise ValueError(f"Nobody can own {variable.name()}: its constraint determines it.")
                if not self.lowering.knows(variable):
                    self._declare(variable)
        # Variables are the first nodes after the two constants, so a node's number gives its place in x.
        first = self.lowering.graph.size - self.unknowns.size
        owner = self.unknowns["owner"]
        claimed = []
        for party, part in claims:
            slots = self.lowering(part, f"the variables of {self.who(party)}").ids - first
            if ((slots < 0) | (slots >= owner.size)).any():
                raise ValueError(
                    f"{self.who(party).capitalize()} can own a variable, or a part of one such as x[0], but not the "
                    f"{type(part).__name__} {quote(part)}".rstrip()
                    + "."
                )
            ordered = np.sort(slots, axis=None)
            twice = ordered[(owner[ordered] != _NOBODY) | (np.diff(ordered, prepend=-1) == 0)]
            if twice.size:
                before = party if owner[twice[0]] == _NOBODY else owner[twice[0]]
                raise ValueError(
                    f"The {self.unknowns.words(twice[0])} has two owners: {self.who(before)} and {self.who(party)}. "
                    "List it once. Any agent may use it without listing it."
                )
            owner[slots] = self.unknowns["serves"][slots] = party
            claimed.append(slots)
        if (owner == _NOBODY).any():
            raise ValueError(
                f"The {self.unknowns.words(int(np.argmin(owner)))} has no owner. Give it to an agent, or pair it "
                "with a condition; the pair (p[0], p[0] - 1) fixes a numeraire."
            )
        return claimed[len(claims) - len(paired) :]

    def _declare(self, variable: Any) -> None:
        import cvxpy as cp

        require_only_bounds(variable, "a Model has only continuous real variables")
        bounds = [np.full(variable.shape, -np.inf), np.full(variable.shape, np.inf)]
        for side, bound in stated_bounds(variable):
            if not isinstance(bound, cp.Expression):
                numbers = np.broadcast_to(dense(bound), variable.shape).ravel()
                numbers = as_bound(numbers, f"A bound of the {called(variable)}", np.nan).reshape(variable.shape)
                bounds[side] = (np.maximum, np.minimum)[side](bounds[side], numbers)
        words = _entry_words(called(variable), variable)
        slots, nodes = self.unknowns.add(
            self.lowering.graph, variable.shape, words, _NOBODY, _NOBODY, (bounds[0], bounds[1])
        )
        self.lowering.declare(variable, nodes.ids)
        self.variables.append(variable)
        self.slots.append(slots)

    def _parametric_bounds(self) -> None:
        """Make a constraint of each bound that is an expression."""
        import cvxpy as cp

        for variable, slots in zip(self.variables, self.slots):
            for side, bound in stated_bounds(variable):
                if isinstance(bound, cp.Expression):
                    where = f"the {('lower', 'upper')[side]} bound of the {called(variable)}"
                    excess = (self.lowering(variable, where) - self.lowering(bound, where)) * (2.0 * side - 1)
                    party = self.unknowns["owner"][slots].reshape(excess.shape)
                    entries = self.rules.add(excess.ids, _entry_words(where, variable), party)
                    nodes = np.broadcast_to(self.lowering(bound, where).ids, excess.shape)
                    self.parametric_bounds.append((side, slots.ravel(), nodes, entries.ravel()))

    def _cost(self, party: int) -> int:
        import cvxpy as cp

        objective = self.agents[party].objective
        value = self.lowering(objective.args[0], f"the objective of {self.who(party)}")
        return (-value if isinstance(objective, cp.Maximize) else value).ids.item()

    def _constraint(self, constraint: Any, party: int) -> None:
        import cvxpy as cp

        number = len(self.entries)
        excess: Nodes = self.lowering(constraint.expr, self._titles[number])
        excess = -excess if isinstance(constraint, cp.NonNeg) else excess
        equal = is_equality(constraint)
        idle = np.zeros(excess.shape, bool)
        for side, limit in zip(constraint.args, (-np.inf, np.inf)) if len(constraint.args) == 2 and not equal else ():
            if self.lowering.knows(side) and self.lowering.ids(side) is None:
                idle |= dense(side.value) == limit
        nodes = np.where(idle, excess.graph.nodes(-1.0).ids, excess.ids) if idle.any() else excess.ids
        self.excesses.append(excess.ids)
        self.entries.append(self.rules.add(nodes, partial(self._constraint_words, number), party, equal))

    def _condition(self, slots: Array, variable: Any, expression: Any) -> Array:
        where = f"the condition of the {called(next(_variables_in(variable)))}"
        nodes = self.lowering(expression, where).ids
        if nodes.squeeze().shape != slots.squeeze().shape:
            raise ValueError(
                f"The expression in {where} has shape {nodes.shape}, but the variable has shape {slots.shape}: "
                "each entry needs one equation."
            )
        return nodes.ravel()

    def _bind_conditions(self) -> None:
        """Let a shared constraint that holds no agent's variable bind the conditions' variables, as a bound would."""
        party = self.rules["party"]
        shared = np.flatnonzero(party == self.shared)
        nodes = self.rules["node"][shared]
        first_owner = -highest(self.tape, below(self.tape, nodes), -1.0 * self.unknowns["owner"])
        party[shared[first_owner[nodes] == self.market]] = self.market


def distinct(names: list[str]) -> list[str]:
    """Return the names, with "#2", "#3" and so on after those that repeat."""
    counts = defaultdict[str, Iterator[int]](lambda: count(1))
    return [name if (number := next(counts[name])) == 1 else f"{name}#{number}" for name in names]


def _entry_words(title: str, variable: Any) -> Words:
    return lambda place: title + at_entry_of(variable, place)
