"""Searches for what one player could gain by a move of its own, while the others stay where they are."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..._errors import NonFiniteError, SubproblemError
from ..._inputs import Array
from ..._signals import came_from_handler
from ...linalg._basics import EPS, norm
from ...sets._geometry import Geometry
from ...sets._section import section_projector
from ..differences._rounding import value_rounding
from ._descent import SmoothSubproblem, minimise
from ._multistart import best_starts, samples

# Lengths are shares of each variable's size.
_NEAR = 1e-1, 1e-2, 1e-3, 1e-4  # long moves rise above rounding; shorter ones than these would see a gradient's error
_SHORTER = tuple(10.0 ** -np.arange(5, 15))  # for a cost that changes over a far shorter length than the size
_FARTHEST = 1e12  # a cost that still falls this far off is taken no further, short of overflow
_START = 1e-2  # how far off a stationary point a descent starts
_RETURNED = 1e-2  # a descent that shrinks its offset by this factor has no direction that leads away
_AXES = 20  # more variables than this are only tried together, which bounds the calls of the cost
_LOCAL_STEPS = 40  # gradients in a descent that looks for any gain, which every fit of a game pays for
_GLOBAL_STEPS = 2000  # gradients in one that looks for the largest
_UNEXPLAINED = 0.2  # the share of a gain that the gradient must not predict; at a maximum that is all of it
_ABOVE_NOISE = 8  # times the rounding that a cost shows along a segment, which two values may well differ by
_JITTER = 1e-4  # over this share of a move, at either end, only rounding changes a cost much
_JITTER_POINTS = 12  # at which that rounding is sampled
_ROUNDING = 16 * EPS  # the relative error of a cost that is a short sum


def is_local(gains: list[float], ratio: float, noise: float) -> bool:
    """Tell whether moves, each ``ratio`` times the last, have become short beside the length over which a cost changes.

    Then the cost has stopped changing, or its loss falls no faster than that of a parabola.
    """
    if len(gains) < 2:
        return False
    before, last = gains[-2:]
    return max(abs(before), abs(last)) <= noise or -np.inf < last <= ratio**2 * before / 2 < 0


class _Finished(Exception):
    """Ends a descent early."""


class _Player:
    """A cost as a function of the player's own choice."""

    def __init__(
        self,
        cost: Callable[[Array], float],
        own: slice,
        geometry: Geometry,
        x: Array,
        gradient: Callable[[Array], Array],
    ) -> None:
        self._cost = cost
        self._gradient = gradient
        self._geometry = geometry
        self._x = x
        self.own: Any = np.arange(x.size)[own]
        self.choice = x[self.own]
        self.lower = np.minimum(geometry.lower[self.own], self.choice)
        self.upper = np.maximum(geometry.upper[self.own], self.choice)
        self.size = np.minimum(np.maximum(1.0, np.abs(self.choice)), self.upper - self.lower)
        self.present = cost(x)
        self._last: tuple[Array | None, float] = None, 0.0
        self._adrift = False  # a descent from nearby did not come back, so the cost is flat along some joint move

    def joint(self, choice: Array) -> Array:
        point = self._x.copy()
        point[self.own] = choice
        return point

    def clip(self, choice: Array) -> Array:
        return np.minimum(np.maximum(choice, self.lower), self.upper)

    def gain(self, choice: Array) -> float:
        if self._last[0] is not choice:
            self._last = choice, self._gain(choice)
        return self._last[1]

    def _gain(self, choice: Array) -> float:
        try:
            return self.present - self._cost(self.joint(choice))
        except (ValueError, ArithmeticError) as error:  # a user's function need not expect every point
            if came_from_handler(error):
                raise
            return -np.inf

    def gradient(self, choice: Array) -> Array:
        return self._gradient(self.joint(choice))

    @cached_property
    def _section(self) -> Callable[[Array], Array]:
        return section_projector(self._geometry, self._x, self.own)

    def project(self, choice: Array) -> Array:
        """Return the nearest choice that the set allows, or the present one if there is no room to find another."""
        try:
            return self.clip(choice if self._geometry.separable else self._section(choice))
        except SubproblemError:
            return self.choice

    def tried(self, choice: Array) -> tuple[float, Array]:
        """Move a choice into the set, and return what it gains and where it lies."""
        choice = self.project(choice)
        return self.gain(choice), choice

    def descend(self, start: Array, radius: float, steps: int, done: Callable[[Array], bool]) -> None:
        """Take projected gradient steps within ``radius``, and show each point to ``done`` until it returns true."""
        low, high = self.choice - radius * self.size, self.choice + radius * self.size
        left = steps
        unit = 0.0

        def gradient(choice: Array) -> Array:
            nonlocal left, unit
            left -= 1
            if done(choice) or left < 0:
                raise _Finished
            try:
                value = self.gradient(choice)
            except (ValueError, ArithmeticError) as error:
                raise error if came_from_handler(error) else NonFiniteError(str(error)) from None
            unit = unit or norm(value) / norm(_START * self.size) or 1.0  # so that the first step is short
            return value / unit

        with suppress(_Finished, NonFiniteError):
            done(minimise(SmoothSubproblem(gradient, lambda z: self.project(np.clip(z, low, high))), start)[0])

    @cached_property
    def _slope(self) -> Array:
        return self.gradient(self.choice)

    def is_better(self, choice: Array) -> bool:
        """Tell whether a choice gains beyond rounding, and by more than the gradient predicts.

        The slope that a tolerance leaves at a stationary point also gives gains, and those do not count.
        No smooth convex cost gains by more.
        """
        gain = self.gain(choice)
        rounding = _ROUNDING * abs(self.present)
        if not gain > rounding:
            return False
        excess = min(gain, gain + self._slope @ (choice - self.choice))
        if not excess > max(_UNEXPLAINED * gain, rounding):
            return False
        # Terms that cancel hide their rounding from the cost's size.
        steps = np.linspace(0, _JITTER, _JITTER_POINTS)[:, None] * (choice - self.choice)
        for end in self.choice + steps, choice - steps:
            gains = np.array(list(map(self.gain, end)))
            oscillation = min(np.diff(gains).max(), -np.diff(gains).min())  # a steep cost changes too, but one way
            if excess <= max(2 * np.ptp(gains), _ABOVE_NOISE * oscillation):
                return False
        return excess > _ABOVE_NOISE * value_rounding(self._cost, self.joint(choice), self.own, self._geometry)

    def _first_better(self, choices: Iterable[Array]) -> Array | None:
        for choice in choices:
            # The set is consulted last, since a projection may be a whole subproblem.
            if self.is_better(choice) and self.is_better(choice := self.project(choice)):
                return choice
        return None

    def along_axes(self, radii: tuple[float, ...], shorter: tuple[float, ...] = ()) -> Iterator[Array]:
        """Yield choices within the bounds that move one variable, by the shorter radii too until the cost is local."""
        free = np.flatnonzero(self.size)
        for i, sign in product(free[:: -(-free.size // _AXES)], (1, -1)):
            gains: list[float] = []
            for radius in radii + shorter:
                if radius in shorter and is_local(gains, 0.1, _ROUNDING * abs(self.present)):
                    break
                choice = self.choice.copy()
                choice[i] = min(max(choice[i] + sign * radius * self.size[i], self.lower[i]), self.upper[i])
                if choice[i] == self.choice[i]:
                    break
                yield choice
                gains.append(self.gain(choice))

    def _on_plateau(self) -> bool:
        return any(abs(self.gain(choice)) <= _ROUNDING * abs(self.present) for choice in self.along_axes(_NEAR[:1]))

    def escape(self) -> Array | None:
        """Return a better choice nearby; or far off, where the cost is too flat for nearby ones to tell anything."""
        found = self._first_better(self.along_axes(_NEAR, _SHORTER))
        if found is None and self.own.size > 1:
            found = self._by_descents()
        if found is None and (self._adrift or self._on_plateau()):
            far = map(self.clip, samples(self.choice, self.size, self.lower, self.upper))
            found = self._first_better(sorted(far, key=self.gain, reverse=True))
        return found

    def _by_descents(self) -> Array | None:
        offset = _START * self.size * np.random.default_rng(0).standard_normal(self.own.size)
        for signed in offset, -offset:  # an inflection leads away on one side only
            inward = np.where(self.clip(self.choice + signed) == self.choice + signed, signed, -signed)
            if (found := self._escape_from(self.project(self.choice + inward))) is not None:
                return found
        return None

    def _escape_from(self, start: Array) -> Array | None:
        """Descend from beside the present choice, which leads back to a minimum and away from a saddle."""
        returned = _RETURNED * norm(start - self.choice) / np.sqrt(start.size)
        found = []

        def done(choice: Array) -> bool:
            if self.is_better(choice):
                found.append(choice)
            self._adrift = norm(choice - self.choice) > returned
            return bool(found) or not self._adrift

        self.descend(start, _NEAR[0], _LOCAL_STEPS, done)
        return found[0] if found else None


def better_reply(
    cost: Callable[[Array], float],
    own: slice,
    geometry: Geometry,
    x: Array,
    gradient: Callable[[Array], Array],
) -> Array | None:
    """Return a feasible point near the stationary x, with only ``x[own]`` changed, at which the cost is lower.

    It finds maxima, saddles and inflections, and corners where the partial derivatives mislead, as that of a
    Cobb-Douglas function. From a plateau the point may be far. A smooth convex cost gives ``None``.
    ``cost`` and ``gradient`` take the joint point, and raise ``NonFiniteError`` where they are not defined.
    The gradient is in the player's own variables.
    """
    with np.errstate(all="ignore"), suppress(NonFiniteError):
        player = _Player(cost, own, geometry, x, gradient)
        if player.size.any() and (choice := player.escape()) is not None:
            return player.joint(choice)
    return None


def regret(
    cost: Callable[[Array], float],
    own: slice,
    geometry: Geometry,
    x: Array,
    gradient: Callable[[Array], Array],
) -> float:
    """Return the most that a change of ``x[own]`` was found to save, by descents from several starts.

    The arguments are those of :func:`better_reply`, but x need not be stationary.
    """
    with np.errstate(all="ignore"):
        player = _Player(cost, own, geometry, x, gradient)
        gains = [0.0]
        if not player.size.any():
            return 0.0

        def note(choice: Array) -> bool:
            gains.append(player.gain(choice))
            return False

        sampled = best_starts(player.tried, player.choice, player.size, player.lower, player.upper)
        for start in player.choice, player.escape(), *(point for _, point in sampled):
            if start is not None:
                player.descend(start, _FARTHEST, _GLOBAL_STEPS, note)
        return float(max(gains))
