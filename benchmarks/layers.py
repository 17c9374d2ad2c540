"""A forward and a backward pass through the layers, on one thread. It needs torch and moreau."""

import tracemalloc
import warnings

import cvxpy as cp
import moreau
import moreau.torch
import numpy as np
import torch
from batch_markets import MARKETS
from measure import best_time, duration, table
from threadpoolctl import threadpool_limits

import sklearn_ep as ep
from sklearn_ep.torch import EquilibriumLayer, solve_affine, solve_vi


def programs(count, n, m):
    """Return the M, A and b that a batch of QPs shares, their linear terms, and the weights of a loss."""
    rng = np.random.default_rng(count)
    root = rng.normal(size=(n, n)) / np.sqrt(n)
    shared = root @ root.T + 0.1 * np.eye(n), rng.normal(size=(m, n)), rng.uniform(0.1, 1, m)
    return [torch.tensor(each) for each in (*shared, *rng.normal(size=(2, count, n)))]


def gradient(solve, inputs, weights):
    inputs = inputs.clone().requires_grad_()
    (weights * solve(inputs)).sum().backward()
    return inputs.grad


def peak(*arguments):
    tracemalloc.start()
    gradient(*arguments)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{most / 1e6:.1f} MB"


def exact_gradient(M, A, b, x, weights):
    """Return it from the KKT system of each row's active constraints."""
    rows = []
    for point, weight in zip(x.numpy(), weights.numpy()):
        active = A.numpy()[np.abs(A.numpy() @ point - b.numpy()) < 1e-9]
        K = np.block([[M.numpy(), active.T], [active, np.zeros((len(active),) * 2)]])
        rows.append(-np.linalg.solve(K, np.r_[weight, np.zeros(len(active))])[: point.size])
    return np.array(rows)


def beside_moreau(count, n, m):
    M, A, b, q, weights = programs(count, n, m)
    patterns = [part for rows in (n, m) for part in (n * torch.arange(rows + 1), torch.arange(n).repeat(rows))]
    with warnings.catch_warnings(action="ignore"):
        settings = moreau.Settings(device="cpu", batch_size=count)
        peer = moreau.torch.Solver(n, m, *patterns, moreau.Cones(num_nonneg_cones=m), settings)
        limits = b.expand(count, -1)
        theirs, _ = best_time(lambda: gradient(lambda c: peer.solve(M.ravel(), A.ravel(), c, limits).x, q, weights))
    x, cost = cp.Variable(n), cp.Parameter(n, value=np.zeros(n))
    agent = ep.Agent([x], cp.Minimize(cp.quad_form(x, M.numpy()) / 2 + cost @ x), [A.numpy() @ x <= b.numpy()])
    layer = EquilibriumLayer(ep.Model([agent]), [cost], [x])
    for name, solve in ("arrays", lambda c: solve_affine(M, c, A_ub=A, b_ub=b)), ("a `Model`", lambda c: layer(c)[0]):
        gradient(solve, q, weights)  # compiles
        ours, found = best_time(lambda: gradient(solve, q, weights))  # noqa: B023
        error = np.abs(found.numpy() - exact_gradient(M, A, b, solve(q), weights)).max()
        label = f"{count:,} QPs of {n} variables, as {name}"
        yield label, duration(ours), peak(solve, q, weights), f"{error:.0e}", duration(theirs), f"{theirs / ours:.1f}"


def beside_a_loop(name, count):
    model, parameter, output, values, unrolled = MARKETS[name](count)
    layer = EquilibriumLayer(model, [parameter], [output])
    case = torch.tensor(values), torch.tensor(np.random.default_rng(0).normal(size=(count, output.size)))
    gradient(solve := lambda given: layer(given)[0], *case)
    (ours, found), (theirs, wanted) = (best_time(lambda: gradient(each, *case)) for each in (solve, unrolled))  # noqa: B023
    differences = (found - wanted).abs().flatten(1).max(1).values / found.abs().max()
    times = duration(ours), peak(solve, *case), duration(theirs), f"{theirs / ours:.2f}"
    return f"{count:,} × {name}", *times, f"{differences.median():.0e}"


def monotone_network(count=128, n=200):
    """z = relu(Wz + u), where I − W is strongly monotone, beside forward-backward splitting unrolled by autograd."""
    torch.manual_seed(0)
    root, skew = torch.randn(2, n, n, dtype=torch.float64) / n**0.5
    K = root.T @ root + skew - skew.T + 0.5 * torch.eye(n)
    u, weights = torch.randn(2, count, n, dtype=torch.float64)
    step = 0.5 / torch.linalg.matrix_norm(K, 2) ** 2

    def by_splitting(inputs):
        z = torch.zeros_like(inputs)
        while True:
            before, z = z, torch.relu(z - step * (z @ K.T - inputs))
            if (z - before).abs().max() <= 1e-8 * step:
                return z

    theirs, wanted = best_time(lambda: gradient(by_splitting, u, weights))
    for name, solve in (
        ("`solve_vi`", lambda v: solve_vi(lambda z: z @ K.T - v, torch.zeros_like(v), ep.sets.NonNegative(n))),
        ("`solve_affine`", lambda v: solve_affine(K, -v, lower=0)),
    ):
        gradient(solve, u, weights)
        ours, found = best_time(lambda: gradient(solve, u, weights))  # noqa: B023
        yield name, duration(ours), duration(theirs), f"{theirs / ours:.2f}", f"{(found - wanted).abs().max():.0e}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        sizes = (256, 20, 20), (2560, 20, 20), (64, 100, 50), (640, 100, 50)
        header = ["Batch", "Time", "Peak of arrays", "Error of the gradient", "Moreau", "Times as fast"]
        table(header, (row for size in sizes for row in beside_moreau(*size)))
        header = ["Batch", "Time", "Peak of arrays", "Unrolled loop", "Times as fast", "Gradients differ by"]
        table(header, (beside_a_loop(name, count) for name in MARKETS for count in (128, 1280)))
        table(
            ["200 units, 128 rows", "Time", "Splitting loop", "Times as fast", "Gradients differ by"],
            monotone_network(),
        )
