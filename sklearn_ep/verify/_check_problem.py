"""A report on the assumptions that the methods rest on."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError
from .._inputs import Array, as_count
from ..linalg._basics import norm
from ..problems._base import Problem, data_of
from ..problems._bifunction import BifunctionData
from ..problems._cvxpy import CvxpyData
from ..problems._mixed import MixedData
from ..problems._nash import NashData
from ..problems.differences import _differences
from ..problems.interfaces._problem_data import ProblemData, VIData
from ..problems.penalties._penalties import GivenPenalty
from ._monotonicity import monotonicity, not_found, pseudomonotonicity
from ._report import FAILED, PROVED, SAMPLED, Finding, Report
from ._sampling import Sample

Test = Callable[[Sample, Array, Array], Finding | None]

_ROUNDING = 1e-8  # of a user's values, relatively: generous, since a false alarm misleads more than a near miss
_ROUNDED_CONSTANT = 1e-6  # a Lipschitz constant may have been typed to this many digits
_STEP = 1e-4  # of a difference quotient, as a share of the segment
_QUOTIENT_ROUNDING = 1e-9  # what that step leaves of the values' rounding, with a margin
_OPERATOR_ULPS = 10  # units in the last place of F, which count where it comes in single precision
_DIFFERENCES = 1e-5  # the relative error of differences, for a function with sharp bends
_PARTIALS = 10  # how many of a gradient's entries are tested at each point
_PROX_GAP = 1e-7  # an iterative prox may leave this share of its objective


def _search(sample: Sample, test: Test) -> Finding:
    for x, y in sample.pairs():
        with suppress(NonFiniteError):  # reported once, under "finite"
            if (finding := test(sample, x, y)) is not None:
                return finding
    return not_found(sample)


def _finite(sample: Sample, x: Array, y: Array) -> Finding | None:
    try:
        sample.oracle().bifunction(x, y)
        sample.oracle().bifunction(y, x)
    except NonFiniteError as error:
        return Finding(FAILED, str(error), {"x": x, "y": y})
    return None


def _diagonal(sample: Sample, x: Array, y: Array) -> Finding | None:
    f = sample.oracle().bifunction
    z = sample.point()
    if abs(value := f(x, x)) > _ROUNDING * max(abs(f(x, y)), abs(f(x, z)), abs(f(z, x))):
        return Finding(FAILED, f"f(x, x) = {value:.3g}", {"x": x})
    return None


def _bulge(sample: Sample, function: Callable[[Array], float], y: Array, z: Array) -> float:
    """Return how far a function lies above its chord at the midpoint, if that is more than rounding."""
    values = np.array([function(y), function(z), function(sample.between(y, z, 0.5))])
    bulge = values[2] - (values[0] + values[1]) / 2
    return bulge if bulge > _ROUNDING * np.abs(values).max() else 0.0


def _convex(sample: Sample, y: Array, z: Array) -> Finding | None:
    x = sample.point()
    if bulge := _bulge(sample, partial(sample.oracle().bifunction, x), y, z):
        return Finding(FAILED, f"f(x, (y + z)/2) is {bulge:.3g} above the chord", {"x": x, "y": y, "z": z})
    return None


def _convex_costs(game: NashData, sample: Sample, y: Array, other: Array) -> Finding | None:
    for cost, own in zip(game.costs, game.blocks):
        z = y.copy()
        z[own] = other[own]
        if game.geometry.contains(z) and (bulge := _bulge(sample, cost, y, z)):
            return Finding(FAILED, f"{cost.name} at (y + z)/2 is {bulge:.3g} above the chord", {"y": y, "z": z})
    return None


def _lipschitz(sample: Sample, x: Array, y: Array) -> Finding | None:
    oracle = sample.oracle()
    c1, c2 = sample.data.constants or (0.0, 0.0)
    if sample.data.has_operator:
        slope = oracle.slope(x, y, x) or 0.0
        terms = norm(oracle.forward(x)) + (c1 + c2) * max(norm(x), norm(y))
        if slope > (c1 + c2) * (1 + _ROUNDED_CONSTANT) + _OPERATOR_ULPS * sample.data.precision * terms / norm(x - y):
            return Finding(FAILED, f"|F(x) - F(y)|/|x - y| = {slope:.6g} > L = {c1 + c2:.6g}", {"x": x, "y": y})
        return None
    f = oracle.bifunction
    lam = 1 / (c1 + c2 or 1.0)
    # The worst z lies against the change in the gradient, which two subproblems reveal.
    against = sample.project(y + oracle.prox(y, y, lam) - oracle.prox(x, y, lam))
    for z in x, sample.point(), against:
        values = np.array([f(x, z), -f(x, y), -f(y, z), -c1 * norm(x - y) ** 2, -c2 * norm(y - z) ** 2])
        if values.sum() > _ROUNDED_CONSTANT * np.abs(values).max():
            detail = f"f(x, y) + f(y, z) is {values.sum():.3g} below f(x, z) - c1|x - y|^2 - c2|y - z|^2"
            return Finding(FAILED, detail, {"x": x, "y": y, "z": z})
    return None


def _mismatch(name: str, given: Array, measured: Array, slack: Any, points: dict[str, Array]) -> Finding | None:
    excess = np.abs(given - measured) - slack - _DIFFERENCES * max(np.abs(given).max(), np.abs(measured).max())
    i = int(np.argmax(excess))
    detail = f"entry {i} of {name} is {given[i]:.6g}, but differences give {measured[i]:.6g}"
    return Finding(FAILED, detail, points) if excess[i] > 0 else None


def _jacobian(vi: VIData, sample: Sample, a: Array, b: Array) -> Finding | None:
    assert vi.operator.derivative is not None
    x = sample.between(a, b, 0.5)
    d = b - a
    value = vi.operator.evaluate(x)
    step = max(_STEP, np.cbrt(vi.precision))
    ahead, behind = ((vi.operator.evaluate(sample.between(a, b, 0.5 + h)) - value) / h for h in (step, -step))
    J = vi.operator.derivative(x)
    rounding = max(_QUOTIENT_ROUNDING, _OPERATOR_ULPS * vi.precision / step)
    slack = np.abs(ahead - behind) + rounding * (np.abs(value) + abs(J) @ np.abs(x))
    return _mismatch("jacobian(x) @ d", J @ d, (ahead + behind) / 2, slack, {"x": x, "d": d})


def _gradient(data: Any, sample: Sample, x: Array, other: Array) -> Finding | None:
    y = sample.between(x, other, 0.5)
    bounds = (data.geometry.lower, data.geometry.upper)
    cases: list[tuple[Any, ...]]
    if isinstance(data, NashData):
        cases = [
            (f"{given.name}(y)", given(y), cost, range(own.start, own.stop), {"y": y})
            for given, cost, own in zip(data.gradients, data.costs, data.blocks)
        ]
    else:
        function = partial(data.function, x)
        cases = [("gradient(x, y)", data.own_gradient(x, y), function, range(x.size), {"x": x, "y": y})]
    for name, value, function, indices, points in cases:
        measured = value.copy()
        chosen = sample.rng.permutation(len(indices))[:_PARTIALS]
        measured[chosen] = _differences.gradient(function, y, [indices[i] for i in chosen], *bounds)
        if finding := _mismatch(name, value, measured, _ROUNDING * (abs(function(y)) + abs(function(x))), points):
            return finding
    return None


def _prox(sample: Sample, at: Array, center: Array) -> Finding | None:
    oracle = sample.oracle()
    lam = sample.rng.choice([0.1, 1.0])
    y = oracle.prox(at, center, lam)
    for z in (sample.between(y, sample.point(), share) for share in (1, 0.1, 0.01)):
        ours, theirs = (lam * oracle.bifunction(at, w) + norm(w - center) ** 2 / 2 for w in (y, z))
        if ours - theirs > _PROX_GAP * (abs(ours) + norm(y) ** 2):
            detail = f"with lam = {lam:g}, z is better than y = prox(at, center, lam) by {ours - theirs:.3g}"
            return Finding(FAILED, detail, {"at": at, "center": center, "y": y, "z": z})
    return None


def check_problem(
    problem: Problem, *, x0: ArrayLike | None = None, n_samples: int = 200, random_state: Any = 0
) -> Report:
    """Test the assumptions that the methods rest on: exactly for arrays, and otherwise by sampling.

    They are that f is finite, f(x, x) = 0, f is convex in y, f(x, y) + f(y, x) ≤ 0 (monotone), and
    f(x, y) ≥ 0 ⇒ f(y, x) ≤ 0 (pseudomonotone); and that any Lipschitz constants, Jacobian, gradient or
    prox that you gave are right. Of a model's conditions it names any whose sign seems reversed. A sample can refute
    an assumption, but never prove it.

    Parameters
    ----------
    problem : Problem
    x0 : array-like of shape (dim,), optional
        A typical point, around which samples are drawn; by default the origin.
    n_samples : int, default=200
    random_state : int, Generator or None, default=0

    Returns
    -------
    report : mapping
        Print it to read it. ``report.ok`` tells whether nothing failed. It maps "finite", "f(x, x) = 0",
        "convex", "monotone", "pseudomonotone", and where they apply "lipschitz", "jacobian", "gradient",
        "prox" and "signs", to findings with a ``status`` ("proved", "sampled" or "failed"), a ``detail``, and a
        ``counterexample`` that maps names to points.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> report = ep.check_problem(ep.VariationalInequality(lambda x: -x, ep.sets.Box(-1, 1, dim=2)))
    >>> report.ok, report["monotone"].status, sorted(report["monotone"].counterexample)
    (False, 'failed', ['x', 'y'])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"check_problem takes a problem, such as an AffineVI, not {type(problem).__name__}.")
    data = data_of(problem)
    center = data.default_start() if x0 is None else data.point(x0, "x0")
    with np.errstate(all="ignore"):
        sample = Sample(data, [center], as_count(n_samples, "n_samples"), random_state)
        findings = dict(_findings(data, sample))
        if (words := data.reversed_conditions(center)) is not None:
            findings["signs"] = Finding(FAILED, words) if words else Finding(SAMPLED, "no condition seems reversed")
        return Report(findings)


def _findings(data: ProblemData, sample: Sample) -> Iterator[tuple[str, Finding]]:
    by_structure = Finding(PROVED, "by the form of the problem")
    arrays = data.explicit
    yield "finite", by_structure if arrays else _search(sample, _finite)
    free_form = isinstance(data, BifunctionData | CvxpyData)
    yield "f(x, x) = 0", _search(sample, _diagonal) if free_form else by_structure
    if isinstance(data, NashData) and data.costs:
        yield "convex", _search(sample, partial(_convex_costs, data))
    else:
        yield "convex", _search(sample, _convex) if free_form else by_structure
    yield "monotone", monotonicity(sample)
    yield "pseudomonotone", pseudomonotonicity(sample)
    if (constants := data.constants) is not None:
        computed = Finding(PROVED, f"c1 = c2 = {constants[0]:.6g}, computed from the matrix")
        yield "lipschitz", computed if arrays else _search(sample, _lipschitz)
    if isinstance(data, VIData) and data.operator.derivative is not None:
        yield "jacobian", _search(sample, partial(_jacobian, data))
    if getattr(data, "own_gradient", None) or (isinstance(data, NashData) and data.costs and data.gradients):
        yield "gradient", _search(sample, partial(_gradient, data))
    if getattr(data, "own_prox", None) or (isinstance(data, MixedData) and isinstance(data.penalty, GivenPenalty)):
        yield "prox", _search(sample, _prox)
