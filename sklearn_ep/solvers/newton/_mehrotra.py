"""Mehrotra's predictor-corrector steps, with Gondzio's correctors, for affine conditions."""

import numpy as np

from ..._inputs import Array
from ...kkt._system import KKT
from ...linalg._basics import beyond, norm
from ._central_path import CentralPath, NewtonSystem, PathPoint

_MARGIN = 10  # on an unbounded set, the start is this many times ‖z‖∞ from the bounds
_WELL_INSIDE = 1e-3  # of a length: a start with this much room is kept
_HUGE = 1e3  # times that distance: a multiplier that holds its variable on a bound whatever the others do
_WINDOW = 25  # the run has stalled when this many steps
_STALLED_SHARE = 0.8  # leave this share of the merit
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken
_REGULARISED = 2e-11  # of the largest unknown: the dual residual of a regularised solve, which must not stop μ
_SUFFICIENT = 0.01  # Armijo's share of the predicted fall in the merit
_MEHROTRA_TRIES = 3  # lengths of Mehrotra's step, before a centring step takes its place
_SHORTEST_MEHROTRA = 0.03  # a shorter one gains less than centring
_CENTRAL = 1e-6  # it must keep every slack·multiplier above this part of their mean μ
_CENTRED_TRIES = 30
_CORRECTORS = 3  # Gondzio's, in one iteration; further ones seldom lengthen the step
_LONG_ENOUGH = 0.9  # a step that needs no corrector
_AIMED_GAIN = 0.3  # each corrector aims for a step that is longer by this much
_PRODUCT_RANGE = 10  # and for every slack·multiplier to be within this factor of their mean


class MehrotraPath(CentralPath):
    """It starts well inside the bounds, since too small a start costs far more steps than too large a one."""

    def __init__(self, system: KKT, z: Array) -> None:
        super().__init__(system)
        count = self.n_bounds
        G = system.value(z)
        residual = np.abs(system.natural(z, G))
        unit = 1.0 if system.is_equilibrated else residual.max()
        self.length = max(np.abs(z).max(), unit) or 1.0
        geometry = system.operator.geometry
        room = np.min(self.sign[:count] * (z[self.index[:count]] - self.bound), initial=np.inf)
        if not np.isfinite(geometry.upper - geometry.lower).all():
            self.length *= _MARGIN
        elif room > _WELL_INSIDE * self.length:
            self.length = min(self.length, room)
        # A huge limit or a prohibitive cost must not set the level. Its variable starts that much nearer its bound.
        Fx = np.abs(G)
        is_huge = system.is_equilibrated & (Fx > _HUGE * self.length) & (residual < Fx)
        z, slack = self.move_inside(z, self.length * np.where(is_huge, self.length / Fx, 1.0))
        level = max(np.abs(self.G * ~(self.fixed | is_huge)).mean(), self.length)
        multiplier = level * self.identity
        shares = self.length / slack[:count]
        multiplier[:count] *= np.where(is_huge[self.index[:count]], shares, np.minimum(1.0, shares))
        self.point = PathPoint(z, slack, multiplier)
        self._merits = [self._merit(self.point, self.G)]

    @property
    def progress(self) -> float:
        """The merit as a share of the first."""
        return self._merits[-1] / self._merits[0]

    def _dual_residual_norm(self, point: PathPoint, G: Array) -> float:
        """Return how far the multipliers are from G, in the units of slack·multiplier."""
        rounding = _REGULARISED * (np.abs(point.z).max() + np.abs(G))
        return self.length * norm(np.where(self.fixed, 0.0, beyond(G - self.spread(point.multiplier), rounding)))

    def _merit(self, point: PathPoint, G: Array) -> float:
        return self._dual_residual_norm(point, G) + point.slack @ point.multiplier

    def _room(self, direction: PathPoint) -> float:
        """Return the longest step that keeps slacks and multipliers inside."""
        return min(map(self.longest_step, self.point[1:], direction[1:]))

    def advance(self) -> bool:
        """Take Mehrotra's step or, if that does not pay, a plain centred one. Return whether either did."""
        if len(self._merits) > _WINDOW and self._merits[-1] >= _STALLED_SHARE * self._merits[-_WINDOW]:
            return False
        point = self.point
        count = max(self.identity.sum(), 1)
        newton = NewtonSystem(self)
        mean = point.slack @ point.multiplier / count
        predictor = newton.direction(np.zeros(self.index.size), check=False)
        ahead = point.moved(min(1.0, self._room(predictor)), predictor)
        centring = min(ahead.slack @ ahead.multiplier / count / mean, 1.0) ** 3 if mean > 0 else 0.0
        target = centring * mean
        newton.keep_dual_residual(centring)
        products = self._recentred(newton, target * self.identity - newton.products(predictor), target)
        if self._search(newton.direction(products), mehrotra=True):
            return True
        newton.keep_dual_residual(0.0)
        return self._search(newton.direction(mean / 3 * self.identity), mehrotra=False)

    def _recentred(self, newton: NewtonSystem, products: Array, target: float) -> Array:
        """Adjust the aim for the bounds that would cut the step short. A solve is far cheaper than a step."""
        direction = newton.direction(products, check=False)
        count = self.n_bounds
        step = self._room(direction)
        for _ in range(_CORRECTORS):
            if not count or step >= _LONG_ENOUGH:
                break
            ahead = self.point.moved(min(1.0, step + _AIMED_GAIN), direction)
            reached = ahead.slack[:count] * ahead.multiplier[:count]
            adjusted = products.copy()
            level = max(target, reached.mean())
            adjusted[:count] += np.maximum(
                np.clip(reached, level / _PRODUCT_RANGE, _PRODUCT_RANGE * level) - reached, -_PRODUCT_RANGE * level
            )
            direction = newton.direction(adjusted, check=False)
            if not (longer := self._room(direction)) > step + _AIMED_GAIN / 30:
                break
            products = adjusted
            step = longer
        return products

    def _is_central(self, point: PathPoint) -> bool:
        """Tell whether no pair has run far ahead of the rest, which would block the following steps."""
        count = self.n_bounds
        cones = self.system.cones
        products = point.slack[:count] * point.multiplier[:count]
        if cones:
            slack = cones.spectrum(point.slack[count:])
            multiplier = cones.spectrum(point.multiplier[count:])
            products = np.append(products, np.sqrt(slack.high * slack.low * multiplier.high * multiplier.low))
        return not products.size or bool(products.min() >= _CENTRAL * products.mean())

    def _search(self, direction: PathPoint, mehrotra: bool) -> bool:
        if not np.isfinite(direction.z).all():
            return False
        merit = self._merits[-1]
        step = min(1.0, _TO_BOUNDARY * self._room(direction))
        for _ in range(_MEHROTRA_TRIES if mehrotra else _CENTRED_TRIES):
            trial = self.point.moved(step, direction)
            trial = trial._replace(z=self.system.clip(trial.z))
            if not mehrotra or (step > _SHORTEST_MEHROTRA and self._is_central(trial)):
                G = self.system.value(trial.z)
                if (new := self._merit(trial, G)) <= (1 - _SUFFICIENT * step) * merit:
                    self.point = trial
                    self.G = G
                    self._merits.append(new)
                    return True
            step *= 0.7 if mehrotra else 0.5
        return False
