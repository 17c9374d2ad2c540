"""A function of a tape, and its derivatives, for a batch of points and parameters."""

import numpy as np
import scipy.sparse as sp

from ..._inputs import Array, Matrix
from ..._jit import kernel, plain
from ._function import FLOOR, Function
from ._tape import INDEX, PARAMETER, VARIABLE, Tape, evaluate, linearise
from ._walks import Sweeps, sweep


@kernel
def _fill(tape: Tape, varies: Array, given: Array, moving: Array, z: Array, parameters: Array, scratch: Array) -> None:
    values = scratch[: varies.size]
    spare = scratch[varies.size :]
    evaluate(tape, given, varies, values, parameters, spare)
    evaluate(tape, moving, varies, values, z, spare)


@kernel
def _values(tape: Tape, parts: tuple[Array, ...], z: Array, parameters: Array, found: Array) -> None:
    varies, given, moving, outputs = parts
    scratch = np.zeros(varies.size + tape.child.size)
    for p in range(len(found)):
        _fill(tape, varies, given, moving, z[p % len(z)], parameters[p], scratch)
        for k in range(outputs.size):
            found[p, k] = scratch[outputs[k]]


@kernel
def _pull_back(
    tape: Tape, parts: tuple[Array, ...], z: Array, parameters: Array, weights: Array, in_z: Array, in_parameters: Array
) -> None:
    varies, given, moving, outputs = parts
    kinds, constants, start, child, _ = tape
    scratch = np.zeros(varies.size + child.size)
    slope = tape.weight.copy()
    adjoint = np.zeros(varies.size)
    everything = np.ones(varies.size, np.bool_)
    for p in range(len(weights)):
        _fill(tape, varies, given, moving, z[p], parameters[p], scratch)
        linearise(tape, everything, scratch[: varies.size], 0.0, slope)
        for k in range(outputs.size):
            adjoint[outputs[k]] += weights[p, k]
        for node in range(varies.size - 1, -1, -1):
            share = adjoint[node]
            adjoint[node] = 0.0
            if kinds[node] == VARIABLE:
                in_z[p, int(constants[node])] += share
            elif kinds[node] == PARAMETER:
                in_parameters[p, int(constants[node])] += share
            if share != 0:
                for edge in range(start[node], start[node + 1]):
                    if abs(slope[edge]) < np.inf:  # a slope that does not exist counts as zero, as at a kink
                        adjoint[child[edge]] += share * slope[edge]


@kernel
def _jacobians(tape: Tape, parts: tuple[Array, ...], sweeps: Sweeps, z: Array, parameters: Array, csr: tuple) -> None:
    varies, given, moving, outputs = parts
    data, columns, ends = csr
    scratch = np.zeros(varies.size + tape.child.size)
    slope = tape.weight.copy()
    adjoint = np.full(varies.size, -0.0)
    own_ends = np.zeros(outputs.size + 1, np.int64)
    for p in range(len(z)):
        _fill(tape, varies, given, moving, z[p], parameters[p], scratch)
        linearise(tape, varies, scratch[: varies.size], FLOOR, slope)
        first = ends[p * outputs.size]
        sweep(tape, slope, varies, sweeps, adjoint, (data[first:], columns[first:], own_ends))
        for k in range(outputs.size):
            ends[p * outputs.size + k + 1] = first + own_ends[k + 1]
        for entry in range(first, first + own_ends[outputs.size]):
            columns[entry] += p * z.shape[1]
            if not abs(data[entry]) < np.inf:
                data[entry] = 0.0


def _parts(function: Function) -> tuple[Array, ...]:
    return function.varies, function.given, function.moving, function.outputs


def batch_values(function: Function, z: Array, parameters: Array) -> Array:
    """Return the outputs for each row of parameters. z has one row for them all, or one for each."""
    found = np.empty((len(parameters), function.outputs.size))
    _values(function.tape, _parts(function), plain(z), plain(parameters), found)
    return found


def batch_gradients(function: Function, z: Array, parameters: Array, weights: Array) -> tuple[Array, Array]:
    """Return for each row the gradient of Σ weight·output in z, and that in the parameters."""
    in_z = np.zeros(z.shape)
    in_parameters = np.zeros(parameters.shape)
    _pull_back(function.tape, _parts(function), plain(z), plain(parameters), plain(weights), in_z, in_parameters)
    return in_z, in_parameters


def batch_jacobian(function: Function, z: Array, parameters: Array) -> Matrix:
    """Return the rows' derivatives in z as one block-diagonal CSR matrix, with zero for a slope that does not exist."""
    sweeps, most = function.all_sweeps
    data = np.empty(len(z) * most)
    columns = np.empty(data.size, INDEX)
    ends = np.zeros(len(z) * function.outputs.size + 1, INDEX)
    _jacobians(function.tape, _parts(function), sweeps, plain(z), plain(parameters), (data, columns, ends))
    return sp.csr_array((data[: ends[-1]], columns[: ends[-1]], ends), (ends.size - 1, z.size))
