"""The KKT conditions as equations, by the Fischer-Burmeister function."""

from typing import Any, NamedTuple

import numpy as np

from ..._inputs import Array, Matrix
from ...kkt._cones import Spectrum
from ...kkt._system import KKT
from ...linalg._basics import norm, times
from ...linalg._shifted import Shifted

_AT_THE_KINK = 0.3  # both partial derivatives at a = b = 0, where any point of the generalised gradient serves
_LEAST_WEIGHT = 1e-14  # of an equation whose variable is on its bound, so that it can be divided by


def _smooth_min(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Return the Fischer-Burmeister function a + b − √(a² + b²) and its partial derivatives; b where a = ∞."""
    bounded = np.isfinite(a)
    a = np.where(bounded, a, 0.0)
    root = np.hypot(a, b)
    value = np.where(a + b > 0, 2 * a * (b / (a + b + root)), a + b - root)
    da, db = (np.where(root > 0, 1 - part / root, _AT_THE_KINK) for part in (a, b))
    return np.where(bounded, value, b), bounded * da, np.where(bounded, db, 1.0)


class Point(NamedTuple):
    """z and G(z), with the equations phi and their norm. For cones, phi is the natural residual, with its ``trial``."""

    z: Array
    G: Array
    phi: Array
    dz: Array
    dG: Array
    merit: float
    trial: Spectrum | None = None


def point_of(system: KKT, z: Array, G: Array) -> Point:
    """Return the equations at z."""
    inner, inner_dz, inner_dG = _smooth_min(system.upper - z, -G)
    phi, dz, d_inner = _smooth_min(z - system.lower, -inner)
    trial = None
    if system.cones:
        phi[system.cones.variables], trial = system.cones.natural(z, G)
    return Point(z, G, phi, dz + d_inner * inner_dz, d_inner * inner_dG, norm(phi), trial)


class Linearisation:
    """The equations at a point, in coordinates where their Jacobian is diag(dz) + diag(dG) @ J."""

    def __init__(self, system: KKT, point: Point, J: Matrix) -> None:
        self.J = J
        self.phi = point.phi
        self.dz = point.dz
        self.dG = point.dG
        self.frame = None
        if (cones := system.cones) and point.trial:
            self.frame = cones.frame(point.trial.axis)
            self.dz = point.dz.copy()
            self.dG = point.dG.copy()
            # Smoothed by the residual of one cone, so that the step sees past the kinks that it will cross.
            slopes = cones.slopes(point.trial, point.merit / np.sqrt(cones.heads.size))
            self.dz[cones.variables] = 1 - slopes
            self.dG[cones.variables] = slopes
            self.J = self.frame.matrix(J)
            self.phi = self.frame.of(point.phi)
        self._shifted = Shifted(self.J)

    def _move(self, step: Array) -> Array:
        return self.frame.move(step) if self.frame else step

    def newton_step(self, shift: Any = 0.0) -> Array:
        """Return Newton's step, with ``shift`` added to the diagonal of J."""
        dG = np.maximum(self.dG, _LEAST_WEIGHT)
        return self._move(self._shifted.factor(self.dz / dG + shift)(-self.phi / dG))

    def gradient_step(self) -> Array:
        """Return the step down the gradient of the merit that would end it, if it fell linearly."""
        slope = self.dz * self.phi + times(self.J.T, self.dG * self.phi)
        return self._move(-slope * (norm(self.phi) / norm(slope)) ** 2)
