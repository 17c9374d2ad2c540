"""The central path of the KKT conditions, and damped Newton steps along it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ...kkt._system import KKT
from ...linalg._basics import beyond, norm
from ...linalg._shifted import Shifted

_AFFINE_MARGIN = 10  # on an unbounded set, the start is this many times ‖z‖∞ from the bounds
_NONLINEAR_MARGIN = 3  # the same for a nonlinear F, which takes longer to come back
_WELL_INSIDE = 1e-3  # of a length: a start with this much room is kept
_START_TRIES = 30  # at a start where F is finite, each at a quarter of the last distance
_HELD = 1e30  # on the diagonal, it keeps a fixed variable still
_TO_BOUNDARY = 0.995  # the share of the longest step that is taken
_REGULARISED = 2e-11  # of the largest unknown: the dual residual of a regularised solve, which must not stop μ
_SUFFICIENT = 0.01  # Armijo's share of the predicted fall in the merit
_MEHROTRA_TRIES = 3  # lengths of Mehrotra's step, before a centring step takes its place
_SHORTEST_MEHROTRA = 0.03  # a shorter one gains less than centring
_CENTRAL = 1e-6  # it must keep every slack·price above this part of their mean μ
_CENTRED_TRIES = 30
_CORRECTORS = 3  # Gondzio's, in one iteration; further ones seldom lengthen the step
_LONG_ENOUGH = 0.9  # a step that needs no corrector
_AIMED_GAIN = 0.3  # each corrector aims for a step that is longer by this much
_PRODUCT_RANGE = 10  # and for every slack·price to be within this factor of their mean


class _Point(NamedTuple):
    """z, with a slack and a price (multiplier) for each finite bound, and then for the cones.

    Slacks are stored, because z − bound cancels near an active bound.
    """

    z: Array
    slack: Array
    price: Array

    def moved(self, step: float, direction: "_Point") -> "_Point":
        return _Point(*(here + step * change for here, change in zip(self, direction)))


class _Newton:
    """Newton's system at a point of the path. ``products`` are the aims for slack·price."""

    def __init__(self, path: "CentralPath") -> None:
        self.path = path
        self.count = path.n_bounds
        system = path.system
        z, slack, price = path.point
        count = self.count
        self.cones = system.cones
        self.frame = None
        diagonal = np.bincount(path.index[:count], price[:count] / slack[:count], system.size) + _HELD * path.fixed
        if cones := self.cones:
            self.scaling = high, low, axis = cones.scaling(slack[count:], price[count:])
            self.middle = cones.scaled(self.scaling, 1, price[count:])
            self.frame = cones.frame(axis)
            diagonal[cones.variables] = cones.diagonal(high**-2, low**-2, 1 / (high * low))
            matrix = Shifted(self.frame.matrix(system.jacobian(z)))
        else:
            matrix = path.constant_matrix if system.affine else Shifted(system.jacobian(z))
        self.solve: Callable[..., Array] = matrix.factor(diagonal)
        self.G = path.G

    def keep_dual_residual(self, share: float) -> None:
        """Aim at share·(G − prices). If that dual residual fell faster than μ, non-unique prices would diverge."""
        path = self.path
        self.G = path.G - share * (path.G - path.spread(path.point.price))

    def products(self, direction: _Point) -> Array:
        """Return the second-order term of slack·price along a direction."""
        _, slack, price = direction
        result = slack * price
        count = self.count
        if cones := self.cones:
            pair = cones.scaled(self.scaling, -1, slack[count:]), cones.scaled(self.scaling, 1, price[count:])
            result[count:] = cones.product(*pair)
        return result

    def direction(self, products: Array, check: bool = True) -> _Point:
        path = self.path
        count = self.count
        cones = self.cones
        frame = self.frame
        _, slack, price = path.point
        aim = products / slack
        if cones:
            aim[count:] = cones.scaled(self.scaling, -1, cones.quotient(products[count:], self.middle))
        force = np.where(path.fixed, 0.0, path.spread(aim) - self.G)
        dz = (
            frame.move(self.solve(frame.of(force / frame.cones.stretches), check))
            if frame
            else self.solve(force, check)
        )
        dz[path.fixed] = 0.0
        change = path.sign * dz[path.index]
        response = price * change / slack
        if cones:
            response[count:] = cones.scaled(self.scaling, -2, change[count:])
        return _Point(dz, change, aim - response - price)


class CentralPath:
    """The path G(z) = Σ ±price, slack·price = μ."""

    def __init__(self, system: KKT, z: Array) -> None:
        self.system = system
        self.fixed = system.lower == system.upper
        low, high = (np.flatnonzero(np.isfinite(bound) & ~self.fixed) for bound in (system.lower, system.upper))
        self.index = np.concatenate([low, high])
        self.n_bounds = low.size + high.size
        self.sign = np.concatenate([np.ones(low.size), -np.ones(high.size)])
        self.bound = np.concatenate([system.lower[low], system.upper[high]])
        self.identity = np.ones(self.n_bounds)
        self._begin(z)

    def _begin(self, z: Array) -> None:
        """Start well inside the bounds: too small a start costs far more steps than too large a one."""
        system = self.system
        cones = self.system.cones
        G = system.value(z)
        unit = 1.0 if system.is_equilibrated else np.abs(system.natural(z, G)).max()
        self.length = max(np.abs(z).max(), unit) or 1.0
        geometry = system.operator.geometry
        if not np.isfinite(geometry.upper - geometry.lower).all():
            self.length *= _AFFINE_MARGIN if system.affine else _NONLINEAR_MARGIN
        elif (room := np.min(self.sign * (z[self.index] - self.bound), initial=np.inf)) > _WELL_INSIDE * self.length:
            self.length = min(self.length, room)
        self.G = G
        start = z
        for _ in range(_START_TRIES):
            margin = np.minimum(self.length, (system.upper - system.lower) / 2)
            z = np.clip(start, system.lower + margin, np.maximum(system.upper - margin, system.lower + margin))
            if cones:
                high, low, axis = cones.spectrum(cones.stretch * z[cones.variables])
                inner = cones.vector(np.maximum(high, self.length), np.maximum(low, self.length), axis)
                z[cones.variables] = inner / cones.stretch
            with suppress(NonFiniteError):
                self.G = system.value(z)
                break
            self.length /= 4
        slack = np.maximum(self.sign * (z[self.index] - self.bound), margin[self.index])
        level = max(np.abs(self.G * ~self.fixed).mean(), self.length)
        price = level * np.minimum(1.0, self.length / slack)
        if cones:
            self.index = np.append(self.index, cones.variables)
            self.sign = np.append(self.sign, cones.stretch)
            self.identity = np.append(self.identity, cones.identity)
            slack = np.append(slack, inner)
            price = np.append(price, level * cones.identity)
        self.point = _Point(z, slack, price)

    @cached_property
    def constant_matrix(self) -> Shifted:
        return Shifted(self.system.matrix)

    def spread(self, prices: Array) -> Array:
        """Return the force on z of these prices."""
        return np.bincount(self.index, self.sign * prices, self.system.size).astype(float)

    def _dual_residual_norm(self, point: _Point, G: Array) -> float:
        """Return how far the prices are from G, in the units of slack·price."""
        rounding = _REGULARISED * (np.abs(point.z).max() + np.abs(G))
        return self.length * norm(np.where(self.fixed, 0.0, beyond(G - self.spread(point.price), rounding)))

    def _merit(self, point: _Point, G: Array) -> float:
        return self._dual_residual_norm(point, G) + point.slack @ point.price

    @property
    def merit(self) -> float:
        return self._merit(self.point, self.G)

    def _room(self, direction: _Point) -> float:
        """Return the longest step that keeps slacks and prices inside."""
        count = self.n_bounds
        cones = self.system.cones
        steepest = float(np.finfo(float).tiny)
        for here, change in zip(self.point[1:], direction[1:]):
            steepest = np.max(-change[:count] / here[:count], initial=steepest)
            steepest = max(steepest, cones.steepness(here[count:], change[count:])) if cones else steepest
        return float(1 / steepest)

    def advance(self) -> bool:
        """Take Mehrotra's step or, if that does not pay, a plain centred one. Return whether either did."""
        point = self.point
        count = max(self.identity.sum(), 1)
        newton = _Newton(self)
        mean = point.slack @ point.price / count
        predictor = newton.direction(np.zeros(self.index.size), check=False)
        ahead = point.moved(min(1.0, self._room(predictor)), predictor)
        centring = min(ahead.slack @ ahead.price / count / mean, 1.0) ** 3 if mean > 0 else 0.0
        target = centring * mean
        if self.system.affine:
            newton.keep_dual_residual(centring)
        else:  # curvature slows the imbalance, and μ must not run ahead of it
            target = max(target, min(mean / 2, 0.3 * self._dual_residual_norm(point, self.G) / count))
        products = self._recentred(newton, target * self.identity - newton.products(predictor), target)
        if self._search(newton.direction(products), mehrotra=True):
            return True
        newton.keep_dual_residual(0.0)
        return self._search(newton.direction(mean / 3 * self.identity), mehrotra=False)

    def _recentred(self, newton: _Newton, products: Array, target: float) -> Array:
        """Adjust the aim for the bounds that would cut the step short. A solve is far cheaper than a step."""
        direction = newton.direction(products, check=False)
        count = self.n_bounds
        step = self._room(direction)
        for _ in range(_CORRECTORS if count else 0):
            if step >= _LONG_ENOUGH:
                break
            ahead = self.point.moved(min(1.0, step + _AIMED_GAIN), direction)
            reached = ahead.slack[:count] * ahead.price[:count]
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

    def _is_central(self, point: _Point) -> bool:
        """Tell whether no pair has run far ahead of the rest, which would block the following steps."""
        count = self.n_bounds
        cones = self.system.cones
        products = point.slack[:count] * point.price[:count]
        if cones:
            slack = cones.spectrum(point.slack[count:])
            price = cones.spectrum(point.price[count:])
            products = np.append(products, np.sqrt(slack.high * slack.low * price.high * price.low))
        return not products.size or bool(products.min() >= _CENTRAL * products.mean())

    def _search(self, direction: _Point, mehrotra: bool) -> bool:
        if not np.isfinite(direction.z).all():
            return False
        merit = self.merit
        step = min(1.0, _TO_BOUNDARY * self._room(direction))
        for _ in range(_MEHROTRA_TRIES if mehrotra else _CENTRED_TRIES):
            trial = self.point.moved(step, direction)
            trial = trial._replace(z=self.system.clip(trial.z))
            if not mehrotra or (step > _SHORTEST_MEHROTRA and self._is_central(trial)):
                with suppress(NonFiniteError):
                    G = self.system.value(trial.z)
                    if self._merit(trial, G) <= (1 - _SUFFICIENT * step) * merit:
                        self.point = trial
                        self.G = G
                        return True
            step *= 0.7 if mehrotra else 0.5
        return False
