"""What each equation looks like at a point: its value, its slope and its rounding error."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array
from ..linalg._basics import EPS, fixed_direction
from ..problems._affine import AffineData
from ..problems.interfaces._problem_data import ProblemData
from . import _tolerances as limits


class Equations:
    """The entries of F around x. ``sizes`` says what counts as a move of 100% in each variable."""

    def __init__(self, data: ProblemData, x: Array, work: Array, sizes: Array | None = None, value: Any = None) -> None:
        self.data = data
        self.x = x
        self.work = work
        self.geometry = data.geometry
        self.sizes = np.maximum(1.0, np.abs(x)) if sizes is None else sizes
        self.value = self.at(x) if value is None else value
        self.unseen: Any = 0.0  # a move of each variable that is put down to the rounding of the projection

    def at(self, z: Array) -> Array:
        return self.data.operator_value(z, self.x, self.work)

    @cached_property
    def _has_room(self) -> bool:
        """Whether every probe is clear of the bounds."""
        room = np.minimum(self.geometry.upper - self.x, self.x - self.geometry.lower)
        return bool((room > 2 * limits.PROBE * np.maximum(self.sizes, np.abs(self.x))).all())

    def response(self, move: Array) -> Array | None:
        """Return F(x + move) − F(x), or ``None`` if F is not finite there. A move keeps clear of the bounds."""
        geometry = self.geometry
        z = self.x + move
        if not self._has_room:
            ahead = np.where(move > 0, geometry.upper - self.x, self.x - geometry.lower)
            z = geometry.clip(np.where(ahead > 2 * np.abs(move), z, self.x - move))
        try:
            return self.at(z if geometry.separable or geometry.rows() else geometry.projector()(z)) - self.value
        except NonFiniteError:
            return None

    def slopes(self) -> Iterator[Array]:
        """Yield better and better estimates, from below, of how fast each entry of F changes with x."""
        if isinstance(self.data, AffineData):
            yield from self.data.slopes()
            return
        slopes = np.zeros(self.x.size)
        steps = limits.PROBE * self.sizes
        size = np.abs(self.value)
        for seed in range(limits.DIRECTIONS):
            move = steps * fixed_direction(self.x.size, seed)
            sides = [np.abs(side) for side in (self.response(move), self.response(-move)) if side is not None]
            if sides:
                # An F that vanishes asymptotically, or has a pole, is steep on one side only. So the lesser counts,
                # unless F is 0 there.
                lesser = np.minimum(sides[0], sides[-1])
                response = np.where((lesser == size) & (size > 0), np.maximum(sides[0], sides[-1]), lesser)
                slopes = np.maximum(slopes, response / steps)
            yield slopes

    def sum_responses(self, chosen: Array) -> Iterator[float]:
        """Yield how much the sum of the chosen entries of F changes when all variables move by their sizes."""
        for seed in range(limits.DIRECTIONS):
            if (response := self.response(limits.PROBE * self.sizes * fixed_direction(self.x.size, seed))) is not None:
                yield float(abs(response @ chosen)) / limits.PROBE

    def terms(self, largest: float) -> Array:
        """Return the size of the numbers that each entry adds up, counting no variable as more than ``largest``."""
        x = np.minimum(np.abs(self.x), largest)
        found = np.zeros(self.x.size)
        if isinstance(self.data, AffineData):
            return abs(self.data.M) @ x + np.abs(self.value)
        probe = max(limits.NOISE_PROBE, self.data.precision / limits.PROBE)
        for seed in range(limits.NOISE_DIRECTIONS):
            response = self.response(probe * x * fixed_direction(x.size, seed))
            found = found if response is None else np.maximum(found, np.abs(response) / probe)
        return found + np.abs(self.value)

    def with_zeros(self, chosen: Array) -> Array | None:
        """Return F with the chosen variables at zero, or ``None`` if they cannot be zero."""
        z = np.where(chosen, 0.0, self.x)
        return None if (self.geometry.clip(z) != z).any() else self._defined_at(z)

    def _defined_at(self, z: Array) -> Array | None:
        try:
            return self.at(z)
        except (ValueError, ArithmeticError):  # the user's function need not expect a point that no method visits
            return None

    def is_beside_pole(self, tol: float) -> bool:
        """Tell whether F pushes variables the last tol to bounds at which it is undefined, and grows as a power."""
        x = self.x
        geometry = self.geometry
        bound = np.where(self.value > 0, geometry.lower, geometry.upper)
        near = np.abs(x - bound) <= np.minimum(tol, np.abs(self.value))
        if (x == bound)[near].all() or self._defined_at(np.where(near, bound, x)) is not None:
            return False
        offsets = np.sign(self.value) * np.maximum(tol, limits.NEARER**-3 * EPS * np.abs(x))
        first, second, third = (
            self._defined_at(np.where(near, geometry.clip(bound + limits.NEARER**k * offsets), x)) for k in range(3)
        )
        if first is None or second is None or third is None:
            return True
        least = limits.POLE_GROWTH * np.abs(second - first) + limits.PROBE * np.abs(first)
        return bool((np.abs(third - second) > least)[near].any())

    def edge(self, flat: Array, start: Array) -> "Equations | None":
        """Return the last point before x, coming from ``start``, at which the flat entries are not all zero."""
        low = 0.0
        high = 1.0
        found = None
        extra = int(np.log2(max(1.0, np.abs(self.x - start).max())))  # x may have run far past the edge
        for halving in range(limits.EDGE_HALVINGS + extra):
            share = (low + high) / 2 if halving else 0.0
            try:
                there = Equations(self.data, self.geometry.clip(start + share * (self.x - start)), self.work)
            except NonFiniteError:
                low = share
                continue
            if there.value[flat].any():
                low = share
                found = there
            elif not halving:
                return None
            else:
                high = share
        return found


class LargerEquations(Equations):
    """The same equations, where one of a larger variable owes little of its slope to the variables near zero.

    A move of tol may be many times such a variable, as it is of a multiplier that balances a marginal utility of 1e-11.
    """

    def __init__(self, whole: Equations, slopes: Array) -> None:
        super().__init__(whole.data, whole.x, whole.work, whole.sizes, whole.value)
        self.unseen = whole.unseen
        self._slopes = slopes
        self.larger = np.abs(whole.x) >= limits.NEAR_ZERO

    def slopes(self) -> Iterator[Array]:
        own = np.zeros(self.x.size)
        steps = limits.PROBE * self.sizes
        for seed in range(limits.DIRECTIONS):
            move = self.larger * steps * fixed_direction(self.x.size, seed)
            whole = self.response(move)
            half = self.response(move / 2)
            if whole is not None and half is not None:
                proportional = np.abs(whole - 2 * half) < limits.PROPORTION * np.abs(whole)
                own = np.maximum(own, proportional * np.abs(whole) / steps)
            yield np.where(self.larger & (own > 0), np.minimum(self._slopes, own / limits.NEAR_ZERO), self._slopes)
