"""The termination criterion by the backward error of the KKT conditions, for formulas on a polyhedron.

It takes x with its multipliers, and projects nothing.

A point passes when

1. the backward error of each equation is at most tol, and that of each constraint at most ``FEASIBLE``;
2. the residual is at most tol too, or else the backward error is ``RESIDUAL_WAIVER`` times smaller;
3. it owes that to no divergence: far beyond its data, no certificate of infeasibility is found; and
4. no player gains by a small move.

A Newton method is not stopped at such a point while it still takes long steps.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array
from ..kkt._compiled import CLEAR_GAIN, FEASIBLE, RESIDUAL_WAIVER
from ..kkt._system import KKT, ROUNDING
from ..linalg._basics import EPS, column_peaks, norm
from ..linalg._scaling import NOISE
from ..problems.interfaces._problem_data import ProblemData, VIData
from ..problems.interfaces._scaling import Scaling
from ..sets._multipliers import multipliers_of_rows
from . import _tolerances as limits
from ._infeasibility_certificate import certificate
from ._residual_criterion import AT_ROUNDING, GAINS, Assessment, Criterion
from ._slope_and_rounding_estimates import Equations

UNBALANCED = "F is small only in its units, or vanishes asymptotically: beside its own terms, an equation does not hold"
DIVERGED = "it lies far beyond its data, and its equations hold only beside its own size"


def suits_kkt_criterion(data: ProblemData) -> bool:
    """Tell whether a problem's points can be assessed with their multipliers."""
    vi = data.as_vi()
    return vi is not None and vi.has_scaling and data.geometry.rows() is not None


class _Point(NamedTuple):
    """z and G(z), the norm of their natural residual, the largest backward error, and what is held against tol."""

    z: Array
    G: Array
    residual: float
    backward_error: float
    error: float
    cause: str = ""
    is_exact: bool = False  # each equation holds to its own rounding, with no allowance for noise


def typical_sizes(sizes: Array, scaling: Array) -> Array:
    """Return min(d·min(DATA_RANGE, ‖z/d‖∞), ‖z‖∞) for units d, which a prohibitive cost can make far too large."""
    reach = np.minimum(limits.DATA_RANGE, (sizes / scaling).max(axis=-1, initial=0.0, keepdims=True))
    return np.minimum(scaling * reach, sizes.max(axis=-1, initial=0.0, keepdims=True))


class KKTCriterion(Criterion):
    """Its ``residual`` is that of the KKT conditions, which on a box is the problem's own."""

    uses_multipliers = True
    view: VIData

    def __init__(self, data: ProblemData, tol: float, start: Array, scaling: Callable[[], Scaling]) -> None:
        super().__init__(data, tol, start)
        self.system = KKT(self.view.operator, self.work)
        self._units = scaling
        self._last = start
        self.uses_natural_residual = self._on_box

    def _multipliers_at(self, x: Array) -> Array:
        rows = self.system.rows
        if not rows.b.size:
            return np.empty(0)
        return multipliers_of_rows(
            self.view.geometry, rows, x, self.system.operator_value(x), self.view.slope(x, self.work)
        )

    def __call__(self, x: Array, gap: float = 0.0, multipliers: Array | None = None) -> Assessment:
        has_valid_multipliers = multipliers is not None
        point = self._measured(
            self.system.lift(x, self._multipliers_at(x) if multipliers is None else multipliers), has_valid_multipliers
        )
        x, multipliers = np.split(point.z, [x.size])
        residual = point.residual
        backward = point.backward_error
        if not residual < np.inf:
            return Assessment(x, np.inf, np.inf, gap)
        error = max(point.error, gap)
        cause = UNBALANCED if residual <= self.tol < backward and not point.cause else point.cause
        assessment = Assessment(
            x, residual, error, gap, cause, None, multipliers, backward, strict_error=max(residual, backward, gap)
        )
        if error > self.tol:
            self._last = x
            return assessment
        return self._second_order(
            assessment._replace(settled=not has_valid_multipliers or point.is_exact or self._has_settled(x))
        )

    def _point(self, z: Array, G: Array, errors: Array, scaled_residual: float = 0.0) -> _Point:
        """Apply tests 1 and 2."""
        n = self.system.n
        residual = float(norm(self.system.natural(z, G)))
        backward = float(errors.max())
        error = max(backward, min(max(residual, scaled_residual), max(RESIDUAL_WAIVER * backward, EPS)))
        violation = errors[n:][(G[n:] < 0) | self.system.rows.equal].max(initial=0.0)
        if violation > FEASIBLE:
            error = max(error, self.tol * violation / FEASIBLE)
        return _Point(z, G, residual, backward, error)

    def _measured(self, z: Array, has_valid_multipliers: bool) -> _Point:
        """Measure a point, or one that differs from it by rounding if that is better.

        Finding the units costs more than some methods do in all, so they are sought only where they can decide.
        """
        system = self.system
        z = system.clip(z)
        G = system.value(z)
        point = self._point(z, G, system.backward_errors(z, G, tol=-np.inf))
        is_exact = point.backward_error == 0
        terms = system.terms(z, np.abs(z))[0]
        is_small = point.residual <= self.tol * max(
            1.0, norm(terms) / (1.0 if has_valid_multipliers else RESIDUAL_WAIVER)
        )
        if not is_small and point.error > self.tol and point.backward_error > min(self.tol, limits.AT_REST):
            return point
        if point.error <= self.tol and self._is_near_its_constants(point, terms, has_valid_multipliers):
            return point._replace(is_exact=is_exact)
        point = self._in_units(z, G)._replace(is_exact=is_exact)
        if point.error > self.tol and (rounded := self._rounded(z, G)) is not None:
            with suppress(NonFiniteError):
                return min(point, self._in_units(rounded, system.value(rounded)), key=lambda each: each.error)
        return point

    @cached_property
    def _constants(self) -> Array:
        """|G(0)|, for an affine problem."""
        assert self.view.operator.affine is not None
        return np.abs(np.concatenate([self.view.operator.affine[1], self.system.rows.b]))

    def _is_near_its_constants(self, point: _Point, terms: Array, has_valid_multipliers: bool) -> bool:
        """Tell without units that a point of an affine problem has not diverged.

        Either each equation holds beside its constant, more nearly than a certificate could allow. Or a first-order
        method, which cannot get so far, has met tol with terms of the order of the constants.
        """
        if self.view.operator.affine is None:
            return False
        constants = self._constants
        if not has_valid_multipliers and point.residual <= self.tol:
            return bool(norm(terms) <= limits.RUNAWAY * norm(constants))
        violation = self.system.violation(point.z, point.G) + EPS * terms
        return bool((violation <= CLEAR_GAIN * constants)[constants > 0].all())

    def _in_units(self, z: Array, G: Array) -> _Point:
        """Apply tests 1 to 3, with the sizes that the data suggest."""
        system = self.system
        n = system.n
        variables, equations = self._units()
        sizes = np.abs(z)
        typical = np.concatenate([typical_sizes(sizes[:n], variables[:n]), typical_sizes(sizes[n:], variables[n:])])
        # A variable that is all but zero may hold the noise of the data too, as under a limit of sin(π).
        noise = typical * np.where(sizes <= limits.NEGLIGIBLE * typical, NOISE, ROUNDING)
        errors = system.backward_errors(z, G, noise, self.tol)
        # Noise excuses a slack, but not its product with a huge multiplier, which would change the other equations.
        gaps = np.abs(z - system.clip(np.zeros(z.size))) * system.violation(z, G)
        gaps /= limits.DATA_RANGE * variables * equations
        if (gaps > max(self.tol, limits.AT_REST)).any():
            if system.affine:  # a multiplier is not huge if a prohibitive cost in each of its equations accounts for it
                share = column_peaks(system.matrix, 1 / np.maximum(self._constants, EPS**4))
                gaps *= np.minimum(1.0, variables * share)
            is_wide = gaps > max(self.tol, limits.AT_REST)
            unaided = system.backward_errors(z, G, tol=-np.inf)
            errors = np.where(is_wide, np.maximum(errors, np.minimum(unaided, gaps)), errors)
        residual = np.abs(system.natural(z, G * variables / equations) / variables)
        point = self._point(z, G, errors, float(residual.max()))
        if point.error > self.tol and point.backward_error > min(self.tol, limits.AT_REST):
            return point
        if self._has_diverged(z, G):
            return point._replace(backward_error=1.0, error=1.0, cause=DIVERGED)
        if self._has_lost_an_equation(z, G):
            return point._replace(backward_error=1.0, error=1.0)
        return point

    def _has_diverged(self, z: Array, G: Array) -> bool:
        """Tell whether z passes only because it is far beyond its data."""
        system = self.system
        terms, data = system.terms(z, np.abs(z), self._units().variables)
        if system.affine:
            data += self._constants
        elif (has_run_off := ~system.is_multiplier & (np.abs(z) > limits.RUNAWAY * self._units().variables)).any():
            # Nothing holds it there if it has no part in the equations that must hold, as when its effect has vanished.
            must_hold = (system.natural(z, G) == G) & (data > 0)
            shares = column_peaks(system.jacobian(z), must_hold / np.where(must_hold, data, 1.0)) * np.abs(z)
            if (shares < limits.NEGLIGIBLE)[has_run_off & (system.lower < z) & (z < system.upper)].any():
                return True
        is_far = terms > limits.DATA_RANGE * data
        violation = system.violation(z, G)[is_far] * (np.abs(system.natural(z, G)) >= np.abs(G))[is_far]
        if (violation > limits.DATA_RANGE * max(self.tol, limits.AT_REST) * data[is_far]).any():
            return True
        if not (violation + EPS * terms[is_far] > CLEAR_GAIN * data[is_far]).any():
            return False
        if system.affine:
            return bool(self.certificate)
        scaling = self._units()
        return bool(certificate(system.scaled(scaling), z / scaling.variables))  # it refutes the point, not the problem

    def _has_lost_an_equation(self, z: Array, G: Array) -> bool:
        """Tell whether an equation holds only because what varies in it is lost in rounding, or has underflowed."""
        system = self.system
        if system.affine:
            return False
        n = system.n
        x = z[:n]
        sizes = np.maximum(np.abs(z), self._units().variables)
        noise = self.view.rounding(x) + np.finfo(float).tiny / EPS
        is_flat = (system.terms(z, sizes)[0, :n] < noise / limits.PROBE) & (np.abs(G[:n]) <= limits.SUM_ULPS * noise)
        is_flat &= system.rows.lower < system.rows.upper
        if is_flat.any():  # at a multiple root, only a secant shows the slope
            slopes = next(Equations(self.view, x, self.work, sizes[:n], system.operator_value(x)).slopes())
            is_flat &= slopes * sizes[:n] < noise / limits.PROBE
        return self.view.varies_unseen(x, is_flat)

    def _rounded(self, z: Array, G: Array) -> Array | None:
        """Return z with each variable whose equation fails put on a bound, or at zero, if it is that near."""
        system = self.system
        near = limits.NEGLIGIBLE * self._units().variables
        bound = np.where(G > 0, system.lower, system.upper)
        target = np.where(np.abs(z - bound) <= near, bound, system.clip(np.zeros(z.size)))
        fails = system.backward_errors(z, G, tol=-np.inf) > self.tol / RESIDUAL_WAIVER
        moved = fails & (np.abs(z - target) <= near) & (z != target)
        return np.where(moved, target, z) if moved.any() else None

    def _has_settled(self, x: Array) -> bool:
        """Tell whether x has hardly moved since the last point."""
        last = self._last
        self._last = x
        scaling = self._units().variables[: x.size]
        return bool(np.abs((x - last) / scaling).max() <= max(limits.SETTLED, self.tol) * np.abs(x / scaling).max())

    def is_near(self, x: Array, multipliers: Array, scaling: Scaling) -> bool:
        """Tell whether a start is near enough a solution, and its units, that an earlier fit's units still suit."""
        system = self.system.scaled(scaling)
        z = system.lift(x, multipliers)
        nearly_holds = norm(system.violation(z, system.value(z))) <= limits.NEAR * norm(system.terms(z, np.abs(z))[0])
        return bool(nearly_holds and abs(np.log(np.abs(z[: x.size]).max())) <= np.log(limits.DATA_RANGE))

    def _second_order(self, assessment: Assessment) -> Assessment:
        reply = self.data.better_reply(assessment.x, assessment.multipliers, self.system.derivative(assessment.x))
        if reply is None:
            return assessment
        error = max(norm(reply - assessment.x), 2 * self.tol, limits.PROBE)
        return assessment._replace(error=error, strict_error=None, cause=GAINS, reply=reply, backward_error=np.inf)

    def accepts(self, assessment: Assessment) -> bool:
        if assessment.error <= self.tol:
            return True
        near = max(assessment.backward_error, assessment.gap, EPS) <= min(self.tol, limits.AT_REST)
        return near and self._second_order(assessment).reply is None

    def has_vanished(self, assessment: Assessment) -> bool:
        return False

    def obstacle(self, assessment: Assessment) -> str:
        return AT_ROUNDING if assessment.backward_error == 0 else ""
