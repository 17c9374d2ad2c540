"""Tests of monotonicity and pseudomonotonicity."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, combinations

import numpy as np

from .._errors import NonFiniteError
from .._inputs import Array
from ..linalg._budget import TooCostly
from ..linalg._definiteness import negative_direction
from ..problems.interfaces._problem_data import ProblemData
from ._report import FAILED, PROVED, SAMPLED, Finding
from ._sampling import Sample, falling_direction, pinned_rows

DEFINITE = 1e-9  # a matrix that stays semidefinite when this part of it is taken away is definite
_CANCELLED = 1e-12  # a sum that is this small beside its two terms is their rounding
_SHIFT = 1e-4  # moving both points by this share changes how every term is rounded, and little else
_SHORTER = 0.02  # so does shortening their distance, which changes a true sum by twice this share
_ABOVE_NOISE = 10  # chance seldom gives a sum this many times each measure of the noise
_MEASURES = 8  # about once in 1e8 pairs, with this many
_DENSE_DIM = 2000  # above this, the null space of the equalities would take many seconds


def not_found(sample: Sample) -> Finding:
    return Finding(SAMPLED, f"no counterexample in {sample.count} samples, which is not a proof")


def _rising_pairs(sample: Sample, pairs: Iterable[tuple[Array, Array]]) -> Iterable[tuple[Array, Array, float, float]]:
    """Yield x, y, f(x, y) and f(y, x) wherever their sum is above zero."""
    for x, y in pairs:
        with suppress(NonFiniteError):
            out = sample.data.whole_value(x, y)
            back = sample.data.whole_value(y, x)
            if out + back > max(_CANCELLED, sample.data.precision) * (abs(out) + abs(back)) and sample.apart(x, y):
                yield x, y, out, back


def _beyond_rounding(sample: Sample, x: Array, y: Array, rise: float) -> bool:
    """Tell whether f(x, y) + f(y, x) stays near ``rise`` as both points move a little.

    That measures the rounding of just the equations in which the two points differ, so a large one hides no other.
    """
    data = sample.data
    rng = np.random.default_rng(0)
    sizes = np.maximum(sample.sizes(x), np.abs(y))
    for _ in range(_MEASURES):
        together, apart = sizes * rng.standard_normal((2, x.size))
        nearer = y + _SHORTER * rng.random() * (x - y)
        # Each point is off the set by the error of its projection, and f need not be monotone there.
        a = data.geometry.clip(x + _SHIFT * together)
        b = data.geometry.clip(nearer + _SHIFT * together + data.geometry.accuracy * sizes.max() * np.sign(apart))
        with suppress(NonFiniteError):
            if _ABOVE_NOISE * abs(data.whole_value(a, b) + data.whole_value(b, a) - rise) >= rise:
                return False
    return True


def _falling_direction(data: ProblemData) -> tuple[bool, Array | None]:
    """Tell whether a matrix M gives f(x, y) + f(y, x) = −dᵀMd, and find a d in C − C that makes it positive."""
    M = data.monotonicity_matrix()
    if M is None:
        return False, None
    try:
        direction = negative_direction(M)
    except TooCostly:
        return False, None
    if direction is None or data.dim > _DENSE_DIM or not (pinned := pinned_rows(data.geometry)).any():
        return True, direction
    return True, falling_direction(M, pinned)


def _pairs(sample: Sample, direction: Array | None) -> Iterable[tuple[Array, Array]]:
    if direction is None:
        return sample.pairs()
    bases = [np.mean(sample.corners, axis=0), *sample.centers, sample.point(), sample.point()]
    return chain(*(sample.along(sample.project(x), direction) for x in bases), sample.pairs())


def is_semidefinite(data: ProblemData) -> bool:
    """Tell whether the problem's matrix proves it monotone. That takes no sample."""
    exact, direction = _falling_direction(data)
    return exact and direction is None


def has_one_solution(data: ProblemData) -> bool:
    """Tell whether F has a matrix that is positive definite, so that there is no second solution."""
    vi = data.as_vi()
    if vi is None or vi.operator.affine is None:
        return False
    M = vi.operator.affine[0]
    try:
        return bool(M.diagonal().min() > 0 and negative_direction(M, -DEFINITE) is None)
    except TooCostly:
        return False


def monotonicity(sample: Sample) -> Finding:
    """Test f(x, y) + f(y, x) ≤ 0."""
    exact, direction = _falling_direction(sample.data)
    if exact and direction is None:
        return Finding(PROVED, "its matrix is positive semidefinite along the set")
    for x, y, out, back in _rising_pairs(sample, _pairs(sample, direction)):
        if _beyond_rounding(sample, x, y, out + back):
            return Finding(FAILED, f"f(x, y) + f(y, x) = {out + back:.3g} > 0", {"x": x, "y": y})
    if direction is not None:
        return Finding(FAILED, "its matrix M has d @ M @ d < 0, though C may be too thin to show it", {"d": direction})
    return not_found(sample)


def pseudomonotonicity(sample: Sample) -> Finding:
    """Test that f(x, y) ≥ 0 implies f(y, x) ≤ 0."""
    exact, direction = _falling_direction(sample.data)
    if exact and direction is None:
        return Finding(PROVED, "it is monotone")
    for x, y, _, _ in _rising_pairs(sample, _pairs(sample, direction)):
        # The signs only clash around a point where f changes sign, so look along the segment too.
        points = [sample.between(x, y, share) for share in np.linspace(0, 1, 5)]
        for a, b, out, back in _rising_pairs(sample, combinations(points, 2)):
            if min(out, back) >= 0 and _beyond_rounding(sample, a, b, out + back):
                a, b, out, back = (a, b, out, back) if out <= back else (b, a, back, out)
                return Finding(FAILED, f"f(x, y) = {out:.3g} >= 0, but f(y, x) = {back:.3g} > 0", {"x": a, "y": b})
    return not_found(sample)
