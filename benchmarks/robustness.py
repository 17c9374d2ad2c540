"""Run many awkward problems and textbook models, and count false statuses: python benchmarks/robustness.py --help

Each problem goes to EquilibriumSolver with its defaults, and to one other estimator in turn. A problem depends only
on its family and seed, so `--families logit --first 17 --count 1` repeats one that was printed.
"""

import argparse
import re
import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

from applied_models import APPLIED, applied_model
from games import GAMES, random_game
from joblib import Parallel, delayed
from random_models import FAMILIES, random_model
from random_problems import KINDS, random_case
from sklearn.exceptions import ConvergenceWarning
from spoilt_data import SPOILT, spoilt_model

import sklearn_ep as ep

OTHERS = [
    cls
    for cls in map(vars(ep).get, ep.__all__)
    if isinstance(cls, type) and issubclass(cls, ep.BaseSolver) and cls not in (ep.BaseSolver, ep.EquilibriumSolver)
]
GROUPS = {"problems": KINDS, "models": [*FAMILIES], "applied": [*APPLIED], "spoilt": SPOILT, "games": [*GAMES]}
GROUPS["all"] = sum(GROUPS.values(), [])


class Trial(NamedTuple):
    label: str
    family: str
    solvable: bool
    result: str
    seconds: float
    other: str
    other_result: str


def make(family, seed):
    if family in SPOILT:
        return spoilt_model(family, seed)
    if family in GAMES:
        return random_game(family, seed)
    if family in APPLIED:
        return applied_model(family, seed)
    return random_model(family, seed) if family in FAMILIES else random_case(seed, [family])


def attempt(estimator, case):
    """Return "solved", "refused", "advised", a status, or in capitals something that must never happen."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = estimator.set_params(x0=case.x0).fit(case.problem)
        except Exception as error:
            return "refused" if " Use " in str(error) else f"ERROR {error!r}"
    if [w.category for w in caught] != [ConvergenceWarning] * (not fit.converged_):
        return f"WRONG WARNINGS {[str(w.message) for w in caught]}"
    admits = caught and re.search("could not be projected|only within the bounds", str(caught[0].message))
    if not admits and not case.problem.feasible_set.contains(fit.solution_):
        return "OUTSIDE THE SET"
    if fit.converged_:
        return "solved" if case.solvable and case.accepts(fit.solution_, fit.tol) else "FALSE SUCCESS"
    if fit.status_ == "infeasible" and case.solvable:
        return "FALSE INFEASIBLE"
    return "advised" if case.advice and re.search(case.advice, str(caught[0].message)) else fit.status_


def trial(family, seed, options):
    try:
        case = make(family, seed)
    except ValueError:  # its set was taken for empty
        return Trial(f"{family}, seed {seed}", family, True, "refused", 0.0, "", "skipped")
    began = time.perf_counter()
    result = attempt(ep.EquilibriumSolver(max_time=options.max_time if case.solvable else options.futile_time), case)
    seconds = time.perf_counter() - began
    # The families come in turn too, and a plain remainder could give each of them the same few estimators.
    other, other_result = OTHERS[hash((seed, 0)) % len(OTHERS)], "skipped"
    if options.other_time > 0:
        limit = 100 if other is ep.ProximalPoint else 2000
        other_result = attempt(other(max_iter=limit, max_time=options.other_time), case)
    return Trial(case.label, family, case.solvable, result, seconds, other.__name__, other_result)


def summarise(trials, families):
    print("\n| Family | Problems | EquilibriumSolver | Mean | Slowest |\n| --- | --- | --- | --- | --- |")
    for family in families:
        if mine := [row for row in trials if row.family == family]:
            counts = Counter("ERROR" if row.result.startswith("ERROR") else row.result[:16] for row in mine)
            results = ", ".join(f"{n} {name}" for name, n in counts.most_common())
            times = [row.seconds for row in mine]
            print(
                f"| {family} | {len(mine)} | {results} | {1e3 * sum(times) / len(times):.0f} ms | {max(times):.1f} s |"
            )
    solvable = Counter(row.result for row in trials if row.solvable)
    print(f"\nOf {solvable.total()} with a solution, {solvable['solved']} were solved, and {solvable['advised']} got")
    print("a warning that says how to restate the model.")
    print(f"The other estimators: {dict(Counter(row.other_result[:16] for row in trials).most_common())}")


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    names = [*GROUPS, *GROUPS["all"]]
    parser.add_argument("--families", nargs="+", default=["all"], choices=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--count", type=int, default=10_000, help="problems in all, shared equally by the families")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2, help="processes")
    parser.add_argument("--max-time", type=float, default=10, help="seconds for each fit of EquilibriumSolver")
    parser.add_argument("--futile-time", type=float, default=0.5, help="the same, where there is no solution")
    parser.add_argument("--other-time", type=float, default=0.05, help="seconds for the other estimator; 0 skips it")
    return parser.parse_args()


def main():
    options = parse()
    families = list(dict.fromkeys(family for name in options.families for family in GROUPS.get(name, [name])))
    seeds = range(options.first, options.first + options.count)
    run = Parallel(n_jobs=options.workers, batch_size=10, return_as="generator")
    trials, faults = [], Counter()
    for row in run(delayed(trial)(families[seed % len(families)], seed, options) for seed in seeds):
        trials.append(row)
        for name, outcome in ("EquilibriumSolver", row.result), (row.other, row.other_result):
            if outcome[0].isupper():
                faults[outcome.startswith("FALSE")] += 1
                print(f"{row.label}, {name}: {outcome}", flush=True)
        if row.solvable and row.result[0].islower() and row.result not in ("solved", "advised"):
            print(f"{row.label}: unsolved, {row.result}", flush=True)
    summarise(trials, families)
    print(f"False statuses: {faults[True]}. Other faults: {faults[False]}.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
