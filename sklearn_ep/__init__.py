"""Equilibrium problems, variational inequalities and games, solved by scikit-learn estimators."""

import importlib
from typing import TYPE_CHECKING

from . import _migration, _storage, datasets, sets
from ._errors import ParameterRangeError
from .engine._base_solver import BaseSolver
from .engine._iteration_backends import Step
from .engine._oracle import Oracle
from .inference._regressor import EquilibriumRegressor
from .inference._sensitivity import sensitivity
from .leaders._solver import StackelbergSolver
from .leaders._stackelberg import Stackelberg
from .modeling._agent import Agent
from .modeling._dual import dual
from .modeling._model import Model
from .modeling.labels._leaves import parameter, variable
from .problems._affine import AffineVI
from .problems._base import Problem
from .problems._bifunction import EquilibriumProblem
from .problems._cvxpy import CvxpyEP
from .problems._finite_game import FiniteGame
from .problems._matrix_game import MatrixGame
from .problems._mixed import MixedVI
from .problems._multivalued import MultivaluedVI
from .problems._nash import NashGame
from .problems._quadratic import QuadraticEP
from .problems._variational import VariationalInequality
from .solvers.auto._equilibrium_solver import EquilibriumSolver
from .solvers.first_order._anchored_extragradient import AnchoredExtragradient
from .solvers.first_order._anderson import Anderson
from .solvers.first_order._extragradient import Extragradient
from .solvers.first_order._forward_backward_forward import ForwardBackwardForward
from .solvers.first_order._general_extragradient import GeneralExtragradient
from .solvers.first_order._golden_ratio import GoldenRatio
from .solvers.first_order._inertial_extragradient import InertialExtragradient
from .solvers.first_order._popov import Popov
from .solvers.first_order._projected_gradient import ProjectedGradient
from .solvers.first_order._proximal_point import ProximalPoint
from .solvers.first_order._subgradient_extragradient import SubgradientExtragradient
from .solvers.hybrid._bundle_hybrid import BundleHybrid
from .solvers.hybrid._hybrid_extragradient import HybridExtragradient
from .solvers.hybrid._hybrid_linesearch import HybridLinesearch
from .solvers.hybrid._hybrid_no_extrapolation import HybridNoExtrapolation
from .solvers.hybrid._hybrid_subgradient_extragradient import HybridSubgradientExtragradient
from .solvers.hybrid._shrinking_extragradient import ShrinkingExtragradient
from .solvers.newton._block_pivoting import BlockPivoting
from .solvers.newton._interior_point import InteriorPoint
from .solvers.newton._lemke import Lemke
from .solvers.newton._newton_krylov import NewtonKrylov
from .solvers.newton._semismooth_newton import SemismoothNewton
from .verify._check_problem import check_problem
from .verify._report import Report

if TYPE_CHECKING:
    from . import model_selection, plotting
else:

    def __getattr__(name: str) -> object:
        # These pull in scikit-learn's searches and metrics, which a plain fit does not need.
        if name in ("model_selection", "plotting"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__version__ = "0.4.0"

__all__ = [
    "AffineVI",
    "Agent",
    "AnchoredExtragradient",
    "Anderson",
    "BaseSolver",
    "BlockPivoting",
    "BundleHybrid",
    "CvxpyEP",
    "EquilibriumProblem",
    "EquilibriumRegressor",
    "EquilibriumSolver",
    "Extragradient",
    "FiniteGame",
    "ForwardBackwardForward",
    "GeneralExtragradient",
    "GoldenRatio",
    "HybridExtragradient",
    "HybridLinesearch",
    "HybridNoExtrapolation",
    "HybridSubgradientExtragradient",
    "InertialExtragradient",
    "InteriorPoint",
    "Lemke",
    "MatrixGame",
    "MixedVI",
    "Model",
    "MultivaluedVI",
    "NashGame",
    "NewtonKrylov",
    "Oracle",
    "ParameterRangeError",
    "Popov",
    "Problem",
    "ProjectedGradient",
    "ProximalPoint",
    "QuadraticEP",
    "Report",
    "SemismoothNewton",
    "ShrinkingExtragradient",
    "Stackelberg",
    "StackelbergSolver",
    "Step",
    "SubgradientExtragradient",
    "VariationalInequality",
    "check_problem",
    "datasets",
    "dual",
    "model_selection",
    "parameter",
    "plotting",
    "sensitivity",
    "sets",
    "variable",
]

_storage.publish(__name__)
_migration.register_old_names()
