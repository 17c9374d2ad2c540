"""A primal-dual barrier method for nonlinear conditions, which need not be monotone.

It follows Fiacco and McCormick's scheme as Ipopt does (Wächter and Biegler, 2006), but has no objective to search on.
A proximal term on the variables takes the place of the inertia correction, and the search on the residual is
nonmonotone (Grippo, Lampariello and Lucidi, 1986).
"""

from collections import deque
from contextlib import suppress

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ...kkt._system import KKT, ROUNDING
from ._central_path import CentralPath, NewtonSystem, PathPoint

_WARM = 0.01  # μ at a warm start, and the distance by which it is pushed inside its bounds
_COLD = 0.1  # that distance for the variables of a cold start; multipliers start at one
_CENTRED = 3.0  # μ falls once the residuals are within this many times μ; no slack·multiplier is as many times below
_FASTEST_FALL = 0.01  # of μ. A slack cannot fall faster, since a step leaves it this share
_LEAST_MU = 1e-30  # low enough for a share of 1e-14 under an entropy
_MOST_SHIFT = 10.0  # the proximal term is the residual, up to this
_FAR = 3.0  # beyond this size, a variable's proximal term is on its relative change
_MEMORY = 10  # a step may raise the residual to _GROWTH times its largest in this many iterations
_GROWTH = 10.0
_HALVINGS = 30
_PATIENCE = 300  # iterations for one μ; and a tenth as many once it is below rounding


class BarrierPath(CentralPath):
    """Newton steps on G(z) = Σ ±multiplier, slack·multiplier = μ, with μ lowered whenever they nearly hold."""

    def __init__(self, system: KKT, z: Array, is_warm: bool) -> None:
        super().__init__(system)
        count = self.n_bounds
        self.mu = _WARM
        margin: Array | float = _WARM
        if not is_warm:  # a start with large residuals is put far enough inside to take long steps
            z = np.where(system.is_multiplier & (system.lower < 0), 0.0, z)
            margin = np.where(system.is_multiplier, 1.0, _COLD)
            z = self.move_inside(z, margin)[0]
            self.mu = max(1.0, _COLD * np.abs(system.natural(z, self.G)).max())
            margin = margin * np.sqrt(self.mu)
        z, slack = self.move_inside(z, margin)
        multiplier = self.mu * self.identity
        multiplier[:count] /= slack[:count]
        if is_warm:
            multiplier[:count] = np.maximum(multiplier[:count], self.sign[:count] * self.G[self.index[:count]])
        self.point = PathPoint(z, slack, multiplier)
        self._residuals: deque[float] = deque(maxlen=_MEMORY)
        self._steps = 0  # at this μ

    @property
    def progress(self) -> float:
        return self.mu**2

    def _residual(self, point: PathPoint, G: Array, weights: Array | float = 1.0) -> float:
        """Return the largest residual of the equations, beyond rounding."""
        count = self.n_bounds
        dual = np.abs(G - self.spread(point.multiplier)) - ROUNDING * (np.abs(G) + max(1.0, np.abs(point.z).max()))
        products = point.slack * point.multiplier
        if cones := self.system.cones:
            products[count:] = cones.product(point.slack[count:], point.multiplier[count:])
        complementarity = np.abs(products - self.mu * self.identity).max(initial=0.0)
        return float(np.max(weights * dual, where=~self.fixed, initial=complementarity))

    def _lower_mu(self) -> None:
        """Lower μ superlinearly. An equation counts by its variable's slack, since F may be steep near a bound."""
        z = self.point.z
        slacks = np.minimum(1.0, np.minimum(z - self.system.lower, self.system.upper - z))
        while self.mu > _LEAST_MU and self._residual(self.point, self.G, slacks) <= _CENTRED * self.mu:
            self.mu = max(_FASTEST_FALL * self.mu, min(self.mu / 5, self.mu**1.5))
            self._residuals.clear()
            self._steps = 0

    def advance(self) -> bool:
        """Take a step, and tell whether that was possible."""
        system = self.system
        point = self.point
        count = self.n_bounds
        self._lower_mu()
        self._steps += 1
        if self._steps > (_PATIENCE if self.mu > ROUNDING else _PATIENCE / 10):
            return False
        self._residuals.append(residual := self._residual(point, self.G))
        shift = ~system.is_multiplier * min(residual, _MOST_SHIFT) / np.maximum(1.0, np.abs(point.z) / _FAR) ** 2
        direction = NewtonSystem(self, shift).direction(self.mu * self.identity)
        if not np.isfinite(direction.z).all():
            return False
        longest = map(self.longest_step, point[1:], direction[1:])
        primal, dual = (min(1.0, (1 - _FASTEST_FALL) * step) for step in longest)
        for share in 0.5 ** np.arange(_HALVINGS):
            z, slack, _ = point.moved(share * primal, direction)
            multiplier = point.multiplier + share * dual * direction.multiplier
            multiplier[:count] = np.maximum(multiplier[:count], self.mu / slack[:count] / _CENTRED)
            trial = PathPoint(system.clip(z), slack, multiplier)
            with suppress(NonFiniteError):
                G = system.value(trial.z)
                if self._residual(trial, G) <= _GROWTH * max(*self._residuals, ROUNDING):
                    self.point = trial
                    self.G = G
                    return True
        return False
