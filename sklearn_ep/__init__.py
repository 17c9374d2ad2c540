"""Equilibrium problems, variational inequalities and games, solved by scikit-learn estimators."""

import importlib
from typing import TYPE_CHECKING

from . import datasets, sets
from .problems._affine import AffineVI
from .problems._base import Problem
from .problems._bifunction import EquilibriumProblem
from .problems._check import check_problem
from .problems._cvxpy import CvxpyEP
from .problems._matrix_game import MatrixGame
from .problems._mixed import MixedVI
from .problems._multivalued import MultivaluedVI
from .problems._nash import NashGame
from .problems._oracle import Oracle
from .problems._quadratic import QuadraticEP
from .problems._variational import VariationalInequality
from .solvers._anderson import Anderson
from .solvers._base import BaseSolver
from .solvers._block_pivoting import BlockPivoting
from .solvers._bundle_hybrid import BundleHybrid
from .solvers._equilibrium_solver import EquilibriumSolver
from .solvers._extragradient import Extragradient
from .solvers._forward_backward_forward import ForwardBackwardForward
from .solvers._general_extragradient import GeneralExtragradient
from .solvers._golden_ratio import GoldenRatio
from .solvers._hybrid_extragradient import HybridExtragradient
from .solvers._hybrid_linesearch import HybridLinesearch
from .solvers._hybrid_no_extrapolation import HybridNoExtrapolation
from .solvers._hybrid_subgradient_extragradient import HybridSubgradientExtragradient
from .solvers._interior_point import InteriorPoint
from .solvers._lemke import Lemke
from .solvers._popov import Popov
from .solvers._projected_gradient import ProjectedGradient
from .solvers._proximal_point import ProximalPoint
from .solvers._runs import Step
from .solvers._semismooth_newton import SemismoothNewton
from .solvers._shrinking_extragradient import ShrinkingExtragradient
from .solvers._subgradient_extragradient import SubgradientExtragradient

if TYPE_CHECKING:
    from . import model_selection, plotting
else:

    def __getattr__(name: str) -> object:
        # These pull in scikit-learn's searches and metrics, which a plain fit does not need.
        if name in ("model_selection", "plotting"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__version__ = "0.1.0"

__all__ = [
    "AffineVI",
    "Anderson",
    "BaseSolver",
    "BlockPivoting",
    "BundleHybrid",
    "CvxpyEP",
    "EquilibriumProblem",
    "EquilibriumSolver",
    "Extragradient",
    "ForwardBackwardForward",
    "GeneralExtragradient",
    "GoldenRatio",
    "HybridExtragradient",
    "HybridLinesearch",
    "HybridNoExtrapolation",
    "HybridSubgradientExtragradient",
    "InteriorPoint",
    "Lemke",
    "MatrixGame",
    "MixedVI",
    "MultivaluedVI",
    "NashGame",
    "Oracle",
    "Popov",
    "Problem",
    "ProjectedGradient",
    "ProximalPoint",
    "QuadraticEP",
    "SemismoothNewton",
    "ShrinkingExtragradient",
    "Step",
    "SubgradientExtragradient",
    "VariationalInequality",
    "check_problem",
    "datasets",
    "model_selection",
    "plotting",
    "sets",
]
