"""The usual mistakes in a model, told in its own names."""

import numpy as np
import scipy.sparse as sp

from .._inputs import Array
from ..verify._tolerances import NEGLIGIBLE, RUNAWAY
from .conditions._instance import Instance
from .conditions._system import System
from .replies._replies import increasing_returns

_POINTS = 5  # at which the signs of the slopes are sampled
_NAMED = 3  # conditions that a finding lists


def reversed_conditions(instance: Instance, center: Array) -> str:
    """Name the conditions on bounded variables whose signs seem reversed, or return "".

    A condition should rise with its variable: directly, or else through the variables that respond to it, which makes
    Jᵢⱼ·Jⱼᵢ negative. The sign of a free variable's condition does not matter.
    """
    system = instance.system
    owner = system.unknowns["owner"]
    lower, upper = instance.linear.lower, instance.linear.upper
    is_signed = (owner == system.statement.market) & (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
    partners = 1.0 * (is_signed | (owner < system.statement.shared))
    rises, falls = np.zeros((2, system.dim), bool)
    rng = np.random.default_rng(0)
    sizes = instance.sizes(center)
    for _ in range(1 if instance.affine else _POINTS):
        room = np.minimum(sizes, upper - lower) * rng.uniform(0.1, 0.5, center.size)
        J = sp.csr_array(instance.jacobian(np.clip(center, lower + room, upper - room)))
        loops = J * J.T
        direct = J.diagonal()
        rises |= np.where(direct != 0, direct > 0, (loops < 0) @ partners > 0)
        falls |= np.where(direct != 0, direct < 0, (loops > 0) @ partners > 0)
    slots = np.flatnonzero(is_signed & falls & ~rises)
    if not slots.size:
        return ""
    more = f" and {slots.size - _NAMED} more" if slots.size > _NAMED else ""
    return (
        f"the sign seems reversed in {', '.join(map(system.equation, slots[:_NAMED].tolist()))}{more}. A condition "
        "should rise with its variable: pair a price with supply - demand, and an activity with cost - revenue"
    )


def _without_limit(system: System, slot: int, reached: str = "") -> str:
    """Return what it means that an unknown has no limit."""
    statement = system.statement
    words = system.unknowns.words(slot)
    unmet = "as when demand exceeds all capacity"
    if (owner := system.unknowns["owner"][slot]) < statement.shared:
        return (
            f"The problem of {statement.who(owner)} {'seems' if reached else 'is'} unbounded: it gains without limit "
            f"by the {words}{reached}. Give it a capacity or a rising cost, or check the sign of its objective."
        )
    if owner == statement.market:
        return f"The condition of the {words} cannot be met, {unmet}: that variable grows without limit{reached}."
    return f"The price of {words} grows without limit{reached}, yet it cannot be met, {unmet}."


def along_certificate(system: System, direction: Array, gains: Array) -> str:
    """Tell what a direction of Farkas's means. If no agent's variable moves along it, only prices do."""
    moves = np.abs(direction[: system.dim])
    is_choice = (system.unknowns["owner"] < system.statement.shared) & (moves > NEGLIGIBLE * moves.max())
    is_own = np.arange(system.dim) < system.statement.dim
    return _without_limit(system, int(np.lexsort((moves, gains[: system.dim], is_choice & is_own))[-1]))


def runaway(instance: Instance, points: list[Array]) -> str:
    """Tell of an unknown that is far beyond the model's data at one of some points, or of an unbounded agent."""
    system = instance.system
    is_own = np.arange(system.dim) < system.statement.dim
    is_own[system.multiplier_slots] = True
    sizes = instance.sizes(instance.start)
    for x in [] if instance.affine else points:  # an affine model would have had a certificate
        ratios = np.nan_to_num(np.abs(x) / sizes) * is_own
        if ratios[slot := int(np.argmax(ratios))] > RUNAWAY:
            return _without_limit(system, slot, f" (it has reached {x[slot]:.3g})")
    found = increasing_returns(instance, points[0])
    return "" if found is None else _without_limit(system, found)
