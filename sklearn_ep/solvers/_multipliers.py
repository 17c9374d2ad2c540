"""The prices of the constraints of a polyhedral set."""

from contextlib import suppress

import numpy as np
from sklearn.utils import Bunch

from .._errors import NonFiniteError, ProgramError
from ._driver import Driver


def multipliers(driver: Driver) -> Bunch | None:
    """Return the multipliers at the best point, with F + A_ubᵀ·ub + A_eqᵀ·eq − lower + upper = 0.

    They are those of projecting x − tF(x), divided by t, whichever method found x.
    """
    problem, feasible_set = driver.problem._as_vi(), driver.problem.feasible_set
    rows = feasible_set._rows()
    if problem is None or rows is None:
        return None
    with suppress(NonFiniteError, ProgramError):
        x = driver.result().x
        force, prices = problem._value(x, driver.work), np.empty(0)
        if rows.b.size:
            unit = max(driver.judge.scale(x), np.abs(force).max() / max(1.0, np.abs(x).max())) or 1.0
            prices = unit * feasible_set._row_multipliers(x - force / unit)
            force, prices = force + rows.A.T @ prices, prices / rows.lengths
        return Bunch(
            ub=prices[~rows.equal],
            eq=prices[rows.equal],
            lower=np.where(rows.lower > -np.inf, np.maximum(force, 0.0), 0.0),
            upper=np.where(rows.upper < np.inf, np.maximum(-force, 0.0), 0.0),
        )
    return None
