"""Newton's method and the barrier method on a batch of nonlinear problems."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._errors import NonFiniteError, SubproblemError
from .._inputs import Array
from ..kkt._system import KKT, ROUNDING
from ..linalg._budget import TooCostly
from ..problems.interfaces._oracle import new_work
from ..problems.interfaces._scaling import Scaling
from ..solvers.newton._barrier import BarrierPath
from ..verify._batch_criterion import rows_that_pass
from ._conditions import BatchActiveSet, BatchConditions

_NEWTON_STEPS = 20  # a row that needs more is far from its solution
_HALVINGS = 6  # of one step
_BARRIER_STEPS = 150
_BARRIER_PATIENCE = 40  # steps at one μ, after which some row is taken to have no solution
_BARRIER_RUNS = 3  # each without the rows that held up the last
_FINISH_BELOW = 1e-6  # the μ from which Newton's method is tried, and the factor by which μ falls between tries


def newton(conditions: BatchConditions, z: Array) -> Array:
    """Take damped active-set steps from z, in each row until it is down to rounding or gains nothing."""
    z = z.copy()
    moving = np.arange(len(z))
    for _ in range(_NEWTON_STEPS):
        part = conditions.of(moving)
        active_set = BatchActiveSet(part, z[moving])
        pending = active_set.row_errors > max(ROUNDING, 2 * conditions.known_precision)
        if not pending.any():
            break
        active_set.held = active_set.held | np.repeat(~pending, z.shape[1])
        steps = active_set.by_row(active_set.newton_point() - active_set.z)
        merits = _merits(active_set, active_set.z, active_set.G)
        gained = np.zeros(moving.size, bool)
        for halving in range(_HALVINGS):
            trial = part.clip((z[moving] + pending[:, None] * steps / 2**halving).ravel())
            better = pending & (_merits(active_set, trial, part.value(trial)) < merits)
            z[moving[better]] = active_set.by_row(trial)[better]
            gained |= better
            pending &= ~better & (active_set.row_errors > np.sqrt(conditions.known_precision))
            if not pending.any():
                break
        if not (moving := moving[gained]).size:
            break
    return z


def _merits(at: BatchActiveSet, z: Array, G: Array) -> Array:
    """Return each row's natural residual, in the units that the terms have at another point."""
    room = np.where(G > 0, z - at.conditions.lower, at.conditions.upper - z) / at.natural_sizes
    residual = np.minimum(room, np.abs(G) / at.natural_terms)
    return np.linalg.norm(at.by_row(np.where(np.isfinite(G), residual, np.inf)), axis=1)


def accepted(conditions: BatchConditions, z: Array, start: Array, tol: float) -> Array:
    """Tell which rows of z pass the termination criterion. The start stands for their data, beside any units."""
    sizes = np.abs(start) + (1.0 if conditions.scaling is None else conditions.scaling.variables)
    constants = np.nan_to_num(np.abs(conditions.value(start)), posinf=0.0)
    return rows_that_pass(conditions.operator, z, conditions.value(z), conditions.jacobian(z), sizes, constants, tol)


def by_barrier(conditions: BatchConditions, start: Array, tol: float) -> tuple[Array, Array]:
    """Follow one central path for all rows, whose Jacobian must be sparse. Return z, and which rows are solved."""
    z = start.copy()
    solved = np.zeros(len(z), bool)
    rows = np.flatnonzero(np.isfinite(conditions.values(start, conditions.rows)).all(axis=1))
    for _ in range(_BARRIER_RUNS):
        residuals = np.zeros(rows.size)
        with suppress(NonFiniteError, SubproblemError, TooCostly):
            for points, residuals in _central_path(conditions.of(rows), start[rows]) if rows.size else ():  # noqa: B007
                left = rows[~solved[rows]]
                part = conditions.of(left)
                z[left] = newton(part, points[~solved[rows]])
                solved[left] = accepted(part, z[left], start[left], tol)
                if solved[rows].all():
                    return z, solved
        rows = rows[~solved[rows] & (residuals < residuals.max(initial=0.0) / 2)]
    return z, solved


def _central_path(conditions: BatchConditions, start: Array) -> Iterator[tuple[Array, Array]]:
    """Yield points near the end of the path, and then the last one, with each row's residual."""

    def value(z: Array) -> Array:
        if not np.isfinite(G := conditions.value(z)).all():
            raise NonFiniteError("A condition is not finite.")
        return G

    def point() -> tuple[Array, Array]:
        residuals = np.abs(path.G - path.spread(path.point.multiplier)) * ~path.fixed
        return (path.point.z * scaling.variables).reshape(start.shape), residuals.reshape(start.shape).max(axis=1)

    assert conditions.scaling is not None
    scaling = Scaling(*(np.tile(sizes, len(start)) for sizes in conditions.scaling))
    operator = conditions.operator._replace(evaluate=value, derivative=lambda z: conditions.jacobian(z).tocsr())
    path = BarrierPath(KKT(operator, new_work()).scaled(scaling), start.ravel() / scaling.variables, is_warm=False)
    finish_below = _FINISH_BELOW
    history: list[float] = []
    while len(history) < _BARRIER_STEPS and history.count(path.mu) < _BARRIER_PATIENCE and path.advance():
        history.append(path.mu)
        if path.mu <= finish_below:
            finish_below = np.sqrt(_FINISH_BELOW) * path.mu
            yield point()
    yield point()
