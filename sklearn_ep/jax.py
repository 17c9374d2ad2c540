"""Equilibria as layers in JAX. They work under ``jit``, ``grad`` and ``vmap``."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir
except ImportError as error:
    raise ImportError('sklearn_ep.jax needs JAX. Install it with: pip install "sklearn-ep[jax]"') from error

from . import _storage
from .layers._affine import AffineLayer, given_arrays
from .layers._batches import FORWARD_MODE, SECOND_DERIVATIVE, Options, Shape, split
from .layers._layer import Layer
from .layers._model import ModelLayer
from .modeling._model import Model

__all__ = ["EquilibriumLayer", "solve_affine"]


def _aligned(values: Any, own: list[Shape], rank: int) -> list[Any]:
    """Return floating arrays with ``rank`` batch dimensions each, so that one added by ``vmap`` lines up."""
    arrays = [jnp.asarray(value) for value in values]
    arrays = [each if jnp.issubdtype(each.dtype, jnp.floating) else each.astype(float) for each in arrays]
    arrays = [each if each.ndim else jnp.broadcast_to(each, shape) for each, shape in zip(arrays, own)]
    return [each.reshape((1,) * (rank + len(shape) - each.ndim) + each.shape) for each, shape in zip(arrays, own)]


def _dtype(values: Any) -> Any:
    """Return the dtype of a result. Numbers, lists and NumPy arrays have no say in it."""
    arrays = [each for each in values if isinstance(each, jax.Array) and jnp.issubdtype(each.dtype, jnp.floating)]
    return jnp.result_type(*arrays, float)


def _shape(value: Any) -> Shape:
    return jnp.shape(jnp.asarray(value))


def _call(function: Callable[..., Any], batch: Shape, results: list[tuple[int, Any]], *arrays: Any) -> Any:
    """Call a function of NumPy arrays. Each of its results has the batch, and then a length and a dtype."""

    def converted(*given: Any) -> list[Any]:
        found = function(*map(np.asarray, given))
        return [np.asarray(each, dtype) for each, (_, dtype) in zip(found, results)]

    if not any(isinstance(each, jax.core.Tracer) for each in arrays):  # an error then keeps its own type
        return list(map(jnp.asarray, converted(*arrays)))

    @jax.custom_jvp
    def opaque(*given: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct((*batch, length), dtype) for length, dtype in results]
        return jax.pure_callback(converted, shapes, *given, vmap_method="expand_dims")

    @opaque.defjvp
    def refuse(*_: Any) -> Any:
        raise RuntimeError(SECOND_DERIVATIVE)

    return opaque(*arrays)


def _result_tangent(state: Any, *arrays: Any, layer: Layer, needed: tuple[bool, ...], dtype: Any) -> Any:
    tangents = zip(arrays[len(needed) :], compress(layer.own, needed))
    batches = [each.shape[: each.ndim - len(own)] for each, own in tangents]
    return jax.core.ShapedArray((*np.broadcast_shapes(state.shape[:-1], *batches), layer.widths[0]), dtype)


def _mapped(arrays: Any, dims: Any, **details: Any) -> Any:
    fronted = [each[None] if dim is None else jnp.moveaxis(each, dim, 0) for each, dim in zip(arrays, dims)]
    return _DERIVATIVE.bind(*fronted, **details), 0


def _transposed(gradient: Any, state: Any, *arrays: Any, layer: Layer, needed: tuple[bool, ...], dtype: Any) -> Any:
    def backward(state: Any, gradient: Any, *given: Any) -> Any:
        return [layer.backward(needed, np.array(state).view(np.float64), np.asarray(gradient, float), *given)]

    gradient = ad.instantiate_zeros(gradient)
    given, tangents = arrays[: len(needed)], arrays[len(needed) :]
    (flat,) = _call(backward, gradient.shape[:-1], [(layer.widths[2], jnp.result_type(float))], state, gradient, *given)
    return [None] * (1 + len(given)) + [
        layer.gradient(place, each.aval.shape, flat).astype(each.aval.dtype) if ad.is_undefined_primal(each) else None
        for place, each in zip(np.flatnonzero(needed).tolist(), tangents)
    ]


def _refuse_forward_mode(*_: Any, **__: Any) -> Any:
    raise RuntimeError(FORWARD_MODE)


# A layer's derivative, applied to (state, *arguments, *tangents). It can be transposed, but not evaluated.
_DERIVATIVE = Primitive("equilibrium_derivative")
_DERIVATIVE.def_abstract_eval(_result_tangent)
_DERIVATIVE.def_impl(_refuse_forward_mode)
mlir.register_lowering(_DERIVATIVE, _refuse_forward_mode)
batching.primitive_batchers[_DERIVATIVE] = _mapped
ad.primitive_transposes[_DERIVATIVE] = _transposed


def _solution(layer: Layer, batch: Shape, values: Any) -> Any:
    """Apply a layer. Its state travels as raw bits, since JAX may have no double precision."""
    arrays = _aligned(values, layer.own, len(batch))
    precision = max(float(jnp.finfo(each.dtype).eps) for each in arrays)
    dtype = _dtype(values)

    def forward(*given: Any) -> Any:
        result, state = layer.forward(precision, *given)
        return result, np.ascontiguousarray(state).view(np.uint32)

    solve = partial(_call, forward, batch, [(layer.widths[0], dtype), (2 * layer.widths[1], np.uint32)])

    def with_tangent(given: Any, tangents: Any) -> Any:
        result, state = solve(*given)
        needed = tuple(not isinstance(each, jax.custom_derivatives.SymbolicZero) for each in tangents)
        moving = compress(tangents, needed)
        return result, _DERIVATIVE.bind(state, *given, *moving, layer=layer, needed=needed, dtype=dtype)

    function = jax.custom_jvp(lambda *given: solve(*given)[0])
    function.defjvp(with_tangent, symbolic_zeros=True)
    return function(*arrays)


def solve_affine(
    M: Any,
    q: Any,
    *,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    lower: Any = None,
    upper: Any = None,
    x0: Any = None,
    solver: Any = None,
    on_failure: str = "raise",
) -> jax.Array:
    """Return the x in a polyhedron C with ⟨Mx + q, y − x⟩ ≥ 0 for every y in C, differentiably in all eight arrays.

    C is {x : A_ub @ x ≤ b_ub, A_eq @ x = b_eq, lower ≤ x ≤ upper}. For a symmetric, positive semidefinite M, x
    minimises ½xᵀMx + qᵀx on C. Leading dimensions are a batch, and broadcast.

    Parameters
    ----------
    M : array-like of shape (..., dim, dim)
    q : array-like of shape (..., dim)
    A_ub, A_eq : array-like of shape (..., rows, dim), optional
    b_ub, b_eq : array-like of shape (..., rows), optional
    lower, upper : float or array-like of shape (..., dim), optional
    x0 : array-like of shape (..., dim), optional
        The start, which matters only where there are many solutions.
    solver : solver, optional
        It solves every row. By default, compiled methods solve what they can, and ``EquilibriumSolver`` the rest.
    on_failure : {"raise", "nan"}, default="raise"
        With "nan", a row that is not solved gives a ``ConvergenceWarning``, NaN, and no gradient.

    Returns
    -------
    Array of shape (..., dim)

    Raises
    ------
    RuntimeError
        If a row is not solved.

    Examples
    --------
    >>> def total(q):
    ...     return solve_affine([[2, 1], [1, 2]], q, lower=0).sum()
    >>> abs(jax.jit(jax.grad(total))(jnp.array([-4.0, 1.0]))).tolist()
    [0.5, 0.0]
    """
    given = given_arrays(M=M, q=q, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper, x0=x0)
    layer = AffineLayer({name: _shape(value) for name, value in given.items()}, Options(solver, on_failure))
    return _solution(layer, layer.batch, list(given.values()))


class EquilibriumLayer:
    """A model's equilibrium as a differentiable function of its parameters.

    Called with one array for each parameter, it returns a tuple with one for each output. Leading dimensions are a
    batch, and broadcast. With G(z, θ) = 0 for the conditions on the active constraints, the gradient is::

        ∂loss/∂θ − uᵀ·∂G/∂θ,   where (∂G/∂z)ᵀ·u = ∂loss/∂z

    Parameters
    ----------
    model : Model
    parameters : list of cvxpy.Parameter
        Any other parameter keeps the model's value.
    outputs : list
        Variables, expressions, or constraints for their multipliers.
    solver : solver, optional
        It solves every row. By default the rows are solved at once, and ``EquilibriumSolver`` takes any that are
        left.
    on_failure : {"raise", "nan"}, default="raise"
        A row that is not solved raises a ``RuntimeError``; or with "nan", it gives a ``ConvergenceWarning``, NaN, and
        no gradient.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import sklearn_ep as ep
    >>> q, cost = cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    >>> monopoly = ep.Model([ep.Agent([q], cp.Maximize(q * (10 - q - cost)))])
    >>> layer = EquilibriumLayer(monopoly, [cost], [q])
    >>> jax.grad(lambda costs: layer(costs)[0].sum())(jnp.array([2.0, 4.0])).tolist()
    [-0.5, -0.5]
    """

    def __init__(
        self, model: Model, parameters: Any, outputs: Any, *, solver: Any = None, on_failure: str = "raise"
    ) -> None:
        self._layer = ModelLayer(model, parameters, outputs, solver, on_failure)

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        """Return the outputs, given an array, or numbers, for each parameter."""
        layer = self._layer
        given = layer.in_order(values)
        return tuple(split(_solution(layer, layer.batch_of(list(map(_shape, given))), given), layer.output_shapes))

    def __getstate__(self) -> dict[str, Any]:
        return _storage.versioned(self._layer.stored())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._layer = ModelLayer(*_storage.current(type(self), state)["_arguments"])
