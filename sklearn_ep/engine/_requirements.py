"""What a method needs of a problem, and the one place that refuses a problem which lacks it."""

from collections.abc import Callable
from enum import Flag, auto
from functools import cache
from typing import Any

from .._errors import UnsupportedProblemError
from ..problems.interfaces._problem_data import ProblemData


class Requirement(Flag):
    """A method sets ``_requirements`` to a union of these."""

    NOTHING = 0
    OPERATOR = auto()  # f(x, y) = ⟨F(x), y − x⟩, or a smooth f with the same solutions
    OPERATOR_AND_PENALTY = auto()  # the same, or that plus g(y) − g(x)
    SMOOTH = auto()  # an F with one value, which can be differentiated
    CONSTRAINTS = auto()  # a set of linear constraints and balls
    POLYHEDRON = auto()
    MATRIX = auto()


_FIRST_ORDER = "Extragradient, BundleHybrid or EquilibriumSolver"
_ANY = "Anderson, Extragradient or EquilibriumSolver"
_KINKS = "an operator, or a bifunction that is smooth in y, and this {problem} may have kinks"
# For each need: its test, what is missing, and what to use instead. Later tests may rely on earlier ones.
_TESTS: dict[Requirement, tuple[Callable[[Any], Any], str, str]] = {
    Requirement.OPERATOR: (lambda data: data.is_vi or data.as_vi(), _KINKS, _FIRST_ORDER),
    Requirement.OPERATOR_AND_PENALTY: (lambda data: data.has_operator or data.as_vi(), _KINKS, _FIRST_ORDER),
    Requirement.SMOOTH: (lambda data: data.as_vi(), "a smooth operator, which this {problem} lacks", _ANY),
    Requirement.CONSTRAINTS: (
        lambda data: data.geometry.smooth(),
        "linear constraints or balls, unlike this {set}",
        _ANY,
    ),
    Requirement.POLYHEDRON: (lambda data: data.geometry.rows(), "linear constraints, unlike this {set}", _ANY),
    Requirement.MATRIX: (
        lambda data: data.as_vi().operator.affine,
        "an affine problem with an explicit matrix",
        "SemismoothNewton or Anderson",
    ),
}


@cache
def _tests_of(needs: Requirement) -> list[tuple[Callable[[Any], Any], str, str]]:
    return [test for need, test in _TESTS.items() if need in needs]


def require(needs: Requirement, data: ProblemData, method: str) -> None:
    """Raise unless the problem has all that a method needs, and name a method that would take it."""
    for holds, missing, instead in _tests_of(needs):
        if not holds(data):
            cause = missing.format(problem=data.name, set=data.geometry.name)
            raise UnsupportedProblemError(f"{method} needs {cause}. Use {instead}.")
