"""A point of a model as a table."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs import Array
from ..inference.derivative._active_set import ActiveSet
from ..inference.derivative._conditions import KKTComplementarity
from ..linalg._scaling import NOISE
from ..verify._kkt_criterion import typical_sizes
from ._identity import Identities
from ._outputs import constraint_number
from .conditions._instance import Instance
from .graph._function import Function
from .labels._axes import Axes, is_labelled
from .labels._expressions import axes_of

# Some named variables, some named constraints, and the columns over all their entries.
Part = tuple[list[tuple[str, Any]], list[tuple[str, Any]], dict[str, Array]]


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("A table needs pandas. Install it with: pip install pandas") from error
    return pandas


def _index(shape: tuple[int, ...], axes: Axes) -> Any:
    """Return an index of all entries, by rows. Its levels keep the order of the labels, and so does ``unstack``."""
    pd = _pandas()
    indexes = [
        pd.RangeIndex(size) if axis is None else pd.Index(list(axis)) if isinstance(axis, tuple) else axis
        for size, axis in zip(shape, axes)
    ]
    if len(shape) <= 1:
        return indexes[0].copy() if shape else pd.RangeIndex(1)
    levels: list[Any] = []
    codes: list[Array] = []
    for index, places in zip(indexes, np.indices(shape).reshape(len(shape), -1)):
        is_nested = isinstance(index, pd.MultiIndex)
        levels += index.levels if is_nested else [index]
        codes += [own[places] for own in index.codes] if is_nested else [places]
    return pd.MultiIndex(levels, codes, names=[name for index in indexes for name in index.names])


def _labels(shape: tuple[int, ...], axes: Axes) -> list[Any]:
    if len(shape) > 1 or is_labelled(axes):
        return _index(shape, axes).tolist()
    return list(range(shape[0])) if shape else [None]


def frame(thing: Any, **columns: Array) -> Any:
    """Return a table with a row for each entry of an expression or a constraint."""
    data = {name: np.ravel(column) + 0.0 for name, column in columns.items()}
    return _pandas().DataFrame(data, _index(thing.shape, axes_of(thing)))


def long_frame(*parts: Part) -> Any:
    """Return one table of several parts. A column that a part lacks is NaN there."""
    pd = _pandas()
    frames = []
    for variables, constraints, columns in parts:
        names, things = zip(*variables, *constraints)
        sizes = [math.prod(thing.shape) for thing in things]
        labels = [label for thing in things for label in _labels(thing.shape, axes_of(thing))]
        kinds = ["variable"] * len(variables) + ["constraint"] * len(constraints)
        words = {"kind": np.repeat(kinds, sizes), "name": np.repeat(np.array(names, object), sizes)}
        words["label"] = pd.Series(labels, dtype=object)
        frames.append(pd.DataFrame(words | {name: column + 0.0 for name, column in columns.items()}))
    return pd.concat(frames, ignore_index=True)


class Listing:
    """The columns of all variables and constraints at z, the unknowns and then the multipliers of the rows."""

    def __init__(self, instance: Instance, z: Array) -> None:
        self._instance = instance
        self._system = instance.system
        self._statement = instance.system.statement
        self._z = z
        self._x = z[: self._system.dim]
        self._duals = z[self._system.multiplier_places]
        self._conditions = KKTComplementarity(instance.stated_conditions(raises=False))

    def _values(self, nodes: Array) -> Array:
        return Function(self._statement.tape, nodes.ravel()).at(self._instance.parameters)(self._x)

    @cached_property
    def _variables(self) -> dict[str, Array]:
        statement = self._statement
        bounds = np.array([self._system.lower, self._system.upper])
        marginal = self._conditions.value(self._z)
        for side, slots, nodes, entries in statement.parametric_bounds:
            bounds[side, slots] = (np.maximum, np.minimum)[side](bounds[side, slots], self._values(nodes))
            marginal[slots] += (1 - 2 * side) * self._duals[entries]
        return dict(value=self._x, lower=bounds[0], upper=bounds[1], marginal=marginal)

    def of(self, thing: Any, identities: Identities) -> Any:
        """Return the table of one of the model's variables or constraints."""
        statement = self._statement
        own = identities.own(thing)
        for variable, slots in zip(statement.variables, statement.slots):
            if variable is own:
                return frame(variable, **{name: each[slots] for name, each in self._variables.items()})
        number = constraint_number(self._system, identities, thing)
        slack = -self._values(statement.excesses[number])
        return frame(statement.constraints[number], slack=slack, dual=self._duals[statement.entries[number]])

    def _misses(self) -> tuple[Array, Array]:
        """Return the backward error of each unknown's condition, and of each entry of the rules."""
        z = self._z
        inside = self._conditions.clip(z)
        active_set = ActiveSet(self._conditions, inside)
        errors = active_set.errors
        if not active_set.settled:  # all of an equation's terms may be noise, which a fit allows for too
            noise = NOISE * typical_sizes(np.abs(z), self._instance.stated_scaling.variables)
            excused = self._conditions.kkt.backward_errors(inside, active_set.G, noise, tol=-np.inf)
            errors = np.minimum(errors, excused)
        outside = np.abs(z - inside) / (np.abs(z) + active_set.natural_sizes)
        misses = np.nan_to_num(np.maximum(errors, outside), nan=np.inf, posinf=np.inf)
        of_rules = misses[self._system.multiplier_places]
        system = self._system
        is_kink = np.arange(system.dim) >= self._statement.dim
        is_kink[system.multiplier_slots] = False
        of_kinks = np.zeros(self._statement.given + 1)  # they have no rows, so their agents' variables answer for them
        np.maximum.at(of_kinks, system.serves[is_kink], misses[: system.dim][is_kink])
        misses[: system.dim] = np.maximum(misses[: system.dim], of_kinks[system.unknowns["owner"]])
        for _, slots, _, entries in self._statement.parametric_bounds:
            misses[slots] = np.maximum(misses[slots], of_rules[entries])
        return misses, of_rules

    def parts(self) -> Part:
        """Return the table of the whole model."""
        statement = self._statement
        entries, nodes = (
            np.concatenate([np.empty(0, np.int64), *(each.ravel() for each in arrays)])
            for arrays in (statement.entries, statement.excesses)
        )
        above, below = np.full(statement.dim, np.nan), np.full(entries.size, np.nan)
        columns = {name: np.r_[column[: statement.dim], below] for name, column in self._variables.items()}
        misses, of_rules = self._misses()
        columns["slack"] = np.r_[above, -self._values(nodes) if nodes.size else []]
        columns["dual"] = np.r_[above, self._duals[entries]]
        columns["miss"] = np.r_[misses[: statement.dim], of_rules[entries]]
        constraints = [(statement.constraint_name(k), each) for k, each in enumerate(statement.constraints)]
        return list(zip(statement.names, statement.variables)), constraints, columns
