"""A model's conditions at given parameters."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import cast

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array, Matrix, show_point
from ...kkt._system import KKT
from ...linalg._basics import column_peaks, dense
from ...problems.interfaces._operator import Operator
from ...problems.interfaces._oracle import new_work
from ...problems.interfaces._scaling import Scaling, constraint_terms, kkt_size, linear_scaling, units_from
from ...sets._base import geometry_of
from ...sets._box import BoxGeometry
from ...sets._geometry import Smooth
from ...sets._multipliers import multipliers_of_rows
from ...sets._rows import Rows
from ..graph._dimensions import Dimensions
from ..graph._function import BoundFunction
from ._constraints import SMALL, LinearConstraints, as_rows, stated_rows
from ._start import default_start
from ._system import System

_FILLED = 0.2  # the share of non-zeros above which a dense matrix is the quicker


def stored(matrix: Matrix) -> Matrix:
    """Return a sparse square matrix in the storage that suits it."""
    size = matrix.shape[0]
    return dense(matrix) if size <= SMALL or matrix.nnz > _FILLED * size**2 else matrix


def _agreeing(known: list["Instance"], parameters: Array, places: Array) -> "Instance | None":
    """Return an instance that has the same parameters in these places."""
    return next((other for other in known if (other.parameters[places] == parameters[places]).all()), None)


class Instance:
    """The operator, the set and the multipliers. Its caches change no result, so threads can share it."""

    def __init__(self, system: System, parameters: Array, like: "Instance | None" = None) -> None:
        """Bind the parameters. What does not depend on those that differ from ``like``'s is taken from it."""
        self.system = system
        self.parameters = parameters
        self.operator = system.operator.at(parameters)
        # Differences in one parameter at a time are all made from one model, so its last copy is worth a look too.
        known = [] if like is None else [like, *like._last_copy]  # noqa: SLF001
        twin = _agreeing(known, parameters, system.constraints.parameters)
        self.linear: LinearConstraints = twin.linear if twin else LinearConstraints(system, parameters)
        self.geometry = geometry_of(self.linear.set)
        self.rows = cast(Rows, self.geometry.rows())
        self.affine: tuple[Matrix, Array] | None = None
        if system.operator.degree <= 1:
            origin = np.zeros(system.dim)
            twin = _agreeing(known, parameters, system.operator.slope_parameters)
            self.affine = twin.affine[0] if twin and twin.affine else self.jacobian(origin), self.value(origin)
        self._first: Instance | None = None if like is None else like._first or like  # noqa: SLF001
        self._last_copy: list[Instance] = []
        if like is not None:
            like._last_copy = [copy.copy(self)]  # noqa: SLF001
        self._with_multipliers: tuple[Array, Array] | None = None

    def value(self, x: Array, operator: BoundFunction | None = None) -> Array:
        """Return F(x), perhaps at other parameters, or raise where it is not finite."""
        value = (operator or self.operator)(x)
        if not np.isfinite(value).all():
            words = self.system.equation(int(np.argmin(np.isfinite(value))))
            raise NonFiniteError(f"{words} is not finite at {show_point(x[: self.system.statement.dim])}.")
        return value

    def jacobian(self, x: Array, operator: BoundFunction | None = None) -> Matrix:
        """Return F′(x), with zero for a slope that does not exist."""
        matrix = (operator or self.operator).jacobian(x)
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        return stored(matrix)

    def stated_conditions(self, parameters: Array | None = None, raises: bool = True) -> KKT:
        """Return the KKT conditions with each linear constraint as a row in the user's units, even if it is a bound.

        At other parameters no set is made, so it costs little and cannot be refused. Unless it ``raises``, it
        gives NaN outside the domain.
        """
        system = self.system
        is_same = parameters is None or np.array_equal(parameters, self.parameters)
        function = self.operator if is_same or parameters is None else system.operator.at(parameters)
        rows = self.linear.stated if is_same else as_rows(system, *stated_rows(system, parameters))
        box = BoxGeometry(system.lower, system.upper)
        value = partial(self.value, operator=function) if raises else function
        operator = Operator(box, value, partial(self.jacobian, operator=function))
        operator = operator._replace(affine=self.affine if is_same else None, multipliers=system.multiplier_slots)
        return KKT(operator, new_work(), Smooth(rows))

    def lengths(self, x: Array) -> Array:
        """Return for each unknown the length over which the conditions change, up to its size and its bounds."""
        sizes = np.minimum(self.sizes(x), self.linear.upper - self.linear.lower)
        system = self.stated_conditions()
        with suppress(NonFiniteError):
            return system.lengths(system.lift(x), system.lift(sizes))[: x.size]
        return sizes

    @cached_property
    def scaling(self) -> Scaling:
        """The sizes of the unknowns and the equations at which all terms that are added are alike."""
        smooth = Smooth(self.rows)
        if self.affine:
            return linear_scaling(*self.affine, smooth)
        size = kkt_size(smooth)
        with np.errstate(all="ignore"):
            dimensions = Dimensions(self.operator, self.system.dim, first_sum=2 * size)
            terms = constraint_terms(smooth, dimensions.count)
            dimensions.add_to(terms, first_output=size)
            return units_from(terms, smooth)

    @cached_property
    def stated_scaling(self) -> Scaling:
        """The same for :meth:`stated_conditions`, whose rows get the sizes that those of the unknowns imply."""
        variables, equations = (sizes[: self.system.dim] for sizes in self.scaling)
        normals = self.linear.A.T.tocsr()
        slacks, weights = (column_peaks(normals, each) for each in (variables, 1 / equations))
        return Scaling(np.r_[variables, 1 / (weights + (weights == 0))], np.r_[equations, slacks + (slacks == 0)])

    def sizes(self, x: Array) -> Array:
        """Return what counts as a move of 100% in each unknown. The units of the first parameters will do for that."""
        return np.maximum(np.abs(x), (self._first or self).scaling.variables[: x.size])

    @cached_property
    def start(self) -> Array:
        """The default start: the origin for an affine model, and else a feasible point near the units."""
        if self.affine:
            return np.zeros(self.system.dim)
        with np.errstate(all="ignore"):
            return default_start(self.system, self.parameters, self.rows, self.scaling.variables[: self.system.dim])

    def row_multipliers(self, x: Array, scale: Callable[[Array], float]) -> Array:
        """Return the multipliers of the linear constraints at x."""
        last = self._with_multipliers
        if last is None or not np.array_equal(last[0], x):
            Fx = self.operator(x)
            multipliers = np.zeros(self.rows.b.size)
            if multipliers.size and np.isfinite(Fx).all():
                multipliers = multipliers_of_rows(self.geometry, self.rows, x, Fx, scale(x))
            self._with_multipliers = last = x.copy(), self.stated_multipliers(x, multipliers)
        return last[1]

    def stated_multipliers(self, x: Array, multipliers: Array) -> Array:
        """Return the multipliers of the linear constraints, given those of the set's unit rows."""
        return self.linear.multipliers(x, self.operator(x), *self.rows.split(multipliers / self.rows.lengths))

    def multipliers(self, x: Array, row_multipliers: Array) -> Array:
        """Return the multiplier of every entry of the rules."""
        return np.r_[x, row_multipliers][self.system.multiplier_places]

    def violations(self, x: Array, row_multipliers: Array) -> Array:
        """Return how far each unknown's condition is from holding, at these multipliers of the rows."""
        system = self.stated_conditions()
        z = system.lift(x, row_multipliers)
        return system.natural(z, system.value(z))[: x.size]
