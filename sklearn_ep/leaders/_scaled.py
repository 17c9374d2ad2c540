"""One leader's program, in units that come from the data."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from ..kkt._system import ROUNDING
from ..linalg._basics import beyond, column_peaks, largest_by_row, scale_rows
from ..verify._tolerances import NEGLIGIBLE
from ._program import Program

_ASIDE = 0.1  # of its size: the least distance of an unknown from zero, and from its bounds, where slopes are measured
_LOOSE = 100.0  # the most that a constant is in scaled terms, so that a huge limit has no huge slack
_STEEPEST = 1e8  # a scaled curvature, as of a root at zero, beyond which a quadratic program loses its digits


def sizes_of(program: Program, units: Array, w: Array) -> tuple[Array, Array]:
    """Return the sizes of all unknowns and of all outputs, given the followers' units and their first equilibrium.

    Any unknown but theirs gets the least move that changes an equation by as much as the terms whose sizes are known.
    """
    count = program.first_slack
    start = w[:count]
    seen = np.abs(start[: units.size])
    sizes = np.full(count, np.nan)
    sizes[: units.size] = np.where(seen > NEGLIGIBLE * units, np.sqrt(seen * units), units)
    lower, upper = program.lower[:count], program.upper[:count]
    widths = upper - lower
    fallback = np.where(start != 0, np.abs(start), np.where(widths > 0, np.minimum(widths, 1.0), 1.0))

    def linearised() -> tuple[Matrix, Array]:
        """Return the Jacobian and the constants beside the equilibrium, where no product vanishes."""
        known = np.where(np.isnan(sizes), fallback, sizes)
        room = np.minimum(_ASIDE * known, widths / 2)
        w = np.zeros(program.size)
        w[:count] = np.clip(np.where(np.abs(start) < room, room, start), lower + room, upper - room)
        function = program.function.at(np.empty(0))
        J = function.jacobian(w)
        np.nan_to_num(J.data, copy=False, posinf=0.0, neginf=0.0)
        constants = np.nan_to_num(function(w) - J @ w, posinf=0.0, neginf=0.0)
        return J[:, :count], np.abs(beyond(constants, ROUNDING * (abs(J) @ np.abs(w))))

    is_cost = np.arange(program.degrees.size) < program.n_leaders
    for rows in ~is_cost, ~is_cost, is_cost:
        J, constants = linearised()
        terms = abs(J) @ np.nan_to_num(sizes) + constants * ~is_cost
        is_known = rows & (terms > 0)
        influence = column_peaks(J, is_known / np.where(is_known, terms, 1.0))
        sizes = np.where(np.isnan(sizes) & (influence > 0), 1 / influence, sizes)
    sizes = np.where(np.isnan(sizes), fallback, sizes)
    sizes = np.minimum(sizes, np.where(widths > 0, widths, np.inf))
    J, constants = linearised()
    outputs = largest_by_row(J @ sp.diags_array(sizes))
    outputs[~is_cost] = np.maximum(outputs, constants / _LOOSE)[~is_cost]
    outputs[outputs == 0] = 1.0
    return np.r_[sizes, outputs[program.n_leaders + program.slack_rows]], outputs


class Scaled:
    """Minimise one leader's cost in v = w/sizes. The others' choices are fixed, and their rules do not bind.

    With no leader, all the choices are free and all the rules bind, and there is no cost.
    """

    def __init__(self, program: Program, leader: int | None, w: Array, sizes: Array, outputs: Array) -> None:
        self.program = program
        self.sizes = sizes
        self.rows = np.r_[leader or 0, np.arange(program.n_leaders, outputs.size)]
        self.outputs = outputs[self.rows]
        self.is_curved = program.degrees[self.rows[1:]] > 1
        self.pairs = program.pairs._replace(bound=program.pairs.bound / sizes[program.pairs.variable])
        self.lower, self.upper = program.lower / sizes, program.upper / sizes
        if leader is None:
            self.outputs[0] = np.inf
            idle = program.rule_slacks[program.rule_owner < 0]
        else:
            others = program.choices[program.owner != leader]
            self.lower[others] = self.upper[others] = w[others] / sizes[others]
            idle = program.rule_slacks[program.rule_owner != leader]
        self.lower[idle], self.upper[idle] = -np.inf, np.inf
        self._function = program.function.at(np.empty(0))

    def on_branch(self, on_bound: Array) -> "Scaled":
        """Return the smooth program in which each pair has one side at zero: its variable's, or else its slack."""
        other = copy(self)
        other.lower, other.upper = self.lower.copy(), self.upper.copy()
        variables = self.pairs.variable[on_bound]
        other.lower[variables] = other.upper[variables] = self.pairs.bound[on_bound]
        other.upper[self.pairs.slack[~on_bound]] = 0.0
        return other

    def clip(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self.lower), self.upper)

    def values(self, v: Array) -> tuple[float, Array]:
        """Return the cost and c."""
        found = self._function(v * self.sizes)[self.rows] / self.outputs
        return found[0], found[1:]

    def slopes(self, v: Array) -> tuple[Array, Matrix]:
        """Return their derivatives."""
        J = self._function.jacobian(v * self.sizes)[self.rows]
        J.data = np.nan_to_num(J.data * self.sizes[J.indices], posinf=0.0, neginf=0.0)
        J = scale_rows(J, 1 / self.outputs)
        return J[:1].toarray()[0], J[1:]

    def hessian(self, v: Array, multipliers: Array) -> Matrix:
        """Return that of cost + multipliersᵀ·c."""
        weights = np.zeros(self.program.degrees.size)
        weights[self.rows] = np.r_[1.0, multipliers] / self.outputs
        H = self.program.hessian(v * self.sizes, weights)
        H.data = np.clip(H.data * self.sizes[H.row] * self.sizes[H.col], -_STEEPEST, _STEEPEST)
        H.eliminate_zeros()
        return H.tocsr()
