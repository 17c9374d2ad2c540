"""The central path of the KKT conditions, and Newton's system at a point beside it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ...kkt._system import KKT
from ...linalg._shifted import Shifted

_START_TRIES = 30  # at a start where F is finite, each at a quarter of the last distance
_HELD = 1e30  # on the diagonal, it keeps a fixed variable still


class PathPoint(NamedTuple):
    """z, with a slack and a multiplier for each finite bound, and then for the cones.

    Slacks are stored, because z − bound cancels near an active bound.
    """

    z: Array
    slack: Array
    multiplier: Array

    def moved(self, step: float, direction: "PathPoint") -> "PathPoint":
        return PathPoint(*(here + step * change for here, change in zip(self, direction)))


class NewtonSystem:
    """Newton's system at a point of the path. ``products`` are the aims for slack·multiplier.

    ``shift`` is added to its diagonal.
    """

    def __init__(self, path: "CentralPath", shift: Any = 0.0) -> None:
        self.path = path
        self.count = path.n_bounds
        system = path.system
        z, slack, multiplier = path.point
        count = self.count
        self.cones = system.cones
        self.frame = None
        diagonal = np.bincount(path.index[:count], multiplier[:count] / slack[:count], system.size) + _HELD * path.fixed
        if cones := self.cones:
            self.scaling = high, low, axis = cones.scaling(slack[count:], multiplier[count:])
            self.middle = cones.scaled(self.scaling, 1, multiplier[count:])
            self.frame = cones.frame(axis)
            diagonal[cones.variables] = cones.diagonal(high**-2, low**-2, 1 / (high * low))
            matrix = Shifted(self.frame.matrix(system.jacobian(z)))
        else:
            matrix = path.constant_matrix if system.affine else Shifted(system.jacobian(z), often=True)
        self.solve: Callable[..., Array] = matrix.factor(diagonal + shift)
        self.G = path.G

    def keep_dual_residual(self, share: float) -> None:
        """Aim at share·(G − multipliers).

        If that dual residual fell faster than μ, multipliers that are not unique would diverge.
        """
        path = self.path
        self.G = path.G - share * (path.G - path.spread(path.point.multiplier))

    def products(self, direction: PathPoint) -> Array:
        """Return the second-order term of slack·multiplier along a direction."""
        _, slack, multiplier = direction
        result = slack * multiplier
        count = self.count
        if cones := self.cones:
            pair = cones.scaled(self.scaling, -1, slack[count:]), cones.scaled(self.scaling, 1, multiplier[count:])
            result[count:] = cones.product(*pair)
        return result

    def direction(self, products: Array, check: bool = True) -> PathPoint:
        path = self.path
        count = self.count
        cones = self.cones
        frame = self.frame
        _, slack, multiplier = path.point
        aim = products / slack
        if cones:
            aim[count:] = cones.scaled(self.scaling, -1, cones.quotient(products[count:], self.middle))
        Fx = np.where(path.fixed, 0.0, path.spread(aim) - self.G)
        dz = frame.move(self.solve(frame.of(Fx / frame.cones.stretches), check)) if frame else self.solve(Fx, check)
        dz[path.fixed] = 0.0
        change = path.sign * dz[path.index]
        response = multiplier * change / slack
        if cones:
            response[count:] = cones.scaled(self.scaling, -2, change[count:])
        return PathPoint(dz, change, aim - response - multiplier)


class CentralPath:
    """The path G(z) = Σ ±multiplier, slack·multiplier = μ."""

    point: PathPoint
    G: Array  # at the point

    def __init__(self, system: KKT) -> None:
        self.system = system
        self.fixed = system.lower == system.upper
        low, high = (np.flatnonzero(np.isfinite(bound) & ~self.fixed) for bound in (system.lower, system.upper))
        self.index = np.concatenate([low, high])
        self.n_bounds = low.size + high.size
        self.sign = np.concatenate([np.ones(low.size), -np.ones(high.size)])
        self.bound = np.concatenate([system.lower[low], system.upper[high]])
        self.identity = np.ones(self.n_bounds)
        if cones := system.cones:
            self.index = np.append(self.index, cones.variables)
            self.sign = np.append(self.sign, cones.stretch)
            self.identity = np.append(self.identity, cones.identity)

    def move_inside(self, start: Array, margin: Any) -> tuple[Array, Array]:
        """Return a point a margin inside the bounds, or less where F needs that, and its slacks. Set G there."""
        system = self.system
        cones = system.cones
        index = self.index[: self.n_bounds]
        margin = np.minimum(margin, (system.upper - system.lower) / 2)
        for tries_left in reversed(range(_START_TRIES)):
            z = np.clip(start, system.lower + margin, np.maximum(system.upper - margin, system.lower + margin))
            slack = np.maximum(self.sign[: self.n_bounds] * (z[index] - self.bound), margin[index])
            if cones:
                least = margin[cones.variables[cones.heads]]
                high, low, axis = cones.spectrum(cones.stretch * z[cones.variables])
                inner = cones.vector(np.maximum(high, least), np.maximum(low, least), axis)
                z[cones.variables] = inner / cones.stretch
                slack = np.append(slack, inner)
            try:
                self.G = system.value(z)
                break
            except NonFiniteError:
                if not tries_left:
                    raise
                margin = margin / 4
        return z, slack

    @cached_property
    def constant_matrix(self) -> Shifted:
        return Shifted(self.system.matrix, often=True)

    def spread(self, multipliers: Array) -> Array:
        """Return the force on z of these multipliers."""
        return np.bincount(self.index, self.sign * multipliers, self.system.size).astype(float)

    def longest_step(self, here: Array, change: Array) -> float:
        """Return the longest step that keeps the slacks, or their multipliers, inside."""
        count = self.n_bounds
        steepest = np.max(-change[:count] / here[:count], initial=np.finfo(float).tiny)
        if cones := self.system.cones:
            steepest = np.maximum(steepest, cones.steepness(here[count:], change[count:]))
        return float(1 / steepest)
