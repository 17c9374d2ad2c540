"""A market or a game, stated as its agents and conditions."""

import warnings
import weakref
from collections.abc import Mapping
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError
from .._inputs import Array
from .._storage import PARTS
from ..inference.derivative._derivative import differentiate
from ..linalg._basics import largest_by_row
from ..problems._base import Problem
from ._agent import Agent, constraints_in, expression_of, listed
from ._identity import Identities
from ._model_data import ModelData
from ._outputs import Outputs
from ._stale import note_value
from ._statics import ModelFamily
from ._table import Listing, frame, long_frame
from ._values import broadcast, conditions_in, entries_of, parameter_value, require_order_of_data, solution_of
from .conditions._estimate import estimated
from .conditions._instance import Instance
from .conditions._start import complete
from .conditions._system import System
from .labels._expressions import at_entry_of
from .replies._replies import regrets
from .statement._lowering import called
from .statement._statement import Statement

_FOREIGN = 1e3  # a fit whose residual is this many times larger here than it reports was made on another model
_FLAT_TOL = 1e-8  # the relative residual that is expected of a flat point, which reports none

# What has been derived for models that were unpickled, since a list of `at` copies arrives with one set of objects.
_UNPICKLED: "weakref.WeakValueDictionary[tuple[Any, ...], Model]" = weakref.WeakValueDictionary()


class Model(Problem):
    """An equilibrium of agents and markets, written in cvxpy's syntax.

    Each agent's choice is optimal given all other variables. Each condition ``(v, e)`` holds, entry by entry::

        e = 0,   or e ≥ 0 with v on its lower bound,   or e ≤ 0 with v on its upper bound

    So a price pairs with its excess supply. The optimality conditions and their sparse Jacobian are derived exactly.

    Parameters
    ----------
    agents : list of Agent, optional
    shared : list of cvxpy constraints, optional
        They bind all agents, at one price.
    conditions : list of pairs (variable, expression), optional
        Each variable has exactly one owner: an agent or a condition.

    Attributes
    ----------
    dim : int
        The entries of the variables, followed by any auxiliary ones, such as nonlinear constraints' multipliers.
    feasible_set : ConvexSet
        The bounds and the linear constraints.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> x, y = cp.Variable(nonneg=True, name="x"), cp.Variable(nonneg=True, name="y")
    >>> price, cap = 11 - x - y, x + y <= 5
    >>> firms = [ep.Agent([x], cp.Maximize(x * (price - 1))), ep.Agent([y], cp.Maximize(y * (price - 2)))]
    >>> model = ep.Model(firms, shared=[cap])
    >>> model.unpack(ep.EquilibriumSolver().fit(model))
    >>> print(f"{x.value:g} {price.value:g} {cap.dual_value:g}")
    3 6 2
    """

    _problem_data: ModelData
    _derived = (*Problem._derived, "_identities")  # type: ignore[assignment]  # noqa: SLF001

    def __init__(self, agents: Any = (), *, shared: Any = (), conditions: Any = ()) -> None:
        agents = listed(agents)
        for agent in agents:
            if not isinstance(agent, Agent):
                raise TypeError(f"agents must be a list of Agent, but one is a {type(agent).__name__}.")
        stated = dict(agents=agents, shared=constraints_in(shared, "shared"), conditions=conditions_in(conditions))
        if not agents and not stated["conditions"]:
            raise ValueError("A Model needs at least one agent or condition.")
        statement = Statement(**stated)
        values = np.concatenate([[], *(parameter_value(each, each.value) for each in statement.lowering.parameters)])
        self._bind(stated, Instance(System(statement, values), values), Identities(statement.objects))
        for parameter in statement.lowering.parameters:
            note_value(parameter)

    def _bind(self, stated: Mapping[str, Any], instance: Instance, identities: Identities) -> None:
        super().__init__(instance.linear.set)
        self._identities = identities
        numbers = dict(values=instance.parameters, first_values=instance.system.first_parameters)
        self._define(ModelData.of(instance), **{**stated, **numbers})

    def _stated(self) -> dict[str, Any]:
        return {name: self._parameters[name] for name in ("agents", "shared", "conditions")}

    def __getstate__(self) -> dict[str, Any]:
        parameters = self._parameters | {"family": self._identities.leave()}
        return (
            {PARTS: self._problem_data.instance.system.statement.parts}
            | super().__getstate__()
            | {"_parameters": parameters}
        )

    def _rebuild(self, parameters: dict[str, Any]) -> None:
        self._parameters = parameters
        values = parameters["values"]
        first = parameters["first_values"]
        stated = self._stated()
        key = (*map(id, stated.values()), first.tobytes())
        if (like := _UNPICKLED.get(key)) is not None:
            instance = like._problem_data.instance  # noqa: SLF001
            identities = like._identities  # noqa: SLF001
            self._bind(stated, Instance(instance.system, values, instance), identities)
            return
        statement = Statement(**stated)
        self._bind(
            stated, Instance(System(statement, first), values), Identities(statement.objects, parameters["family"])
        )
        _UNPICKLED[key] = self

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}={len(items)}" for name, items in self._stated().items() if items)
        return f"Model({counts}, dim={self.dim})"

    def _find(self, key: Any, kind: str) -> tuple[Any, Array]:
        """Return one of the model's variables or parameters, given it or its name, and its place in the flat vector."""
        import cvxpy as cp

        statement = self._problem_data.instance.system.statement
        if isinstance(key, str):
            leaves = statement.variables if kind == "Variable" else statement.lowering.parameters
            names = statement.names if kind == "Variable" else [leaf.name() for leaf in leaves]
            if names.count(key) != 1:
                raise ValueError(
                    f"{names.count(key)} of this model's {kind.lower()}s are named {key!r}: {names!s:.200}"
                )
            own = leaves[names.index(key)]
        elif not isinstance(key, getattr(cp, kind)):
            raise TypeError(f"Expected a cvxpy {kind} of this model, but got the {type(key).__name__} {key!s:.60}.")
        elif (own := self._identities.own(key)) is None:
            raise ValueError(f"The {called(key)} is not in this model.")
        return own, statement.tape.constant[statement.lowering.ids(own)].astype(np.int64).ravel()

    def _entries(self, values: Any, kind: str, method: str) -> list[tuple[Any, Array, Any]]:
        """Return the leaf, its places and its data, for each entry of a dict."""
        pairs = entries_of(values, method, f"{{{kind.lower()}: value}}")
        entries = [(*self._find(key, kind), data) for key, data in pairs]
        statement = self._problem_data.instance.system.statement
        given = [(leaf, data) for leaf, _, data in entries]
        require_order_of_data(given, chain(statement.variables, statement.lowering.parameters))
        return entries

    def at(self, values: Mapping[Any, ArrayLike]) -> Self:
        """Return this model with other values of some parameters. Nothing is derived again.

        Parameters
        ----------
        values : dict from cvxpy.Parameter, or its name, to array-like
            Scalars broadcast. Data with labels are aligned with those of a :func:`parameter`.

        Returns
        -------
        Model
        """
        instance = self._problem_data.instance
        numbers = instance.parameters.copy()
        given = set(self._problem_data.given)
        for parameter, place, value in self._entries(values, "Parameter", "at"):
            numbers[place] = parameter_value(parameter, value)
            given.add(place[0])
        other = self._at(numbers)
        internals_of(other)[0].given = frozenset(given)
        return other

    def _at(self, numbers: Array) -> Self:
        instance = self._problem_data.instance
        system = instance.system
        if not system.holds_at(numbers):
            system = System(Statement(**self._stated()), numbers)
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._bind(
            self._stated(), Instance(system, numbers, instance if system is instance.system else None), self._identities
        )
        return other

    def pack(self, values: Mapping[Any, ArrayLike]) -> Array:
        """Return a flat point, for ``x0`` or a :meth:`table`. Its auxiliary multipliers are estimated from the values.

        Parameters
        ----------
        values : dict from cvxpy.Variable, or its name in ``values_``, to array-like
            Scalars broadcast, data with labels are aligned with those of a :func:`variable`, and a variable that is
            left out gets its default start.

        Returns
        -------
        ndarray of shape (dim,)
        """
        instance = self._problem_data.instance
        x = np.full(self.dim, np.nan)
        for variable, place, value in self._entries(values, "Variable", "pack"):
            x[place] = broadcast(variable, value)
        system = instance.system
        if np.isnan(x[: system.statement.dim]).any() or system.with_multiplier.size:
            x = np.where(np.isnan(x), instance.start, x)
        if not values or system.dim == system.statement.dim:
            return x
        with np.errstate(all="ignore"):
            return estimated(instance, complete(system, instance.parameters, np.nan_to_num(x)), True)[: self.dim]

    def unpack(self, fit: Any) -> None:
        """Set ``value`` on the variables and the parameters, and ``dual_value`` on the constraints.

        The duals have cvxpy's signs, and the parameters get this model's values. Nothing else writes to them.

        Parameters
        ----------
        fit : fitted solver, or array-like of shape (dim,)
        """
        instance = self._problem_data.instance
        x = solution_of(fit, self._problem_data)
        write_values(
            instance.system, self._identities, instance.parameters, np.r_[x, self._checked_multipliers(x, fit)]
        )

    def _checked_multipliers(self, x: Array, fit: Any) -> Array:
        """Return the multipliers of the rows, with a warning if a converged fit was made on another model."""
        row_multipliers, solves = self._with_multipliers(x, fit)
        if getattr(fit, "converged_", False) and not solves:
            warnings.warn(
                "This fit does not solve this model, so prices and expressions will be wrong. If it was made on "
                "model.at(...), unpack it with that model.",
                stacklevel=3,
            )
        return row_multipliers

    def _with_multipliers(self, x: Array, fit: Any) -> tuple[Array, bool]:
        """Return the rows' multipliers at a fit's point, and whether it solves this model as well as it says."""
        instance = self._problem_data.instance
        tol = max(fit.residual_, fit.tol) if hasattr(fit, "residual_") else _FLAT_TOL * max(1.0, np.abs(x).max())
        with np.errstate(all="ignore"):
            row_multipliers = self._problem_data.row_multipliers(x, getattr(fit, "multipliers_", None))
            system = instance.stated_conditions()
            z = system.lift(x, row_multipliers)
            try:
                G = system.value(z)
            except NonFiniteError:
                return row_multipliers, False
            # A row is measured by its distance, as in a fit.
            peaks = np.r_[np.ones(x.size), np.maximum(largest_by_row(system.rows.A), np.finfo(float).tiny)]
            fails = ~(np.abs(system.natural(z, G / peaks)) <= _FOREIGN * tol)
            return row_multipliers, not (fails.any() and (system.backward_errors(z, G)[fails] > _FLAT_TOL).any())

    def value(self, fit: Any, of: Any) -> Any:
        """Return the value of an expression, the shadow price of a constraint, or the objective of an agent.

        It writes to nothing, so threads can share a model.

        Parameters
        ----------
        fit : fitted solver, or array-like of shape (dim,)
        of : cvxpy expression, a constraint of the model, or an Agent

        Returns
        -------
        ndarray of shape ``of.shape``, or a float for a scalar

        Examples
        --------
        >>> import cvxpy as cp
        >>> import sklearn_ep as ep
        >>> q = cp.Variable(nonneg=True)
        >>> cap = q <= 3
        >>> firm = ep.Agent([q], cp.Maximize(q * (10 - q)), [cap])
        >>> model = ep.Model([firm])
        >>> fit = ep.EquilibriumSolver().fit(model)
        >>> [float(model.value(fit, of).round(6)) for of in (10 - q, cap, firm)]
        [7.0, 4.0, 21.0]
        """
        instance = self._problem_data.instance
        x = solution_of(fit, self._problem_data)
        outputs = Outputs(instance.system, self._identities, [of])
        row_multipliers = np.zeros(instance.system.rows.size)
        if outputs.has_multipliers or getattr(fit, "converged_", False):
            row_multipliers = self._checked_multipliers(x, fit)
        with np.errstate(all="ignore"):
            values = outputs.function.at(outputs.parameters(instance.parameters))(np.r_[x, row_multipliers])
        return values.reshape(outputs.shapes[0])[()]

    def table(self, fit: Any, of: Any = None) -> Any:
        """Return a pandas DataFrame with a row for each entry of one thing, or of the whole model.

        A variable has "value", its declared "lower" and "upper" bounds, and "marginal": its condition, or what one
        more unit would cost its agent at the present prices. A constraint has "slack" and "dual", and an expression
        "value". The whole model has all of those, "kind", "name", "label", and "miss": how far the entry's condition
        is from holding, as a share of its terms.

        Parameters
        ----------
        fit : fitted solver, or array-like of shape (dim,)
            It need not be a solution. Multipliers that it lacks are estimated.
        of : cvxpy expression, a constraint of the model, an Agent, or a variable's name, optional

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import cvxpy as cp
        >>> import sklearn_ep as ep
        >>> cost = ep.parameter({"coal": 4, "gas": 12})
        >>> made = ep.variable(["coal", "gas"], nonneg=True)
        >>> model = ep.Model([ep.Agent([made], cp.Maximize((10 - cost) @ made - cp.sum_squares(made)))])
        >>> model.table(ep.EquilibriumSolver().fit(model), made)
              value  lower  upper  marginal
        coal    3.0    0.0    inf       0.0
        gas     0.0    0.0    inf       2.0
        """
        import cvxpy as cp

        instance = self._problem_data.instance
        system = instance.system
        x = solution_of(fit, self._problem_data)
        of = self._find(of, "Variable")[0] if isinstance(of, str) else expression_of(of)
        own = self._identities.own(of) if isinstance(of, cp.Variable) else None
        with np.errstate(all="ignore"):
            outputs = None
            if not (of is None or own is not None or isinstance(of, cp.Constraint)):
                outputs = Outputs(system, self._identities, [of])
            if getattr(fit, "converged_", False) or getattr(fit, "multipliers_", None) is not None:
                z = np.r_[x, self._checked_multipliers(x, fit)]
            elif outputs is None or outputs.has_multipliers:
                z = estimated(instance, x, with_auxiliary=False)
            else:
                z = x
            if outputs is not None:
                return frame(of, value=outputs.function.at(outputs.parameters(instance.parameters))(z))
            listing = Listing(instance, z)
            return long_frame(listing.parts()) if of is None else listing.of(of, self._identities)

    def sensitivity(self, fit: Any, of: Any, wrt: Any) -> Array:
        """Return the derivative of an expression, or of a constraint's price, as a parameter moves the equilibrium.

        With G(z, θ) = 0 for the conditions on the active constraints, dz/dθ = −(∂G/∂z)⁻¹ ∂G/∂θ. All derivatives are
        exact, and one factorisation serves the whole parameter.

        Parameters
        ----------
        fit : fitted solver, or array-like of shape (dim,)
        of : cvxpy expression, or a constraint of the model
        wrt : cvxpy.Parameter

        Returns
        -------
        ndarray of shape ``of.shape + wrt.shape``

        Raises
        ------
        ValueError
            If the fit did not converge, or is not a solution of this model.

        Warns
        -----
        UserWarning
            At a kink, where the derivative is that from the right; if ``of`` is not unique; and where there is no
            derivative, which is then NaN.
        """
        x = solution_of(fit, self._problem_data)
        if not getattr(fit, "converged_", True):
            raise ValueError(f"There is no derivative without a converged fit, and this one ended as {fit.status_!r}.")
        row_multipliers, solves = self._with_multipliers(x, fit)
        if not solves:
            raise ValueError("This is not a solution of this model. If it is one of model.at(...), ask that model.")
        family = ModelFamily(self._problem_data.instance, self._identities, of, wrt)
        derivative = differentiate(family, np.r_[x, row_multipliers])
        what = "the price" if hasattr(of, "dual_value") else "the expression"
        shown = expression_of(of)
        derivative.warn(lambda k: what + at_entry_of(shown, k), lambda k: f"the {called(wrt)}{at_entry_of(wrt, k)}")
        return derivative.slopes.reshape(family.shape + wrt.shape)

    def regret(self, x: Any) -> Array:
        """Return what each agent would gain by a best reply, within its own and the shared constraints.

        It is exact for an agent whose problem is convex. For any other it is the best of a search from several
        starts: a gain that it shows is real, but zero is no proof.

        Parameters
        ----------
        x : array-like of shape (dim,), or a fitted solver

        Returns
        -------
        ndarray with one entry for each agent
        """
        with np.errstate(all="ignore"):
            return regrets(self._problem_data.instance, solution_of(x, self._problem_data))


def internals_of(model: Model) -> tuple[ModelData, Identities]:
    """Return what a layer needs of a model."""
    return model._problem_data, model._identities  # noqa: SLF001


def find_parameter(model: Model, key: Any) -> tuple[Any, Array]:
    """Return a model's own parameter, given it or its name, and its places among all the parameters."""
    return model._find(key, "Parameter")  # noqa: SLF001


def at_parameters(model: Model, numbers: Array) -> Model:
    """Return a model at other values of all its parameters, which come first among these numbers."""
    return model._at(numbers[: internals_of(model)[0].instance.parameters.size])  # noqa: SLF001


def write_values(system: System, identities: Identities, parameters: Array, z: Array) -> None:
    """Give the user's cvxpy objects their values at z, the unknowns and then the multipliers of the rows."""
    statement = system.statement
    for leaves, places, values in (
        (statement.lowering.parameters, statement.lowering.parameter_slots, parameters),
        (statement.variables, statement.slots, z),
    ):
        for leaf, slots in zip(leaves, places):
            for twin in identities.twins(leaf):
                twin.save_value(np.array(values[slots]).reshape(leaf.shape))
    for parameter in statement.lowering.parameters:
        for twin in identities.twins(parameter):
            note_value(twin)
    # Where agents list the same constraint, the first one's price is written last.
    for constraint, entries in reversed(list(zip(statement.constraints, statement.entries))):
        for twin in identities.twins(constraint):
            twin.save_dual_value(np.array(z[system.multiplier_places[entries]]))
