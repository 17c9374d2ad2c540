"""What the methods that converge to the equilibrium nearest x0 have in common."""

from typing import Any, ClassVar

import numpy as np

from ...engine._driver import Driver
from ...engine._update_rule import RuleSolver, Tuning
from ...problems.interfaces._oracle import ProblemOracle
from ._cuts import CutState, new_cuts


class Hybrid(RuleSolver):
    """A rule whose iterate is the projection of x0 onto a set that holds every solution."""

    tol: float = 1e-4
    max_iter: int = 1_000_000

    _other: ClassVar[str] = ", or use EquilibriumSolver(nearest=True)"
    seeks_nearest = True


class FeasibleHybrid(Hybrid):
    """A hybrid method whose iterates stay in C. It begins at x₁ = P(x0), and keeps x0 as the anchor."""

    _memory: ClassVar[int] = 1

    def _start(self, p: ProblemOracle, driver: Driver, tuning: Tuning) -> Any:
        cuts = new_cuts(driver.x0, self._memory, driver.data.geometry)
        return CutState(driver.start, driver.start, np.inf, tuning.lam, driver.project(driver.x0), cuts)
