"""Slopes from solves at nearby parameters, for where the implicit function theorem does not hold."""

from contextlib import suppress

import numpy as np

from ..._errors import SubproblemError
from ..._inputs import Array, Matrix
from ._active_set import LONG_SUM_ULPS, ActiveSet, normwise_sizes, polished
from ._conditions import Family

AGREE = 1e-2  # slopes that differ by less than this, relatively, are taken as equal
_STEP_RATIO = 1e-2  # by which a step is shortened if the slopes over it did not agree
_LEAST_STEP_RATIO = 1e-8  # the same for a parameter far below 1
_SOLVES = 3  # to the right: two chords extrapolate to the slope, and the third checks them


def _solved(family: Family, place: int, shift: float, start: ActiveSet) -> ActiveSet | None:
    """Return the solution with one parameter moved, or ``None`` if none is found."""
    theta = family.theta.copy()
    theta[place] += shift
    with suppress(ValueError, SubproblemError):
        moved = family.at(theta)
        if (active_set := polished(moved, start.z, start.floor)).settled:
            return active_set
        if (z := moved.solve(start.z)) is not None:
            return polished(moved, z, start.floor)
    return None


def by_solving(family: Family, here: ActiveSet, C: Matrix, place: int, non_unique: Array) -> tuple[Array, bool]:
    """Return the outputs' slopes to the right of a parameter, and whether those to its left differ.

    A slope that does not exist is NaN. Outputs that are ``non_unique``, or not unique, are not checked.
    """
    precision = family.precision
    unit = family.scaling[place]
    outputs = family.base.outputs(here.z)
    slopes = np.full(outputs.size, np.nan)
    before = 0.0
    longest = np.cbrt(precision) * max(1.0, unit)
    for step in longest, longest * np.clip(_STEP_RATIO * unit, _LEAST_STEP_RATIO, _STEP_RATIO):
        path = [here]
        while len(path) <= _SOLVES and (active_set := _solved(family, place, len(path) * step, path[-1])) is not None:
            path.append(active_set)
        if len(path) <= _SOLVES:
            continue
        first, second, third = (
            np.diff([active_set.conditions.outputs(active_set.z) for active_set in path], axis=0) / step
        )
        found = 2.5 * second - 1.5 * third  # it leaves out the present solution, which may be one of many
        allowed = (
            AGREE * np.abs(second)
            + LONG_SUM_ULPS
            * precision
            * (abs(C) @ (path[-1].sizes + normwise_sizes(path[-1].z)) + np.abs(outputs))
            / step
        )
        erratic = ~non_unique & ~(np.maximum(np.abs(first - second), np.abs(second - third)) <= allowed)
        vanishing = np.abs(first) < before / 2  # with the step, as the chords of a square do at zero
        slopes = np.where(erratic, np.where(vanishing, 0.0, np.nan), found)
        before = np.abs(first)
        if not np.isnan(slopes).any():
            if (left := _solved(family, place, -step, here)) is None:
                return slopes, False
            change = np.abs((outputs - left.conditions.outputs(left.z)) / step - slopes)
            return slopes, bool((~non_unique & (change > allowed + 2 * np.abs(first - slopes))).any())
    return slopes, False
