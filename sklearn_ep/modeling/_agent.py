"""One decision maker of a model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._storage import PARTS, Rebuilt


def listed(items: Any) -> tuple[Any, ...]:
    """Return one item, or a collection that may be nested, as a flat tuple."""
    import cvxpy as cp

    if isinstance(items, cp.Expression | str | bytes) or not isinstance(items, Iterable):
        return (items,)
    return tuple(part for item in (items.values() if isinstance(items, Mapping) else items) for part in listed(item))


def constraints_in(items: Any, name: str) -> tuple[Any, ...]:
    """Return checked constraints as a flat tuple, each once."""
    import cvxpy as cp

    kinds = cp.constraints.Inequality, cp.constraints.Equality, cp.NonNeg, cp.NonPos, cp.Zero
    constraints = {id(item): item for item in listed(() if items is None else items)}.values()
    for item in constraints:
        if not isinstance(item, cp.Constraint):
            raise TypeError(f"{name} must be cvxpy constraints, such as x <= 1, but one is a {type(item).__name__}.")
        if type(item) not in kinds:
            raise ValueError(
                f"{name} hold a constraint of the kind {type(item).__name__}, which a Model does not support. "
                "Write it with <=, >= or ==; a cone is cp.norm(x) <= t."
            )
    return tuple(constraints)


def is_equality(constraint: Any) -> bool:
    import cvxpy as cp

    return isinstance(constraint, cp.constraints.Equality | cp.Zero)


def inner_first(roots: list[Any]) -> list[Any]:
    """Return all that is in these expressions, with each part after those in it.

    Stored in this order, a long recursion over time periods needs no deep recursion in pickle or deepcopy.
    """
    found: dict[int, Any] = {}
    pending = list(roots)
    while pending:
        inside = [pending[-1].dual_of] if hasattr(pending[-1], "dual_of") else pending[-1].args
        missing = [inner for inner in inside if id(inner) not in found]
        pending += missing
        if not missing:
            part = pending.pop()
            found[id(part)] = part
    return list(found.values())


class Agent(Rebuilt):
    """A decision maker, who chooses its own variables and takes all others as given.

    With z for the others' variables, prices among them, it solves::

        minimise or maximise  objective(x, z)  over x,  subject to  constraints(x, z)

    Parameters
    ----------
    variables : cvxpy.Variable or list of them
        What it chooses. A part of a variable, such as ``q[i]``, will do.
    objective : cvxpy.Minimize or cvxpy.Maximize
        It need not follow cvxpy's convexity rules.
    constraints : list of cvxpy constraints, optional
        They may hold others' variables, and bind only this agent.
    name : str, optional
        What messages and summaries call it.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> q = cp.Variable(nonneg=True, name="q")
    >>> monopolist = ep.Agent([q], cp.Maximize(q * (10 - q)), [q <= 4], name="monopolist")
    >>> print(ep.EquilibriumSolver().fit(ep.Model([monopolist])).values_["q"].round(6))
    4.0
    """

    def __init__(self, variables: Any, objective: Any, constraints: Any = (), *, name: str | None = None) -> None:
        import cvxpy as cp

        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}.")
        who = "an Agent" if name is None else f"agent {name!r}"
        variables = listed(variables)
        if not variables:
            raise ValueError(f"The variables of {who} are an empty list: it must choose something.")
        for variable in variables:
            if not isinstance(variable, cp.Expression):
                raise TypeError(f"The variables of {who} must be cvxpy variables, not {type(variable).__name__}.")
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise TypeError(
                f"The objective of {who} must be cp.Minimize(...) or cp.Maximize(...), not {type(objective).__name__}."
            )
        constraints = constraints_in(constraints, f"The constraints of {who}")
        self._parameters = dict(variables=variables, objective=objective, constraints=constraints, name=name)

    def __getstate__(self) -> dict[str, Any]:
        return {PARTS: inner_first(parts_of(self).expressions)} | super().__getstate__()

    def __repr__(self) -> str:
        variables, _, _, name = parts_of(self)
        return f"Agent({'' if name is None else f'name={name!r}, '}dim={sum(each.size for each in variables)})"


class Parts(NamedTuple):
    """What an agent was made of."""

    variables: tuple[Any, ...]
    objective: Any
    constraints: tuple[Any, ...]
    name: str | None

    @property
    def expressions(self) -> list[Any]:
        return [*self.variables, self.objective, *self.constraints]


def parts_of(agent: Agent) -> Parts:
    """Return an agent's checked arguments."""
    return Parts(**agent._parameters)  # noqa: SLF001


def expression_of(of: Any) -> Any:
    """Return an agent's objective, and anything else as it is."""
    return parts_of(of).objective.args[0] if isinstance(of, Agent) else of
