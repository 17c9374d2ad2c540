"""What ``print(fit)`` shows."""

from typing import Any

import numpy as np

_MOST_FITS = 10  # of a list
_MOST_ENTRIES = 20  # of a solution


def summary_of(fit: Any) -> str:
    """Return the status, iterations, residual and solution. A model shows its values by name."""
    name = type(fit).__name__
    if not isinstance(fit.status_, list):
        values = getattr(fit, "_summary", None) or f"Solution\n  {_entries(fit.solution_)}"
        return f"{name}: {_outcome(fit.status_, fit.n_iter_, fit.residual_)}\n{values}"
    lines = [f"{name}: {sum(fit.converged_)} of {len(fit.status_)} problems converged"]
    for place, (*outcome, x) in enumerate(zip(fit.status_[:_MOST_FITS], fit.n_iter_, fit.residual_, fit.solution_)):
        lines.append(f"  [{place}] {_outcome(*outcome)}: {_entries(x)}")
    if len(fit.status_) > _MOST_FITS:
        lines.append(f"  and {len(fit.status_) - _MOST_FITS} more")
    return "\n".join(lines)


def _outcome(status: str, n_iter: int, residual: float) -> str:
    return f"{status} after {n_iter} iteration{'' if n_iter == 1 else 's'}, residual {residual:.1e}"


def _entries(x: Any) -> str:
    return np.array2string(x, 100, prefix="  ", threshold=_MOST_ENTRIES, formatter={"float_kind": "{:.6g}".format})
