"""The range that a method's theory allows for its step, and the words in which a value outside it is refused."""

import numbers
from typing import Any

import numpy as np

from .._errors import ParameterRangeError

RANGE_MARGIN = 1e-12  # a value that is on the edge of its range, but for the rounding of the constants, is outside


def number_in(value: Any) -> float | None:
    """Return a number of any type as a float, and anything else, such as "auto" or a function, as ``None``."""
    if not isinstance(value, numbers.Number) and hasattr(value, "__array__") and np.size(value) == 1:
        value = np.asarray(value).item()
    is_real = isinstance(value, numbers.Number) and not isinstance(value, bool | complex)
    return float(value) if is_real else None


def step_objection(
    method: str, name: str, value: Any, limit: float, formula: str, constants: tuple[float, float]
) -> str:
    """Return why a step is outside 0 < λ < limit, or ""."""
    lam = number_in(value)
    if lam is None or 0 < lam < limit * (1 - RANGE_MARGIN):
        return ""
    words = f"{name}={lam:g} is out of range: {method} needs 0 < lam < {limit:.6g}"
    if limit == np.inf:
        return f"{words}."
    c1, c2 = constants
    return f"{words}, which is {formula} with c1 = {c1:.6g} and c2 = {c2:.6g}."


def refuse(objection: str) -> None:
    """Raise if there is an objection to a parameter."""
    if objection:
        raise ParameterRangeError(f"{objection} To go beyond the theory, pass check_range=False.")
