"""The multipliers of the constraints of a polyhedral set, as a fit reports them."""

from contextlib import suppress

import numpy as np
from sklearn.utils import Bunch

from ..._errors import NonFiniteError, SubproblemError
from ..._inputs import Array
from ..._jit import kernel
from ...engine._driver import Driver
from ...linalg._budget import OutOfTime
from ...sets._multipliers import multipliers_of_rows


@kernel
def multipliers_of_bounds(F_values: Array, bounds: Array, n: int) -> tuple[Array, Array]:
    """Return, for each row of F + Aᵀν, the part that the lower bounds take up, and that of the upper ones."""
    lower = np.zeros((len(F_values), n))
    upper = np.zeros((len(F_values), n))
    for p in range(len(F_values)):
        for i in range(n):
            lower[p, i] = F_values[p, i] if F_values[p, i] > 0 and bounds[0, i] > -np.inf else 0.0
            upper[p, i] = -F_values[p, i] if F_values[p, i] < 0 and bounds[1, i] < np.inf else 0.0
    return lower, upper


def multipliers(driver: Driver) -> Bunch | None:
    """Return the multipliers at the best point, with F + A_ubᵀ·ub + A_eqᵀ·eq − lower + upper = 0."""
    data = driver.data.as_vi()
    geometry = driver.data.geometry
    rows = geometry.rows()
    if data is None or rows is None:
        return None
    with suppress(NonFiniteError, SubproblemError, OutOfTime):
        best = driver.result()
        Fx = data.operator.value(best.x, driver.work)
        multipliers = best.multipliers if rows.b.size else np.empty(0)
        if multipliers is None:
            multipliers = multipliers_of_rows(geometry, rows, best.x, Fx, data.slope(best.x, driver.work))
        Fx = Fx + multipliers @ rows.A
        ub, eq = rows.split(multipliers / rows.lengths)
        (lower,), (upper,) = multipliers_of_bounds(Fx[None], rows.bounds, data.dim)
        return Bunch(ub=ub, eq=eq, lower=lower, upper=upper)
    return None
