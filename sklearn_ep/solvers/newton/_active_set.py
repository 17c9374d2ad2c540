"""Newton's step on a guess of the active bounds, and the polishing of a point that is near a solution."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..._errors import NonFiniteError
from ..._inputs import Array, Matrix
from ...engine._runs import Iterate
from ...kkt._system import KKT
from ...linalg._basics import norm, times
from ...linalg._shifted import Shifted
from ._newton_solver import iterate_of

_POLISH_STEPS = 10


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
        block = J[free][:, free] if sp.issparse(J) else J.take(free, 0).take(free, 1)
        step[free] = -Shifted(block).factor(1 / slopes[free] - 1)(residual[free] / slopes[free] + times(J, step)[free])
    moved = z + (frame.move(step) if frame else step)
    return np.where(trial <= system.lower, system.lower, np.where(trial >= system.upper, system.upper, moved))


def polish(system: KKT, z: Array, G: Array) -> Iterator[Iterate]:
    """Guess the active bounds and solve for the rest, so long as that pays."""
    error = norm(system.natural(z, G))
    with suppress(NonFiniteError):
        for _ in range(_POLISH_STEPS):
            z = active_set_point(system, system.jacobian(z), z, G)
            if not np.isfinite(z).all():
                return
            z = z if system.affine else system.clip(z)
            G = system.value(z)
            previous = error
            error = norm(system.natural(z, G))
            if not error < 0.5 * previous:
                return
            yield iterate_of(system, z, G)
