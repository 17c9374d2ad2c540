"""Opens pickles of format 1, which name private modules and hold each object's private attributes."""

import importlib
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse as sp

from ._inputs import Positions, plain_labels, single_if_exact


class _Record:
    """Takes the place of a private class, and keeps its attributes."""

    def __init__(self, *fields: Any) -> None:
        pass

    def __new__(cls, *fields: Any) -> "_Record":
        return object.__new__(cls)


# The private classes in such pickles: by module, each name and where it is now. None means `_Record`.
_CLASSES: dict[str, dict[str, str | None]] = {
    "problems._check": {"Report": "verify._report"},
    "problems._monotonicity": {"Finding": "verify._report"},
    "problems._programs": {"Eigenbasis": None},
    "solvers._base": {"_Solved": None},
    "solvers._driver": {"CallbackState": "engine._driver"},
    "solvers._outcome": {"Outcome": None},
    "solvers._runs": {"Step": "engine._iteration_backends"},
}
_SOLVERS = (
    "anderson block_pivoting bundle_hybrid equilibrium_solver extragradient forward_backward_forward "
    "general_extragradient golden_ratio hybrid_extragradient hybrid_linesearch hybrid_no_extrapolation "
    "hybrid_subgradient_extragradient interior_point lemke popov projected_gradient proximal_point "
    "semismooth_newton shrinking_extragradient subgradient_extragradient"
)
# Names that have left a module which is still there.
_LEFT: dict[str, dict[str, type]] = {
    "_inputs": {"_Positions": Positions},
    "sets._base": {"BallConstraint": _Record},
    "sets._conic": {"BuiltOnce": _Record},
}


def _find(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    home = _CLASSES.get(module, {}).get(name, "")
    return _Record if home is None else getattr(importlib.import_module(f"{__package__}.{home}".rstrip(".")), name)


def register_old_names() -> None:
    """Let pickle find classes under the names that they had in format 1."""
    for module in *_CLASSES, *(f"solvers._{name}" for name in _SOLVERS.split()):
        alias = types.ModuleType(f"{__package__}.{module}")
        vars(alias)["__getattr__"] = partial(_find, module)
        sys.modules[alias.__name__] = alias
    for module, names in _LEFT.items():
        namespace = vars(importlib.import_module(f"{__package__}.{module}"))
        namespace.update({name: value for name, value in names.items() if name not in namespace})


def _function(wrapped: Any) -> Any:
    return None if wrapped is None else wrapped.function


def _polyhedron(rows: Any) -> dict[str, Any]:
    """Undo the scaling of the rows to length one."""
    found = {"lower": rows.lower, "upper": rows.upper}
    b = rows.b * rows.lengths
    A = sp.csr_array(sp.diags_array(rows.lengths) @ rows.A) if sp.issparse(rows.A) else rows.lengths[:, None] * rows.A
    for kind, chosen in ("ub", ~rows.equal), ("eq", rows.equal):
        found |= {f"A_{kind}": A[chosen], f"b_{kind}": b[chosen]} if chosen.any() else {}
    return found


def _operator(old: Any, **more: Any) -> dict[str, Any]:
    constants = getattr(old, "_constants", None)
    return dict(feasible_set=old.feasible_set, lipschitz=constants and sum(constants), **more)


_PARAMETERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "Box": lambda o: dict(lower=o._lower, upper=o._upper),
    "Reals": lambda o: dict(dim=o.dim),
    "NonNegative": lambda o: dict(dim=o.dim),
    "Ball": lambda o: dict(center=o._center, radius=o._radius),
    "HalfSpace": lambda o: dict(a=o._row.A[0] * o._row.lengths, b=o._row.b * o._row.lengths),
    "Simplex": lambda o: dict(dim=o.dim, total=o._total),
    "Polyhedron": lambda o: _polyhedron(o._description),
    "Product": lambda o: dict(sets=[part for part, _ in o._factors]),
    "CvxpySet": lambda o: dict(dim=o.dim, constraints=o._function),
    "ProjectionSet": lambda o: dict(dim=o.dim, project=o._function.function),
    "AffineVI": lambda o: dict(M=o._M, q=o._q, feasible_set=o.feasible_set),
    "MatrixGame": lambda o: dict(A=o._A),
    "QuadraticEP": lambda o: dict(P=o._P, Q=single_if_exact(o._Q), q=o._vi.q, feasible_set=o.feasible_set),
    "VariationalInequality": lambda o: _operator(
        o, operator=o._function.function, jacobian=_function(getattr(o, "_derivative", None))
    ),
    "MixedVI": lambda o: _operator(o, operator=o._function.function, penalty=o._penalty),
    "MultivaluedVI": lambda o: _operator(o, operator=o._function),
    "NashGame": lambda o: dict(
        sizes=[own.stop - own.start for own in o._blocks],
        feasible_set=o.feasible_set,
        costs=list(map(_function, o._costs)) or None,
        gradients=list(map(_function, o._gradients)) or None,
    ),
    "EquilibriumProblem": lambda o: dict(
        bifunction=o._function.function,
        feasible_set=o.feasible_set,
        gradient=_function(o._own_gradient),
        prox=_function(o._own_prox),
        lipschitz=o._constants,
    ),
    "CvxpyEP": lambda o: dict(bifunction=o._function, feasible_set=o.feasible_set, lipschitz=o._constants),
}
# The attributes that sets and problems had. Any other one belongs to a user's subclass, and is kept.
_ATTRIBUTES = (
    "dim feasible_set _A _M _P _Q _accuracy _basis _blocks _built _center _constants _costs _curvature _derivative "
    "_description _explicit _factors _function _gradients _labels _largest _lower _own_gradient _own_prox _penalty "
    "_precision _program _q _radius _row _separable _smooth _token _total _upper _vi"
)


def from_format_1(name: str, state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an object of the public class ``name`` in format 2."""
    if name == "Report":
        return {"findings": {key: tuple(finding) for key, finding in state["_findings"].items()}}
    if name not in _PARAMETERS:  # an estimator or a search, which only loses its cache of scores
        return {key: value for key, value in state.items() if key != "_solved"}
    details = {"labels": plain_labels(state.get("_labels"))}
    details |= {key: state[f"_{key}"] for key in ("token", "precision") if f"_{key}" in state}
    others = {key: value for key, value in state.items() if key not in _ATTRIBUTES.split()}
    return others | {"_parameters": _PARAMETERS[name](types.SimpleNamespace(**state)), "_details": details}
