"""Expressions, multipliers and objectives of a model, as one function of its unknowns and its multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs import Array
from ._agent import expression_of
from ._identity import Identities
from ._values import parameter_value
from .conditions._system import System
from .graph import _tape as op
from .graph._function import Function
from .statement._lowering import called


def constraint_number(system: System, identities: Identities, constraint: Any) -> int:
    """Return a constraint's place among those of a model."""
    if (number := system.statement.numbers.get(id(identities.own(constraint)))) is None:
        raise ValueError("A constraint that is not in this model has no price.")
    return number


class Outputs:
    """The entries of all that is wanted, end to end, in z: the unknowns, and then the multipliers of the rows."""

    def __init__(self, system: System, identities: Identities, wanted: list[Any], given: Sequence[Any] = ()) -> None:
        """The ``given`` leaves are read as further parameters, whose values follow the model's."""
        self._system = system
        self._identities = identities
        self._lowering = system.statement.lowering.copy(identities.own, self._multipliers)
        self._duals = {number: nodes for number, (_, nodes) in system.statement.duals.items()}
        self.has_multipliers = False
        for leaf in given:
            self._lowering.declare(leaf, self._lowering.as_parameter(leaf))
        nodes = [self._nodes(each) for each in wanted]
        self.shapes = [ids.shape for ids in nodes]
        self.function = Function(self._lowering.graph.tape(), np.concatenate([ids.ravel() for ids in nodes]))
        foreign = self._lowering.parameters[len(system.statement.lowering.parameters) + len(given) :]
        if foreign or given:
            self._lowering.require_one_order(system.statement.variables)
        self._foreign_values = [parameter_value(each, each.value) for each in foreign]

    def _nodes(self, of: Any) -> Array:
        import cvxpy as cp

        of = expression_of(of)
        if isinstance(of, cp.Expression):
            return self._lowering(of, "the expression that is asked for").ids
        if not isinstance(of, cp.Constraint):
            raise TypeError(
                f"of must be a cvxpy expression or a constraint of the model, or an Agent, not a {type(of).__name__}."
            )
        return self._multipliers(of, "")

    def _multipliers(self, constraint: Any, where: str) -> Array:
        system = self._system
        number = constraint_number(system, self._identities, constraint)
        self.has_multipliers = True
        if number not in self._duals:
            places = system.multiplier_places[system.statement.entries[number]]
            self._duals[number] = self._lowering.graph.leaves(op.VARIABLE, places).ids
        return self._duals[number]

    def parameters(self, own: Array) -> Array:
        """Return the model's parameters, followed by any that only the outputs hold."""
        return np.concatenate([own, *self._foreign_values])

    def slots(self, parameter: Any) -> Array:
        """Return a parameter's places among those."""
        own = self._identities.own(parameter)
        own = parameter if own is None else own
        if not self._lowering.knows(own):
            raise ValueError(f"The {called(parameter)} is not in this model.")
        return next(
            slots for each, slots in zip(self._lowering.parameters, self._lowering.parameter_slots) if each is own
        )
