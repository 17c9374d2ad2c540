"""The default start: feasible, and inside the domain of every atom."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..._errors import EmptySetError, SubproblemError
from ..._inputs import Array
from ...linalg._basics import largest_by_row, scale_rows
from ...sets._polyhedron import projection
from ...sets._rows import Rows
from ..graph._function import BoundFunction
from ._domains import EDGE, Domains
from ._system import System

_MARGINS = 10.0 ** -np.arange(0, 10)  # how far inside the domains to ask for, until that is feasible
_ROUNDS = 60  # each enters one more level of nested domains, or halves the distance to a curved one
_NESTED = 3  # a kink's first value may depend on another's, and a sum's on both


def complete(system: System, parameters: Array, x: Array) -> Array:
    """Return x with the auxiliary unknowns of its kinks and sums set to suit the others."""
    count = system.statement.dim
    x = x.copy()
    if count + system.with_multiplier.size < system.dim:
        start = system.start.at(parameters)
        for _ in range(_NESTED):
            x[count:] = np.nan_to_num(start(x), posinf=0.0, neginf=0.0)
    return x


def default_start(system: System, parameters: Array, rows: Rows, scaling: Array) -> Array:
    """Return a feasible point near the units of the variables, with distances measured in them."""
    room = np.minimum(scaling, (rows.upper - rows.lower) / 2)
    inside = (rows.lower < scaling) & (scaling < rows.upper)
    operator = system.operator.at(parameters)
    arguments = system.domains.arguments.at(parameters)
    scaled = rows.in_units(scaling)
    for level in scaling, 0.0:  # an exponential may overflow at the first
        guess = np.where(inside & (level != 0), level, np.clip(level, rows.lower + room, rows.upper - room))
        x = complete(system, parameters, guess)
        try:
            x = scaling * _enter(system.domains, arguments, scaled, scaling, projection(scaled, x / scaling))
        except EmptySetError:
            raise
        except SubproblemError:  # the guess is at least within the bounds
            pass
        x = complete(system, parameters, x)
        if np.isfinite(operator(x)).all():
            break
    return x


def _enter(domains: Domains, arguments: BoundFunction, rows: Rows, scaling: Array, x: Array) -> Array:
    """Move a feasible point into the domains, by projecting it onto their tangent half-spaces. It is in units."""
    for _ in range(_ROUNDS):
        values = arguments(scaling * x)
        outside = domains.outside(values)
        if not outside.any():
            break
        slopes = arguments.jacobian(scaling * x) @ sp.diags_array(scaling)
        sizes = largest_by_row(slopes @ sp.diags_array(1.0 * (rows.lower < rows.upper)))
        usable = np.isfinite(values + sizes) & (sizes > 0)
        if not usable[outside].any():
            # A flat argument, such as x·y at the origin, shows no direction.
            x = projection(rows, x + np.random.default_rng(0).uniform(0.1, 1, x.size))
            continue
        factors = (np.where(domains.is_divisor & (values < -EDGE), -1.0, 1.0) / sizes)[usable]
        slopes = scale_rows(sp.csr_array(slopes)[np.flatnonzero(usable)], factors)
        values = factors * values[usable]
        A = sp.vstack([sp.csr_array(rows.A), -slopes], format="csr")
        equal = np.r_[rows.equal, np.zeros(values.size, bool)]
        for margin in _MARGINS:
            wanted = np.where(outside[usable], margin, np.minimum(values / 2, margin))
            with suppress(ValueError, SubproblemError):  # no room for so wide a margin
                # It first asks for twice the room, so that the point is not forced into a corner.
                for share in 2, 1:
                    b = np.r_[rows.b, values - slopes @ x - share * wanted]
                    moved = projection(Rows.normalised(A, b, equal, rows.lower, rows.upper), x)
                # A curved domain may be narrower than its tangents show.
                if (factors * arguments(scaling * moved)[usable]).min() >= values.min():
                    x = moved
                    break
        else:
            break
    return x
