"""Tests of monotonicity and pseudomonotonicity."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._errors import NonFiniteError
from .._inputs import Array
from .._linalg import dense, largest_entry, negative_direction, norm
from ._base import Problem
from ._oracle import new_work
from ._sampling import Sample

PROVED, SAMPLED, FAILED = "proved", "sampled", "failed"


class Finding(NamedTuple):
    """What came of testing one assumption. ``counterexample`` maps the names in ``detail`` to points."""

    status: str
    detail: str
    counterexample: dict[str, Array] | None = None


def not_found(sample: Sample) -> Finding:
    return Finding(SAMPLED, f"no counterexample in {sample.count} samples, which is not a proof")


def _rising_pairs(sample: Sample, pairs: Iterable[tuple[Array, Array]]) -> Iterable[tuple[Array, Array, float, float]]:
    """Yield x, y, f(x, y) and f(y, x) wherever their sum is above zero by more than rounding."""
    problem, scale = sample.problem, 1e-4  # an f that vanishes on C has only its rounding for a scale
    with suppress(NonFiniteError):
        scale = max(scale, problem._scale(sample.centers[0], new_work()))
    for x, y in pairs:
        with suppress(NonFiniteError):
            out, back, size = problem._whole_value(x, y), problem._whole_value(y, x), max(norm(x), norm(y))
            if out + back > 1e-8 * (abs(out) + abs(back)) + 1e-11 * scale * size * (norm(x - y) + 1e-3 * size):
                yield x, y, out, back


def _falling_direction(problem: Problem) -> tuple[bool, Array | None]:
    """Tell whether f(x, y) + f(y, x) = −dᵀMd for a known M, and if so find a d in C − C that makes it positive."""
    M, rows = problem._monotonicity_matrix(), problem.feasible_set._rows()
    if M is None:
        return False, None
    direction = negative_direction(M)
    if direction is None or rows is None or problem.dim > 2000:
        return True, direction
    pinned = np.vstack([dense(rows.A[rows.equal]), np.eye(problem.dim)[rows.lower == rows.upper]])
    if not len(pinned):
        return True, direction
    basis = scipy.linalg.null_space(pinned)
    direction = negative_direction(basis.T @ (M @ basis), unit=largest_entry(M)) if basis.size else None
    return True, None if direction is None else basis @ direction


def _pairs(sample: Sample, direction: Array | None) -> Iterable[tuple[Array, Array]]:
    if direction is None:
        return sample.pairs()
    bases = [np.mean(sample.corners, axis=0), *sample.centers, sample.point(), sample.point()]
    return chain(*(sample.along(sample.project(x), direction) for x in bases), sample.pairs())


def is_semidefinite(problem: Problem) -> bool:
    """Tell whether the problem's matrix proves it monotone. That takes no sample."""
    exact, direction = _falling_direction(problem)
    return exact and direction is None


def monotonicity(sample: Sample) -> Finding:
    """Test f(x, y) + f(y, x) ≤ 0."""
    exact, direction = _falling_direction(sample.problem)
    if exact and direction is None:
        return Finding(PROVED, "its matrix is positive semidefinite along the set")
    for x, y, out, back in _rising_pairs(sample, _pairs(sample, direction)):
        return Finding(FAILED, f"f(x, y) + f(y, x) = {out + back:.3g} > 0", {"x": x, "y": y})
    if direction is not None:
        return Finding(FAILED, "its matrix M has d @ M @ d < 0, though C may be too thin to show it", {"d": direction})
    return not_found(sample)


def pseudomonotonicity(sample: Sample) -> Finding:
    """Test that f(x, y) ≥ 0 implies f(y, x) ≤ 0."""
    exact, direction = _falling_direction(sample.problem)
    if exact and direction is None:
        return Finding(PROVED, "it is monotone")
    for x, y, _, _ in _rising_pairs(sample, _pairs(sample, direction)):
        # The signs only clash around a point where f changes sign, so look along the segment too.
        points = [sample.between(x, y, share) for share in np.linspace(0, 1, 5)]
        for a, b, out, back in _rising_pairs(sample, combinations(points, 2)):
            if min(out, back) >= 0:
                a, b, out, back = (a, b, out, back) if out <= back else (b, a, back, out)
                return Finding(FAILED, f"f(x, y) = {out:.3g} >= 0, but f(y, x) = {back:.3g} > 0", {"x": a, "y": b})
    return not_found(sample)
