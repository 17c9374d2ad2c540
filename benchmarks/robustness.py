"""Run many awkward problems, and count false successes: python benchmarks/robustness.py [count] [first seed]

Each problem goes to EquilibriumSolver with its defaults, and to one other estimator in turn.
"""

import sys
import time
import warnings
from collections import Counter

from joblib import Parallel, delayed
from random_problems import KINDS, random_case
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

import sklearn_ep as ep

OTHERS = [
    cls
    for cls in map(vars(ep).get, ep.__all__)
    if isinstance(cls, type) and issubclass(cls, ep.BaseSolver) and cls not in (ep.BaseSolver, ep.EquilibriumSolver)
]


def attempt(estimator, case):
    """Return "solved", "refused", a status, or in capitals something that must never happen."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = estimator.set_params(x0=case.x0).fit(case.problem)
        except Exception as error:
            return "refused" if " Use " in str(error) else f"ERROR {error!r}"
    if [w.category for w in caught] != [ConvergenceWarning] * (not fit.converged_):
        return f"WRONG WARNINGS {[str(w.message) for w in caught]}"
    if not case.problem.feasible_set.contains(fit.solution_):
        return "OUTSIDE THE SET"
    if fit.converged_:
        return "solved" if case.kind != "unsolvable" and case.accepts(fit.solution_, fit.tol) else "FALSE SUCCESS"
    return "FALSE INFEASIBLE" if fit.status_ == "infeasible" and case.kind != "unsolvable" else fit.status_


def trial(seed):
    case, other = random_case(seed), OTHERS[seed % len(OTHERS)]
    began = time.perf_counter()
    main = attempt(ep.EquilibriumSolver(), case)
    seconds = time.perf_counter() - began
    limit = 100 if other is ep.ProximalPoint else 2000
    return case.label, case.kind, main, seconds, other.__name__, attempt(other(max_iter=limit), case)


def main(count=10_000, first=0):
    run = Parallel(n_jobs=2, batch_size=20, return_as="generator")
    rows, faults = [], Counter()
    for row in tqdm(run(delayed(trial)(seed) for seed in range(first, first + count)), total=count, mininterval=30):
        rows.append(row)
        label, kind, result, _, other, other_result = row
        for name, outcome in ("EquilibriumSolver", result), (other, other_result):
            if outcome[0].isupper():
                faults[outcome.split()[-1] == "SUCCESS"] += 1
                print(f"{label}, {name}: {outcome}", flush=True)
        if result != "solved" and kind != "unsolvable":
            print(f"{label}: {result}", file=sys.stderr)
    print("\n| Kind | Problems | EquilibriumSolver | Slowest |\n| --- | --- | --- | --- |")
    for kind in KINDS:
        mine = [row for row in rows if row[1] == kind]
        results = ", ".join(f"{n} {name}" for name, n in Counter(row[2] for row in mine).most_common())
        print(f"| {kind} | {len(mine)} | {results} | {max((row[3] for row in mine), default=0):.1f} s |")
    print(f"\nThe other estimators: {dict(Counter(row[5] for row in rows).most_common())}")
    print(f"False successes: {faults[True]}. Other faults: {faults[False]}.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
