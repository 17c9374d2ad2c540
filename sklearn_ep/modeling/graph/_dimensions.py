"""Dimensional analysis of a function: terms that are added have one size, and an exponential's argument is near one."""

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ..._jit import kernel
from ...linalg._scaling import LogTerms, is_significant
from . import _tape as op
from ._function import BoundFunction
from ._tape import Tape

_PURE_NUMBERS = op.EXP, op.SINE, op.NORMAL, op.LOG_SUM_EXP, op.LOG  # they take and give numbers without units
_LOG_WEIGHT = 0.05  # a logarithm's argument may be in any unit, so it counts only where nothing else shows a size


@kernel
def _monomials(tape: Tape, varies: Array, values: Array, unknown: Array, logs: Array, rows: tuple) -> bool:
    """Give each node a CSR row of powers and the logarithm of its coefficient. Tell whether there was room."""
    kinds, constants, start, child, weight = tape
    powers, columns, ends = rows
    place = np.full(unknown.max() + 1, -1)
    for node in range(kinds.size):
        kind = kinds[node]
        count = ends[node]
        logs[node] = 0.0 if varies[node] else np.log(abs(values[node]))
        if count == powers.size:
            return False
        if unknown[node] >= 0:
            powers[count] = 1.0
            columns[count] = unknown[node]
            count += 1
        elif varies[node] and (op.SUM <= kind <= op.RAMP or kind == op.XLOGX or kind == op.HUBER):
            for edge in range(start[node], start[node + 1]):
                exponent = 1.0
                if kind == op.SUM:  # it has one term
                    exponent = 1.0 if varies[child[edge]] else 0.0
                    logs[node] += np.log(abs(weight[edge])) if exponent else 0.0
                elif kind == op.INVERSE:
                    exponent = -1.0
                elif kind == op.POWER or kind == op.RAMP:
                    exponent = constants[node]
                elif kind == op.RAISE:
                    exponent = values[child[edge + 1]] if edge == start[node] and not varies[child[edge + 1]] else 0.0
                if exponent == 0:
                    continue
                logs[node] += exponent * logs[child[edge]]
                for k in range(ends[child[edge]], ends[child[edge] + 1]):
                    if place[columns[k]] < ends[node]:
                        if count == powers.size:
                            return False
                        place[columns[k]] = count
                        powers[count] = 0.0
                        columns[count] = columns[k]
                        count += 1
                    powers[place[columns[k]]] += exponent * powers[k]
        ends[node + 1] = count
    return True


class Dimensions:
    """The size of each node, as a coefficient times powers of the sizes of the variables and of the sums.

    The variables are the first unknown sizes, and the sums of several terms are those from ``first_sum`` on.
    """

    def __init__(self, function: BoundFunction, dim: int, first_sum: int) -> None:
        self._tape = tape = function.function.tape
        self._varies = varies = function.function.varies
        self._outputs = function.function.outputs
        self._values = function.nodes(np.zeros(dim))  # only those of the constant nodes are read
        self._parent = parent = np.repeat(tape.order, np.diff(tape.start))
        fixed = np.flatnonzero(varies[parent] & ~varies[tape.child])
        constants = np.bincount(parent[fixed], tape.weight[fixed] * self._values[tape.child[fixed]], varies.size)
        constants = constants + np.where(tape.kind == op.SUM, tape.constant, 0.0)
        counts = np.diff(tape.start) - np.bincount(parent[fixed], minlength=varies.size)
        self._is_sum = varies & np.where(tape.kind == op.SUM, (counts > 1) | (constants != 0), tape.kind >= op.LARGEST)
        sums = np.flatnonzero(self._is_sum)
        self._constants = constants[sums]
        self.count = sums.size
        leaves = np.flatnonzero(tape.kind == op.VARIABLE)
        self._unknown = np.full(tape.kind.size, -1, op.INDEX)
        self._unknown[leaves] = tape.constant[leaves]
        self._unknown[sums] = first_sum + np.arange(self.count)

    def _monomials(self, unknowns: int) -> tuple[Matrix, Array]:
        """Return each node's powers and the logarithm of its coefficient, which is not finite for a zero term."""
        size = self._varies.size
        logs = np.empty(size)
        room = 2 * size
        while True:
            rows = np.empty(room), np.empty(room, op.INDEX), np.zeros(size + 1, op.INDEX)
            if _monomials(self._tape, self._varies, self._values, self._unknown, logs, rows):
                return sp.csr_array(rows, (size, unknowns)), logs
            room *= 4

    def add_to(self, terms: LogTerms, first_output: int) -> None:
        """Add the function's terms, where its outputs have the unknown sizes from ``first_output`` on."""
        tape = self._tape
        parent = self._parent
        powers, logs = self._monomials(terms.unknowns)

        def add(nodes: Array, factors: Array, sums: Array | None, weight: float = 1.0) -> None:
            coefficients = np.abs(factors) * np.exp(logs[nodes])
            kept = np.isfinite(coefficients) & (coefficients > 0)
            ratios = powers[nodes[kept]]
            if sums is not None:
                ratios = ratios - sp.eye_array(terms.unknowns, format="csr")[sums[kept]]
            terms.add(weight * ratios, coefficients[kept] ** weight)

        edges = np.flatnonzero(self._is_sum[parent] & self._varies[tape.child])
        edges = edges[is_significant(tape.weight[edges], parent[edges], tape.child[edges])]
        add(tape.child[edges], tape.weight[edges], self._unknown[parent[edges]])
        terms.add_constants(self._constants, self._unknown[self._is_sum])
        kind = tape.kind[parent]
        is_exponent = (kind == op.RAISE) & (np.arange(parent.size) > tape.start[parent])
        pure = (np.isin(kind, _PURE_NUMBERS) | is_exponent) & self._varies[tape.child]
        for chosen, weight in (pure & (kind != op.LOG), 1.0), (pure & (kind == op.LOG), _LOG_WEIGHT):
            add(tape.child[chosen], np.ones(chosen.sum()), None, weight)
        add(self._outputs, np.ones(self._outputs.size), first_output + np.arange(self._outputs.size))
