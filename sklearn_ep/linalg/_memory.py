"""Whether a matrix fits in memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .._errors import UnsupportedProblemError

_ASSUMED = 16e9  # bytes, where the system does not say
_ALWAYS_FITS = 1e7  # bytes, for which the limits are not worth asking


@cache
def _installed_memory() -> float | None:
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")))
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((limit for limit in limits if limit > 0), default=None)


def memory() -> float:
    """Return the bytes that this process may use: those of the machine, its container or its own limits."""
    try:
        import resource
    except ImportError:  # Windows
        return _installed_memory() or _ASSUMED
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_installed_memory() or _ASSUMED, *(limit for limit in limits if limit > 0)])


def memory_in_words() -> str:
    """Return that amount for a message."""
    if _installed_memory() is None and memory() == _ASSUMED:
        return f"the {1e-9 * _ASSUMED:.0f} GB that are assumed where the memory cannot be read"
    return f"this machine's {1e-9 * memory():.0f} GB of memory"


def fits(rows: int, columns: int, copies: int = 4) -> bool:
    """Tell whether that many copies of a dense matrix fit in half of the machine's memory."""
    size = 8.0 * rows * columns * copies
    return size <= _ALWAYS_FITS or size <= memory() / 2


def require_fit(rows: int, columns: int, who: str, advice: str, copies: int = 4) -> None:
    """Refuse a dense matrix that cannot fit, before anything is allocated."""
    if not fits(rows, columns, copies):
        raise UnsupportedProblemError(
            f"{who} would need a dense {rows} x {columns} matrix ({8e-9 * rows * columns:,.1f} GB, and "
            f"working copies of it), too large for {memory_in_words()}. {advice}"
        )
