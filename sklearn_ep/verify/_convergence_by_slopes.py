"""The second test of convergence: the move that each equation asks for, in its own units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs import Array
from ..linalg._basics import EPS
from ..problems.interfaces._problem_data import ProblemData, VIData
from . import _tolerances as limits
from ._residual_beyond_rounding import remaining_move
from ._slope_and_rounding_estimates import Equations, LargerEquations

VANISHES = "F is small only in its units, or vanishes asymptotically: beside its own slope, an equation does not hold"
COLLAPSES = "variables have shrunk towards zero, where F is not defined, and their ratios are not an equilibrium"
POLE = "F pushes variables against a bound at which it is infinite or undefined, so there may be no equilibrium"
COARSE = "rounding in the values hides an error in their numerical gradient; drop any fixed cost, or give gradients"


class SlopeTest:
    """Measures the moves at the points of one fit. ``norm_cap`` gives the criterion's cap on ‖x‖."""

    def __init__(
        self, data: ProblemData, view: ProblemData, tol: float, work: Array, norm_cap: Callable[[], float]
    ) -> None:
        self.data = data
        self.view = view
        self.tol = tol
        self.work = work
        self._norm_cap = norm_cap
        self._sum_has_vanished = False

    def moves(self, equations: Equations, residual: float, noise: Any) -> tuple[Array, Array]:
        """Return the move that each equation asks for, and the slopes, measured only until all moves pass."""
        sizes = equations.sizes
        on_box = isinstance(self.view, VIData) and self.data.geometry.separable
        allowed = self._allowances(sizes)
        least = (1.0 if on_box else limits.LEAST_SLOPE) * np.abs(equations.value) / sizes
        for slopes in equations.slopes():
            scaling = np.minimum(np.maximum(slopes, least) * allowed, 1.0)  # the residual has assessed the steep ones
            if not scaling.all():  # an equation that is zero and flat must not lend any room to the others
                scaling = np.where(scaling > 0, scaling, scaling[scaling > 0].min(initial=1.0))
            moves = np.abs(remaining_move(equations, scaling, noise, self.tol)) if on_box else residual / scaling
            if moves.max() <= self.tol:
                return moves, slopes
        return moves if on_box else np.abs(remaining_move(equations, scaling, noise, self.tol)), slopes

    def _allowances(self, sizes: Array) -> Array:
        """Return the multiples of tol by which variables of these sizes may move."""
        large = 1.0 if self.data.inexact else limits.LARGE_VARIABLE
        if sizes.max() <= large or not self.tol:
            return np.minimum(sizes, 1.0)
        most = max(1.0, limits.LONGEST_MOVE / self.tol)
        if sizes.max() > large * most:
            most = max(1.0, limits.LONGEST_MOVE * self._norm_cap() / limits.RUNAWAY / self.tol)
        return np.minimum(sizes, np.clip(sizes / large, 1.0, most))

    def hidden_move(
        self, equations: Equations, slopes: Array, residual: float, noise: Any, hidden: Any, start: Array
    ) -> tuple[float, str]:
        """Return a move that the slopes of a user's function have hidden, and why; or no cause if none is found."""
        tests: list[tuple[str, Callable[[], float]]] = [
            (COARSE, lambda: self.coarseness(equations, hidden)),
            (COLLAPSES, lambda: self._relative_move(equations, residual, noise)),
            (POLE, lambda: equations.sizes.max() * equations.is_beside_pole(self.tol)),
            (VANISHES, lambda: self._move_of_larger(equations, slopes, residual, noise)),
            (VANISHES, lambda: self._move_of_sum(equations, slopes)),
            (VANISHES, lambda: self._move_at_edge(equations, slopes, start)),
        ]
        for cause, test in [] if self.data.explicit else tests:
            if (move := test()) > self.tol:
                return move, cause
        return 0.0, ""

    def coarseness(self, equations: Equations, hidden: Any) -> float:
        """Return the relative move that the error of numerical gradients could hide."""
        if self.view.precision == EPS or not np.any(hidden):
            return 0.0
        for slopes in equations.slopes():
            changes = np.maximum(slopes * equations.sizes, np.abs(equations.value))
            move = (hidden / np.where(changes > 0, changes, 1.0)).max()
            if move <= min(self.tol, limits.SAFE_DIGITS):
                return move
        return max(move, 2 * self.tol)

    def _relative_move(self, equations: Equations, residual: float, noise: Any) -> float:
        """Assess again, with small variables measured against their own size if they cannot be zero, as prices."""
        x = equations.x
        small = (np.abs(x) < limits.SMALL_VARIABLE) & (x != 0)
        if not small.any() or equations.with_zeros(small) is not None:
            return 0.0
        relative = Equations(self.view, x, self.work, np.where(small, np.abs(x), equations.sizes), equations.value)
        relative.unseen = equations.unseen
        moves = self.moves(relative, residual, noise)[0]
        failing = moves > self.tol
        if failing.any() and small[failing].all():  # these may have their root at zero, beside others that cannot
            value = equations.with_zeros(failing)
            if value is not None and not value[failing].any():
                return 0.0
        return moves.max()

    def _move_of_larger(self, equations: Equations, slopes: Array, residual: float, noise: Any) -> float:
        """Assess again, so that variables near zero cannot excuse the equations of the others."""
        others = LargerEquations(equations, slopes)
        return self.moves(others, residual, noise)[0].max() if 0 < others.larger.sum() < slopes.size else 0.0

    def _move_of_sum(self, equations: Equations, slopes: Array) -> float:
        """Assess the sum of the equations.

        Terms that couple the variables cancel in it, so they cannot hide an F that vanishes asymptotically.
        """
        x = equations.x
        box = self.data.geometry
        if not (box.separable and isinstance(self.view, VIData) and x.size > 1):
            return 0.0
        free = 1.0 * (np.minimum(x - box.lower, box.upper - x) > self.tol)
        total = abs(equations.value @ free)
        allowed = max(limits.PROBE, limits.SUM_MOVE * self.tol)
        noise = limits.SUM_ULPS * self.view.precision * ((slopes * equations.sizes) @ free)
        if total <= noise and not self._sum_has_vanished:  # once it has, a sum that is lost in rounding proves nothing
            return 0.0
        if any(max(total, noise) <= allowed * change for change in equations.sum_responses(free)):
            return 0.0
        self._sum_has_vanished = True
        return max(limits.PROBE * equations.sizes.max(), 2 * self.tol)

    def _move_at_edge(self, equations: Equations, slopes: Array, origin: Array) -> float:
        """Tell an equation that has reached zero and stays there from one that has decayed below the last digit."""
        flat = (slopes == 0) & (equations.value == 0)
        if not flat.any():
            return 0.0
        for start in origin, self.data.geometry.clip(np.zeros(flat.size)):
            for _ in range(limits.EDGE_ROUNDS):
                if not flat.any() or (edge := equations.edge(flat, start)) is None:
                    break
                # Just before a true zero, an entry is far smaller than its change over a probe.
                live = flat & (edge.value != 0)
                back = Equations(self.view, edge.x + limits.PROBE * _towards(start, edge), self.work).value
                vanished = np.abs(edge.value) > limits.PROBE * np.abs(back - edge.value)
                is_small = np.abs(edge.value) <= max(self.tol, limits.SUM_ULPS * self.view.precision)
                if (live & vanished & is_small).any():
                    return equations.sizes.max()
                flat = flat & ~live
        return 0.0


def _towards(start: Array, edge: Equations) -> Array:
    """Return the move from the edge towards the start, cut down to the sizes of the variables."""
    move = start - edge.x
    return move / max(np.abs(move / edge.sizes).max(), limits.PROBE)
