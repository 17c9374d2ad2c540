"""A row of a batch that takes the usual route, and is differentiated as by ``sensitivity``."""

import numpy as np

from .._inputs import Array
from ..inference.derivative._active_set import ActiveSet, polished
from ..inference.derivative._conditions import Conditions
from ._linear import FREE, LOWER, UPPER


def settled(conditions: Conditions, z: Array) -> tuple[Array, Array]:
    """Return a solution at the level of rounding, and where each entry lies."""
    with np.errstate(all="ignore"):
        active_set = polished(conditions, z)
    return active_set.z, np.where(active_set.held, np.where(active_set.on_upper, UPPER, LOWER), FREE)


def adjoint(conditions: Conditions, z: Array, places: Array, g: Array) -> tuple[Array, Array]:
    """Return what ``ActiveSet.adjoint`` does, on the active set that the solve found."""
    with np.errstate(all="ignore"):
        active_set = ActiveSet(conditions, conditions.clip(z))
        active_set.held = places > FREE
        return active_set.adjoint(g)
