"""Calls of Clarabel and HiGHS on arrays, within the time limit and open to Ctrl-C."""

import threading
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .._inputs import Array, Matrix
from ._budget import Computed, check_time, time_left

HIGHS_TOLERANCE = 1e-10  # the tightest that it accepts
_SECONDS_PER_ENTRY = 2e-5  # roughly what either takes, which only decides whether it needs a thread


class Program(NamedTuple):
    """Minimise ½vᵀPv + qᵀv under Av ≤ b, with = on the rows marked ``equal``, and lower ≤ v ≤ upper."""

    P: Matrix
    q: Array
    A: Matrix
    b: Array
    equal: Array
    lower: Array
    upper: Array


class Answer(NamedTuple):
    """A status of "solved", "infeasible", "unbounded" or "failed", the last point, and the multipliers of its rows."""

    status: str
    v: Array
    multipliers: Array


def by_clarabel(program: Program, tol: float, **options: float) -> Answer:
    """Solve by Clarabel's interior-point method. An answer that rounding ends at tol^(2/3) counts as solved."""
    import clarabel

    P, q, A, b, equal, lower, upper = program
    is_fixed = lower == upper
    low = np.flatnonzero(np.isfinite(lower) & ~is_fixed)
    high = np.flatnonzero(np.isfinite(upper))
    signs = np.repeat([-1.0, 1.0], [low.size, high.size])
    bounds = sp.csr_array((signs, np.append(low, high), np.arange(signs.size + 1)), (signs.size, q.size))
    is_equal = np.concatenate([equal, np.zeros(low.size, bool), is_fixed[high]])
    sides = np.concatenate([b, -lower[low], upper[high]])
    order = np.argsort(~is_equal, kind="stable")
    order = order[sides[order] < np.inf]
    rows = sp.vstack([sp.csr_array(A), bounds], format="csr")[order].tocsc()
    n_equal = int(is_equal.sum())
    triangle = sp.triu(P, format="csc")
    seconds = max(time_left(), 0.0)
    abandoned = threading.Event()

    def solve() -> tuple[str, Array, Array]:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.time_limit = seconds
        settings.max_threads = 1  # so that a fit repeats to the last bit
        for name in "tol_gap_abs", "tol_gap_rel", "tol_feas":
            setattr(settings, name, tol)
            setattr(settings, f"reduced_{name}", tol ** (2 / 3))
        for name, value in options.items():
            setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(n_equal), clarabel.NonnegativeConeT(order.size - n_equal)]
        solver = clarabel.DefaultSolver(triangle, q, rows, sides[order], cones, settings)
        if threading.current_thread() is not caller:
            solver.set_termination_callback(lambda _: abandoned.is_set())
        result = solver.solve()
        return str(result.status), np.array(result.x), np.array(result.z)

    caller = threading.current_thread()
    try:
        status, v, found = Computed(solve, _SECONDS_PER_ENTRY * (rows.nnz + triangle.nnz)).result
    finally:
        abandoned.set()
    check_time()
    multipliers = np.zeros(sides.size)
    multipliers[order] = found
    names = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    return Answer(names.get(status.removeprefix("Almost"), "failed"), v, multipliers[: b.size])


def by_highs(program: Program, method: str = "highs") -> Answer:
    """Solve by HiGHS, which ends on a vertex. P is taken to be zero."""
    _, q, A, b, equal, lower, upper = program
    unequal = ~equal & (b < np.inf)
    options = {"primal_feasibility_tolerance": HIGHS_TOLERANCE, "dual_feasibility_tolerance": HIGHS_TOLERANCE}
    options["time_limit"] = max(time_left(), 0.0)
    problem = q, A[unequal], b[unequal], A[equal], b[equal], np.column_stack([lower, upper])
    found = Computed(lambda: linprog(*problem, method=method, options=options), _SECONDS_PER_ENTRY * A.nnz).result
    check_time()
    multipliers = np.zeros(b.size)
    if found.status != 0:
        return Answer(
            {2: "infeasible", 3: "unbounded"}.get(found.status, "failed"), np.full(q.size, np.nan), multipliers
        )
    multipliers[unequal] = -found.ineqlin.marginals
    multipliers[equal] = -found.eqlin.marginals
    return Answer("solved", found.x, multipliers)
