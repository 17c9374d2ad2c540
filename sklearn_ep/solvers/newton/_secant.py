"""A few compiled quasi-Newton steps, which are all that most small problems on a box need.

They have no line search. At the first sign of trouble they end, and the full method starts afresh.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ..._jit import inlined, kernel
from ...engine._iteration_backends import Iterate
from ...linalg._basics import dense
from ...problems.interfaces._operator import Operator

SECANT_SIZE = 30  # beyond this the Python overhead of the full method no longer matters
_STEPS = 40  # about three times what a success takes
_REFRESHES = 2  # Jacobians by differences after the first; a problem that needs more needs a line search
_SINGULAR = 1e-6  # a pivot this small beside its diagonal entry is within the error of differences
_COLLAPSED = 1e-2  # of its first distance to its bound: two variables this near may be prices that collapse


@inlined
def _update(J: Array, x: Array, value: Array, before: Array, value_before: Array) -> None:
    """Make Broyden's least change to J that fits the last step, if any, with each variable in its own size."""
    square = 0.0
    for j in range(x.size):
        square += np.square(x[j] - before[j]) / max(np.square(x[j]), 1.0)
    if square:
        for i in range(x.size):
            mismatch = value[i] - value_before[i]
            for j in range(x.size):
                mismatch -= J[i, j] * (x[j] - before[j])
            for j in range(x.size):
                J[i, j] += mismatch * (x[j] - before[j]) / (max(np.square(x[j]), 1.0) * square)


@kernel
def _step(
    J: Array, x: Array, value: Array, before: Array, value_before: Array, limits: Array, system: Array, new: Array
) -> tuple[float, bool]:
    """Update J, and put in ``new`` the active-set step, cut to the size of each variable.

    ``limits`` has both bounds and the start.
    Return the residual at x, and whether the step can be trusted. That takes positive pivots, as at a stable solution.
    """
    _update(J, x, value, before, value_before)
    n = x.size
    square = 0.0
    collapsed = 0
    sound = True
    for i in range(n):
        low, high = limits[0, i], limits[1, i]
        square += np.square(min(max(value[i], x[i] - high), x[i] - low))
        collapsed += 0 < x[i] - low < _COLLAPSED * (limits[2, i] - low)
        trial = x[i] - value[i] / abs(J[i, i]) if J[i, i] else low if value[i] > 0 else high
        new[i] = low if trial <= low else high if trial >= high else np.nan
        for j in range(n):
            system[i, j] = J[i, j] if np.isnan(new[i]) else 1.0 if i == j else 0.0
        system[i, n] = -value[i] if np.isnan(new[i]) else new[i] - x[i]
    for k in range(n):
        if not system[k, k] > (_SINGULAR * abs(J[k, k]) if np.isnan(new[k]) else 0.0):
            return np.sqrt(square), False
        for i in range(n):
            factor = system[i, k] / system[k, k] if i != k else 0.0
            for j in range(k, n + 1):
                system[i, j] -= factor * system[k, j]
    cut = 1.0
    for i in range(n):
        system[i, n] /= system[i, i]
        sound = sound and abs(system[i, n]) < np.inf
        cut = max(cut, abs(system[i, n]) / max(abs(x[i]), 1.0))
    for i in range(n):
        if cut > 1 or np.isnan(new[i]):
            new[i] = min(max(x[i] + system[i, n] / cut, limits[0, i]), limits[1, i])
    return np.sqrt(square), sound and collapsed < 2


def secant_iterates(operator: Operator, x: Array, work: Array, tol: float) -> Iterator[Iterate]:
    """Yield iterates while the residual falls. Unless the Jacobian is given, it is differenced only when that fails."""
    limits = np.array([operator.geometry.lower, operator.geometry.upper, x])
    system = np.empty((x.size, x.size + 1))
    last = np.inf
    refreshes = 0
    J = None
    with suppress(NonFiniteError):
        value = operator.value(x, work)
        for count in range(_STEPS):
            fresh = J is None
            new = np.empty(x.size)
            if J is None:
                J = np.array(dense(operator.jacobian(x, value, work)), order="C")
                before = x
                value_before = value
            residual, sound = _step(J, x, value, before, value_before, limits, system, new)
            # A small residual with a long step would fail the test of convergence, which costs far more than the step.
            early = residual <= tol and sound and np.abs(new - x).max() > tol
            if residual < last and (count or not residual) and not early:
                yield Iterate(x, x, residual)
            if not (sound and residual < last):
                if fresh or refreshes == _REFRESHES or not residual:
                    return
                J = None
                last = np.nextafter(residual, np.inf)
                refreshes = refreshes + 1
                continue
            before = x
            value_before = value
            last = residual
            x = new
            value = operator.value(new, work)
            J = None if operator.has_jacobian else J
