"""The move that is left when each equation is taken in its own units, and excused its rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._inputs import Array
from ..linalg._basics import beyond, norm
from ..problems.interfaces._problem_data import SUBPROBLEM_ACCURACY, VIData
from ..sets._rows import SMALL_DIM
from . import _tolerances as limits
from ._slope_and_rounding_estimates import Equations


def remaining_move(equations: Equations, scaling: Array, noise: Any, tol: float) -> Array:
    """Return how far each variable must still move, if F may be changed by ``noise`` and is divided by ``scaling``.

    Dividing by unequal units would turn the normals of a general set. There the longest step, 1/min(units), is
    taken for all, and each entry of F may change by as much as its own unit allows beyond that.
    """
    data = equations.data
    x = equations.x
    value = equations.value
    geometry = equations.geometry
    if isinstance(data, VIData) and geometry.separable:
        Fx = beyond(value, noise)
        return np.minimum(np.maximum(Fx / scaling, x - geometry.upper), x - geometry.lower)
    first, last = _steps(equations, scaling, noise, tol)
    slack = noise + tol * (scaling - scaling.min())
    Fx = value if isinstance(data, VIData) else np.zeros(x.size)
    displacement = data.displacement(x, equations.work)

    def move(Fx: Array, step: float) -> Array:
        return beyond(displacement(Fx, step), equations.unseen)

    best = move(Fx, last)
    unheld = _unheld_moves(equations, partial(move, step=last), Fx, value / (scaling * last), last, noise)
    if norm(unheld) > tol:
        return unheld
    if norm(best) <= tol or not slack.any():
        return best
    low, high = Fx - slack, Fx + slack
    for step in np.geomspace(first, last, 2 + int(np.log(last / first) / np.log(limits.STEP_RATIO))):
        Fx, left = _balanced(partial(move, step=step), Fx, low, high, step, tol)
    return min(best, left, key=norm)


def _unheld_moves(
    equations: Equations, move: Callable[[Array], Array], Fx: Array, wanted: Array, step: float, noise: Any
) -> Array:
    """Return the moves of equations too small for the step to show, where no constraint or kink resists them."""
    value = equations.value
    largest = limits.PROBE * equations.sizes / step
    lost = (np.abs(wanted) > 2 * np.abs(value)) & (np.abs(value) > noise) & (np.abs(value) < largest)
    if not lost.any():
        return np.zeros(value.size)
    pushed = np.where(lost, np.clip(wanted, -largest, largest), value)
    moved = move(Fx + (pushed - value))
    return np.where(lost & (np.abs(moved - step * pushed) <= limits.UNRESISTED * step * np.abs(pushed)), moved, 0.0)


def _steps(equations: Equations, scaling: Array, noise: Any, tol: float) -> tuple[float, float]:
    """Return the steps that suit the largest equation and the smallest, as far as the projection has digits."""
    Fx = equations.value
    size = equations.sizes.max()
    peak = np.abs(Fx).max()
    accuracy = SUBPROBLEM_ACCURACY if equations.data.inexact else equations.geometry.accuracy
    radius = max(size, tol / accuracy)
    if not (equations.geometry.quick or equations.geometry.dim <= SMALL_DIM):
        radius = min(radius, limits.PROJECTION_RADIUS * size)
    # A small equation is not excused by the rounding of a large one.
    terms = np.maximum(np.abs(Fx), noise / (limits.SUM_ULPS * equations.data.precision))
    least = terms[terms > 0].min(initial=np.inf) if terms.any() else 0.0
    last = max(min(1 / scaling.min(), radius / peak if peak else np.inf), min(1.0, radius / least if least else 1.0))
    return min(last, 1.0, radius / max(terms.max(), radius)), last


def _balanced(
    move: Callable[[Array], Array], Fx: Array, low: Array, high: Array, step: float, tol: float
) -> tuple[Array, Array]:
    """Choose the value of F between two bounds that leaves the least move, by spectral projected gradient steps."""
    left = move(Fx)
    best = (Fx, left)
    idle = 0
    rate = 1 / step
    for _ in range(limits.BALANCING_STEPS):
        new = np.clip(Fx - rate * left, low, high)
        if norm(best[1]) <= tol or idle == limits.BALANCING_PATIENCE or np.array_equal(new, Fx):
            break
        change = new - Fx
        before = left
        Fx = new
        left = move(new)
        curvature = change @ (left - before)
        rate = max((change @ change) / curvature, 1 / step) if curvature > 0 else 10 * rate
        idle = 0 if norm(left) < 0.9 * norm(best[1]) else idle + 1
        best = (Fx, left) if norm(left) < norm(best[1]) else best
    return best
