"""How often the default search finds the optimum that SCIP proves, and its time on large games. It needs pyscipopt."""

import time
import warnings

import numpy as np
from leader_games import FAMILIES, bidder, taxes, tolls
from measure import duration, table
from threadpoolctl import threadpool_limits

import sklearn_ep as ep

SEEDS = range(30)


def timed(game, **parameters):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = ep.StackelbergSolver(**parameters).fit(game)
    return fit, time.perf_counter() - began


def beside_scip(family):
    """SCIP gets one local search for its first point, and a minute."""
    games = [ep.Stackelberg(*family(seed)) for seed in SEEDS]
    runs = [(timed(game), timed(game, exact=True, n_starts=1, max_time=60)) for game in games]
    proved = [(fit, proof) for (fit, _), (proof, _) in runs if proof.converged_]
    found = sum(fit.converged_ and np.isclose(fit.objective_, proof.objective_, 1e-5, 1e-6) for fit, proof in proved)
    ours, theirs = np.median([[run[0][1], run[1][1]] for run in runs], axis=0)
    name = family.__name__.replace("_", " ")
    return name, f"{found} of {len(proved)}", duration(ours), duration(theirs), f"{theirs / ours:.1f}"


def large():
    *statement, least = tolls(0)
    hourly = [
        sum(timed(ep.Stackelberg(*bidder(seed, 30, 24, slice(h, h + 1))))[0].objective_ for h in range(24))
        for seed in (2, 3)
    ]
    for name, game, reference in (
        ("A toll on each of 76 roads, 24 origins", statement, least),
        ("A bidder over 24 hours on 30 buses", bidder(2, 30, 24), hourly[0]),
        ("The same on another grid", bidder(3, 30, 24), hourly[1]),
        *((f"Two taxes on {count} firms", taxes(0, count), None) for count in (10, 100)),
        *((f"A bidder on {count} buses", bidder(0, count), None) for count in (30, 300)),
    ):
        fit, seconds = timed(game := ep.Stackelberg(*game))
        gap = "" if reference is None else f"{abs(fit.objective_ / reference - 1):.1e}"
        yield name, f"{game.dim:,}", str(len(fit.history_["objective"])), duration(seconds), fit.status_, gap


if __name__ == "__main__":
    with threadpool_limits(1):
        timed(ep.Stackelberg(*taxes(0)))  # compiles
        table(["Family", "Optimum found", "Time", "SCIP", "Times as fast"], map(beside_scip, FAMILIES))
        table(["Game", "Unknowns", "Searches", "Time", "Status", "From the reference"], large())
