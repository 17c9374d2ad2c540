"""Solve a folder of Maros and Mészáros's QPs beside Clarabel: python benchmarks/maros_meszaros.py FOLDER

Each .mat file has P, q, A, l and u, for min ½xᵀPx + qᵀx under l ≤ Ax ≤ u, where the last rows of A are the bounds.
That is the form of github.com/qpsolvers/maros_meszaros_qpbenchmark. --linear leaves out P, with HiGHS as the peer.
"""

import argparse
import warnings
from pathlib import Path

import clarabel
import numpy as np
import scipy.io
import scipy.sparse as sp
from measure import best_time, duration, table
from scipy.optimize import Bounds, LinearConstraint, milp
from threadpoolctl import threadpool_limits

import sklearn_ep as ep

LONG = 0.01  # seconds; in a shorter solve, fixed costs decide the ratio


def read(path):
    data = scipy.io.loadmat(path)
    q, low, high = (np.ravel(data[name]).astype(float) for name in ("q", "l", "u"))
    low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
    return sp.csr_array(data["P"], dtype=float), q, sp.csr_array(data["A"], dtype=float), low, high


def one_sided(A, low, high):
    """Return A_ub, b_ub, A_eq and b_eq."""
    equal = low == high
    capped, floored = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    return sp.vstack([A[capped], -A[floored]], format="csr"), np.r_[high[capped], -low[floored]], A[equal], low[equal]


def ours(P, q, A, low, high, max_time):
    n = q.size
    region = ep.sets.Polyhedron(*one_sided(A[:-n], low[:-n], high[:-n]), low[-n:], high[-n:])
    with warnings.catch_warnings(action="ignore"):
        return ep.EquilibriumSolver(max_time=max_time).fit(ep.AffineVI(P, q, region))


def peer(P, q, A, low, high):
    """Return a function that solves with the peer's defaults and gives x, or None."""
    if not P.nnz:
        rows, box = (
            LinearConstraint(A[: -q.size], low[: -q.size], high[: -q.size]),
            Bounds(low[-q.size :], high[-q.size :]),
        )
        return lambda: milp(q, constraints=rows, bounds=box).x
    A_ub, b_ub, A_eq, b_eq = one_sided(A, low, high)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.ZeroConeT(b_eq.size), clarabel.NonnegativeConeT(b_ub.size)]
    data = sp.triu(P, format="csc"), q, sp.vstack([A_eq, A_ub], format="csc"), np.r_[b_eq, b_ub], cones, settings

    def solve():
        found = clarabel.DefaultSolver(*data).solve()
        return np.array(found.x) if str(found.status) == "Solved" else None

    return solve


def rows(options, results):
    for path in sorted(options.folder.glob("*.mat")):
        P, q, A, low, high = read(path)
        P = sp.csr_array(P.shape) if options.linear else P
        theirs, reference = best_time(peer(P, q, A, low, high), 0.5)
        if options.linear and reference is None:  # without P it has no minimum
            continue
        ours(P, q, A, low, high, 1)  # loads the compiled code
        seconds, fit = best_time(lambda data=(P, q, A, low, high): ours(*data, options.max_time), 0.5)
        x = fit.solution_
        violation = (np.maximum(low - A @ x, A @ x - high) / (1 + abs(A) @ np.abs(x))).max(initial=0.0)
        excess = np.nan
        if reference is not None:
            found, best = (z @ (P @ z) / 2 + q @ z for z in (x, reference))
            excess = (found - best) / max(1.0, abs(best))
        results.append((fit.converged_, theirs / seconds if fit.converged_ and theirs > LONG else np.nan))
        times = duration(seconds), duration(theirs)
        yield path.stem, q.size, fit.status_, fit.method_, *times, f"{violation:.0e}", f"{excess:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--linear", action="store_true")
    parser.add_argument("--max-time", type=float, default=20)
    options, results = parser.parse_args(), []
    if not any(options.folder.glob("*.mat")):
        parser.error(f"{options.folder} has no .mat files")
    header = ["Problem", "Variables", "Status", "Method", "Time", "Peer", "Violation", "Objective over the peer's"]
    with threadpool_limits(1):
        table(header, rows(options, results))
    solved, ratios = np.array(results).T
    ratios = ratios[~np.isnan(ratios)]
    print(f"\n{solved.sum():.0f} of {solved.size} converged.")
    if ratios.size:
        mean = np.exp(np.log(ratios).mean())
        print(f"Where the peer takes over {duration(LONG)} ({ratios.size}), {mean:.2f} times as fast (geometric mean).")


if __name__ == "__main__":
    main()
