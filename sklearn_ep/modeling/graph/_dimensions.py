"""Dimensional analysis of a function: terms that are added have one size, and an exponential's argument is near one."""

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ...linalg._scaling import LogTerms, is_significant
from . import _tape as op
from ._function import BoundFunction

_SUMS = op.SUM, op.LARGEST, op.NORM
_POWERS = op.PRODUCT, op.INVERSE, op.POWER, op.RAISE, op.RAMP, op.XLOGX, op.HUBER
_PURE_NUMBERS = op.EXP, op.SINE, op.NORMAL, op.LOG_SUM_EXP, op.LOG  # they take and give numbers without units
_LOG_WEIGHT = 0.05  # a logarithm's argument may be in any unit, so it counts only where nothing else shows a size


class Dimensions:
    """The size of each node, as a coefficient times powers of the sizes of the variables and of the sums.

    The variables are the first unknown sizes, and the sums are those from ``first_sum`` on.
    """

    def __init__(self, function: BoundFunction, dim: int, first_sum: int) -> None:
        tape = function.function.tape
        varies = function.function.varies
        self._tape = tape
        self._outputs = function.function.outputs
        self._values = function.nodes(np.zeros(dim))  # only those of the constant nodes are read
        self._parent = np.repeat(tape.order, np.diff(tape.start))
        self._varies = varies
        self._sums = np.flatnonzero(np.isin(tape.kind, _SUMS) & varies)
        self.count = self._sums.size
        leaves = np.flatnonzero(tape.kind == op.VARIABLE)
        self._unknown = np.full(tape.kind.size, -1)
        self._unknown[leaves] = tape.constant[leaves]
        self._unknown[self._sums] = first_sum + np.arange(self.count)

    def _exponents(self) -> Matrix:
        """Return for each product or power the exponents of its children."""
        tape = self._tape
        parent = self._parent
        kind = tape.kind[parent]
        is_first = np.arange(parent.size) == tape.start[parent]
        second = tape.child[np.minimum(tape.start[parent] + 1, parent.size - 1)]
        exponents = np.select(
            [kind == op.INVERSE, np.isin(kind, (op.POWER, op.RAMP)), kind == op.RAISE],
            [-1.0, tape.constant[parent], np.where(is_first & ~self._varies[second], self._values[second], 0.0)],
            1.0,
        )
        kept = np.isin(kind, _POWERS) & self._varies[parent] & (exponents != 0)
        return sp.csr_array((exponents[kept], (parent[kept], tape.child[kept])), (tape.kind.size,) * 2)

    def _monomials(self, unknowns: int) -> tuple[Matrix, Array]:
        """Return each node's powers and the logarithm of its coefficient, which is not finite for a zero term."""
        named = np.flatnonzero(self._unknown >= 0)
        powers = layer = sp.csr_array(
            (np.ones(named.size), (named, self._unknown[named])), (self._varies.size, unknowns)
        )
        logs = log_layer = np.where(self._varies, 0.0, np.log(np.abs(self._values)))
        exponents = self._exponents()
        while layer.nnz or log_layer.any():  # each round takes in one more level of nested products
            layer = exponents @ layer
            log_layer = exponents @ log_layer
            powers = powers + layer
            logs = logs + log_layer
        return sp.csr_array(powers), logs

    def add_to(self, terms: LogTerms, first_output: int) -> None:
        """Add the function's terms, where its outputs have the unknown sizes from ``first_output`` on."""
        tape = self._tape
        parent = self._parent
        values = self._values
        powers, logs = self._monomials(terms.unknowns)

        def add(nodes: Array, factors: Array, sums: Array | None, weight: float = 1.0) -> None:
            coefficients = np.abs(factors) * np.exp(logs[nodes])
            kept = np.isfinite(coefficients) & (coefficients > 0)
            ratios = powers[nodes[kept]]
            if sums is not None:
                ratios = ratios - sp.eye_array(terms.unknowns, format="csr")[sums[kept]]
            terms.add(weight * ratios, coefficients[kept] ** weight)

        kind = tape.kind[parent]
        weights = np.where(kind == op.SUM, tape.weight, 1.0)
        added = np.isin(kind, _SUMS) & self._varies[parent]
        moving = added & self._varies[tape.child]
        moving[moving] = is_significant(weights[moving], parent[moving], tape.child[moving])
        add(tape.child[moving], weights[moving], self._unknown[parent[moving]])
        fixed = added & ~self._varies[tape.child]
        constants = np.bincount(parent[fixed], weights[fixed] * values[tape.child[fixed]], tape.kind.size)
        constants = constants + np.where(tape.kind == op.SUM, tape.constant, 0.0)
        terms.add_constants(constants[self._sums], self._unknown[self._sums])
        is_exponent = (kind == op.RAISE) & (np.arange(parent.size) > tape.start[parent])
        pure = (np.isin(kind, _PURE_NUMBERS) | is_exponent) & self._varies[tape.child]
        for chosen, weight in (pure & (kind != op.LOG), 1.0), (pure & (kind == op.LOG), _LOG_WEIGHT):
            add(tape.child[chosen], np.ones(chosen.sum()), None, weight)
        add(self._outputs, np.ones(self._outputs.size), first_output + np.arange(self._outputs.size))
