"""The global optimum of a quadratic program with complementarity constraints, by SCIP's branch and bound."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs import Array
from ..kkt._system import ROUNDING
from ..modeling.graph import _tape as op
from ._leaders import Leaders
from ._program import Program
from ._scaled import Scaled

_FEASIBILITY = 1e-7  # of scaled equations. SCIP may tighten it a thousandfold, which is as far as its LP solver goes
_HUGE = 1e8  # a scaled bound that SCIP does without, and a scaled cost that proves nothing
GAP = 1e-6  # of the scaled cost, which counts as closed


class Proof(NamedTuple):
    """SCIP's status, its lower bound on the scaled cost, and its best point if it has one."""

    status: str
    bound: float
    v: Array | None


def require_provable(leaders: Leaders, program: Program) -> None:
    """Refuse a game that is out of the proof's reach, or the lack of SCIP."""
    if program.n_leaders > 1:
        raise ValueError("exact=True takes one leader, since several have no common objective to bound.")
    if leaders.system.operator.degree > 1:
        raise ValueError(
            "exact=True needs affine followers: quadratic objectives, and constraints and conditions that are linear."
        )
    if program.degrees.max() > 2:
        raise ValueError(
            "exact=True needs affine followers, and formulas that are at most quadratic in their variables and the "
            "leader's choices together."
        )
    try:
        import pyscipopt  # noqa: F401
    except ImportError as error:
        raise ImportError('exact=True needs SCIP. Install it with: pip install "sklearn-ep[exact]"') from error


def _formulas(problem: Scaled, variables: list[Any]) -> list[Any]:
    """Return the scaled cost and equations as SCIP's expressions."""
    from pyscipopt import quicksum

    function = problem.program.function
    tape = function.tape
    nodes: list[Any] = function.at(np.empty(0)).nodes(np.zeros(len(variables))).tolist()
    for node in function.moving.tolist():
        edges = slice(tape.start[node], tape.start[node + 1])
        children = [nodes[child] for child in tape.child[edges]]
        constant = float(tape.constant[node])
        match tape.kind[node]:
            case op.VARIABLE:
                nodes[node] = float(problem.sizes[int(constant)]) * variables[int(constant)]
            case op.SUM:
                nodes[node] = (
                    quicksum(weight * child for weight, child in zip(tape.weight[edges].tolist(), children)) + constant
                )
            case _:  # a product or a square
                nodes[node] = children[0] * children[-1]
    return [nodes[node] * (1 / size) for node, size in zip(function.outputs[problem.rows], problem.outputs.tolist())]


def _duality_gap(problem: Scaled, variables: list[Any], equations: list[Any]) -> Any:
    """Return the sum of the products of the pairs, written so that those of multipliers with variables cancel.

    It is zero at any feasible point. As a cut it bounds the multipliers, which a product in the objective needs.
    """
    from pyscipopt import Expr, quicksum

    program = problem.program
    pairs = problem.pairs
    count = program.choices[0]
    if program.degrees[1 : 1 + count].max() > 1:
        return None
    weights = (problem.sizes[:count] * problem.outputs[1 : 1 + count]).tolist()
    gap = quicksum(weight * variable * equation for weight, variable, equation in zip(weights, variables, equations))
    for place, sign, bound, slack in zip(*(each[pairs.variable < count].tolist() for each in pairs)):
        gap += weights[place] * sign * (variables[place] - bound) * variables[slack]
    largest = max(map(abs, gap.terms.values()), default=0.0)
    return Expr({term: factor / largest for term, factor in gap.terms.items() if abs(factor) > ROUNDING * largest})


def prove(problem: Scaled, incumbent: Array | None, seconds: float) -> Proof:
    """Solve with each pair as a special ordered set, which needs no bound on the multipliers."""
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParams(
        {"numerics/feastol": _FEASIBILITY, "limits/absgap": GAP / 10, "limits/time": min(max(seconds, 0.0), 1e20)}
    )
    bounds = (
        [None if abs(bound) > _HUGE else bound for bound in each.tolist()] for each in (problem.lower, problem.upper)
    )
    variables = [model.addVar(lb=low, ub=high) for low, high in zip(*bounds)]
    cost, *equations = _formulas(problem, variables)
    level = model.addVar(lb=None)
    model.addCons(level >= cost)
    model.setObjective(level)
    for equation in equations:
        model.addCons(equation + 0 * level == 0)
    distances = []
    for place, sign, bound, slack in zip(*(each.tolist() for each in problem.pairs)):
        distances.append(model.addVar())
        model.addCons(distances[-1] == sign * (variables[place] - bound))
        model.addConsSOS1([distances[-1], variables[slack]])
    if (gap := _duality_gap(problem, variables, equations)) is not None:
        model.addCons(gap + 0 * level <= 0)
    if incumbent is not None:
        start = model.createSol()
        numbers = np.r_[incumbent, np.maximum(problem.pairs.sides(incumbent)[0], 0.0), problem.values(incumbent)[0]]
        for variable, number in zip([*variables, *distances, level], numbers.tolist()):
            model.setSolVal(start, variable, number)
        model.addSol(start)
    try:
        model.optimize()
    except Exception:  # it has no class of its own for an error of its LP solver
        return Proof("error", -np.inf, None)
    if (status := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    best = model.getBestSol() if model.getNSols() else None
    bound = model.getDualbound()
    return Proof(
        status,
        -np.inf if bound < -_HUGE else np.inf if model.isInfinity(bound) else bound,
        None if best is None else np.array([best[variable] for variable in variables]),
    )
