"""A model as a family of conditions, with exact derivatives in one of its parameters."""

from typing import Any

import numpy as np

from .._inputs import Array, Matrix
from ..engine._base_solver import fit_quietly
from ..inference.derivative._conditions import Conditions, Family, KKTConditions, Shifts
from ..problems._variational import VariationalInequality
from ..solvers.auto._equilibrium_solver import EquilibriumSolver
from ._identity import Identities
from ._model_data import ModelData
from ._outputs import Outputs
from .conditions._instance import Instance
from .graph._function import Function
from .statement._lowering import called

_ITERATIONS = 500  # of a solve from a solution at nearby parameters


def _finite(matrix: Matrix) -> Matrix:
    """Drop the slopes that do not exist. If one matters, the derivative fails its test."""
    matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix


class ModelConditions(KKTConditions):
    """The conditions in z: the unknowns, and then the multipliers of all the rows."""

    def __init__(self, instance: Instance, outputs: Function, parameters: Array) -> None:
        self._instance = instance
        self._parameters = parameters
        self.system = instance.system
        self.wanted = outputs.at(parameters)
        super().__init__(instance.stated_conditions(parameters[: instance.parameters.size]))

    def outputs(self, z: Array) -> Array:
        return self.wanted(z)

    def solve(self, z: Array) -> Array | None:
        system = self._instance.system
        like = self._instance
        data = ModelData.of(Instance(system, self._parameters[: like.parameters.size], like))
        solver = EquilibriumSolver(x0=z[: system.dim], max_iter=_ITERATIONS)
        fit_quietly(solver, [VariationalInequality(data, data.instance.linear.set)])
        return (
            np.r_[solver.solution_, data.row_multipliers(solver.solution_, solver.multipliers_)]
            if solver.converged_
            else None
        )


class ModelFamily(Family):
    """An expression or a constraint's multiplier, as one parameter moves."""

    def __init__(self, instance: Instance, identities: Identities, of: Any, wrt: Any) -> None:
        import cvxpy as cp

        if not isinstance(wrt, cp.Parameter):
            raise TypeError(f"wrt must be a cvxpy Parameter, not a {type(wrt).__name__}.")
        outputs = Outputs(instance.system, identities, [of])
        self.shape = outputs.shapes[0]
        self._slots = outputs.slots(wrt)
        self._instance = instance
        self._parameters = outputs.parameters(instance.parameters)
        self._outputs = outputs.function
        self.theta = self._parameters[self._slots]
        self.linear_outputs = self._outputs.degree <= 1
        if not np.isfinite(self.theta).all():
            raise ValueError(f"The {called(wrt)} is infinite, so it has no derivative.")
        self.base: ModelConditions = ModelConditions(instance, self._outputs, self._parameters)

    def at(self, theta: Array) -> Conditions:
        parameters = self._parameters.copy()
        parameters[self._slots] = theta
        return ModelConditions(self._instance, self._outputs, parameters)

    def shifts(self, z: Array, J: Matrix) -> Shifts:
        return Shifts(
            _finite(self._instance.system.with_row_multipliers.at(self._parameters).parameter_jacobian(z, self._slots))
        )

    def output_slopes(self, z: Array) -> tuple[Matrix, Matrix]:
        return _finite(self.base.wanted.jacobian(z)), _finite(self.base.wanted.parameter_jacobian(z, self._slots))
