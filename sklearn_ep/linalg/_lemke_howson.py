"""Lemke and Howson's method for a game of two players, restarted as by Codenotti, De Rossi and Pagan."""

import numpy as np

from .._inputs import Array
from .._jit import kernel
from ._budget import check_time
from ._tableau import GOLDEN, LABEL, NEGLIGIBLE, PERTURBATION, PLACE, exchange, new_tableau

_FIRST_CAP = 10  # pivots for one label. The lengths of the paths vary so widely that many short tries beat a long one
_CAP_GROWTH = 4  # after all the labels have failed
_WORK = 2e8  # entries that one compiled call may update, since Ctrl-C waits for it


def _polytope(payoffs: Array, first_row: int, first_column: int) -> tuple[Array, Array]:
    """Return the tableau of slacks = 1 − payoffs @ v, with the payoffs moved into [1, 2], and its labels.

    After the columns of v, two are the right-hand side: perturbed, so that ties cannot cycle, and exact.
    """
    height, width = payoffs.shape
    T = new_tableau(height, width + 2)
    least = payoffs.min()
    T[:, :width] = -1 - (payoffs - least) / ((payoffs.max() - least) or 1.0)
    T[:, width] = 1 + PERTURBATION * (np.arange(1, height + 1) * GOLDEN % 1)
    T[:, width + 1] = 1.0
    names = np.concatenate([first_row + np.arange(height), first_column + np.arange(width)])
    return T, np.array([names, np.argsort(names)], np.int64)


@kernel
def _enter(T: Array, labels: Array, label: int) -> int:
    """Bring the variable with this label into the basis, and return the label that leaves, or −1 if none can."""
    column = labels[PLACE, label] - len(T)
    side = labels.shape[1] - len(T)
    row = -1
    step = np.inf
    for i in range(len(T)):
        if T[i, column] < -NEGLIGIBLE and T[i, side] < -step * T[i, column]:
            row = i
            step = -T[i, side] / T[i, column]
    if row < 0:
        return -1
    leaving = labels[LABEL, row]
    exchange(T, labels, row, column)
    return leaving


@kernel
def _follow(rows: Array, row_labels: Array, columns: Array, column_labels: Array, state: Array, pivots: int) -> None:
    """Take up to so many pivots. ``state`` has the dropped label, the one to enter, and whose tableau it enters."""
    for _ in range(pivots):
        state[1] = _enter(columns, column_labels, state[1]) if state[2] else _enter(rows, row_labels, state[1])
        state[2] = 1 - state[2]
        if state[1] == state[0] or state[1] < 0:
            return


def _strategy(T: Array, labels: Array, own: Array) -> Array:
    places = labels[PLACE, own]
    weights = np.where(places < len(T), T[np.minimum(places, len(T) - 1), own.size + 1], 0.0).clip(0.0)
    return weights / weights.sum()


def lemke_howson(A: Array, B: Array) -> Array:
    """Return an equilibrium of the game in which the row player gets A and the column player B, or NaN.

    The labels below m are the rows, and the rest the columns. Each is dropped in turn, until a path
    ends within the cap. NaN means that rounding has broken every path.
    """
    m, n = A.shape
    start = *_polytope(B.T, m, 0), *_polytope(A, 0, m)
    chunk = max(1, int(_WORK / (m * n)))
    cap = _FIRST_CAP
    labels = list(range(m + n))
    while labels:
        for label in list(labels):
            P, p_labels, Q, q_labels = (each.copy() for each in start)
            state = np.array([label, label, label >= m], np.int64)
            for done in range(0, cap, chunk):
                check_time()
                _follow(P, p_labels, Q, q_labels, state, min(chunk, cap - done))
                if state[1] == label:
                    return np.append(_strategy(P, p_labels, np.arange(m)), _strategy(Q, q_labels, m + np.arange(n)))
                if state[1] < 0:
                    labels.remove(label)
                    break
        cap *= _CAP_GROWTH
    return np.full(m + n, np.nan)
