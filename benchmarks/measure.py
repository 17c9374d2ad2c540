"""Timing and tables for the benchmarks."""

import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from sklearn.exceptions import ConvergenceWarning


def best_time(run, budget=2.0):
    """Return the least time of a few calls, and a result. A call that outlasts the budget is made only once."""
    times = []
    while not times or (sum(times) < budget and len(times) < 200):
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return min(times), result


def fixed_run(method, problem, iterations, **params):
    """Fit for a set number of iterations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return method(tol=0, max_iter=iterations, **params).fit(problem)


def _with_peak(function, *arguments):
    result = function(*arguments)
    return result, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def in_new_process(function, *arguments):
    """Return a function's result, and the peak megabytes of a process that runs only that. It needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def duration(seconds):
    unit, name = next((pair for pair in ((1, "s"), (1e-3, "ms")) if seconds >= pair[0]), (1e-6, "µs"))
    return f"{float(f'{seconds / unit:.2g}'):g} {name}"


def table(header, rows):
    """Print Markdown, a row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
