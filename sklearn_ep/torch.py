"""Equilibria as layers in PyTorch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce
from typing import Any

import numpy as np

try:
    import torch
except ImportError as error:
    raise ImportError('sklearn_ep.torch needs PyTorch. Install it with: pip install "sklearn-ep[torch]"') from error

from . import _storage
from ._inputs import Array
from .layers._affine import AffineLayer, given_arrays
from .layers._batches import FORWARD_MODE, SECOND_DERIVATIVE, Options, batch_shape, require_numbers, split
from .layers._layer import Layer
from .layers._model import ModelLayer
from .layers._operator import BatchOperator, OperatorLayer
from .linalg._basics import EPS
from .modeling._model import Model
from .problems.differences._differences import targets
from .sets import ConvexSet
from .sets._base import geometry_of

__all__ = ["EquilibriumLayer", "solve_affine", "solve_vi"]

_TRANSFORMED = (
    "solve_vi does not work inside torch.func's transforms, since it differentiates F itself. Use backward() or "
    "torch.autograd.grad, and leading dimensions for a batch."
)


def _numpy(value: Any, name: str) -> Array:
    """Return a copy in double precision, which no later change to a tensor can reach."""
    if isinstance(value, torch.Tensor):
        return value.detach().to_dense().cpu().to(torch.float64, copy=True).numpy()
    try:
        return np.array(value.toarray() if hasattr(value, "toarray") else value, float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor, or numbers; torch.stack joins tensors. {error}") from None


def _kind(values: Any) -> dict[str, Any]:
    """Return the dtype and the device of a result, from those of the tensors given."""
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = reduce(torch.promote_types, floats) if floats else torch.get_default_dtype() if tensors else torch.float64
    return {"dtype": dtype, "device": next((each.device for each in tensors if each.device.type != "cpu"), "cpu")}


def _arguments(values: Any, names: Any) -> list[Any]:
    return [value if isinstance(value, torch.Tensor) else _numpy(value, name) for value, name in zip(values, names)]


def _mapped(arrays: Any, dims: Any, own: list[tuple[int, ...]]) -> list[Any]:
    """Put the dimension that ``vmap`` maps in front of the batch of each array that has it."""
    rank = max(array.ndim - (dim is not None) - len(shape) for array, dim, shape in zip(arrays, dims, own))
    found = []
    for array, dim, shape in zip(arrays, dims, own):
        if dim is not None:
            array = array.movedim(dim, 0)
            padding = (1,) * (max(rank, 0) + len(shape) + 1 - array.ndim)
            array = array.reshape(len(array), *padding, *array.shape[1:])
            array = array.expand(*array.shape[: array.ndim - len(shape)], *shape)
        found.append(array)
    return found


class _Gradients(torch.autograd.Function):
    """The backward pass, as a function of its own, so that differentiating it raises and does not give zero."""

    @staticmethod
    def forward(layer: Layer, needed: tuple[bool, ...], state: Any, gradient: Any, *inputs: Any) -> Any:
        flat = layer.backward(needed, *(_numpy(each, "The gradient") for each in (state, gradient, *inputs)))
        return torch.tensor(flat, dtype=torch.promote_types(gradient.dtype, torch.float32), device=gradient.device)

    @staticmethod
    def setup_context(*_: Any) -> None:
        """Keep nothing."""

    @staticmethod
    def vmap(info: Any, dims: Any, layer: Layer, needed: tuple[bool, ...], *arrays: Any) -> Any:
        own = [(layer.widths[1],), (layer.widths[0],), *layer.own]
        return _Gradients.apply(layer, needed, *_mapped(arrays, dims[2:], own)), 0

    @staticmethod
    def backward(*_: Any) -> Any:
        raise RuntimeError(SECOND_DERIVATIVE)

    jvp = backward


class _Solution(torch.autograd.Function):
    """A layer's forward pass, on tensors and NumPy arrays."""

    @staticmethod
    def forward(layer: Layer, *inputs: Any) -> Any:
        floats = [each for each in inputs if isinstance(each, torch.Tensor) and each.is_floating_point()]
        precision = max((torch.finfo(each.dtype).eps for each in floats), default=EPS)
        result, state = layer.forward(precision, *(_numpy(each, "An argument") for each in inputs))
        return torch.tensor(result, **_kind(inputs)), torch.from_numpy(state)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, outputs: Any) -> None:
        ctx.layer, *given = inputs
        ctx.constants = [None if isinstance(each, torch.Tensor) else each for each in given]
        ctx.mark_non_differentiable(outputs[1])
        ctx.save_for_backward(outputs[1], *[each if isinstance(each, torch.Tensor) else None for each in given])

    @staticmethod
    def vmap(info: Any, dims: Any, layer: Layer, *inputs: Any) -> Any:
        return _Solution.apply(layer, *_mapped(inputs, dims[1:], layer.own)), (0, 0)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, gradient: Any, _: Any) -> Any:
        layer = ctx.layer
        needed = ctx.needs_input_grad[1:]
        state, *tensors = ctx.saved_tensors
        inputs = [constant if tensor is None else tensor for tensor, constant in zip(tensors, ctx.constants)]
        with torch.autocast(gradient.device.type, torch.bfloat16, enabled=False):
            if torch._C._functorch.is_legacy_batchedtensor(gradient):  # noqa: SLF001
                # Under vectorize=True the numbers cannot be read, but they can be multiplied by the Jacobian.
                basis = torch.eye(layer.widths[0], dtype=gradient.dtype, device=gradient.device)
                basis = basis.reshape(len(basis), *[1] * (state.ndim - 1), -1)
                jacobian = _Gradients.apply(layer, needed, state, basis, *inputs).movedim(0, -2)
                flat = (gradient.unsqueeze(-1) * jacobian).sum(-2)
            else:
                flat = _Gradients.apply(layer, needed, state, gradient, *inputs)
            return None, *(
                layer.gradient(place, tuple(each.shape), flat).to(each.device, each.dtype) if wanted else None
                for place, (each, wanted) in enumerate(zip(inputs, needed))
            )

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise RuntimeError(FORWARD_MODE)


@torch.compiler.disable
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
) -> torch.Tensor:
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
    Tensor of shape (..., dim)

    Raises
    ------
    RuntimeError
        If a row is not solved.

    Examples
    --------
    >>> q = torch.tensor([[-4.0, 1.0], [-3.0, -3.0]], requires_grad=True)
    >>> x = solve_affine([[2, 1], [1, 2]], q, lower=0)
    >>> x.sum().backward()
    >>> x.tolist(), q.grad[0].abs().tolist()
    ([[2.0, 0.0], [1.0, 1.0]], [0.5, 0.0])
    """
    given = given_arrays(M=M, q=q, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq, lower=lower, upper=upper, x0=x0)
    inputs = _arguments(given.values(), given)
    layer = AffineLayer({name: tuple(each.shape) for name, each in zip(given, inputs)}, Options(solver, on_failure))
    return _Solution.apply(layer, *inputs)[0]


class EquilibriumLayer(torch.nn.Module):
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
    >>> costs = torch.tensor([2.0, 4.0], requires_grad=True)
    >>> (sales,) = layer(costs)
    >>> sales.sum().backward()
    >>> sales.tolist(), costs.grad.tolist()
    ([4.0, 3.0], [-0.5, -0.5])
    """

    def __init__(
        self, model: Model, parameters: Any, outputs: Any, *, solver: Any = None, on_failure: str = "raise"
    ) -> None:
        super().__init__()
        self._layer = ModelLayer(model, parameters, outputs, solver, on_failure)

    @torch.compiler.disable
    def forward(self, *values: Any) -> tuple[torch.Tensor, ...]:
        """Return the outputs, given a tensor, or numbers, for each parameter."""
        inputs = _arguments(self._layer.in_order(values), map("Argument {}".format, range(len(values))))
        self._layer.batch_of([tuple(each.shape) for each in inputs])
        return tuple(split(_Solution.apply(self._layer, *inputs)[0], self._layer.output_shapes))

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_layer"}
        return _storage.versioned(self._layer.stored() | own)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _storage.current(type(self), state)
        del state[_storage.PARTS]
        self.__dict__["_layer"] = ModelLayer(*state.pop("_arguments"))
        super().__setstate__(state)


@contextmanager
def _in_single_precision(device: str) -> Iterator[None]:
    """Let autocast raise half precision to single, since three digits of F would give no solution at all."""
    with torch.autocast(device, torch.float16, cache_enabled=False):
        torch.set_autocast_dtype(device, torch.float32)  # the context restores it
        yield


class _Operator:
    """A user's F, as a function of a NumPy array with a row for each problem."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], kind: dict[str, Any], bounds: Any) -> None:
        self._function = function
        self._shape = shape
        self._kind = kind | {"dtype": torch.promote_types(kind["dtype"], torch.float32)}
        self._device = torch.device(kind["device"]).type
        has_half = self._kind != kind or torch.is_autocast_enabled(self._device)
        self._context: Any = _in_single_precision if has_half else nullcontext
        self._bounds = bounds

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        with self._context(self._device):
            value = self._function(x.clone())
        if not isinstance(value, torch.Tensor) or value.shape != x.shape:
            found = f"shape {tuple(value.shape)}" if isinstance(value, torch.Tensor) else f"a {type(value).__name__}"
            raise ValueError(f"F must return a tensor shaped like x0, {self._shape}, but returned {found}.")
        return value

    def tensor(self, rows: Array) -> torch.Tensor:
        return torch.tensor(rows.reshape(self._shape), **self._kind)

    def value(self, rows: Array) -> Array:
        with torch.no_grad():
            return _numpy(self(self.tensor(rows)), "F").reshape(rows.shape)

    def jacobians(self, rows: Array) -> Array:
        """Rows are independent, so one backward pass gives a row of every Jacobian."""
        count, dim = rows.shape
        found = np.zeros((count, dim, dim))
        if torch.is_inference_mode_enabled():  # which has no autograd
            here = self.value(rows)
            precision = torch.finfo(self._kind["dtype"]).eps
            moved = np.array([targets(row, self._bounds[0], self._bounds[1], precision) for row in rows])
            for j, chosen in enumerate(np.eye(dim, dtype=bool)):
                found[:, :, j] = (self.value(np.where(chosen, moved, rows)) - here) / (moved - rows)[:, j, None]
            return found
        with torch.enable_grad(), self._context(self._device):
            x = self.tensor(rows).requires_grad_()
            value = self(x)
            for i, direction in enumerate(torch.eye(dim, dtype=value.dtype, device=value.device)):
                if value.requires_grad:
                    seed = direction.expand_as(value)
                    (slopes,) = torch.autograd.grad(value, x, seed, retain_graph=True, materialize_grads=True)
                    found[:, i] = _numpy(slopes, "F").reshape(rows.shape)
        return found


@torch.compiler.disable
def solve_vi(
    F: Callable[[torch.Tensor], torch.Tensor],
    x0: Any,
    feasible_set: ConvexSet,
    *,
    solver: Any = None,
    on_failure: str = "raise",
) -> torch.Tensor:
    """Return the x in C with ⟨F(x), y − x⟩ ≥ 0 for every y in C. Gradients reach every tensor that F uses.

    Parameters
    ----------
    F : callable
        From a tensor shaped like ``x0`` to another, each row on its own. It may be a ``Module``, without dropout.
    x0 : Tensor of shape (..., dim)
        The start, which also gives the batch, the dtype and the device.
    feasible_set : ConvexSet
        Any set of linear constraints, balls and cones.
    solver : solver, optional
        It solves each row in turn, which is slow. By default all rows are solved at once.
    on_failure : {"raise", "nan"}, default="raise"
        With "nan", a row that is not solved gives a ``ConvergenceWarning``, NaN, and no gradient.

    Returns
    -------
    Tensor of shape (..., dim)

    Raises
    ------
    RuntimeError
        If a row is not solved.

    Examples
    --------
    >>> from sklearn_ep.sets import NonNegative
    >>> u = torch.tensor([8.0, -1.0], requires_grad=True)
    >>> x = solve_vi(lambda x: x**3 - u, torch.ones(2), NonNegative(2))
    >>> x.sum().backward()
    >>> x.detach().round(decimals=4).tolist(), round(12 * u.grad[0].item(), 4)
    ([2.0, 0.0], 1.0)
    """
    if not callable(F):
        raise TypeError(f"F must be a function, not {type(F).__name__}.")
    if torch._C._are_functorch_transforms_active():  # noqa: SLF001
        raise RuntimeError(_TRANSFORMED)
    geometry = geometry_of(feasible_set)
    start = _numpy(x0, "x0")
    kind = _kind([x0])
    require_numbers(start, "x0", finite=True)
    batch = batch_shape({"x0": start.shape or (0,)}, {"x0": (geometry.dim,)})
    operator = _Operator(F, start.shape, kind, (geometry.lower, geometry.upper))
    dtype = np.float64 if kind["dtype"] == torch.float64 else np.float32
    functions = BatchOperator(operator.value, operator.jacobians, dtype)
    layer = OperatorLayer(functions, feasible_set, Options(solver, on_failure), batch)
    layer.solve(start.reshape(-1, geometry.dim))
    # The graph of F's value at the solutions takes the gradient on to the tensors in F.
    return _Solution.apply(layer, operator(operator.tensor(layer.x)))[0].to(kind["dtype"])
