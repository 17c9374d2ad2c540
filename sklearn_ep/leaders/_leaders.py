"""The leaders as their user stated them: checked, and turned into formulas in the followers' z and parameters."""

from typing import Any

import numpy as np

from .._inputs import Array
from ..modeling._agent import Agent, inner_first, is_equality, parts_of
from ..modeling._identity import Identities
from ..modeling._model import Model, internals_of
from ..modeling._outputs import Outputs
from ..modeling._values import parameter_value
from ..modeling.graph._tape import PARAMETER
from ..modeling.labels._expressions import at_entry_of
from ..modeling.statement._lowering import called, quote
from ..modeling.statement._statement import require_only_bounds, stated_bounds


class Leaders:
    """Their choices u are entries of the followers' parameters, and of leaves of their own that are read as such.

    A rule is one entry of a constraint, or of a declared bound. Its value is at most zero, or zero if it is ``equal``.
    """

    def __init__(self, agents: tuple[Agent, ...], followers: Model, family: bytes | None, values: Array | None) -> None:
        import cvxpy as cp

        self.parts = [parts_of(agent) for agent in agents]
        data, self._theirs = internals_of(followers)
        self.instance = data.instance
        self.system = data.instance.system
        self.size = self.system.dim + self.system.rows.size
        self.leaves = self._chosen_leaves()
        self.constraints = [each for part in self.parts for each in part.constraints]
        bounds = [(leaf, side, bound) for leaf in self.leaves for side, bound in stated_bounds(leaf)]
        roots = [each for part in self.parts for each in part.expressions]
        roots += [bound for _, _, bound in bounds if isinstance(bound, cp.Expression)]
        self.inner = inner_first(roots)
        constants = [each for each in self.inner if isinstance(each, cp.Parameter) and not self._is_chosen(each)]
        self.own_leaves = [leaf for leaf in (*self.leaves, *constants) if self._theirs.own(leaf) is None]
        self.identities = Identities([*self.own_leaves, *self.constraints], family, self._theirs)
        if values is None:
            values = np.concatenate([[], *map(self._first_value, self.own_leaves)])
        self.values = np.r_[self.instance.parameters, values]  # of all parameters
        self.slots, self.owner = self._assign()
        self.costs = [
            -part.objective.args[0] if self.maximises(k) else part.objective.args[0]
            for k, part in enumerate(self.parts)
        ]
        self.excesses = [-each.expr if isinstance(each, cp.NonNeg) else each.expr for each in self.constraints]
        sizes = [each.size for each in self.excesses]
        owners = [k for k, part in enumerate(self.parts) for _ in part.constraints]
        self.rule_owner = np.repeat(np.array(owners, np.int64), sizes)
        self.equal = np.repeat(np.array(list(map(is_equality, self.constraints)), bool), sizes)
        limits = [(leaf - bound) * (2.0 * side - 1) for leaf, side, bound in bounds]
        outputs = self.outputs([*self.costs, *self.excesses, *limits])
        by_slot = np.full(self.values.size, -1)
        by_slot[self.slots] = self.owner
        of_limits = [by_slot[outputs.slots(leaf)] for leaf, _, _ in bounds]
        self.rule_owner = np.concatenate([self.rule_owner, *of_limits])  # −1 for an entry that nobody chooses
        self.equal = np.r_[self.equal, np.zeros(self.rule_owner.size - self.equal.size, bool)]
        self.function = outputs.function

    def maximises(self, leader: int) -> bool:
        return self.parts[leader].objective.NAME == "maximize"

    def who(self, leader: int) -> str:
        name = self.parts[leader].name
        return f"leader {name!r}" if name else f"leader {leader}" if len(self.parts) > 1 else "the leader"

    def constraint_names(self) -> list[str]:
        return [
            getattr(each, "label", None) or f"constraint {number} of {self.who(k)}"
            for k, part in enumerate(self.parts)
            for number, each in enumerate(part.constraints)
        ]

    def outputs(self, wanted: list[Any]) -> Outputs:
        """Return formulas whose parameters begin with those of ``values``."""
        return Outputs(self.system, self.identities, wanted, self.own_leaves)

    def parameters(self, choices: Array) -> Array:
        """Return all parameters, given u."""
        values = self.values.copy()
        values[self.slots] = choices
        return values

    def _is_chosen(self, leaf: Any) -> bool:
        return any(each is leaf for each in self.leaves)

    def _chosen_leaves(self) -> list[Any]:
        import cvxpy as cp

        found: dict[int, Any] = {}
        for k, part in enumerate(self.parts):
            for leaf in (inner for choice in part.variables for inner in inner_first([choice])):
                if not isinstance(leaf, cp.Variable | cp.Parameter):
                    continue
                own = self._theirs.own(leaf)
                if hasattr(leaf, "dual_of") or isinstance(own, cp.Variable):
                    raise ValueError(
                        f"The followers determine the {called(leaf)}, so {self.who(k)} cannot choose it. What a leader "
                        "chooses must be a cvxpy Parameter in the followers' model."
                    )
                require_only_bounds(leaf, "a leader has only continuous real choices")
                found.setdefault(id(leaf if own is None else own), leaf if own is None else own)
        return list(found.values())

    def _assign(self) -> tuple[Array, Array]:
        """Return the place of each choice among the parameters, and its leader."""
        owner = np.full(self.values.size, -1)
        for k, part in enumerate(self.parts):
            for choice in part.variables:
                function = self.outputs([choice]).function
                if (function.tape.kind[function.outputs] != PARAMETER).any():
                    raise ValueError(
                        "A leader can choose a parameter or a variable, or a part of one such as x[0], but not "
                        f"{quote(choice) or 'a formula'}."
                    )
                slots = function.tape.constant[function.outputs].astype(np.int64)
                if (taken := (owner[slots] >= 0) & (owner[slots] != k)).any():
                    place = int(np.argmax(taken))
                    raise ValueError(
                        f"Both {self.who(owner[slots[place]])} and {self.who(k)} choose "
                        f"{quote(choice) or 'one entry'}{at_entry_of(choice, place)}."
                    )
                owner[slots] = k
        slots = np.flatnonzero(owner >= 0)
        if not np.isfinite(self.values[slots]).all():
            raise ValueError("A parameter that a leader chooses needs a finite value, which is the first start.")
        return slots, owner[slots]

    def _first_value(self, leaf: Any) -> Array:
        """Return the value of a leaf that the followers do not hold. A choice with none starts at zero."""
        if self._is_chosen(leaf) and leaf.value is None:
            return np.zeros(leaf.size)
        return parameter_value(leaf, leaf.value)
