"""Plots in the style of scikit-learn's displays. Drawing needs matplotlib, which the ``plot`` extra installs."""

from ._convergence import ConvergenceDisplay
from ._path import PathDisplay
from ._profile import PerformanceProfileDisplay
from ._sweep import SweepDisplay

__all__ = ["ConvergenceDisplay", "PathDisplay", "PerformanceProfileDisplay", "SweepDisplay"]
