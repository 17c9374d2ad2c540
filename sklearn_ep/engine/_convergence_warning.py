"""The warning of a fit that did not converge."""

from contextlib import suppress

from .._errors import NonFiniteError
from .._inputs import Array
from ..problems.interfaces._oracle import new_work
from ..problems.interfaces._problem_data import ProblemData
from ..verify._convergence_by_slopes import COLLAPSES
from ..verify._infeasibility_certificate import EMPTY
from ..verify._slope_and_rounding_estimates import Equations
from ._driver import EVALUATION_ERRORS, Driver
from ._iteration_backends import Stop

_ADVICE = {
    "max_iter": "Raise max_iter or tol{other}.",
    "max_time": "Raise max_time or tol{other}.",
    "stalled": "Raise tol if that residual will do; otherwise run check_problem(problem){other}.",
    "diverged": "The problem may have no solution, or the step may be too long: run check_problem(problem){other}.",
    "infeasible": "A price grows without limit, as when demand exceeds all capacity, or a quantity lacks a bound.",
}


_SINGLE = "F returns single precision (float32) or less, whose rounding may be the cause; compute it in float64."
_NUMERAIRE = "If the variables are prices whose level does not matter, fix one price as the numeraire."


def _undefined_at_zero(data: ProblemData, x: Array) -> bool:
    """Tell whether F, like a demand, is defined for positive x but not at the origin."""
    if data.explicit or not data.has_operator or data.dim < 2 or x.min() < 0 or (data.geometry.lower >= 1).any():
        return False
    try:
        return Equations(data, x, new_work()).with_zeros(x > 0) is None
    except NonFiniteError:
        return False


def convergence_warning(method: str, stop: Stop, driver: Driver, other: str, seeks_nearest: bool) -> str:
    """Return what went wrong and what to try, or "" if no warning is due. ``other`` names another way."""
    if stop.status not in _ADVICE:
        return ""
    best = driver.result()
    tol = driver.settings.tol
    data = driver.data
    if seeks_nearest and best.residual <= tol and not best.cause and stop.status != "infeasible":
        other = other.replace("EquilibriumSolver", "EquilibriumSolver(nearest=True)")
        remedy = _ADVICE[stop.status].format(other=other) if stop.status in ("max_iter", "max_time") else ""
        return (
            f"{method} found an equilibrium, but did not show that it is the nearest one ({stop.status}) in "
            f"{driver.n_iter} iterations: {stop.reason}. That equilibrium is kept. {remedy}"
        ).rstrip()
    found = f"The best point is kept; its residual is {best.residual:.3g}, for tol={tol:g}"
    if best.gap > max(tol, best.residual):
        found += ", and it is further than that from being shown to be the nearest equilibrium"
    if best.cause:
        found += f", but {best.cause}"
    elif driver.best.cause:
        found += f". It rejected a point with a smaller residual, since {driver.best.cause}"
    if NonFiniteError.latest.message not in stop.reason:
        found += f". On the way, {NonFiniteError.latest.message}"
    if not driver.is_projected:
        found += ". It could not be projected onto the set, and may violate the constraints"
    advice = ["", _ADVICE[stop.status].format(other=other)]
    runaway = ""
    with suppress(*EVALUATION_ERRORS):
        advice[0] = data.explain(best.x, best.multipliers)
        if stop.reason == EMPTY:
            advice = [data.conflict()]
        elif stop.status == "infeasible" and (proof := driver.criterion.certificate):
            advice = [data.explain_direction(proof.direction, proof.gains) or advice[1]]
        elif stop.status != "max_time":  # one method alone may have diverged by its own fault
            runaway = data.explain_runaway([best.x, driver.last_iterate] if driver.stages else [best.x])
            advice[1] = runaway or advice[1]
    if driver.criterion.is_single:
        advice.insert(1, _SINGLE)
    if driver.best.cause == COLLAPSES or (not runaway and data.geometry.separable and _undefined_at_zero(data, best.x)):
        advice.insert(1, _NUMERAIRE)
    return (
        f"{method} did not converge ({stop.status}) in {driver.n_iter} iterations: "
        f"{stop.reason}. {found}. {' '.join(filter(None, advice))}"
    )
