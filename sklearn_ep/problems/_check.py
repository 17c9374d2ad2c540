"""A report on the assumptions that the methods rest on."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NonFiniteError
from .._inputs import Array, as_count, show_point
from .._linalg import norm
from . import _differences
from ._base import Problem
from ._bifunction import EquilibriumProblem
from ._cvxpy import CvxpyEP
from ._monotonicity import FAILED, PROVED, Finding, monotonicity, not_found, pseudomonotonicity
from ._nash import NashGame
from ._sampling import Sample
from ._variational import VariationalInequality

Test = Callable[[Sample, Array, Array], Finding | None]


class Report(Mapping[str, Finding]):
    """The findings of :func:`check_problem`, by assumption."""

    def __init__(self, findings: dict[str, Finding]) -> None:
        self._findings = findings

    def __getitem__(self, name: str) -> Finding:
        return self._findings[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._findings)

    def __len__(self) -> int:
        return len(self._findings)

    @property
    def ok(self) -> bool:
        """Whether no assumption failed."""
        return all(finding.status != FAILED for finding in self.values())

    def __repr__(self) -> str:
        lines = []
        for name, (status, detail, points) in self.items():
            lines.append(f"{name:<15} {status.upper() if status == FAILED else status}: {detail}")
            lines += [f"{'':<17} {key} = {show_point(point)}" for key, point in (points or {}).items()]
        return "\n".join(lines)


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
    f, z = sample.oracle().bifunction, sample.point()
    if abs(value := f(x, x)) > 1e-8 * max(abs(f(x, y)), abs(f(x, z)), abs(f(z, x))):
        return Finding(FAILED, f"f(x, x) = {value:.3g}", {"x": x})
    return None


def _bulge(sample: Sample, function: Callable[[Array], float], y: Array, z: Array) -> float:
    """Return how far a function lies above its chord at the midpoint, if that is more than rounding."""
    values = np.array([function(y), function(z), function(sample.between(y, z, 0.5))])
    bulge = values[2] - (values[0] + values[1]) / 2
    return bulge if bulge > 1e-8 * np.abs(values).max() else 0.0


def _convex(sample: Sample, y: Array, z: Array) -> Finding | None:
    x = sample.point()
    if bulge := _bulge(sample, partial(sample.oracle().bifunction, x), y, z):
        return Finding(FAILED, f"f(x, (y + z)/2) is {bulge:.3g} above the chord", {"x": x, "y": y, "z": z})
    return None


def _convex_costs(game: NashGame, sample: Sample, y: Array, other: Array) -> Finding | None:
    for cost, own in zip(game._costs, game._blocks):
        z = y.copy()
        z[own] = other[own]
        if game.feasible_set.contains(z) and (bulge := _bulge(sample, cost, y, z)):
            return Finding(FAILED, f"{cost.name} at (y + z)/2 is {bulge:.3g} above the chord", {"y": y, "z": z})
    return None


def _lipschitz(sample: Sample, x: Array, y: Array) -> Finding | None:
    oracle, (c1, c2) = sample.oracle(), sample.problem.lipschitz_constants or (0.0, 0.0)
    if sample.problem._has_operator:
        slope = oracle._slope(x, y, x) or 0.0
        if slope > (c1 + c2) * (1 + 1e-6):
            return Finding(FAILED, f"|F(x) - F(y)|/|x - y| = {slope:.6g} > L = {c1 + c2:.6g}", {"x": x, "y": y})
        return None
    f, lam = oracle.bifunction, 1 / (c1 + c2 or 1.0)
    # The worst z lies against the change in the gradient, which two programs reveal.
    against = sample.project(y + oracle.prox(y, y, lam) - oracle.prox(x, y, lam))
    for z in x, sample.point(), against:
        values = np.array([f(x, z), -f(x, y), -f(y, z), -c1 * norm(x - y) ** 2, -c2 * norm(y - z) ** 2])
        if values.sum() > 1e-6 * np.abs(values).max():
            detail = f"f(x, y) + f(y, z) is {values.sum():.3g} below f(x, z) - c1|x - y|^2 - c2|y - z|^2"
            return Finding(FAILED, detail, {"x": x, "y": y, "z": z})
    return None


def _mismatch(name: str, given: Array, measured: Array, slack: Any, points: dict[str, Array]) -> Finding | None:
    excess = np.abs(given - measured) - slack - 1e-5 * max(np.abs(given).max(), np.abs(measured).max())
    i = int(np.argmax(excess))
    detail = f"entry {i} of {name} is {given[i]:.6g}, but differences give {measured[i]:.6g}"
    return Finding(FAILED, detail, points) if excess[i] > 0 else None


def _jacobian(vi: VariationalInequality, sample: Sample, a: Array, b: Array) -> Finding | None:
    assert vi._derivative is not None
    x, d = sample.between(a, b, 0.5), b - a
    value = vi._evaluate(x)
    ahead, behind = ((vi._evaluate(sample.between(a, b, 0.5 + h)) - value) / h for h in (1e-4, -1e-4))
    slack = np.abs(ahead - behind) + 1e-9 * (np.abs(value) + abs(J := vi._derivative(x)) @ np.abs(x))
    return _mismatch("jacobian(x) @ d", J @ d, (ahead + behind) / 2, slack, {"x": x, "d": d})


def _gradient(problem: Any, sample: Sample, x: Array, other: Array) -> Finding | None:
    y, bounds = sample.between(x, other, 0.5), (problem.feasible_set._lower, problem.feasible_set._upper)
    cases: list[tuple[Any, ...]]
    if isinstance(problem, NashGame):
        cases = [
            (f"{given.name}(y)", given(y), cost, range(own.start, own.stop), {"y": y})
            for given, cost, own in zip(problem._gradients, problem._costs, problem._blocks)
        ]
    else:
        function = partial(problem._function, x)
        cases = [("gradient(x, y)", problem._own_gradient(x, y), function, range(x.size), {"x": x, "y": y})]
    for name, value, function, indices, points in cases:
        measured, chosen = value.copy(), sample.rng.permutation(len(indices))[:10]
        measured[chosen] = _differences.gradient(function, y, [indices[i] for i in chosen], *bounds)
        if finding := _mismatch(name, value, measured, 1e-8 * (abs(function(y)) + abs(function(x))), points):
            return finding
    return None


def _prox(sample: Sample, at: Array, center: Array) -> Finding | None:
    oracle, lam = sample.oracle(), sample.rng.choice([0.1, 1.0])
    y = oracle.prox(at, center, lam)
    for z in (sample.between(y, sample.point(), share) for share in (1, 0.1, 0.01)):
        ours, theirs = (lam * oracle.bifunction(at, w) + norm(w - center) ** 2 / 2 for w in (y, z))
        if ours - theirs > 1e-7 * (abs(ours) + norm(y) ** 2):
            detail = f"with lam = {lam:g}, z is better than y = prox(at, center, lam) by {ours - theirs:.3g}"
            return Finding(FAILED, detail, {"at": at, "center": center, "y": y, "z": z})
    return None


def check_problem(
    problem: Problem, *, x0: ArrayLike | None = None, n_samples: int = 200, random_state: Any = 0
) -> Report:
    """Test the assumptions that the methods rest on: exactly for arrays, and otherwise by sampling.

    They are that f is finite, f(x, x) = 0, f is convex in y, f(x, y) + f(y, x) ≤ 0 (monotone), and
    f(x, y) ≥ 0 ⇒ f(y, x) ≤ 0 (pseudomonotone); and that any Lipschitz constants, Jacobian, gradient or
    prox that you gave are right. A sample can refute an assumption, but never prove it.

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
        "convex", "monotone", "pseudomonotone", and where they apply "lipschitz", "jacobian", "gradient"
        and "prox", to findings with a ``status`` ("proved", "sampled" or "failed"), a ``detail``, and a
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
    center = np.zeros(problem.dim) if x0 is None else problem._point(x0, "x0")
    with np.errstate(all="ignore"):
        sample = Sample(problem, [center], as_count(n_samples, "n_samples"), random_state)
        return Report(dict(_findings(problem, sample)))


def _findings(problem: Problem, sample: Sample) -> Iterator[tuple[str, Finding]]:
    by_form, arrays = Finding(PROVED, "by the form of the problem"), problem._explicit
    yield "finite", by_form if arrays else _search(sample, _finite)
    free_form = isinstance(problem, EquilibriumProblem | CvxpyEP)
    yield "f(x, x) = 0", _search(sample, _diagonal) if free_form else by_form
    if isinstance(problem, NashGame) and problem._costs:
        yield "convex", _search(sample, partial(_convex_costs, problem))
    else:
        yield "convex", _search(sample, _convex) if free_form else by_form
    yield "monotone", monotonicity(sample)
    yield "pseudomonotone", pseudomonotonicity(sample)
    if (constants := problem.lipschitz_constants) is not None:
        computed = Finding(PROVED, f"c1 = c2 = {constants[0]:.6g}, computed from the matrix")
        yield "lipschitz", computed if arrays else _search(sample, _lipschitz)
    if isinstance(problem, VariationalInequality) and problem._derivative is not None:
        yield "jacobian", _search(sample, partial(_jacobian, problem))
    if getattr(problem, "_own_gradient", None) or (
        isinstance(problem, NashGame) and problem._costs and problem._gradients
    ):
        yield "gradient", _search(sample, partial(_gradient, problem))
    if getattr(problem, "_own_prox", None):
        yield "prox", _search(sample, _prox)
