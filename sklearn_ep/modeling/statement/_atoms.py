"""What each of cvxpy's atoms computes, in the operations of a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..graph import _tape as op
from ..graph._builder import Graph, Nodes, Operand
from ._sparse import SparseNodes, sparse_atom


def _dense(operand: Operand) -> Operand:
    if isinstance(operand, SparseNodes):
        return operand.dense()
    return operand.toarray() if sp.issparse(operand) else operand


def _magnitude(u: Nodes) -> Nodes:
    return u.apply(op.NORM, np.inf)


def _largest(graph: Graph, terms: Any) -> Nodes:
    return graph.new(op.LARGEST, np.stack(np.broadcast_arrays(*(graph.nodes(u).ids for u in terms)), axis=-1), 1.0)


def _matmul(left: Operand, right: Operand) -> Nodes:
    if not left.shape or not right.shape:
        return _dense(left) * _dense(right)
    if len(left.shape) == 1:
        left = left[None] if isinstance(left, Nodes) else left.reshape(1, -1)
    if len(right.shape) == 1:
        right = right[:, None] if isinstance(right, Nodes) else right.reshape(-1, 1)
    if len(left.shape) == len(right.shape) == 2:
        if isinstance(left, SparseNodes):
            return left.times(left.graph.nodes(_dense(right)))
        if isinstance(right, SparseNodes):
            flipped = right.T.times(Nodes(right.graph, right.graph.nodes(left).ids.T))
            return flipped.like(flipped.ids.T)
        if not isinstance(left, Nodes):
            return right.mapped(left)
        if not isinstance(right, Nodes):
            return left.like(left.like(left.ids.T).mapped(right.T).ids.T)
    return (_dense(left)[..., None] * _dense(right)[..., None, :, :]).sum(-2)


def _kron(atom: Any, left: Operand, right: Operand) -> Nodes:
    left, right = (u[(None,) * (2 - len(u.shape))] for u in (left, right))
    return left[..., :, None, :, None] * right[..., None, :, None, :]


def _convolve(atom: Any, left: Operand, right: Operand) -> Nodes:
    if isinstance(left, Nodes) and not isinstance(right, Nodes):
        left, right = right, left
    signal = right.like(right.ids.reshape(-1, 1))
    if not isinstance(left, Nodes):
        shape = (left.size + signal.shape[0] - 1, signal.shape[0])
        return signal.mapped(sp.diags_array(list(left.ravel()), offsets=-np.arange(left.size), shape=shape))
    terms = signal * left.like(left.ids.ravel())
    place = np.add.outer(*map(np.arange, terms.shape)).ravel()
    return left.graph.sums(place[-1] + 1, place, terms.ids.ravel())


def _power(atom: Any, u: Operand, exponent: Operand) -> Nodes:
    return exponent.graph.nodes(u).pair(op.RAISE, exponent) if isinstance(exponent, Nodes) else u**exponent


def _quad_form(atom: Any, u: Operand, matrix: Operand) -> Nodes:
    u = u.like(u.ids.reshape(-1, 1)) if isinstance(u, Nodes) else _dense(u).reshape(-1, 1)
    return (_matmul(matrix, u) * u).sum(None)


def _quad_over_lin(atom: Any, u: Operand, divisor: Operand) -> Nodes:
    return (u**2).sum(getattr(atom, "axis", None)) * divisor[(0,) * len(divisor.shape)] ** -1.0


def _sum_largest(atom: Any, u: Nodes) -> Nodes:
    u = u.grouped(getattr(atom, "axis", None))
    return u.reduce(op.LARGEST, -1, atom.k) if atom.k < u.shape[-1] else u.sum()


def _matrix_frac(atom: Any, u: Operand, matrix: Operand) -> Nodes:
    if isinstance(matrix, Nodes):
        raise NotImplementedError("its matrix must be a constant")
    u = u.like(u.ids.reshape(len(matrix), -1))
    return (u.mapped(scipy.linalg.inv(matrix)) * u).sum(None)


def _geo_mean(atom: Any, u: Nodes) -> Nodes:
    u = u.grouped(getattr(atom, "axis", None))
    shares = np.array(atom.p, float)
    kept = np.ones(u.shape[-1], bool)
    if shares.size < kept.size:  # cvxpy has dropped the weights of zero: see which entries it ignores
        labels = np.arange(atom.args[0].size).reshape(atom.args[0].shape)
        groups = u.like(labels).grouped(getattr(atom, "axis", None)).ids
        kept = np.array([np.all(atom.numeric([1.0 + np.isin(labels, group)]) > 1) for group in groups.T])
    return (u[..., kept].apply(op.LOG) * (shares / shares.sum())).sum().apply(op.EXP)


def _pnorm(atom: Any, u: Nodes) -> Nodes:
    p = float(atom.original_p)
    return u.reduce(op.NORM, atom.axis, p) if p > 1 else (u**p).sum(atom.axis) ** (1 / p)


def _rel_entr(u: Nodes, v: Nodes) -> Nodes:
    return u.apply(op.XLOGX) - u * v.apply(op.LOG)


def _huber(atom: Any, u: Nodes, width: Nodes) -> Nodes:
    return u.pair(op.HUBER, width)


def _logistic(u: Nodes) -> Nodes:
    return u.pair(op.LOG_SUM_EXP, u.graph.nodes(0.0))


# Atoms that only move entries about. cvxpy shows where each goes, when it is run on the nodes' numbers.
_MOVES = {
    *("index", "special_index", "transpose", "reshape", "broadcast_to", "Hstack", "Vstack", "Concatenate"),
    *("diag_vec", "diag_mat", "upper_tri", "real", "conj"),
    *(f"{name}_wrap" for name in ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")),
}

# Atoms that make use of an argument's being a constant, and so receive it as numbers.
_WITH_NUMBERS: dict[str, Callable[..., Nodes]] = {
    "multiply": lambda atom, u, v: u * v,
    "DivExpression": lambda atom, u, v: u / v,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "power": _power,
    "Power": _power,
    "PowerApprox": _power,
    "MatrixFrac": _matrix_frac,
    "quad_over_lin": _quad_over_lin,
}

_WITH_NODES: dict[str, Callable[..., Nodes]] = {
    "NegExpression": lambda atom, u: -u,
    "Sum": lambda atom, u: u.sum(atom.axis),
    "cumsum": lambda atom, u: u.accumulate(op.SUM, atom.axis),
    "trace": lambda atom, u: u.like(u.ids.diagonal(0, -2, -1)).sum(),
    "Trace": lambda atom, u: u.like(u.ids.diagonal(0, -2, -1)).sum(),
    "imag": lambda atom, u: u * 0.0,
    "Prod": lambda atom, u: u.grouped(atom.axis).prod(),
    "cumprod": lambda atom, u: u.accumulate(op.PRODUCT, atom.axis),
    "one_minus_pos": lambda atom, u: 1.0 - u,
    "exp": lambda atom, u: u.apply(op.EXP),
    "xexp": lambda atom, u: u * u.apply(op.EXP),
    "log": lambda atom, u: u.apply(op.LOG),
    "log1p": lambda atom, u: (u + 1.0).apply(op.LOG),
    "entr": lambda atom, u: -u.apply(op.XLOGX),
    "rel_entr": lambda atom, u, v: _rel_entr(u, v),
    "kl_div": lambda atom, u, v: _rel_entr(u, v) - u + v,
    "logistic": lambda atom, u: _logistic(u),
    "log_sum_exp": lambda atom, u: u.reduce(op.LOG_SUM_EXP, atom.axis),
    "geo_mean": _geo_mean,
    "GeoMean": _geo_mean,
    "GeoMeanApprox": _geo_mean,
    "huber": _huber,
    "HuberAtom": _huber,
    "sin": lambda atom, u: u.apply(op.SINE),
    "cos": lambda atom, u: u.apply(op.SINE, np.pi / 2),
    "tan": lambda atom, u: u.apply(op.SINE) / u.apply(op.SINE, np.pi / 2),
    "sinh": lambda atom, u: (u.apply(op.EXP) - (-u).apply(op.EXP)) / 2,
    "tanh": lambda atom, u: 1.0 - 2 * (-_logistic(2 * u)).apply(op.EXP),
    "normcdf": lambda atom, u: u.apply(op.NORMAL),
    "abs": lambda atom, u: _magnitude(u),
    "maximum": lambda atom, *terms: _largest(terms[0].graph, terms),
    "minimum": lambda atom, *terms: -_largest(terms[0].graph, [-u for u in terms]),
    "max": lambda atom, u: u.reduce(op.LARGEST, atom.axis, 1.0),
    "min": lambda atom, u: -(-u).reduce(op.LARGEST, atom.axis, 1.0),
    "cummax": lambda atom, u: u.accumulate(op.LARGEST, atom.axis, 1.0),
    "sum_largest": _sum_largest,
    "norm1": lambda atom, u: _magnitude(u).sum(atom.axis),
    "norm_inf": lambda atom, u: u.reduce(op.NORM, atom.axis, np.inf),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
}


def _name(atom: Any) -> str:
    """Return the name that the tables know an atom by. A user's subclass may compute anything, so it has none."""
    return type(atom).__name__ if type(atom).__module__.startswith("cvxpy.") else ""


def moves_entries(atom: Any) -> bool:
    """Tell whether an atom only moves entries about."""
    return _name(atom) in _MOVES


def arguments(atom: Any) -> list[Any]:
    """Return the expressions in an atom, with those that cvxpy keeps apart from ``args``."""
    name = _name(atom)
    return [
        *atom.args,
        *([atom.M] if _WITH_NODES.get(name) is _huber else [atom.p] if _WITH_NUMBERS.get(name) is _power else []),
    ]


def apply_atom(graph: Graph, atom: Any, operands: list[Operand]) -> Nodes | SparseNodes:
    """Return the nodes of an atom, given its :func:`arguments` as nodes or as numbers, dense or sparse."""
    name = _name(atom)
    if (sparse := sparse_atom(graph, name, atom, operands)) is not None:
        return sparse
    if name not in ("MulExpression", "QuadForm"):
        operands = [_dense(operand) for operand in operands]
    if name == "Promote":  # a view, since it may be the factor of a large sparse matrix
        return Nodes(graph, np.broadcast_to(operands[0].ids.reshape(()), atom.shape))
    if name in _MOVES:
        result = atom.numeric([graph.nodes(operand).ids for operand in operands])
        return Nodes(graph, np.reshape(_dense(result), atom.shape))
    if name == "MulExpression":
        result = _matmul(*operands)
    elif name == "QuadForm":
        result = _quad_form(atom, *operands)
    elif name == "AddExpression":
        result = graph.add(operands)
    elif name in _WITH_NUMBERS:
        result = _WITH_NUMBERS[name](atom, *operands)
    elif name in _WITH_NODES:
        result = _WITH_NODES[name](atom, *map(graph.nodes, operands))
    else:
        raise NotImplementedError("it is not among the atoms that a Model can differentiate")
    return Nodes(graph, result.ids.reshape(atom.shape))
