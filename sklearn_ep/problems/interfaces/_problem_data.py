"""What a method may know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import NonFiniteError
from ..._inputs import Array, as_number, as_point, as_vector
from ...linalg._basics import EPS, norm
from ...sets._geometry import Geometry
from ._operator import Operator
from ._oracle import SUBPROBLEMS, OperatorOracle, ProblemOracle, new_work
from ._scaling import Scaling

Constants = tuple[float, float] | None


SUBPROBLEM_ACCURACY = 1e-8  # of an interior-point method's answer
_NEAR_SUBPROBLEM_ERROR = 1e-4  # a smaller residual may be mostly the error of its subproblem,
_SMALL_F = 1e-2  # if the size of f is below this too
_APART = 1e-6  # a nearer neighbour would give a slope that is mostly rounding
_FEW = 10  # variables, up to which a random direction sees an operator of any rank
_SECANT = 1e-3  # the relative length of a secant of f
_MOST_SECANTS = 100  # more variables than this share their secants, which bounds the calls of f
_NEAR_BOUND = 0.2  # a variable that is pushed towards a bound within this part of ‖x‖∞ counts as priced out
_HELD_AT_BOUND = 1e-6  # the weight of its value of F in the size of f


def constants_of_operator(lipschitz: Any) -> Constants:
    """Return c1 = c2 = L/2 for a Lipschitz constant L."""
    if lipschitz is None:
        return None
    half = as_number(lipschitz, "lipschitz (the one constant L of the operator)") / 2
    return half, half


def constants_of_bifunction(lipschitz: Any) -> Constants:
    """Return the checked pair (c1, c2)."""
    if lipschitz is None:
        return None
    c1, c2 = as_vector(lipschitz, "lipschitz (the pair c1, c2)", 2)
    return as_number(c1, "c1 in lipschitz"), as_number(c2, "c2 in lipschitz")


class ProblemData(ABC):
    """A problem as the rest of the package sees it. It never changes, so fits on several threads share it."""

    name = "problem"  # of its public class, for messages
    constants: Constants = None
    has_operator = False  # f(x, y) is ⟨F(x), y − x⟩, perhaps plus g(y) − g(x)
    is_vi = False  # and there is no g
    single_valued = True
    explicit = False  # it is made of arrays, and holds no function of the user's
    auxiliary = 0  # how many variables, at the end, are not the user's own and have no part in "nearest"

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.dim = geometry.dim
        self.labels = geometry.labels

    def point(self, x: ArrayLike, name: str = "x") -> Array:
        """Return a user's vector as a checked point."""
        return as_point(x, name, self.dim, self.labels, "the variables")

    def default_start(self) -> Array:
        """Return the x0 of a fit that was given none."""
        return np.zeros(self.dim)

    @abstractmethod
    def oracle(self, work: Array) -> ProblemOracle:
        """Return a fresh oracle that counts into ``work``."""

    def compiled(self, work: Array, check_subproblem: Any = None) -> Any:
        """Return a fresh oracle for kernels, or ``None`` if the problem needs Python."""
        return None

    def compiled_subproblem(self) -> Any:
        """Return a fresh compiled subproblem over C and the kernel that solves it, or ``None``."""
        return None

    def as_vi(self) -> "VIData | None":
        """Return the variational inequality with the same solutions, if f is smooth in y."""
        return None

    def whole_value(self, x: Array, y: Array) -> float:
        """Return f(x, y) as defined, where an oracle may follow only one branch of it."""
        return self.oracle(new_work()).bifunction(x, y)

    def monotonicity_matrix(self) -> Any:
        """Return the M with f(x, y) + f(y, x) = −(x − y)ᵀM(x − y), if the problem is made of arrays."""
        return None

    def residual(self, x: Array, step: float, work: Array) -> float:
        """Return the residual of step·f, plus the error of its subproblem where that is known."""
        oracle = self.oracle(work)
        return float(norm(x - oracle.prox(x, x, step)) + oracle.error)

    @property
    def inexact(self) -> bool:
        """Whether its subproblems are solved by an interior-point method, and so only to about 1e-7."""
        return self.geometry.accuracy >= SUBPROBLEM_ACCURACY

    @property
    def precision(self) -> float:
        """The relative accuracy of the values of F."""
        return EPS

    def measure(self, x: Array, work: Array) -> float:
        """Return the residual as it is reported."""
        residual = self.residual(x, 1.0, work)
        if self.inexact and residual < _NEAR_SUBPROBLEM_ERROR and 0 < (scale := self.scale(x, work)) < _SMALL_F:
            # A small f is lost in the subproblem's own error. A longer step bounds the residual from above.
            return min(residual, self.residual(x, 1 / scale, work))
        return residual

    def hidden_error(self, x: Array) -> Any:
        """Return the error in F(x), in all or entry by entry, that comes from differences of coarse values."""
        return 0.0

    def probe(self, x: Array, work: Array) -> None:
        """Evaluate the problem at x, so that a broken function fails before the run starts."""
        self.oracle(work).bifunction(x, x)

    def neighbours(self, x: Array, oracle: ProblemOracle, direction: Array | None = None) -> Iterator[Array]:
        """Yield up to two points a fair way from x, along a direction or a random one."""
        direction = np.random.default_rng(0).standard_normal(self.dim) if direction is None else direction
        direction = direction / np.abs(direction).max() * (0.5 * max(1.0, np.abs(x).max()))
        rows = self.geometry.rows()  # an operator is defined within the bounds, which spares a large subproblem
        expensive = self.is_vi and rows is not None and not (rows.small or self.geometry.quick)
        for sign in 1, -1:
            y = (self.geometry.clip if expensive else oracle.project)(x + sign * direction)
            for _ in range(10):
                y = (x + y) / 2  # off the boundary, where a pole would pass for the size of f
                if norm(y - x) <= _APART * norm(x):
                    break
                try:
                    oracle.forward(y) if self.has_operator else oracle.bifunction(y, x)
                except NonFiniteError:
                    continue
                yield y
                break

    def slope(self, x: Array, work: Array) -> float:
        """Estimate c1 + c2 around a point of C."""
        oracle = self.oracle(work)
        slope = 0.0
        change = np.zeros(self.dim)
        for y in self.neighbours(x, oracle):
            with suppress(NonFiniteError):
                slope = max(slope, oracle.slope(x, y, x) or 0.0)
                change = oracle.forward(y) - oracle.forward(x) if self.has_operator else change
        if self.dim > _FEW and change.any():  # a random direction all but misses an operator of low rank
            for y in self.neighbours(x, oracle, change):
                with suppress(NonFiniteError):
                    slope = max(slope, oracle.slope(x, y, x) or 0.0)
        return slope

    def scale(self, x: Array, work: Array) -> float:
        """Return the rough size of f: how much F changes with x, or failing that, how large it is beside x."""
        smooth = self.as_vi()
        if smooth is not None:
            return smooth.scale(x, work)
        oracle = self.oracle(work)
        scale = 0.0
        for y in self.neighbours(x, oracle):
            with suppress(NonFiniteError):
                out = oracle.bifunction(x, y)
                back = oracle.bifunction(y, x)
                distance = norm(y - x)
                scale = max(scale, abs(out + back) / distance**2, abs(out) / distance / max(1.0, norm(x)))
        return scale

    def operator_value(self, z: Array, x: Array, work: Array) -> Array:
        """Return F(z). Without an operator, return the slope of f(z, ·) at x, in which a penalty does not change."""
        oracle = self.oracle(work)
        if self.has_operator:
            return oracle.forward(z)
        lower = self.geometry.lower
        upper = self.geometry.upper
        slopes = np.zeros(self.dim)
        steps = self.geometry.clip(x + np.where(upper - x >= x - lower, _SECANT, -_SECANT) * np.maximum(1, abs(x))) - x
        base = oracle.bifunction(z, x)
        for group in np.array_split(np.arange(self.dim), min(self.dim, _MOST_SECANTS)):
            y = x.copy()
            y[group] += steps[group]
            slopes[group] = (oracle.bifunction(z, y) - base) / (np.abs(steps[group]).sum() or 1.0)
        return slopes * np.sign(steps)

    def displacement(self, x: Array, work: Array) -> Callable[..., Array]:
        """Return (Fx, step) ↦ x − prox(x, x, step), for f with ⟨Fx, y − x⟩ added."""
        oracle = self.oracle(work)
        return lambda Fx, step: x - oracle.prox(x, x - step * Fx, step)

    def extras(self, x: Array, work: Array) -> dict[str, Any]:
        """Return the fitted attributes that only this kind of problem has."""
        return {}

    def better_reply(self, x: Array, multipliers: Array | None = None, J: Any = None) -> Array | None:
        """Return a point near the stationary point x at which some player gains, if costs are known and show one.

        The multipliers and F′(x) spare work where they are known.
        """
        return None

    def explain(self, x: Array, multipliers: Array | None = None) -> str:
        """Return a sentence for a warning, which names what is furthest from holding at x."""
        return ""

    def explain_direction(self, direction: Array, gains: Array) -> str:
        """Return a sentence that names what a certificate of infeasibility rests on."""
        return ""

    def explain_runaway(self, points: list[Array]) -> str:
        """Return a sentence that names what grows without limit, given the best point and then any others."""
        return ""

    def reversed_conditions(self, x: Array) -> str | None:
        """Name the user's conditions whose signs seem reversed around x, or return ``None`` if there can be none."""
        return None

    def conflict(self) -> str:
        """Return a sentence for a warning, which names the constraints that leave the set empty."""
        return "No point meets all its constraints."

    def input_warning(self) -> str:
        """Return a warning that is due before any fit, or ""."""
        return ""

    def summary(self, x: Array, multipliers: Any) -> str:
        """Return the lines that ``print(fit)`` shows for the solution x, given the fit's multipliers or ``None``."""
        return ""


class VIData(ProblemData):
    """The variational inequality of an operator."""

    has_operator = is_vi = True
    has_scaling = False  # F is given by formulas, which show its units and its exact Jacobian
    family: bytes | None = None  # shared by problems that differ only in the values of parameters

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.geometry)
        self.operator = operator

    def oracle(self, work: Array) -> ProblemOracle:
        return OperatorOracle(self.geometry, work, self.operator.evaluate)

    def as_vi(self) -> "VIData":
        return self

    def rounding(self, x: Array) -> Array:
        """Return the rounding error in each entry of F(x), if a nonlinear problem ``has_scaling``."""
        raise NotImplementedError

    def varies_unseen(self, x: Array, flat: Array) -> bool:
        """Tell whether any of the entries of F that look flat at x is so only in floating point."""
        raise NotImplementedError

    @property
    def scaling(self) -> Scaling:
        """The scaling of the KKT conditions, if the problem ``has_scaling``."""
        raise NotImplementedError

    @property
    def precision(self) -> float:
        return self.operator.precision

    def operator_value(self, z: Array, x: Array, work: Array) -> Array:
        return self.operator.value(z, work)

    def displacement(self, x: Array, work: Array) -> Callable[..., Array]:
        """Return (Fx, step) ↦ x − P(x − step·Fx): here Fx takes the place of F."""
        project = self.geometry.projector()
        return lambda Fx, step: x - project(x - step * Fx)

    def residual(self, x: Array, step: float, work: Array) -> float:
        if not self.geometry.separable:
            return super().residual(x, step, work)
        work[SUBPROBLEMS] += 1
        return float(norm(box_residual(self.geometry, x, step * self.operator.value(x, work))))

    def scale(self, x: Array, work: Array) -> float:
        slope = self.slope(x, work)
        if slope >= 1:
            return slope
        size = max(1.0, np.abs(x).max())
        Fx = self.operator.value(x, work) / size
        if (largest := np.abs(Fx).max()) >= 1 or self.inexact:
            return max(slope, largest)
        # A variable that is priced out says little of the size of the others.
        room = np.where(Fx > 0, x - self.geometry.lower, self.geometry.upper - x)
        return max(slope, (np.abs(Fx) * np.where(room > _NEAR_BOUND * size, 1.0, _HELD_AT_BOUND)).max())


def box_residual(geometry: Geometry, x: Array, Fx: Array) -> Array:
    """Return x − P(x − Fx) on a box, in a form that a large x cannot round to zero."""
    return np.minimum(np.maximum(Fx, x - geometry.upper), x - geometry.lower)
