"""A globalised semismooth Newton method."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import ClassVar

import numpy as np

from ..._errors import NonFiniteError
from ..._inputs import Array, Matrix
from ...engine._driver import Driver
from ...engine._iteration_backends import Iterate
from ...kkt._system import KKT
from ...linalg._basics import add_diagonal, largest_entry, norm
from ...problems.interfaces._problem_data import VIData
from ._active_set_polish import active_set_point
from ._fischer_burmeister import Linearisation, Point, point_of
from ._kkt_base import KKTSolver
from ._newton_base import iterate_of
from ._pseudo_transient import with_safeguard
from ._secant import SECANT_SIZE, secant_iterates

_SUFFICIENT = 1e-4  # Armijo's share of the predicted fall in the merit
_NEWTON_HALVINGS = 14  # a Newton step that must be cut further has a useless direction
_GRADIENT_HALVINGS = 30  # the gradient is the last resort, so its step is cut until it is negligible
_WINDOW = 8  # a descent has stalled when this many steps
_STALLED_SHARE = 0.9  # leave this share of the merit
_RESCALINGS = 12  # of a nonlinear model, after which its units stay fixed, as the proof of convergence needs
_STEPS_IN_ONE_SCALING = 3  # few, so that the units stay near the terms; from 1 to 5 do about equally well
_MARATOS_STEP = 0.1  # on a ball, a line search that ends below this step has met the Maratos effect
_WATCHDOG_STEPS = 20  # full steps that are then tried without a search
_WATCHDOG_SIZE = 500  # unknowns, up to which they are cheap
_PERTURBED_PROBLEMS = 100  # the most that are solved to leave a flat part of the merit, as on a linear program
_PERTURBED_STEPS = 10  # for each; one that needs more gets a larger perturbation
_ESCAPED = 0.8  # a point with this share of the minimum's merit has left it
_LARGEST_SHIFT = 1e12  # a larger perturbation allows no move


class _Descent:
    """Newton's method on G(z) + shift·(z − center), with a line search that stays within the bounds."""

    def __init__(self, system: KKT, center: Array, shift: float = 0.0) -> None:
        self.system = system
        self.center = center
        self.shift = shift

    def at(self, z: Array) -> Point:
        system = self.system
        z = system.clip(z)
        try:
            G = system.value(z) + self.shift * (z - self.center) if np.isfinite(z).all() else z
        except NonFiniteError:
            G = np.full(z.size, np.nan)
        return point_of(system, z, G)

    def _search(self, point: Point, direction: Array, tries: int) -> tuple[Point | None, float]:
        for step in 0.5 ** np.arange(tries):
            trial = self.at(point.z + step * direction)
            if trial.merit < (1 - _SUFFICIENT * step) * point.merit:
                return trial, step
        return None, 0.0

    def _damped(self, point: Point, J: Matrix) -> tuple[Point | None, float]:
        linear = Linearisation(self.system, point, J)
        # A nearly singular J gives a useless direction; a shift, as in a proximal step, mends it.
        for shift in 0.0, min(1.0, point.merit / (norm(point.z) + point.merit)):
            found, step = self._search(point, linear.newton_step(shift), _NEWTON_HALVINGS)
            if found is not None:
                return found, step
        return self._search(point, linear.gradient_step(), _GRADIENT_HALVINGS)[0], 0.0

    def _watchdog(self, point: Point, J: Matrix) -> Point | None:
        """Return the first of some full steps that halves the merit (Chamberlain et al., 1982).

        Variables of very unequal sizes on a ball need it.
        """
        trial = point
        with suppress(NonFiniteError):
            for _ in range(_WATCHDOG_STEPS):
                linear = Linearisation(self.system, trial, J if trial is point else self._jacobian(trial.z))
                trial = self.at(trial.z + linear.newton_step())
                if not 0.5 * point.merit <= trial.merit < np.inf:
                    break
        return trial if trial.merit < 0.5 * point.merit else None

    def _jacobian(self, z: Array) -> Matrix:
        J = self.system.jacobian(z)
        return add_diagonal(J, self.shift) if self.shift else J

    def points(self, point: Point) -> Iterator[Point]:
        """Yield better and better points, until progress is slow."""
        system = self.system
        merits = [point.merit]
        step = 1.0
        while point.merit > 0 and (len(merits) < _WINDOW or merits[-1] < _STALLED_SHARE * merits[-_WINDOW]):
            J = self._jacobian(point.z)
            found = None
            if step == 1:  # the active-set step ends the search exactly, and solves a smaller system
                found = self.at(active_set_point(system, J, point.z, point.G))
            if found is None or not found.merit < 0.5 * point.merit:
                found, step = self._damped(point, J)
                # A good step along a sphere leaves it, and so looks bad (the Maratos effect).
                if system.balls and step < _MARATOS_STEP and system.size <= _WATCHDOG_SIZE:
                    found = self._watchdog(point, J) or found
            if found is None:
                return
            point = found
            merits.append(point.merit)
            yield point


class SemismoothNewton(KKTSolver):
    """Newton's method on the KKT conditions, for a smooth problem on polyhedra, balls and cones, monotone or not.

    With φ(a, b) = a + b − √(a² + b²), complementarity becomes the equations φ(xᵢ, Fᵢ(x)) = 0. Each
    iteration tries an active-set step, then a Newton step on φ with a line search, then a gradient
    step. At a local minimum of ‖φ‖ it solves perturbed problems F(x) + ρ(x − xₖ) until it is out.
    If its steps lead to where F only vanishes asymptotically it starts again with short steps along −F, and if all
    prices collapse together, with one of them held. A small function on a box first gets a few steps of Broyden's
    method.

    The Jacobian may be dense or sparse; without one it takes finite differences, by colours where it is
    sparse. F is called
    within the bounds, but the other constraints may hold only in the limit.

    Parameters
    ----------
    {shared}

    Attributes
    ----------
    multipliers_ : Bunch
        As for :class:`EquilibriumSolver`. :class:`BaseSolver` has the other attributes.

    References
    ----------
    .. [1] T. De Luca, F. Facchinei and C. Kanzow, "A semismooth equation approach to the solution of
       nonlinear complementarity problems", Mathematical Programming 75 (1996).

    Examples
    --------
    >>> import numpy as np
    >>> import sklearn_ep as ep
    >>> problem = ep.VariationalInequality(lambda x: np.exp(x) - [2, 0.5], ep.sets.NonNegative(2))
    >>> ep.SemismoothNewton().fit(problem).solution_.round(6)
    array([0.693147, 0.      ])
    """

    max_iter: int = 500
    _leaves_its_start: ClassVar[bool] = False

    def _shortcut(self, data: VIData, driver: Driver) -> Iterator[Iterate]:
        if data.dim <= SECANT_SIZE and data.geometry.separable and not data.operator.affine and not driver.stages:
            yield from secant_iterates(data.operator, driver.start, driver.work, driver.settings.tol)

    def _from(self, system: KKT, x: Array, multipliers: Array | None) -> Iterator[Iterate]:
        def method(system: KKT) -> Iterator[Iterate]:
            return self._iterates(system, system.lift(x, multipliers))

        return method(system) if system.operator.affine else with_safeguard(system, x, method)

    def _iterates(self, system: KKT, z: Array) -> Iterator[Iterate]:
        # A nonlinear model's terms change size on the way. The units follow them, but not for ever, lest steps cycle.
        rescalings = _RESCALINGS if system.is_equilibrated and not system.operator.affine else 0
        for remaining in range(rescalings, -1, -1):
            if remaining:
                system, z = system.scaled_at(z)
            descent = _Descent(system, z)
            start = point = descent.at(z)
            if not remaining:
                break
            for point in islice(descent.points(start), _STEPS_IN_ONE_SCALING):
                yield iterate_of(system, point.z, point.G)
            z = point.z
            if point is start:
                break
        while True:
            moved = False
            for point in descent.points(point):  # noqa: B020
                moved = True
                yield iterate_of(system, point.z, point.G)
            if not moved:
                yield iterate_of(system, point.z, point.G)
            if system.at_rounding(point.z, point.G):
                return
            minimum = point.merit
            shift = 0.1 * (largest_entry(system.jacobian(point.z)) or 1.0)
            for _ in range(_PERTURBED_PROBLEMS):
                perturbed = _Descent(system, point.z, shift)
                for inner in islice(perturbed.points(perturbed.at(point.z)), _PERTURBED_STEPS):
                    if inner.merit <= 0.1 * point.merit:
                        point = descent.at(inner.z)
                        shift = shift / 2
                        break
                else:
                    shift *= 5
                yield iterate_of(system, point.z, point.G)
                if point.merit < _ESCAPED * minimum or shift > _LARGEST_SHIFT:
                    break
            if not point.merit < _ESCAPED * minimum:
                return
