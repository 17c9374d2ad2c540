"""One or more leaders above a model."""

from typing import Any, NoReturn

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._inputs import Array, as_vector
from .._storage import PARTS
from ..modeling._agent import Agent, expression_of, listed
from ..modeling._model import Model, at_parameters, internals_of, write_values
from ..modeling._table import Listing, frame, long_frame
from ..modeling.statement._statement import distinct
from ..problems._base import Problem
from ._leaders import Leaders
from ._program import Program


class Stackelberg(Problem):
    """Leaders who choose parameters of a model, knowing the equilibrium with which it will reply.

    With S(u) for the followers' equilibria and their multipliers, a leader solves::

        minimise or maximise  objective(u, z)  over u and z,  subject to  constraints(u, z)  and  z in S(u)

    So among several equilibria it gets the best for itself, and it avoids any u that has none. Several leaders each
    take the others' choices as given. Only :class:`StackelbergSolver` fits it.

    Parameters
    ----------
    leaders : Agent or list of Agent
        Each chooses cvxpy parameters of the followers, and any variables of its own. Their values are the first start,
        and their signs and bounds bind it. Its formulas may hold the followers' variables, and any :func:`dual`.
    followers : Model

    Attributes
    ----------
    dim : int
        The length of a flat point: the followers' own, the multipliers of their linear constraints, and the choices.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> ahead, behind = cp.Parameter(nonneg=True, value=0.0), cp.Variable(nonneg=True)
    >>> margin = 12 - ahead - behind
    >>> rival = ep.Model([ep.Agent([behind], cp.Maximize(behind * margin))])
    >>> game = ep.Stackelberg(ep.Agent([ahead], cp.Maximize(ahead * margin), [ahead <= 12]), rival)
    >>> fit = ep.StackelbergSolver().fit(game)
    >>> print(f"{game.value(fit, ahead):g} {game.value(fit, behind):g} {fit.objective_:g}")
    6 3 18
    """

    _derived = ("dim", "_leaders", "_program")  # type: ignore[assignment]

    def __init__(self, leaders: Any, followers: Model) -> None:
        agents = listed(leaders)
        if not agents or not all(isinstance(agent, Agent) for agent in agents):
            raise TypeError(f"leaders must be an Agent or a list of them, not {leaders!r:.60}.")
        if not isinstance(followers, Model):
            raise TypeError(f"followers must be a Model, not a {type(followers).__name__}.")
        self._rebuild(dict(leaders=agents, followers=followers))

    def _rebuild(self, parameters: dict[str, Any]) -> None:
        self._parameters = {name: parameters[name] for name in ("leaders", "followers")}
        stored = parameters.get("family"), parameters.get("values")
        self._leaders = Leaders(parameters["leaders"], parameters["followers"], *stored)
        self._program = Program(self._leaders)
        self.dim = self._leaders.size + self._leaders.slots.size

    def _details(self) -> dict[str, Any]:
        return {}

    def _restore(self, details: dict[str, Any]) -> None:
        """Take back nothing, since the parameters hold all."""

    def __getstate__(self) -> dict[str, Any]:
        leaders = self._leaders
        own = dict(family=leaders.identities.leave(), values=leaders.values[leaders.instance.parameters.size :])
        return {PARTS: leaders.inner} | super().__getstate__() | {"_parameters": self._parameters | own}

    @property
    def _problem_data(self) -> NoReturn:  # type: ignore[override]
        raise TypeError("A Stackelberg game is no equilibrium problem of one level. Fit it with StackelbergSolver.")

    def __repr__(self) -> str:
        leaders = self._leaders
        followers = self._parameters["followers"]
        return f"Stackelberg(leaders={len(leaders.parts)}, choices={leaders.slots.size}, followers={followers!r})"

    def _point(self, fit: Any) -> tuple[Array, Array]:
        """Return the followers' z and all parameters."""
        if isinstance(fit, BaseEstimator):
            if not hasattr(fit, "solution_"):
                raise NotFittedError(f"This {type(fit).__name__} has no solution_: call fit(game).")
            fit = fit.solution_
        z, choices = np.split(as_vector(fit, "The point", self.dim), [self._leaders.size])
        return z, self._leaders.parameters(choices)

    def _values(self, fit: Any, wanted: list[Any]) -> Array:
        z, parameters = self._point(fit)
        outputs = self._leaders.outputs(wanted)
        with np.errstate(all="ignore"):
            return outputs.function.at(outputs.parameters(parameters))(z)

    def _number_of(self, of: Any) -> int | None:
        """Return the place of a constraint among the leaders'."""
        own = self._leaders.identities.own(of)
        return next((k for k, each in enumerate(self._leaders.constraints) if each is own), None)

    def value(self, fit: Any, of: Any) -> Any:
        """Return the value of an expression, the price of a follower's constraint, or the objective of any agent.

        Parameters
        ----------
        fit : fitted StackelbergSolver, or array-like of shape (dim,)
        of : cvxpy expression, a constraint of the followers, or an Agent

        Returns
        -------
        ndarray of shape ``of.shape``, or a float for a scalar
        """
        if self._number_of(of) is not None:
            raise ValueError("A leader's constraint has no price here. table gives its slack.")
        return self._values(fit, [of]).reshape(expression_of(of).shape)[()]

    def table(self, fit: Any, of: Any = None) -> Any:
        """Return what :meth:`Model.table` does. The leaders' choices and constraints come last in the whole table.

        Parameters
        ----------
        fit : fitted StackelbergSolver, or array-like of shape (dim,)
        of : cvxpy expression, a constraint, an Agent, or the name of a variable or a choice, optional

        Returns
        -------
        DataFrame
        """
        import cvxpy as cp

        leaders = self._leaders
        statement = leaders.system.statement
        if isinstance(of, str):
            named = dict(zip(leaf_names(leaders), (*statement.variables, *leaders.leaves)))
            if of not in named:
                raise ValueError(f"No variable or choice of this game is named {of!r}: {list(named)!s:.200}")
            of = named[of]
        if (number := self._number_of(of)) is not None:
            return frame(of, slack=-self._values(fit, [leaders.excesses[number]]), dual=np.full(of.size, np.nan))
        own = leaders.identities.own(of)
        if not (of is None or isinstance(of, cp.Constraint) or any(own is each for each in statement.variables)):
            return frame(expression_of(of), value=self._values(fit, [of]))
        z, parameters = self._point(fit)
        followers = self._parameters["followers"]
        with np.errstate(all="ignore"):
            listing = Listing(internals_of(at_parameters(followers, parameters))[0].instance, z)
            if of is not None:
                return listing.of(of, leaders.identities)
            choices = list(zip(leaf_names(leaders)[len(statement.variables) :], leaders.leaves))
            rules = list(zip(leaders.constraint_names(), leaders.constraints))
            numbers = self._values(fit, [*leaders.leaves, *leaders.excesses])
            is_choice = np.arange(numbers.size) < sum(leaf.size for leaf in leaders.leaves)
            columns = dict(value=np.where(is_choice, numbers, np.nan), slack=np.where(is_choice, np.nan, -numbers))
            outputs = leaders.outputs(leaders.leaves)
            slots = np.concatenate([outputs.slots(leaf) for leaf in leaders.leaves])
            for name, bounds in ("lower", self._program.lower), ("upper", self._program.upper):
                by_slot = parameters.copy()  # an entry that nobody chooses is fixed
                by_slot[leaders.slots] = bounds[self._program.choices]
                columns[name] = np.r_[by_slot[slots], np.full(numbers.size - slots.size, np.nan)]
            return long_frame(listing.parts(), (choices, rules, columns))

    def unpack(self, fit: Any) -> None:
        """Do as :meth:`Model.unpack` does, and set ``value`` on the leaders' choices.

        Parameters
        ----------
        fit : fitted StackelbergSolver, or array-like of shape (dim,)
        """
        leaders = self._leaders
        z, parameters = self._point(fit)
        write_values(leaders.system, internals_of(self._parameters["followers"])[1], parameters, z)
        outputs = leaders.outputs(leaders.leaves)
        for leaf in leaders.own_leaves:
            for twin in leaders.identities.twins(leaf):
                twin.save_value(parameters[outputs.slots(leaf)].reshape(leaf.shape))


def leaf_names(leaders: Leaders) -> list[str]:
    """Return the names of the followers' variables, and then of the leaders' choices."""
    return distinct([leaf.name() for leaf in (*leaders.system.statement.variables, *leaders.leaves)])


def parts_of_game(game: Stackelberg) -> tuple[Leaders, Program, Model]:
    """Return what its solver needs of a game."""
    return game._leaders, game._program, game._parameters["followers"]  # noqa: SLF001
