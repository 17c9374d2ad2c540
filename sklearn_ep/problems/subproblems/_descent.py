"""Smooth convex minimisation over a set that is known only by its projection."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ..._jit import jitable
from ...linalg._basics import EPS, norm

MOST_STEPS = 20_000  # enough for a condition number of a million
_SOLVED = 1e-11  # of the distance moved: far below what a method's tolerance can see
_PATIENCE = 25  # this many steps without gain show noise in the gradient,
_NOISY = 1e-7  # if they are also shorter than this part of ‖y‖
_CONCAVE = 0.01  # on a convex program, a curvature this far below zero, in units of the step, is such noise too
_MEMORY = 0.85  # the part of earlier gains that a later step may give back
_GROWTH = 1e3  # the most by which a step lengthens where there is no curvature


class SmoothSubproblem:
    """A gradient and a projection, in the form that :func:`minimise` takes."""

    def __init__(self, gradient: Callable[[Array], Array], project: Callable[[Array], Array]) -> None:
        self._gradient = gradient
        self.onto_set = project
        self._started = False

    def gradient(self, y: Array) -> Array:
        try:
            value = self._gradient(y)
        except NonFiniteError:
            if not self._started:
                raise
            return np.full(y.size, np.nan)  # a pole on the boundary: the step will be cut
        self._started = True
        return value


@jitable
def minimise(subproblem: Any, start: Array, steps: int = MOST_STEPS) -> tuple[Array, float]:
    """Return the minimiser and an estimate of its error, by spectral projected gradient steps.

    Only gradients are used, since differences of values lose half the digits.
    """
    y = subproblem.onto_set(start)
    gradient = subproblem.gradient(y)
    best = y
    least = np.inf
    found = 0
    concave = 0
    step = 1.0
    longest = 0.0
    slack = 0.0
    for count in range(steps):
        trial = subproblem.onto_set(y - step * gradient)
        move = trial - y
        length = norm(move)
        error = length / min(step, 1.0)
        if error < least:
            best = y
            least = error
            found = count
        if length <= 2 * EPS * norm(y) or error <= _SOLVED * norm(y - start):
            best = trial
            least = error
            break
        if concave > _PATIENCE or (count > 2 * found + _PATIENCE and length <= _NOISY * (norm(y) + norm(start))):
            break
        following = subproblem.gradient(trial)
        curvature = ((following - gradient) @ move) / np.square(length)
        concave += curvature * step < -_CONCAVE
        rise = gradient @ move + curvature * np.square(length) / 2
        if rise < slack or curvature * step <= 1.5:
            y = trial
            gradient = following
            slack = _MEMORY * max(slack - rise, 0.0)
            step = 1 / curvature if curvature * step > 1 / _GROWTH else _GROWTH * step
            longest = max(longest, min(step, 1.0))
        else:
            step = 1 / curvature if curvature < np.inf else step / 4
    return best, least * (longest if longest > 0 else min(step, 1.0))
