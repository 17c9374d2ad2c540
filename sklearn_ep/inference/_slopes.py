"""The derivative of each row's prediction in the parameters."""

from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._inputs import Array
from ..linalg._basics import EPS, SINGLE
from ._chords import chords
from ._conditions import conditions_of, passes_through_single
from ._rows import Predictor, Solved
from ._solving import FAILURES
from .derivative._active_set import ActiveSet, normwise_sizes
from .derivative._conditions import Shifts

_STEP = 7.0  # times the root of the precision: a one-sided difference then keeps about seven digits
_DIFFERENCE_ULPS = (
    4.0  # the error of a difference of the conditions, for each parameter, as a multiple of their precision
)
_UNMOVED = 1e-3  # of the relative move to another solution: an observation that changes less is unique
_RESOLVED = 1e-3  # the least relative change in a condition or an observation that a move of one unit should make
_UNIT_RATIO = 1e2  # by which a unit that makes less is lengthened
_LENGTHENINGS = 7  # these reach from a guess of 1e-12 to a scale of 100
_TRUNCATION = 100.0  # times the relative step: a smaller elasticity may be all error, where larger effects cancel
_SAMPLED = 5  # rows that show the size of a parameter whose guess is zero
_REMEMBERED = 20_000  # the most numbers that are kept for a row between steps


class Slopes(NamedTuple):
    """A row's derivative, whether its prediction is one of many, and the shifts of its conditions if they are kept.

    ``error`` is the elasticity that the differences cannot tell from zero.
    """

    slopes: Array
    non_unique: bool
    shifts: Array | None
    error: float


class _Row:
    """One row, on its solution's own active set. At a kink that gives the slope of one side, which will do."""

    def __init__(self, predictor: Predictor, theta: Array, values: Array, solved: Solved, scaling: Array) -> None:
        self._predictor = predictor
        self._theta = theta
        self._values = values
        self._own = solved.prediction.size
        self._base = base = conditions_of(predictor.problem(theta, values), predictor.solver, solved.x, rough=True)
        z = base.clip(base.lifted(solved.x, solved.multipliers))
        active_set = ActiveSet(base, z)
        self._active_set = active_set = (
            active_set if active_set.settled else ActiveSet(base, z, added_sizes=normwise_sizes(z))
        )
        precision = max(base.precision, predictor.precision)
        self.relative = _STEP * np.sqrt(precision)
        self._here = base.sample(active_set.z, active_set.J)
        self._steps = (theta + self.relative * scaling) - theta
        self._terms = np.abs(self._here) + np.concatenate([active_set.terms, np.zeros(2 * active_set.z.size)])
        self._noise = _DIFFERENCE_ULPS * precision * self._terms

    def _change(self, move: Array) -> Array:
        """Return how the conditions and the bounds change over a move of θ, or else over its reverse."""
        return next(chords(self._conditions_at, self._theta, move, self._here))[1]

    def _conditions_at(self, theta: Array) -> Array:
        return self._base.near(self._predictor.problem(theta, self._values)).sample(
            self._active_set.z, self._active_set.J
        )

    def sample(self, theta: Array) -> Array:
        """Return the conditions and the observation at other parameters, with z held."""
        x = self._active_set.z[: self._base.dim]
        return np.r_[self._conditions_at(theta), self._predictor.observed(x, theta, self._values, self._own), x]

    def resolves(self, place: int, longer: float) -> bool:
        """Tell whether a parameter's step, made longer by a factor, changes something by far more than rounding."""
        move = longer * self._steps * (np.arange(self._steps.size) == place)
        x = self._active_set.z[: self._base.dim]
        with suppress(*FAILURES):
            if (np.abs(self._change(move)) > _RESOLVED * self.relative * self._terms).any():
                return True
            here, there = (self._predictor.observed(x, self._theta + m, self._values, self._own) for m in (0, move))
            return bool((np.abs(there - here) > _RESOLVED * self.relative * np.abs(here)).any())
        return False

    def elasticity(self, place: int) -> float:
        """Return the largest relative change in a condition or an observation, for each unit of a parameter."""
        here = self.sample(self._theta)
        move = self._steps * (np.arange(self._steps.size) == place)
        sizes = np.abs(here) + np.pad(self._terms, (0, here.size - self._terms.size))
        with suppress(*FAILURES):
            change = np.abs(next(chords(self.sample, self._theta, move, here))[1])
            return float((change[sizes > 0] / sizes[sizes > 0]).max(initial=0.0) / self.relative)
        return 0.0

    def shifts(self, before: Array | None, steady: Array) -> Array:
        """Return the derivative of the conditions and the bounds in θ, and note in ``steady`` what has not changed.

        Making a problem costs nearly as much as solving it. A parameter such as a cost shifts the conditions in the
        same way at every θ, so one move of all such parameters confirms what was found before.
        """
        steps = self._steps
        shifts = np.empty((self._here.size, self._steps.size))
        before = before if before is not None and before.shape == shifts.shape else None
        missing = np.ones(steps.size, bool)
        if before is not None and steady.sum() > 1:
            move = steps * steady * np.linspace(0.5, 1.0, steps.size) ** np.e  # no simple errors cancel in this mix
            room = self.relative * (np.abs(before) @ move) + steady.sum() * self._noise
            with suppress(*FAILURES):
                if (np.abs(self._change(move) - before @ move) <= room).all():
                    shifts[:] = before
                    missing = ~steady
        for place in np.flatnonzero(missing):
            shifts[:, place] = self._change(steps * (np.arange(steps.size) == place)) / steps[place]
        if before is not None:
            steady &= (np.abs(shifts - before) <= self.relative * np.abs(before) + self._noise[:, None] / steps).all(
                axis=0
            )
        return shifts

    def slopes(self, shifts: Array) -> tuple[Array, bool]:
        """Return the derivative of the prediction, and whether the prediction is one of many."""
        active_set = self._active_set
        dim = self._base.dim
        parts = Shifts(*shifts.reshape(3, -1, shifts.shape[1]))
        moves = active_set.moves(parts)[:dim]
        non_unique = (
            [direction[:dim] for direction in active_set.null_directions()] if active_set.inverse.singular else []
        )
        if self._predictor.observe is None:
            return moves[: self._own], any(direction[: self._own].any() for direction in non_unique)

        def observed(x: Array, theta: Array = self._theta) -> Array:
            return self._predictor.observed(x, theta, self._values, self._own)

        x = active_set.z[:dim]
        steps = self._steps
        here = observed(x)
        size = self.relative * (np.abs(x).max() or 1.0)
        lower, upper = (
            bound[:dim, None] + shift[:dim] * steps
            for bound, shift in zip((self._base.lower, self._base.upper), np.split(shifts, 3)[1:])
        )
        ahead = map(observed, np.clip(x[:, None] + moves * steps, lower, upper).T, self._theta + np.diag(steps))
        aside = [observed(x + size / np.abs(each).max() * each) - here for each in non_unique if each.any()]
        unmoved = _UNMOVED * self.relative * np.abs(here).max()
        return (np.array(list(ahead)) - here).T / steps, bool((np.abs(aside) > unmoved).any())


def precision_of(predictor: Predictor, theta: Array, values: Array, solved: Solved) -> float:
    """Return the precision with which a row follows θ."""
    with np.errstate(all="ignore"):
        row = _Row(predictor, theta, values, solved, np.ones(theta.size))
        return SINGLE if passes_through_single(row.sample, theta) else EPS


def units_of(predictor: Predictor, theta: Array, rows: Array, solutions: list[Solved]) -> Array:
    """Return a size for each parameter: its first guess, unless so small a move would be lost in every row.

    A guess of zero shows no size, and gets the move that changes the model by about as much as its terms, or 1.
    """
    scaling = np.where(theta != 0, np.abs(theta), 1.0)
    longer = np.full(theta.size, np.inf)
    factors = _UNIT_RATIO ** np.arange(_LENGTHENINGS + 1)
    with np.errstate(all="ignore"):
        for place in np.flatnonzero(theta == 0).tolist():
            for _ in range(_LENGTHENINGS):
                sampled = (_Row(predictor, theta, *pair, scaling) for pair in islice(zip(rows, solutions), _SAMPLED))
                if (elasticity := np.median([row.elasticity(place) for row in sampled])) <= _UNIT_RATIO:
                    break
                scaling[place] /= elasticity
        for values, solved in zip(rows, solutions):
            row = _Row(predictor, theta, values, solved, scaling)
            for place in np.flatnonzero(longer > 1).tolist():
                shorter = factors[factors < longer[place]]
                if row.resolves(place, 1.0):
                    longer[place] = 1.0
                elif row.resolves(place, shorter[-1]):
                    longer[place] = next(factor for factor in shorter if row.resolves(place, factor))
            if (longer == 1).all():
                break
    return scaling * np.where(longer < np.inf, longer, 1.0)


def slopes_of_all(
    predictor: Predictor, theta: Array, rows: Array, known: list[tuple[Solved, Array | None]], scaling: Array
) -> list[Slopes]:
    """Return each row's slopes, given its solution and the shifts that were kept from the last step."""
    found = []
    steady = np.ones(theta.size, bool)
    with np.errstate(all="ignore"):
        for values, (solved, before) in zip(rows, known):
            row = _Row(predictor, theta, values, solved, scaling)
            shifts = row.shifts(before, steady)
            kept = shifts if shifts.size <= _REMEMBERED else None
            found.append(Slopes(*row.slopes(shifts), kept, min(_TRUNCATION * row.relative, _RESOLVED)))
    return found
