"""The multipliers of the rows of a polyhedral set at a point that came without any."""

import numpy as np

from .._inputs import Array
from ..linalg._basics import beyond
from ._geometry import Geometry
from ._rows import Rows

_PROHIBITIVE = 1e3  # a push this many times the usual one would cost the multipliers digits
_KEPT = 1e-4  # the share of the largest push that a round leaves, which is far above that round's error
_ROUNDS = 5  # they span twenty digits
_ON_BOUND = 1e-9  # relative to the size of x
_BALANCED = 1e-6  # of an equation's own terms


class _MultiplierFit:
    """The multipliers of the rows at x: those of projecting x − t·push, divided by t."""

    def __init__(self, geometry: Geometry, rows: Rows, x: Array, Fx: Array, slope: float) -> None:
        self.geometry = geometry
        self.rows = rows
        self.x = x
        self.size = max(1.0, np.abs(x).max())
        # Below slope·size, the force is within what x can explain; a constant one has no such floor.
        self.usual = max(slope * self.size, np.abs(Fx[Fx != 0]).min(initial=np.abs(Fx).max()))

    def held(self, push: Array) -> Array:
        """Tell where a stated bound takes up a push. Implied ones, as of a simplex, have no multiplier."""
        return np.where(push > 0, self.x - self.rows.lower, self.rows.upper - self.x) <= _ON_BOUND * self.size

    def multipliers(self, push: Array) -> Array:
        """Find large multipliers first and subtract most of them, so that the small ones keep their digits."""
        A = self.rows.A
        taken = np.zeros(self.rows.b.size)
        for remaining in reversed(range(_ROUNDS)):
            largest = np.abs(push).max()
            unit = largest / self.size or 1.0
            found = unit * self.geometry.row_multipliers(self.x - push / unit)
            if largest <= _PROHIBITIVE * self.usual or not remaining:
                break
            kept = max(_KEPT * largest, self.usual)
            on_bounds = push + A.T @ found
            taken += beyond(found, kept)
            push = push + A.T @ beyond(found, kept) - self.held(on_bounds) * beyond(on_bounds, kept)
        return taken + found


def multipliers_of_rows(geometry: Geometry, rows: Rows, x: Array, Fx: Array, slope: float) -> Array:
    """Return the multipliers of the rows. Where they are not unique, a prohibitive cost is left to its bound."""
    multiplier_fit = _MultiplierFit(geometry, rows, x, Fx, slope)
    if np.abs(Fx).max() > _PROHIBITIVE * multiplier_fit.usual:
        held = multiplier_fit.held(Fx)
        least = np.abs(Fx[~held & (np.abs(Fx) <= _PROHIBITIVE * multiplier_fit.usual)]).max(
            initial=multiplier_fit.usual
        )
        for cap in (10 * least, _PROHIBITIVE * least) if held.any() else ():
            multipliers = multiplier_fit.multipliers(np.where(held, np.clip(Fx, -cap, cap), Fx))
            left = Fx + rows.A.T @ multipliers
            terms = np.abs(Fx) + abs(rows.A).T @ np.abs(multipliers) + least
            if (multiplier_fit.held(left) | (np.abs(left) <= _BALANCED * terms)).all():
                return multipliers
    return multiplier_fit.multipliers(Fx)
