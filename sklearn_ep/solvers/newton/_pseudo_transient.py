"""Pseudo-transient continuation (Kelley and Keyes, 1998), for when Newton's method follows a spurious residual.

A residual also falls where F only vanishes asymptotically, as demand does at a high price, and where all prices
collapse together. No line search can tell that from progress. So the iterates are monitored, and a run that has gone
there is repeated with one price held, or with short steps that follow −F.
"""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import islice

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array
from ...engine._iteration_backends import Iterate
from ...kkt._system import KKT
from ...linalg._basics import EPS
from ._fischer_burmeister import Linearisation, point_of
from ._newton_base import iterate_of

_SHORT = 1e-3  # a relative move that cannot have left the region of the last look
_VANISHED = 1e-3  # an equation whose terms are at this share of their largest may be vanishing
_COLLAPSED = 1e-2  # a variable at this share of its largest distance from its bound may be collapsing
_FIRST_RADIUS = 0.5  # of each variable's size; and at most this share of the way to a pole
_HELD_STEPS = 40  # Newton steps with one price held: several times what a success takes
_PSEUDO_TRANSIENT_STEPS = 150  # the same for short steps along −F
_HALVINGS = 30  # of a step that leaves the domain of F, after which it is negligible


class _Monitor:
    """Remembers how large each equation and each distance to a lower bound has been."""

    def __init__(self, system: KKT, x: Array) -> None:
        self.system = system
        self.lower = system.operator.geometry.lower
        self.seen = x
        self.scaling = system.scaling.variables[: system.n]
        self.largest = self._sizes(x)[0]
        self.furthest = x - self.lower
        self.poles = np.zeros(x.size, bool)
        self.harmless = np.zeros(x.size, bool)
        self.underflowed = False
        self.numeraire = 0

    def _sizes(self, x: Array) -> tuple[Array, Array]:
        J = self.system.derivative(x)
        return np.abs(self.system.operator_value(x)) + abs(J) @ np.maximum(np.abs(x), self.scaling), J.diagonal()

    def _vanishes(self, x: Array) -> bool:
        """An equation vanishes if it has shrunk as a whole, and shrinks further against its own push."""
        sizes, diagonal = self._sizes(x)
        self.largest = np.maximum(self.largest, sizes)
        shrunk = sizes < _VANISHED * self.largest
        self.underflowed = bool((shrunk & (sizes == 0)).any())
        return self.underflowed or bool((shrunk & (diagonal < 0)).any())

    def _collapses(self, x: Array) -> bool:
        """Prices collapse if several near their bounds together, and F is not finite there."""
        distance = x - self.lower
        self.furthest = np.maximum(self.furthest, distance)
        near = distance < _COLLAPSED * self.furthest
        if near.sum() < 2 or not (near & ~self.harmless & (distance > 0)).any():
            return False
        try:
            self.system.operator.value(np.where(near, self.lower, x), self.system.work)
        except NonFiniteError:
            # What has fallen least is a price, where a variable that is on its way to zero has fallen further.
            self.poles = near
            self.numeraire = int(np.argmax(np.where(near, distance / self.furthest, -1.0)))
            return True
        self.harmless |= near
        return False

    def is_spurious(self, x: Array) -> bool:
        x = self.system.operator.geometry.clip(x)
        if self._collapses(x):
            return True
        if (np.abs(x - self.seen) <= _SHORT * np.maximum(np.abs(x), self.scaling)).all():
            return False
        self.seen = x
        return self._vanishes(x)


def _pseudo_transient_steps(system: KKT, x: Array, poles: Array) -> Iterator[Iterate]:
    """Take implicit steps along dz/dt = −G(z), which become Newton's as G vanishes.

    Each variable has a radius, which grows while its push keeps its sign. Adding |Gᵢ|/radius to the diagonal keeps
    its step within that radius, in whatever units its equation is.
    """
    z = system.lift(x)
    own = np.arange(system.size) < system.n
    near_pole = system.lift(poles) > 0
    G = system.value(z)
    radius = np.where(own, _FIRST_RADIUS * np.maximum(np.abs(z), 1.0), np.inf)
    for _ in range(_PSEUDO_TRANSIENT_STEPS):
        radius = np.where(near_pole, np.minimum(radius, _FIRST_RADIUS * (z - system.lower)), radius).clip(EPS**2)
        J = system.jacobian(z)
        shift = np.abs(G) / radius - 2 * np.minimum(J.diagonal(), 0.0)  # a falling equation is stepped as a rising one
        step = Linearisation(system, point_of(system, z, G), J).newton_step(shift)
        step = system.clip(z + step) - z
        if not (np.abs(step) > 100 * system.operator.precision * np.abs(z)).any():
            return
        step /= max(1.0, np.abs(step / radius).max())
        for _ in range(_HALVINGS):
            used = np.abs(step) > radius / 4
            try:
                new = system.value(moved := system.clip(z + step))
                if not (used & (new == 0) & (G != 0)).any():  # a long step to an exact zero has met underflow
                    break
            except NonFiniteError:
                pass
            step /= 2
        else:
            return
        z = moved
        radius = radius * np.where(used, np.where(new * G > 0, 2.0, 0.5), 1.0)
        G = new
        yield iterate_of(system, z, G)


def _with_numeraire(system: KKT, x: Array, numeraire: int) -> KKT:
    """Return the system with one price held at x. If only relative prices matter, its equation holds with the rest."""
    held = copy(system)
    held.lower, held.upper = system.lower.copy(), system.upper.copy()
    held.lower[numeraire] = held.upper[numeraire] = system.lift(x)[numeraire]
    return held


def with_safeguard(system: KKT, x: Array, method: Callable[[KKT], Iterator[Iterate]]) -> Iterator[Iterate]:
    """Pass on a method's iterates from x. Turn to safer ones when they first seem lost, or else if they end far off."""
    monitor = _Monitor(system, x)
    tried = False
    least = np.inf
    for iterate in method(system):
        if monitor.is_spurious(iterate.x) and not tried:
            tried = True
            if monitor.poles.any():
                yield from islice(method(held := _with_numeraire(system, x, monitor.numeraire)), _HELD_STEPS)
                yield from _pseudo_transient_steps(held, x, monitor.poles)
            yield from _pseudo_transient_steps(system, x, monitor.poles)
        if not monitor.underflowed:
            least = min(least, iterate.estimate)
            yield iterate
    if not tried and least > np.sqrt(system.operator.precision):
        yield from _pseudo_transient_steps(system, x, monitor.poles)
