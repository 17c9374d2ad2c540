"""Sums of kinks, squares and group norms, whose proximal subproblems need no conic solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._inputs import Array
from ..._jit import kernel
from ...linalg._basics import EPS, norm
from ...sets._geometry import BALL, BOX, HALF_SPACE, SIMPLEX, Geometry, Piece

_ROOT_STEPS = 200  # halving alone ends in 53; the usual group norm needs one
_ON_THE_SET = 4 * EPS  # a point that is this near is not projected, which would spoil its exact zeros


class Kinks(NamedTuple):
    """The terms below·max(at − y[variable], 0) + above·max(y[variable] − at, 0)."""

    variable: Array
    at: Array
    below: Array
    above: Array


class Squares(NamedTuple):
    """The terms weight·(y[variable] − at)²."""

    variable: Array
    at: Array
    weight: Array


class Norms(NamedTuple):
    """For each group, the norm of its entries weight·(y[variable] − at). No variable is in two groups."""

    variable: Array
    at: Array
    weight: Array
    group: Array


class Terms(NamedTuple):
    """The penalty g(y), which is ⟨linear, y⟩ plus the other terms."""

    linear: Array
    kinks: Kinks
    squares: Squares
    norms: Norms

    def value(self, y: Array) -> float:
        (kinked, kink, below, above), (squared, vertex, weight), (grouped, center, scale, group) = self[1:]
        offset = y[kinked] - kink
        total = self.linear @ y + np.maximum(-below * offset, above * offset).sum()
        total += weight @ (y[squared] - vertex) ** 2
        return total + np.sqrt(np.bincount(group, (scale * (y[grouped] - center)) ** 2)).sum()

    def subgradient(self, y: Array, wanted: Array) -> Array:
        """Return a subgradient at y, which is near ``wanted`` where there is a choice."""
        (kinked, kink, below, above), (squared, vertex, weight), (grouped, center, scale, group) = self[1:]
        smooth = self.linear + np.bincount(squared, 2 * weight * (y[squared] - vertex), y.size)
        entries = scale * (y[grouped] - center)
        lengths = np.sqrt(np.bincount(group, entries**2))[group]
        smooth[grouped] += scale * entries / np.where(lengths > 0, lengths, 1.0)
        least = smooth + np.bincount(kinked, np.where(y[kinked] > kink, above, -below), y.size)
        most = smooth + np.bincount(kinked, np.where(y[kinked] >= kink, above, -below), y.size)
        found = np.clip(wanted, least, most)
        rest = (wanted - found)[grouped] / scale * (lengths == 0)
        found[grouped] += scale * rest / np.maximum(1.0, np.sqrt(np.bincount(group, rest**2))[group])
        return found


class _Arrays(NamedTuple):
    """The penalty on some variables, laid out for the kernel. Each is measured from its group's center."""

    center: Array
    lower: Array
    upper: Array
    curvature: Array
    first: Array  # variable j has the kinks first[j] to first[j + 1], in order,
    kinks: Array
    slopes: Array  # and the slope slopes[j + k] just below kink k, with one more above its last
    scale: Array  # its weight in its group's norm, or zero
    starts: Array  # group i has the variables members[starts[i] : starts[i + 1]]
    members: Array


def _within(part: Any, span: slice) -> Any:
    """Return the terms in some variables, which are then numbered from zero."""
    inside = (span.start <= part.variable) & (part.variable < span.stop)
    return type(part)(part.variable[inside] - span.start, *(column[inside] for column in part[1:]))


def _lay_out(terms: Terms, span: slice, lower: Array, upper: Array) -> _Arrays:
    kinks, squares, norms = (_within(part, span) for part in terms[1:])
    size = lower.size
    center = np.zeros(size)
    scale = np.zeros(size)
    center[norms.variable] = norms.at
    scale[norms.variable] = norms.weight
    curvature = np.bincount(squares.variable, 2 * squares.weight, size).astype(float)
    slope = terms.linear[span] + np.bincount(
        squares.variable, 2 * squares.weight * (center[squares.variable] - squares.at), size
    )
    order = np.lexsort((kinks.at, kinks.variable))
    index, at, below, above = (column[order] for column in kinks)
    first = np.searchsorted(index, np.arange(size + 1))
    slopes = np.repeat(slope, np.diff(first) + 1)
    rank = np.arange(index.size) - first[index]
    # Each slope is its own sum, since a running total would lose a small one to a prohibitive one.
    for k in range(rank.max(initial=-1) + 2):
        has = np.flatnonzero(np.diff(first) >= k)
        slopes[first[has] + has + k] += np.bincount(index, np.where(rank < k, above, -below), size)[has]
    by_group = np.argsort(norms.group, kind="stable")
    starts = np.append(np.unique(norms.group[by_group], return_index=True)[1], by_group.size)
    shifted = lower - center, upper - center, curvature, first, at - center[index]
    return _Arrays(center, *shifted, slopes, scale, starts, norms.variable[by_group])


@kernel
def _on_a_line(
    j: int,
    target: float,
    stiffness: float,
    t: float,
    low: float,
    high: float,
    first: Array,
    kinks: Array,
    slopes: Array,
) -> float:
    """Minimise stiffness·d²/2 − target·d + t·(the kinked part of variable j) between two bounds."""
    k = first[j]
    passed = -np.inf
    while k < first[j + 1] and target - t * slopes[j + k] > stiffness * kinks[k]:
        passed = kinks[k]
        k += 1
    d = (target - t * slopes[j + k]) / stiffness
    d = passed if d < passed else d
    return low if d < low else high if d > high else d


@kernel
def _pull(j: int, target: float, t: float, low: float, high: float, first: Array, kinks: Array, slopes: Array) -> float:
    """Return how hard variable j is drawn away from its group's center, were it held there."""
    if low > 0 or high < 0:
        return np.inf
    below = above = first[j]
    for k in range(first[j], first[j + 1]):
        below += kinks[k] < 0
        above += kinks[k] <= 0
    upward = target - t * slopes[j + above] if high > 0 else 0.0
    downward = t * slopes[j + below] - target if low < 0 else 0.0
    return max(upward, downward, 0.0)


@kernel
def _minimise(
    v: Array,
    t: float,
    center: Array,
    lower: Array,
    upper: Array,
    curvature: Array,
    first: Array,
    kinks: Array,
    slopes: Array,
    scale: Array,
    starts: Array,
    members: Array,
) -> Array:
    """Return the argmin of t·g(y) + ½‖y − v‖² within the bounds."""
    d = np.zeros(v.size)
    for j in range(v.size):
        if scale[j] == 0 or v[j] != v[j]:
            d[j] = _on_a_line(j, v[j], 1 + t * curvature[j], t, lower[j], upper[j], first, kinks, slopes)
    for i in range(starts.size - 1):
        # A norm acts as the square μ‖scale·d‖²/2 with μ‖scale·d‖ = t. That is solved for the share μ/(μ + μ₀),
        # in which it is linear if the group's variables are alike, by false position with Illinois's rule.
        pull = 0.0
        typical = 0.0
        for m in range(starts[i], starts[i + 1]):
            j = members[m]
            pull += np.square(_pull(j, v[j] - center[j], t, lower[j], upper[j], first, kinks, slopes) / scale[j])
            typical += (1 + t * curvature[j]) / np.square(scale[j]) / (starts[i + 1] - starts[i])
        low = 0.0
        high = 1.0
        short = -t
        over = np.sqrt(pull) - t
        side = 0
        if over > 0:
            for _ in range(_ROOT_STEPS):
                share = low - short * (high - low) / (over - short) if over < np.inf else (low + high) / 2
                mu = typical * share / (1 - share)
                length = 0.0
                for m in range(starts[i], starts[i + 1]):
                    j = members[m]
                    stiffness = 1 + t * curvature[j] + mu * np.square(scale[j])
                    d[j] = _on_a_line(j, v[j] - center[j], stiffness, t, lower[j], upper[j], first, kinks, slopes)
                    length += np.square(scale[j] * d[j])
                mismatch = mu * np.sqrt(length) - t
                if not (abs(mismatch) > 4 * EPS * t and low < share < high):
                    break
                if mismatch < 0:
                    low = share
                    short = mismatch
                    over = over / 2 if side < 0 else over
                    side = -1
                else:
                    high = share
                    over = mismatch
                    short = short / 2 if side > 0 else short
                    side = 1
    for j in range(v.size):
        d[j] += center[j]
    return d


def _multiplier(excess: Callable[[float], float], step: float, free_sign: bool) -> float:
    """Return the root of a falling function, or zero if the root is negative and may not be."""
    at_zero = excess(0.0)
    if not (at_zero > 0 or (free_sign and at_zero < 0)):
        return 0.0
    near = 0.0
    far = np.copysign(step or abs(at_zero), at_zero)
    while excess(far) * at_zero > 0:
        near = far
        far = 4 * far
    return brentq(excess, near, far, xtol=EPS * abs(far), rtol=4 * EPS, maxiter=_ROOT_STEPS, disp=False)


def _on_active_set(piece: Piece, arrays: _Arrays, v: Array, t: float) -> Array:
    """Return the argmin over a ball, a half-space or a simplex, by finding the multiplier of its one constraint."""

    def at(multiplier: float) -> Array:
        if piece.kind == BALL:
            return _minimise((v + multiplier * piece.vector) / (1 + multiplier), t / (1 + multiplier), *arrays)
        return _minimise(v - multiplier * (piece.vector if piece.kind == HALF_SPACE else 1.0), t, *arrays)

    def excess(multiplier: float) -> Any:
        y = at(multiplier)
        if piece.kind == BALL:
            return norm(y - piece.vector) - piece.scalar
        return (y @ piece.vector if piece.kind == HALF_SPACE else y.sum()) - piece.scalar

    return at(_multiplier(excess, 1.0 if piece.kind == BALL else 0.0, piece.kind == SIMPLEX))


class SimplePenalty:
    """A penalty with its proximal subproblem, on a product of boxes, balls, half-spaces and simplices."""

    exact = True

    def __init__(self, terms: Terms, geometry: Geometry, parts: list[tuple[Piece, slice]]) -> None:
        self.value = terms.value
        self.subgradient = terms.subgradient
        self._geometry = geometry
        self._parts = [
            (p, span, _lay_out(terms, span, geometry.lower[span], geometry.upper[span])) for p, span in parts
        ]
        self._unshifted_box = geometry.separable and not terms.norms.at.any()
        self._project = geometry.projector()

    def prox(self, v: Array, t: float) -> Array:
        """Return the argmin over y in C of t·g(y) + ½‖y − v‖²."""
        if self._unshifted_box:
            return _minimise(v, float(t), *self._parts[0][2])
        if not np.isfinite(v).all():
            return np.full(v.size, np.nan)
        y = np.empty(v.size)
        for piece, span, arrays in self._parts:
            y[span] = (
                _minimise(v[span], float(t), *arrays)
                if piece.kind == BOX
                else _on_active_set(piece, arrays, v[span], t)
            )
        inside = self._project(y)
        return self._geometry.clip(y) if norm(inside - y) <= _ON_THE_SET * norm(y) else inside


def simple_penalty(terms: Terms, geometry: Geometry) -> SimplePenalty | None:
    """Return the penalty on a set, or ``None`` if the two together need a conic solver."""
    pieces = [Piece(BOX, geometry.dim)] if geometry.separable else geometry.pieces()
    if pieces is None or any(piece.kind not in (BOX, BALL, HALF_SPACE, SIMPLEX) for piece in pieces):
        return None
    parts: list[tuple[Piece, slice]] = []
    stop = 0
    for piece in pieces:
        start, stop = stop, stop + piece.dim
        if piece.kind in (BALL, SIMPLEX) and piece.scalar == 0:  # a point, whose bounds say it all
            piece = Piece(BOX, piece.dim)
        if parts and piece.kind == parts[-1][0].kind == BOX:
            start = parts.pop()[1].start
        parts.append((piece, slice(start, stop)))
    homes = np.searchsorted([span.stop for _, span in parts], terms.norms.variable, side="right")
    if len(set(zip(terms.norms.group, homes))) > len(set(terms.norms.group)):  # a group spans two factors
        return None
    return SimplePenalty(terms, geometry, parts)
