"""A convex penalty g on a set: its values, subgradients and proximal subproblem, by the cheapest way there is."""

from collections.abc import Callable
from contextlib import suppress
from itertools import permutations
from typing import Any, Protocol

import numpy as np

from ..._errors import NonFiniteError, UnsupportedProblemError
from ..._inputs import Array, UserFunction, require_callable, show_point
from ...linalg._basics import norm
from ...sets import _conic
from ...sets._geometry import Geometry
from ._expressions import convex_scalar, subgradient_at, value_at
from ._penalty_terms import read_terms
from ._simple_penalty import simple_penalty

_OUTSIDE = 1e-6  # the relative distance from the set that even an iterative prox would not leave
_NOT_OPTIMAL = 1e-3  # the same for its relative gap in optimality
_SECANT = 1e-4  # a relative step well inside the moves by which the criterion measures slopes
_MOST_SECANTS = 20  # more variables than this move in groups


class Penalty(Protocol):
    """What a problem needs of g."""

    exact: bool  # its prox has no error but rounding

    def value(self, y: Array) -> float:
        """Return g(y), up to a constant."""

    def subgradient(self, y: Array, wanted: Array) -> Array:
        """Return a subgradient at y, if possible near ``wanted``."""

    def prox(self, v: Array, t: float) -> Array:
        """Return the argmin over y in C of t·g(y) + ½‖y − v‖²."""


class ConicPenalty:
    """Any convex cvxpy expression. Clarabel solves its subproblems."""

    exact = False

    def __init__(self, expression: Any, y: Any, geometry: Geometry) -> None:
        self._expression = expression
        self._y = y
        self._clip = geometry.clip
        self._subproblem = _conic.ProximalSubproblem(y, geometry.constraints(y), expression)

    def value(self, y: Array) -> float:
        with _conic.LOCK:
            return value_at(self._expression, self._y, y, "penalty")

    def subgradient(self, y: Array, wanted: Array) -> Array:
        with _conic.LOCK:
            return subgradient_at(self._expression, self._y, y)

    def prox(self, v: Array, t: float) -> Array:
        return self._clip(self._subproblem(v, t))


class GivenPenalty:
    """A NumPy function, with the user's own prox."""

    exact = True

    def __init__(self, penalty: Callable[[Array], Any], prox: Any, geometry: Geometry) -> None:
        def value(y: Array) -> Any:
            answer = penalty(y)
            return getattr(answer, "value", answer)  # a cvxpy atom such as norm1 takes arrays too

        self.value = UserFunction(value, "penalty", ())
        self._geometry = geometry
        self._prox = UserFunction(prox, "prox", (geometry.dim,), geometry.labels)
        self._bounded = bool(np.isfinite([geometry.lower, geometry.upper]).any())

    def subgradient(self, y: Array, wanted: Array) -> Array:
        raise UnsupportedProblemError(
            "This method needs a subgradient of the penalty, which a prox does not give. Use Extragradient or "
            "BundleHybrid, or write the penalty in cvxpy and leave out prox."
        )

    def prox(self, v: Array, t: float) -> Array:
        y = self._prox(v, t)
        if not self._bounded:
            return y
        inside = self._geometry.clip(y)
        self._require_inside(y, norm(y - inside))
        return inside

    def require_inside(self, y: Array) -> None:
        """Raise unless an answer of the prox is in the set. ``prox`` itself looks only at the bounds."""
        if not self._geometry.separable:
            self._require_inside(y, self._geometry.distance(y))

    @staticmethod
    def _require_inside(y: Array, distance: float) -> None:
        if distance > _OUTSIDE * max(1.0, norm(y)):
            raise ValueError(
                f"prox returned {show_point(y)}, which is outside the feasible set. prox(v, t) must minimise "
                "t*penalty(y) + |y - v|^2/2 over that set, not over all y."
            )

    def require_agreement(self, x: Array) -> None:
        """Raise if a few answers near x show that the prox belongs to another penalty, as when a weight is left out."""
        size = max(1.0, np.abs(x).max())
        rng = np.random.default_rng(0)
        for t in size, size / 100:
            with suppress(NonFiniteError):
                centers = x + size * rng.standard_normal(x.size) * np.array([[1], [3], [-3]])
                answers = [(v, y, t * self.value(y)) for v in centers for y in [self.prox(v, t)]]
                self.require_inside(answers[0][1])
                for (v, y, value), (_, z, other) in permutations(answers, 2):
                    # (v − y)/t must be a subgradient at y.
                    if value + (v - y) @ (z - y) - other > _NOT_OPTIMAL * (
                        abs(value) + abs(other) + norm(v - y) * norm(z - y) + _OUTSIDE * (v @ v)
                    ):
                        raise ValueError(
                            f"prox does not belong to penalty: at v = {show_point(v)} and t = {t:g}, its answer does "
                            "not minimise t*penalty(y) + |y - v|^2/2. Is a weight missing from one of them?"
                        )


def penalty_slopes(penalty: Penalty, y: Array, chosen: Array, geometry: Geometry) -> Array:
    """Return the rough slope of a penalty in some variables, from its values. It is zero where those are not finite."""
    steps = np.where(geometry.upper - y >= y - geometry.lower, _SECANT, -_SECANT) * np.maximum(1.0, np.abs(y))
    ends = geometry.clip(y + steps)
    slopes = np.zeros(y.size)
    # They move all together only if need be, since a maximum with ties answers to no single variable.
    with suppress(NonFiniteError):
        base = penalty.value(y)
        for groups in np.array_split(chosen, min(chosen.size, _MOST_SECANTS)), [chosen]:
            for group in [] if slopes.any() else groups:
                moved = y.copy()
                moved[group] = ends[group]
                slopes[group] = (penalty.value(moved) - base) / (np.abs(moved - y).sum() or 1.0)
    return (slopes * np.sign(steps))[chosen]


def penalty_of(penalty: Any, prox: Any, geometry: Geometry) -> Penalty:
    """Return the penalty of a user's arguments."""
    require_callable(penalty, "penalty")
    if prox is not None:
        return GivenPenalty(penalty, prox, geometry)
    import cvxpy as cp

    with _conic.LOCK:
        y = cp.Variable(geometry.dim)
        try:
            expression = convex_scalar(penalty(y), "penalty")
        except (TypeError, RuntimeError, AttributeError) as error:
            error.add_note("Without prox=, penalty gets a cvxpy variable. With it, penalty is a NumPy function.")
            raise
        if expression.parameters():
            raise ValueError("penalty must not hold a cvxpy Parameter: a problem does not change once made.")
        terms = read_terms(expression, y) if geometry.separable or geometry.closed_form else None
        return (terms and simple_penalty(terms, geometry)) or ConicPenalty(expression, y, geometry)
