"""The gradient of a batch of solutions in their parameters.

Near almost any θ the same constraints stay tight, so the adjoint on all the tight ones gives the derivative, even if
the multipliers are not unique. A degenerate row may be at one of the other θ. It takes the constraints that are tight
a short step away in a random direction, which gives the derivative if there is one, and else that of one side.
"""

from collections.abc import Callable

import numpy as np

from .._inputs import Array
from ..linalg._basics import fixed_direction
from ._conditions import BatchActiveSet
from ._family import BatchFamily, reconciled, relaxing_signs, solve_any

_STEP = 1e-5  # of the terms of the equations
_LIMIT_STEP = 1e-7  # shorter, so that a kink in a limit does not spoil a derivative in a cost that exists
_STEPS_BACK = 2  # of Newton's method, which take an error of _STEP to rounding

# Given z and the rows, the gradient of the loss in z, and that in θ at a fixed z.
Loss = Callable[[Array, Array], tuple[Array, Array | float]]


def gradients(
    family: BatchFamily, theta: Array, rows: Array, z: Array, moving: Array, loss: Loss
) -> tuple[Array, Array]:
    """Return the gradients in θ, and the solutions at which they are taken. ``moving`` marks the θ that matter."""

    def on(active_set: BatchActiveSet) -> Array:
        chosen = active_set.conditions.rows
        point = active_set.by_row(active_set.z)
        in_z, direct = loss(point, chosen)
        u, on_bounds = active_set.adjoint(in_z.ravel())
        parts = u, on_bounds * ~active_set.on_upper, on_bounds * active_set.on_upper
        return direct + family.pull_back(theta, chosen, point, *map(active_set.by_row, parts))

    here = BatchActiveSet(family.conditions(theta, rows), z)
    here.held = here.tight
    found = on(here)
    has_weak = here.by_row(here.weak).any(axis=1)
    if not (moving.any() and (has_weak | here.singular).any()):
        return found, z
    steps, is_limit, is_guess = _random_steps(family, theta, here, moving)
    places = np.flatnonzero(has_weak | here.singular & (is_limit & moving).any(axis=1))
    if not places.size:
        return found, z
    candidates = []
    for step in steps, np.where(is_guess, -steps, steps):
        moved = theta.copy()
        moved[rows] += np.where(family.allows(theta[rows] + step), step, -step)
        candidates.append(reconciled(family, moved, rows[places], np.inf))
    aside, moved, solved = solve_any(family, candidates, rows[places], z[places])
    if not (places := places[solved]).size:
        return found, z
    there = BatchActiveSet(family.conditions(moved, rows[places]), aside[solved])
    point = there.z
    conditions = here.conditions.of(places)
    for _ in range(_STEPS_BACK + 1):
        back = BatchActiveSet(conditions, point, there.natural_terms)
        back.held = there.tight
        back.on_upper = there.on_upper
        point = back.newton_point()
    reached = back.rows_settled  # or else the step has crossed a kink that θ is not on
    found[places[reached]] = on(back)[reached]
    z = z.copy()
    z[places[reached]] = back.by_row(back.z)[reached]
    return found, z


def _random_steps(family: BatchFamily, theta: Array, at: BatchActiveSet, moving: Array) -> tuple[Array, Array, Array]:
    """Return steps of θ that widen the tight limits; which entries move a limit; and whose sign is a guess."""
    rows = at.conditions.rows
    z, sizes, terms = map(at.by_row, (at.z, at.natural_sizes, at.natural_terms))
    is_multiplier = at.conditions.multipliers

    def influence(chosen: Array | bool, seed: int) -> Array:
        weights = fixed_direction(family.size, seed)
        return np.abs(family.pull_back(theta, rows, z, chosen * weights / terms, weights / sizes, weights / sizes))

    largest = np.maximum(influence(True, 0), influence(True, 1))  # in one sum the effects may cancel
    is_limit = influence(is_multiplier, 0) > 0
    tight = at.by_row(at.held != at.conditions.is_multiplier) / np.where(is_multiplier, terms, sizes)
    signs = relaxing_signs(family, theta, rows, z, tight)
    lengths = np.where(is_limit, _LIMIT_STEP, _STEP) * np.random.default_rng(0).uniform(0.1, 1.0, moving.size)
    steps = np.where(moving & (largest > 0), np.where(signs < 0, -lengths, lengths) / largest, 0.0)
    return steps, is_limit, is_limit & (signs == 0)
