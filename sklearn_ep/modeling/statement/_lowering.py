"""From cvxpy's expression trees to a graph. cvxpy's objects are only read."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array
from ..graph._builder import Graph, Nodes, Operand
from ..graph._tape import PARAMETER
from ..labels._axes import ATTRIBUTE, leaf_axes, require_one_order
from ._atoms import apply_atom, arguments
from ._sparse import SparseNodes

_QUOTED = 70  # characters of an expression that a message shows


def quote(thing: Any) -> str:
    """Return an expression or a constraint as short text. Large constants and long sums are never written out."""
    import cvxpy as cp

    pending = [thing]
    count = 0
    while pending and count <= _QUOTED:
        part = pending.pop()
        pending += part.args
        count += part.size if isinstance(part, cp.Constant) else 1
    text = " ".join(str(thing).split()) if count <= _QUOTED else ""
    return text if 0 < len(text) <= _QUOTED else ""


def called(leaf: Any) -> str:
    """Return the words for a variable or a parameter."""
    return f"{type(leaf).__name__.lower()} {leaf.name()!r}"


class Lowering:
    """Turns expressions into nodes, each shared part once.

    Objects are known by identity, since cvxpy's own ids can clash once objects have come from another process.
    """

    def __init__(self, dual: Callable[[Any, str], Array]) -> None:
        """``dual`` gives the nodes of a constraint's multipliers, and is told where they stand."""
        self._dual = dual
        self.graph = Graph()
        self.parameters: list[Any] = []
        self.parameter_slots: list[Array] = []
        self._known: dict[int, tuple[Any, Any]] = {}  # it holds each expression, so that no id is used twice
        self._own: Callable[[Any], Any] | None = None
        self._makers: list[tuple[int, Any]] = []  # each atom, after the first node that it made

    def copy(self, own: Callable[[Any], Any], dual: Callable[[Any, str], Array]) -> "Lowering":
        """Return a copy that can be extended. ``own`` maps a copied cvxpy leaf to the one that the model holds."""
        other = Lowering(dual)
        other._own = own
        other.graph = self.graph.copy()
        other._known = dict(self._known)
        other._makers = list(self._makers)
        other.parameters = list(self.parameters)
        other.parameter_slots = list(self.parameter_slots)
        return other

    def knows(self, expression: Any) -> bool:
        return id(expression) in self._known

    def declare(self, leaf: Any, ids: Array) -> None:
        """Say which nodes a variable or a parameter stands for."""
        self._known[id(leaf)] = leaf, ids

    def ids(self, expression: Any) -> Array:
        """Return the nodes of an expression that is known, and is not a constant."""
        return self._known[id(expression)][1]

    def require_one_order(self, variables: list[Any]) -> None:
        """Refuse the same labels in two orders, among some variables and the parameters."""
        titled = (
            (called(leaf), leaf_axes(leaf)) for leaf in (*variables, *self.parameters) if hasattr(leaf, ATTRIBUTE)
        )
        require_one_order(titled, "reindex one like the other")

    def atom_words(self, node: int) -> str:
        """Return what a message calls the atom that a node came from."""
        atom = self._makers[bisect_right(self._makers, node, key=lambda pair: pair[0]) - 1][1]
        return (quote(atom) or type(atom).__name__).replace("Approx", "")

    def __call__(self, expression: Any, where: str) -> Nodes:
        """Return an expression's nodes. ``where`` tells the user where it stands, if it is at fault."""
        pending = [expression]
        while pending:  # a loop, since a recursion over time periods makes a deep tree
            part = pending[-1]
            missing = [] if self.knows(part) else [inner for inner in arguments(part) if not self.knows(inner)]
            pending += reversed(missing)
            if not missing and not self.knows(pending.pop()):
                self._known[id(part)] = part, self._lower(part, where)
        operand = self._operand(expression, where)
        return operand.dense() if isinstance(operand, SparseNodes) else self.graph.nodes(operand)

    def _operand(self, expression: Any, where: str) -> Operand:
        ids = self._known[id(expression)][1]
        if ids is not None:
            return (SparseNodes if sp.issparse(ids) else Nodes)(self.graph, ids)
        value = expression.value
        value = sp.csr_array(value) if sp.issparse(value) else np.reshape(np.asarray(value), expression.shape)
        if np.iscomplexobj(value) or np.isnan(value.data if sp.issparse(value) else value).any():
            raise ValueError(f"A constant in {where} is {'complex' if np.iscomplexobj(value) else 'NaN'}.")
        return value.astype(float)

    def _lower(self, part: Any, where: str) -> Array | None:
        """Return the nodes of a part whose arguments are known, or ``None`` if it is made of numbers alone."""
        import cvxpy as cp

        if hasattr(part, "dual_of"):
            return self._dual(part.dual_of, where)
        if self._own is not None and isinstance(part, cp.Variable | cp.Parameter) and self._own(part) is not None:
            return self.ids(self._own(part))
        if isinstance(part, cp.Variable):
            raise ValueError(
                f"The {called(part)} in {where} has no owner. List it among the variables of the agent that chooses "
                "it, or pair it with a condition."
            )
        if isinstance(part, cp.Parameter):
            return self.as_parameter(part)
        inner = arguments(part)
        if isinstance(part, cp.Constant | cp.atoms.atom.Atom) and all(self.ids(each) is None for each in inner):
            return None
        self._makers.append((self.graph.size, part))
        try:
            with np.errstate(divide="ignore"):
                return apply_atom(self.graph, part, [self._operand(each, where) for each in inner]).ids
        except NotImplementedError as error:
            raise ValueError(f"The atom {type(part).__name__} in {where} is not supported: {error}.") from None

    def as_parameter(self, parameter: Any) -> Array:
        import cvxpy as cp

        if parameter.is_complex():
            raise ValueError(f"The {called(parameter)} is complex, but a Model is real.")
        if isinstance(parameter, cp.CallbackParam):
            raise ValueError(
                f"The parameter {parameter.name()!r} is a CallbackParam, whose dependence on other parameters a "
                "Model cannot see. Write it as an expression of them."
            )
        first = self.parameter_slots[-1][-1] + 1 if self.parameters else 0
        self.parameters.append(parameter)
        self.parameter_slots.append(np.arange(first, first + parameter.size))
        return self.graph.leaves(PARAMETER, self.parameter_slots[-1].reshape(parameter.shape)).ids
