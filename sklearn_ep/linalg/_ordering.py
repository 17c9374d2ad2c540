"""An order of elimination for a sparse matrix, and what a factorisation in that order would cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._inputs import Array, Matrix
from .._jit import kernel, plain
from ._budget import check_time

# A row with more than this many times √n entries goes last, since each step would scan it again.
_DENSE_ROW = 10
# List entries that one call of the kernel may visit before Python looks at the clock.
_VISITS = 3_000_000


class Elimination(NamedTuple):
    """The operations and entries of L and U. Without an ``order`` the count was cut short, and is a lower bound."""

    flops: float
    entries: float
    order: Array | None = None


@kernel
def _unlink(i: int, degree: Array, head: Array, after: Array, before: Array) -> None:
    if before[i] < 0:
        head[degree[i]] = after[i]
    else:
        after[before[i]] = after[i]
    if after[i] >= 0:
        before[after[i]] = before[i]


@kernel
def _link(i: int, degree: Array, head: Array, after: Array, before: Array) -> None:
    before[i] = -1
    after[i] = head[degree[i]]
    if after[i] >= 0:
        before[after[i]] = i
    head[degree[i]] = i


@kernel
def _update(pool: Array, table: Array, pivot: int, tag: int) -> int:
    """Prune the lists of the new clique's members, bound their degrees, and merge those that are alike."""
    start = table[0]
    length = table[1]
    cliques = table[2]
    weight = table[3]
    degree = table[4]
    mark = table[5]
    merged = table[6]
    bucket = table[7]
    chain = table[8]
    key = table[9]
    first = start[pivot]
    last = start[pivot] + length[pivot]
    visits = 0
    for i in pool[first:last]:  # mark − tag becomes the size of each older clique outside the new one
        for clique in pool[start[i] : start[i] + cliques[i]]:
            if mark[clique]:
                mark[clique] = (mark[clique] if mark[clique] >= tag else degree[clique] + tag) + weight[i]
    for i in pool[first:last]:
        end = start[i]
        outside = 0
        total = 0
        kept = 0
        for place in range(start[i], start[i] + length[i]):
            j = pool[place]
            is_clique = place < start[i] + cliques[i]
            size = mark[j] - tag if is_clique else weight[j]
            if size > 0:
                pool[end] = j
                end = end + 1
                outside = outside + size
                total = total + j
                kept = kept + is_clique
            elif is_clique:
                mark[j] = 0
        visits += length[i]
        if not outside:  # it has no neighbour outside the clique, so it goes with the pivot
            degree[pivot] = degree[pivot] + weight[i]
            weight[pivot] = weight[pivot] + weight[i]
            weight[i] = 0
            merged[i] = pivot
            continue
        pool[end] = pool[start[i] + kept]
        pool[start[i] + kept] = pivot
        length[i] = end + 1 - start[i]
        cliques[i] = kept + 1
        degree[i] = min(degree[i], outside)
        key[i] = total % key.size
        chain[i] = bucket[key[i]]
        bucket[key[i]] = i
    seen = table[10]
    for member in pool[first:last]:
        if weight[member] < 0:
            i = bucket[key[member]]
            bucket[key[member]] = -1
            while i >= 0 and chain[i] >= 0:
                j = chain[i] if weight[i] else -1
                for k in pool[start[i] : start[i] + length[i]]:
                    seen[k] = tag + i
                while j >= 0:
                    alike = weight[j] != 0 and length[j] == length[i] and cliques[j] == cliques[i]
                    for k in pool[start[j] : start[j] + length[j] * alike]:
                        alike &= seen[k] == tag + i
                    if alike:
                        weight[i] = weight[i] + weight[j]
                        weight[j] = 0
                        merged[j] = i
                    j = chain[j]
                i = chain[i]
    return visits


@kernel
def _eliminate(pool: Array, table: Array, state: Array, cost: Array, n_dense: int, most_flops: float) -> None:
    """Eliminate variables of least approximate degree, until the pool, the visits or the flops run out.

    An eliminated variable stands for the clique of its neighbours. A live one lists its cliques and then its other
    neighbours in ``pool``, and stands for ``weight`` variables that are alike; that is negated inside the new clique.
    """
    start = table[0]
    length = table[1]
    cliques = table[2]
    weight = table[3]
    degree = table[4]
    mark = table[5]
    head = table[11]
    after = table[12]
    before = table[13]
    rank = table[14]
    n = start.size
    top = state[0]
    done = state[1]
    least = 0
    visits = 0
    if not done:
        for i in range(n):
            _link(n - 1 - i, degree, head, after, before)
    while done < n and top + n <= pool.size and visits < _VISITS and cost[0] <= most_flops:
        while head[least] < 0:
            least += 1
        pivot = head[least]
        first = top
        size = 0
        _unlink(pivot, degree, head, after, before)
        weight[pivot] *= -1
        for k in range(cliques[pivot] + 1):
            source = pool[start[pivot] + k] if k < cliques[pivot] else pivot
            for i in pool[start[source] + (k if source == pivot else 0) : start[source] + length[source]]:
                if weight[i] > 0:
                    _unlink(i, degree, head, after, before)
                    pool[top] = i
                    top = top + 1
                    size = size + weight[i]
                    weight[i] = -weight[i]
            mark[source] = 0
        start[pivot] = first
        length[pivot] = top - first
        degree[pivot] = size
        mark[pivot] = 1
        rank[pivot] = done
        visits += 1 + _update(pool, table, pivot, (done + 1) * (n + 2))
        count = -weight[pivot]
        size = degree[pivot]
        last = top
        top = first
        weight[pivot] = 0
        done = done + count
        for i in pool[first:last]:
            if weight[i]:
                weight[i] *= -1
                degree[i] = min(degree[i] + size, n - done) - weight[i]
                _link(i, degree, head, after, before)
                pool[top] = i
                top = top + 1
                least = min(least, degree[i])
        length[pivot] = top - first
        for below in range(size + n_dense, size + n_dense + count):
            cost[0], cost[1] = cost[0] + 2.0 * below * below, cost[1] + 2.0 * below + 1
        cost[2] = max(cost[2], size)
    state[0], state[1] = top, done


def dense_elimination(size: float) -> Elimination:
    """Return the cost of a full matrix, which no other exceeds."""
    return Elimination(2 * size**3 / 3, float(size) ** 2)


def minimum_degree(matrix: Matrix, most_flops: float) -> Elimination:
    """Order the pattern of matrix + matrixᵀ by approximate minimum degree. Give up past ``most_flops``."""
    size = matrix.shape[0]
    graph = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    graph = sp.csr_array((graph + graph.T) > sp.eye_array(size, dtype=bool))
    is_dense = np.diff(graph.indptr) > _DENSE_ROW * np.sqrt(size)
    sparse = np.flatnonzero(~is_dense)
    dense = np.flatnonzero(is_dense)
    graph = graph[sparse][:, sparse] if dense.size else graph
    n = sparse.size
    table = np.full((15, n), -1, np.int64)  # its rows are named at the head of each kernel
    table[0] = graph.indptr[:-1]
    table[2] = 0
    table[3] = 1
    table[5] = 1
    table[1] = table[4] = np.diff(graph.indptr)
    pool = plain(graph.indices, np.int32)
    state = np.array([graph.nnz, 0], np.int64)
    cost = np.array([*dense_elimination(dense.size)[:2], 0.0])
    while state[1] < n:
        if state[0] + n > pool.size:
            pool = np.concatenate([pool, np.empty(pool.size + 2 * n, np.int32)])
        _eliminate(pool, table, state, cost, dense.size, float(most_flops))
        check_time()
        if (flops := max(cost[0], dense_elimination(cost[2]).flops)) > most_flops:
            return Elimination(flops, max(cost[1], cost[2] ** 2))
    leader = np.where(table[6] < 0, np.arange(n), table[6])
    while not np.array_equal(leader, further := leader[leader]):
        leader = further
    return Elimination(cost[0], cost[1], np.concatenate([sparse[np.argsort(table[14][leader], kind="stable")], dense]))
