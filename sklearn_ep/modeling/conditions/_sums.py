"""Giving a long sum a variable of its own, where multiplying it out would fill the Jacobian."""

import numpy as np

from ..._inputs import Array
from ..._jit import kernel
from ..graph._tape import LOG_SUM_EXP, SUM, VARIABLE, Tape
from ..graph._walks import below

_GAIN = 4  # a variable costs a row and a column, so it must save this many times their entries


@kernel
def _choose(tape: Tape, order: Array, uses: Array, most: float) -> Array:
    readers = 2 * uses  # a sum whose one reader is a sum leaves the variable to it
    for i in range(order.size - 1, -1, -1):
        node = order[i]
        uses[node] = min(uses[node], most)
        for edge in range(tape.start[node], tape.start[node + 1]):
            uses[tape.child[edge]] += uses[node]
            readers[tape.child[edge]] += 1 if tape.kind[node] == SUM else 2
    width = np.zeros(tape.kind.size)
    chosen = np.zeros(tape.kind.size, np.bool_)
    for node in order:
        total = 1.0 * (tape.kind[node] == VARIABLE)
        for edge in range(tape.start[node], tape.start[node + 1]):
            total += width[tape.child[edge]]
        total = min(total, most)
        is_sum = tape.kind[node] == SUM or tape.kind[node] == LOG_SUM_EXP
        chosen[node] = is_sum and readers[node] > 1 and total * uses[node] > _GAIN * (total + uses[node])
        width[node] = 1.0 if chosen[node] else total
    return chosen


def long_sums(tape: Tape, outputs: Array) -> Array:
    """Return the sums and log-sum-exps that hold many variables and reach many outputs, both counted by paths."""
    uses = np.bincount(outputs, minlength=tape.kind.size).astype(float)
    return np.flatnonzero(_choose(tape, below(tape, outputs), uses, float(outputs.size)))
