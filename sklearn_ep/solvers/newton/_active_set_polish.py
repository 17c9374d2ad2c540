"""Newton's step on a guess of the active bounds, and the polishing of a point that is near a solution."""

from collections.abc import Generator, Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..._errors import NonFiniteError
from ..._inputs import Array, Matrix
from ...engine._iteration_backends import Iterate
from ...kkt._system import KKT
from ...linalg._basics import norm, times
from ...linalg._shifted import Shifted
from ._newton_base import iterate_of

_GUESSES = 8  # of the active set, for one shift
# Added in turn to the diagonal of a scaled affine problem. The first keeps the step near its start on a degenerate
# face, and needs no pivoting. The second serves a problem that is ill-conditioned.
_SHIFTS = 1e-7, 1e-10
_RESCALINGS = 4  # of a last point, while polishing in the new scaling moves it
_PROXIMAL_STEPS = 7  # with one factorisation, each of which divides the error by eigenvalue/shift


def _block(J: Matrix, free: Array) -> Matrix:
    return J[free][:, free] if sp.issparse(J) else J.take(free, 0).take(free, 1)


def _held(system: KKT, trial: Array, z: Array) -> Array:
    """Return z with the variables on the bounds that ``trial`` passes."""
    return np.where(trial <= system.lower, system.lower, np.where(trial >= system.upper, system.upper, z))


def active_set_point(system: KKT, J: Matrix, z: Array, G: Array) -> Array:
    """Return Newton's point for the natural residual, which holds a variable on a bound that z − G passes."""
    trial = z - G
    residual = system.natural(z, G)
    frame = None
    slopes = 1.0 * ((system.lower < trial) & (trial < system.upper))
    if cones := system.cones:
        spectrum = cones.natural(z, G)[1]
        slopes[cones.variables] = cones.slopes(spectrum)
        frame = cones.frame(spectrum.axis)
        J = frame.matrix(J)
        residual = frame.of(residual)
    free = np.flatnonzero(slopes)
    step = np.where(slopes, 0.0, -residual)
    if free.size:
        solve = Shifted(_block(J, free)).factor(1 / slopes[free] - 1)
        step[free] = -solve(residual[free] / slopes[free] + times(J, step)[free])
    return _held(system, trial, z + (frame.move(step) if frame else step))


def _proximal_points(system: KKT, center: Array, G: Array, shift: float) -> Iterator[tuple[Array, Array]]:
    """For each guess of the active set, yield the point that proximal steps on its equations reach from a center."""
    trial = center - G
    free = None
    for _ in range(_GUESSES):
        before = free
        free = np.flatnonzero((system.lower < trial) & (trial < system.upper))
        if before is not None and np.array_equal(free, before):
            return
        z = _held(system, trial, center)
        G = system.value(z)
        if free.size:
            block = _block(system.matrix, free)
            solve = Shifted(block).factor(np.full(free.size, shift))
            move = solve(-G[free])
            for _ in range(_PROXIMAL_STEPS - 1):
                move -= solve(G[free] + times(block, move), False)
            z[free] += move
            G = system.value(z)
        if not np.isfinite(G).all():
            return
        yield z, G
        trial = z - G


def final_polish(system: KKT, z: Array, G: Array) -> Iterator[Iterate]:
    """Polish a method's last point, and then again with each equation scaled by its terms.

    The guess of the active set compares z with G, so it depends on the scaling. The second one decides the equations
    that are far smaller than their data suggest, as under a limit of sin(π).
    """
    z = yield from polish(system, z, G)
    if system.affine and system.is_equilibrated and not system.cones:
        for _ in range(_RESCALINGS):
            system, start = system.scaled_at(z)
            if (z := (yield from polish(system, start, system.value(start)))) is start:
                return


def polish(system: KKT, z: Array, G: Array) -> Generator[Iterate, None, Array]:
    """Near a solution, guess the active bounds and solve for the rest. Yield the points that halve the residual."""
    least = norm(system.natural(z, G))
    for shift in _SHIFTS if system.affine and system.is_equilibrated and not system.cones else ():
        errors = [np.inf, np.inf]
        for point, value in _proximal_points(system, z, G, shift):
            if (error := norm(system.natural(point, value))) < least / 2:
                z, G, least = point, value, error
                yield iterate_of(system, z, G)
            if error >= max(errors[-2:]):  # the guesses lead nowhere
                break
            errors.append(error)
    with suppress(NonFiniteError):
        for _ in range(_GUESSES):
            point = active_set_point(system, system.jacobian(z), z, G)
            if not np.isfinite(point).all():
                break
            point = point if system.affine else system.clip(point)
            G = system.value(point)
            if not (error := norm(system.natural(point, G))) < least / 2:
                break
            z, least = point, error
            yield iterate_of(system, z, G)
    return z
