"""The scaling of the KKT conditions: a size for each variable, multiplier and equation, found from the data."""

from typing import NamedTuple

import numpy as np

from ..._inputs import Array, Matrix
from ...linalg._basics import largest_by_row
from ...linalg._scaling import LOST, LogTerms, Role, power_of_two, sampled_entries
from ...sets._geometry import Smooth

# If variable·equation, which is the unit of money, varies by less than this, it is made one number. The scaling is
# then symmetric, and a monotone problem stays monotone.
_SYMMETRIC_SCALING_RANGE = 1e4


class Scaling(NamedTuple):
    """The sizes of z = (x, multipliers) and of G(z) = (F + Aᵀ·multipliers, b − Ax)."""

    variables: Array
    equations: Array

    @classmethod
    def uniform(cls, smooth: Smooth, slope: float) -> "Scaling":
        """Return the user's own units, with F divided by its slope."""
        is_multiplier = np.arange(kkt_size(smooth)) >= smooth.rows.lower.size
        return cls(np.where(is_multiplier, slope, 1.0), np.where(is_multiplier, 1.0, slope))


def kkt_size(smooth: Smooth) -> int:
    """Return the number of variables and multipliers."""
    return smooth.rows.lower.size + smooth.rows.b.size + smooth.balls.scalars.size


def constraint_terms(smooth: Smooth, extra: int = 0) -> LogTerms:
    """Return the terms that the set gives. The unknown sizes are those of z, then of G, then ``extra`` more."""
    rows, balls, _ = smooth
    n = rows.lower.size
    size = kkt_size(smooth)
    terms = LogTerms(2 * size + extra)
    entries, multipliers, variables = sampled_entries(rows.A)
    if balls:  # a ball counts as a row of ones
        entries = np.r_[entries, np.ones(balls.variables.size)]
        multipliers = np.r_[multipliers, rows.b.size + balls.spread(np.arange(balls.scalars.size))]
        variables = np.r_[variables, balls.variables]
    terms.add_ratios(entries, variables, size + n + multipliers)
    terms.add_ratios(entries, n + multipliers, size + variables)
    terms.add_constants(balls.scalars, size + np.arange(n + rows.b.size, size))
    rows.add_constants_to(terms, size + n)
    return terms


def units_from(terms: LogTerms, smooth: Smooth) -> Scaling:
    """Return the units that balance the terms."""
    rows, _, cones = smooth
    n = rows.lower.size
    size = kkt_size(smooth)
    variables, equations = np.split(terms.sizes()[: 2 * size], 2)
    widest = np.maximum(np.abs(rows.lower), np.abs(rows.upper))
    variables[:n] = np.minimum(variables[:n], np.where(widest > 0, widest, np.inf))
    for sizes in (variables, equations) if cones else ():  # a cone keeps its shape only under one unit
        means = cones.sums(np.log(sizes[cones.variables])) / np.diff(cones.starts)
        sizes[cones.variables] = cones.spread(np.exp(means))
    money = variables * equations
    if money.max() < _SYMMETRIC_SCALING_RANGE * money.min():
        common = np.median(money)
        variables = power_of_two(variables * np.sqrt(common / money))
        return Scaling(variables, power_of_two(common) / variables)
    return Scaling(power_of_two(variables), power_of_two(equations))


def linear_scaling(M: Matrix, q: Array, smooth: Smooth) -> Scaling:
    """Return the units of F(x) = Mx + q on a set."""
    size = kkt_size(smooth)
    terms = constraint_terms(smooth)
    entries, equations, variables = sampled_entries(M)
    # M shares its rows with Aᵀ, beside which a row of M may be all noise.
    level = min(1.0, max(np.abs(entries).max(initial=0.0), np.abs(q).max()))
    kept = np.abs(entries) > LOST * level * largest_by_row(smooth.rows.transposed)[equations]
    terms.add_ratios(entries[kept], variables[kept], size + equations[kept])
    is_limit = np.where(q > 0, smooth.rows.lower >= 0, smooth.rows.upper <= 0)  # as a cost on a quantity
    limits = np.abs(np.concatenate([smooth.rows.b, smooth.rows.lower, smooth.rows.upper]))
    usual = level * min(1.0, limits[limits < np.inf].max(initial=0.0))
    terms.add_constants(q, size + np.arange(q.size), np.where(is_limit, Role.LIMIT, Role.DRIVING), usual)
    return units_from(terms, smooth)
