"""Expressions, multipliers and objectives of a model, as one function of its unknowns and its multipliers."""

from typing import Any

import numpy as np

from .._inputs import Array
from ._agent import Agent, parts_of
from ._identity import Identities
from ._values import parameter_value
from .conditions._system import System
from .graph import _tape as op
from .graph._function import Function
from .statement._lowering import called


class Outputs:
    """The entries of all that is wanted, end to end, in z: the unknowns, and then the multipliers of the rows."""

    def __init__(self, system: System, identities: Identities, wanted: list[Any]) -> None:
        import cvxpy as cp

        self._system = system
        self._identities = identities
        self._lowering = system.statement.lowering.copy(identities.own)
        self.has_multipliers = any(isinstance(each, cp.Constraint) for each in wanted)
        nodes = [self._nodes(each) for each in wanted]
        self.shapes = [ids.shape for ids in nodes]
        self.function = Function(self._lowering.graph.tape(), np.concatenate([ids.ravel() for ids in nodes]))
        foreign = self._lowering.parameters[len(system.statement.lowering.parameters) :]
        self._foreign_values = [parameter_value(each, each.value) for each in foreign]

    def _nodes(self, of: Any) -> Array:
        import cvxpy as cp

        system = self._system
        statement = self._system.statement
        if isinstance(of, Agent):
            of = parts_of(of).objective.args[0]
        if isinstance(of, cp.Expression):
            return self._lowering(of, "the expression that is asked for").ids
        if not isinstance(of, cp.Constraint):
            raise TypeError(
                f"of must be a cvxpy expression or a constraint of the model, or an Agent, not a {type(of).__name__}."
            )
        own = self._identities.own(of)
        number = next((k for k, each in enumerate(statement.constraints) if each is own), None)
        if number is None:
            raise ValueError("of is a constraint that is not in this model, so it has no price.")
        places = np.empty(system.rules.size, np.int64)
        places[system.with_multiplier] = system.multiplier_slots
        places[system.rows] = system.dim + np.arange(system.rows.size)
        return self._lowering.graph.leaves(op.VARIABLE, places[statement.entries[number]]).ids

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
