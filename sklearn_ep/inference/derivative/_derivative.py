"""The derivative of a solution, checked against the problem itself before it is given."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._errors import SubproblemError
from ..._inputs import Array
from ...linalg._basics import dense
from ._active_set import LONG_SUM_ULPS, ActiveSet, polished
from ._by_solving import AGREE, by_solving
from ._conditions import Family
from ._linearised import directional_move

_TEST_STEP = 7.0  # times the root of the precision: far above rounding, and short enough to hide curvature
_CURVED = 100.0  # the largest elasticity of a slope that passes for smooth over such a step
_UNMOVED = 1e-6  # the share of its terms' changes that a quantity may keep, and still count as unique
_ASIDE = 1e-3  # a relative move to another solution, where an output that was merely flat shows its slope
_NAMED = 3  # entries that a warning lists


class Derivative(NamedTuple):
    """The slopes of the outputs, which parameters are at kinks, and which outputs are not unique."""

    slopes: Array
    kinked: Array
    non_unique: Array

    def warn(self, output: Callable[[int], str], parameter: Callable[[int], str]) -> None:
        """Say what the slopes do not mean, for the caller of the public function."""
        missing = np.isnan(self.slopes).any(axis=0)
        for chosen, words, message in (
            (
                self.kinked & ~missing,
                parameter,
                "The equilibrium has a kink in {}, as where a constraint is about to bind. The derivative given is "
                "that from the right.",
            ),
            (
                missing,
                parameter,
                "The equilibrium jumps, is infinitely steep or cannot be found to the right of {}. The derivatives "
                "that do not exist are NaN.",
            ),
            (
                self.non_unique,
                output,
                "The equilibrium is not isolated: {} is not unique, and its derivative is that of one choice among "
                "many. The derivative of whatever is unique, such as a total, is right.",
            ),
        ):
            if chosen.any():
                places = np.flatnonzero(chosen)
                more = f" and {places.size - _NAMED} more" if places.size > _NAMED else ""
                warnings.warn(message.format(", ".join(map(words, places[:_NAMED])) + more), stacklevel=3)


class _Expansion:
    """The first-order expansion of the solution in θ."""

    def __init__(self, family: Family, z: Array) -> None:
        self.family = family
        base = family.base
        self.step = _TEST_STEP * np.sqrt(family.precision)
        self.mix = family.scaling * np.random.default_rng(0).uniform(0.5, 1.0, family.theta.size)
        self.active_set = polished(base, z, self._floor(base.clip(z)))
        self.shifts = family.shifts(self.active_set.z, self.active_set.J)
        self.C, self.D = family.output_slopes(self.active_set.z)
        self.outputs = base.outputs(self.active_set.z)
        self._curvature = min(_CURVED * self.step, AGREE)  # the relative change of a slope that a step may show
        self._noise = LONG_SUM_ULPS * family.precision / 10

    def _floor(self, z: Array) -> Array | float:
        """Return the size of the terms that hold parameters."""
        for step in self.step, -self.step:
            with suppress(ValueError, SubproblemError):
                moved = self.family.at(self.family.theta + step * self.mix)
                return np.abs((moved.value(moved.clip(z)) - self.family.base.value(z)) / step)
        return 0.0

    def _follows(self, move: Array, direction: Array) -> bool | None:
        """Tell whether G and the outputs are linear over a short step, or ``None`` if θ cannot take it."""
        active_set = self.active_set
        step = self.step
        try:
            moved = self.family.at(self.family.theta + step * direction)
        except (ValueError, SubproblemError):
            return None
        z = moved.clip(active_set.z + step * move)
        try:
            G = moved.value(z)
            outputs = moved.outputs(z)
        except (ValueError, SubproblemError):
            return False
        mismatch = G - active_set.G - step * (active_set.J @ move + self.shifts.value @ direction)
        output_mismatch = outputs - self.outputs - step * (self.C @ move + self.D @ direction)
        output_room = self._curvature * self.step * (abs(self.C) @ np.abs(move) + abs(self.D) @ np.abs(direction))
        output_room += self._noise * (abs(self.C) @ active_set.sizes + np.abs(self.outputs))
        equations_follow = (np.abs(mismatch) <= self._room(move, direction))[~active_set.strong].all()
        return bool(equations_follow and (np.abs(output_mismatch) <= output_room).all())

    def _room(self, move: Array, direction: Array) -> Array:
        """Return by how much curvature and rounding may change each equation over a step."""
        active_set = self.active_set
        changes = active_set.magnitudes @ np.abs(move) + abs(self.shifts.value) @ np.abs(direction)
        return self._curvature * self.step * changes + self._noise * active_set.terms

    def _bound_moves(self, direction: Array) -> Array:
        bounds = self.active_set.bound_shifts(self.shifts)
        return np.zeros(self.active_set.z.size) if bounds is None else bounds @ direction

    def holds(self, active_set: ActiveSet, chosen: Array) -> bool:
        """Tell whether one linear system gives the solution on both sides, along a mix of these parameters."""
        direction = np.zeros(self.mix.size)
        direction[chosen] = self.mix[chosen]
        move = active_set.moves(self.shifts, direction[:, None])[:, 0]
        F_values = self.step * np.abs(active_set.J @ move + self.shifts.value @ direction)
        drift = self.step * np.abs(move - self._bound_moves(direction))
        if (F_values > self._room(move, direction))[~active_set.strong].any():
            return False
        if (drift > self._curvature * self.step * np.abs(move) + self._noise * active_set.sizes)[active_set.weak].any():
            return False
        sides = {self._follows(sign * move, sign * direction) for sign in (1, -1)}
        return True in sides and False not in sides

    def smooth_piece(self) -> ActiveSet:
        """Return an active set that holds for all parameters, or else the first.

        Where the solution is not unique, weak unknowns can often stay on their bounds while others move for them.
        """
        active_set = self.active_set
        everything = np.arange(self.mix.size)
        others = [active_set.holding(active_set.weak)] if (active_set.weak & ~active_set.held).any() else []
        self.is_smooth = False
        for each in [active_set, *others] if active_set.settled else []:
            if self.holds(each, everything) or (
                each is active_set and self._shorten() and self.holds(each, everything)
            ):
                self.is_smooth = True
                return each
        return active_set

    def _shorten(self) -> bool:
        """Suit the step to the lengths over which G changes, and to the nearest kink. Tell whether it is shorter.

        Far from the origin, both may be tiny beside z. G then has fewer digits to spare, as in a lower precision.
        """
        active_set = self.active_set
        before = self.step
        lengths = active_set.conditions.lengths(active_set.z, active_set.sizes)
        ratio = np.max(active_set.sizes / lengths, where=active_set.sizes > 0, initial=1.0)
        if ratio * self.family.precision < _UNMOVED:  # or else the length is that of a kink in F
            self.step /= np.sqrt(ratio)
            self._curvature = min(_CURVED * self.step * ratio, AGREE)
        move = active_set.moves(self.shifts, self.mix[:, None])[:, 0]
        room = np.minimum(active_set.z - active_set.conditions.lower, active_set.conditions.upper - active_set.z)
        rates = np.where(
            active_set.strong, (active_set.J @ move + self.shifts.value @ self.mix) / active_set.G, move / room
        )
        self.step = min(
            self.step, 0.5 / np.max(np.abs(rates), where=~active_set.weak & np.isfinite(rates), initial=0.0)
        )
        return self.step < before

    def doubtful(self, chosen: Array) -> list[int]:
        """Return those of some doubtful parameters in which the first active set fails, by halving."""
        if chosen.size == 1 or not self.active_set.settled:
            return chosen.tolist()
        halves = [half for half in np.array_split(chosen, 2) if not self.holds(self.active_set, half)]
        return [place for half in halves for place in self.doubtful(half)]

    def one_sided(self, place: int, sign: float) -> tuple[Array, Array] | None:
        """Return the outputs' slopes on one side of a parameter, and the size of their terms, if it is linear."""
        direction = np.zeros(self.mix.size)
        direction[place] = sign * self.family.scaling[place]
        move = directional_move(self.active_set, self.shifts.value @ direction, self._bound_moves(direction))
        if move is None or not self._follows(move, direction):
            return None
        sizes = abs(self.C) @ (np.abs(move) + self.step * self.active_set.sizes) + abs(self.D) @ np.abs(direction)
        return (self.C @ move + self.D @ direction) / direction[place], sizes / abs(direction[place])

    def non_unique(self) -> Array:
        """Tell which outputs differ between the solutions around this one."""
        active_set = self.active_set
        non_unique = np.zeros(self.outputs.size, bool)
        directions = active_set.null_directions()
        tests = [(self.C, direction) for direction in directions]
        if directions and not self.family.linear_outputs:
            length = np.abs(directions[0] / np.where(active_set.sizes > 0, active_set.sizes, 1.0)).max()
            with suppress(ValueError):
                aside = polished(
                    active_set.conditions, active_set.z + _ASIDE / length * directions[0], active_set.floor
                )
                if aside.settled:
                    tests += [(self.family.output_slopes(aside.z)[0], each) for each in aside.null_directions()]
        for C, direction in tests:
            non_unique |= np.abs(C @ direction) > max(_UNMOVED, np.sqrt(active_set.conditions.cutoff)) * (
                abs(C) @ np.abs(direction)
            )
        return non_unique


def differentiate(family: Family, z: Array) -> Derivative:
    """Return the derivative of the outputs at the solution z.

    One factorisation gives it for all parameters. It is then tried on the problem itself, a short step to each side.
    A parameter in which it fails is at a kink, and gets its slopes from the linearised problem. If that fails too, as
    at a kink inside F or at a jump, they come from solves to the right.
    """
    with np.errstate(all="ignore"):
        expansion = _Expansion(family, z)
        slopes = expansion.smooth_piece().slopes(expansion.shifts, expansion.C) + dense(expansion.D)
        non_unique = expansion.non_unique()
        kinked = np.zeros(family.theta.size, bool)
        for place in [] if expansion.is_smooth else expansion.doubtful(np.arange(family.theta.size)):
            right = expansion.one_sided(place, 1.0)
            left = right and expansion.one_sided(place, -1.0)
            if right and left:
                slopes[:, place] = right[0]
                kinked[place] = (np.abs(right[0] - left[0]) > _UNMOVED * (right[1] + left[1]))[~non_unique].any()
            else:
                slopes[:, place], kinked[place] = by_solving(
                    family, expansion.active_set, expansion.C, place, non_unique
                )
    return Derivative(slopes + 0.0, kinked, non_unique)
