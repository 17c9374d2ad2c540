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
from ._stale import stale_warning
from .conditions._instance import Instance
from .replies._replies import better_reply

_LINES = 12  # the most variables or constraints in a summary, so that it fits a screen
_NUMBERS = 6  # the most entries that are shown of each, so that they fit a line


def _shown(values: Array) -> str:
    if values.size > _NUMBERS:
        shape = " × ".join(map(str, values.shape))
        return f"{shape} values from {values.min() + 0.0:.6g} to {values.max() + 0.0:.6g}, mean {values.mean():.6g}"
    return f"[{', '.join(map(_shown, values))}]" if values.ndim else f"{values + 0.0:.6g}"


def _section(title: str, names: list[str], places: list[Array], values: Array) -> list[str]:
    width = max(map(len, names[:_LINES]), default=0)
    lines = [f"  {name:<{width}}  {_shown(values[place])}" for name, place in zip(names[:_LINES], places)]
    if len(places) > _LINES:
        lines.append(f"  and {len(places) - _LINES} more")
    return [title, *lines] if lines else []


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
        slot = np.lexsort((np.abs(direction[: self.dim]), gains[: self.dim]))[-1]
        return f"What cannot hold is {self.instance.system.equation(int(slot))}."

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
        lines = _section("Values", statement.names, statement.slots, x)
        if statement.constraints:
            with suppress(OutOfTime, SubproblemError):
                duals = self.instance.multipliers(x, self.row_multipliers(x, multipliers))
                titles = [statement.title(number) for number in range(min(_LINES, len(statement.constraints)))]
                lines += _section("Prices", titles, statement.entries, duals)
        return "\n".join(lines)


class _AffineModelData(ModelData, AffineData):
    """That of a model whose conditions are a matrix, which gives it constants and the compiled path."""
