"""A model as the solvers see it, and its answers in the user's words."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._errors import NonFiniteError, SubproblemError
from .._inputs import Array
from ..linalg._basics import EPS
from ..linalg._budget import OutOfTime
from ..problems._affine import AffineData
from ..problems.interfaces._operator import Operator
from ..problems.interfaces._oracle import new_work
from ..problems.interfaces._problem_data import VIData
from ..problems.interfaces._scaling import Scaling
from ._diagnosis import along_certificate, reversed_conditions, runaway
from ._stale import stale_warning
from ._summary import section
from .conditions._instance import Instance
from .labels._axes import leaf_axes
from .replies._replies import better_reply


class ModelData(VIData):
    """The variational inequality of a model."""

    instance: Instance
    has_scaling = True
    given: frozenset[int] = frozenset()  # the first places of the parameters that `at` has set

    @staticmethod
    def of(instance: Instance) -> "ModelData":
        """Return the problem data that suits a model: that of a matrix if the model is affine."""
        data: ModelData
        if instance.affine:
            data = _AffineModelData(*instance.affine, instance.geometry)
        else:
            multipliers = instance.system.multiplier_slots
            data = ModelData(Operator(instance.geometry, instance.value, instance.jacobian, multipliers=multipliers))
        data.instance = instance
        data.auxiliary = instance.system.dim - instance.system.statement.dim
        data.family = instance.system.token
        return data

    def point(self, x: Any, name: str = "x") -> Array:
        if isinstance(x, Mapping):
            raise TypeError(f"{name} must be a flat point. model.pack({{variable: value}}) makes one from a dict.")
        return super().point(x, name)

    def default_start(self) -> Array:
        return self.instance.start.copy()

    @property
    def scaling(self) -> Scaling:
        return self.instance.scaling

    def rounding(self, x: Array) -> Array:
        return EPS * self.instance.operator.term_sizes(x)

    def varies_unseen(self, x: Array, flat: Array) -> bool:
        if not flat.any():
            return False
        operator = self.instance.operator
        cancelled = (self.instance.operator.term_sizes(x) > 0) & (operator.slope_sizes(x) > 0)
        return bool((cancelled & flat).any()) or operator.underflows(x, flat)

    def row_multipliers(self, x: Array, multipliers: Any = None) -> Array:
        """Return the multipliers of the model's linear constraints, from a fit's ``multipliers_`` if it has them."""
        return self._row_multipliers(x, self.instance.rows.joined(multipliers))

    def _row_multipliers(self, x: Array, multipliers: Array | None) -> Array:
        if multipliers is None:
            return self.instance.row_multipliers(x, lambda point: self.slope(point, new_work()))
        return self.instance.stated_multipliers(x, multipliers)

    def extras(self, x: Array, work: Array) -> dict[str, Any]:
        statement = self.instance.system.statement
        return {"values_": {name: np.array(x[slots]) for name, slots in zip(statement.names, statement.slots)}}

    def better_reply(self, x: Array, multipliers: Array | None = None, J: Any = None) -> Array | None:
        found = better_reply(self.instance, x, partial(self._row_multipliers, multipliers=multipliers), J)
        return None if found is None else found[1]

    def explain(self, x: Array, multipliers: Array | None = None) -> str:
        instance = self.instance
        system = self.instance.system
        row_multipliers = self._row_multipliers(x, multipliers)
        try:
            violations = np.abs(instance.violations(x, row_multipliers))
        except NonFiniteError:
            return f"At that point, {system.equation(int(np.argmin(np.isfinite(instance.operator(x)))))} is not finite."
        slot = int(np.argmax(violations))
        words = f"Furthest from holding is {system.equation(slot)}, by {violations[slot]:.3g}."
        if (found := better_reply(instance, x, lambda _: row_multipliers)) is not None:
            words += f" Also, {system.statement.who(found[0])} can gain by a small move."
        return words

    def explain_direction(self, direction: Array, gains: Array) -> str:
        return along_certificate(self.instance.system, direction, gains)

    def explain_runaway(self, points: list[Array]) -> str:
        return runaway(self.instance, points)

    def reversed_conditions(self, x: Array) -> str | None:
        return reversed_conditions(self.instance, x) if self.instance.system.statement.equations else None

    def conflict(self) -> str:
        return self.instance.linear.conflict()

    def input_warning(self) -> str:
        lower = self.instance.system.statement.lowering
        values = self.instance.parameters
        pairs = zip(lower.parameters, lower.parameter_slots)
        found = (stale_warning(each, values[slots]) for each, slots in pairs if slots[0] not in self.given)
        return next(filter(None, found), "")

    def summary(self, x: Array, multipliers: Any) -> str:
        statement = self.instance.system.statement
        values = (
            (name, x[slots], leaf_axes(each))
            for name, slots, each in zip(statement.names, statement.slots, statement.variables)
        )
        lines = section("Values", len(statement.names), values)
        if statement.constraints:
            with suppress(OutOfTime, SubproblemError):
                duals = self.instance.multipliers(x, self.row_multipliers(x, multipliers))
                prices = (
                    (statement.title(number), duals[entries], statement.constraint_axes(number))
                    for number, entries in enumerate(statement.entries)
                )
                lines += section("Prices", len(statement.entries), prices)
        return "\n".join(lines)


class _AffineModelData(ModelData, AffineData):
    """That of a model whose conditions are a matrix, which gives it constants and the compiled path."""
