"""The exceptions that the parts of the package use to talk to each other."""

import threading
from typing import Any


class NonFiniteError(ValueError):
    """A user's function returned NaN or infinity. A method may answer by shortening its step."""

    latest = threading.local()  # so that a fit which then fails can still say what it met

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.latest.message = message.rstrip(".")


class ParameterRangeError(ValueError):
    """A parameter is outside the range that the problem's constants allow.

    Raise it in :meth:`BaseSolver.iterate` for a parameter of your own. A search or a comparison then marks that
    candidate "inadmissible", and goes on.

    Examples
    --------
    >>> import sklearn_ep as ep
    >>> try:
    ...     ep.Extragradient(lam=0.9).fit(ep.datasets.make_segment_problem())
    ... except ep.ParameterRangeError as error:
    ...     print(str(error).split(",")[0])
    lam=0.9 is out of range: Extragradient needs 0 < lam < 0.5
    """


class UnsupportedProblemError(ValueError):
    """A method cannot take this problem, by its kind or by its size."""


class SubproblemError(RuntimeError):
    """A convex program over the feasible set could not be solved."""


class EmptySetError(SubproblemError):
    """A projection has found that the set has no point. A large polyhedron is not tested when it is made."""


class unwrapped_stop:
    """Lets the ``StopIteration`` of a user's function out as itself, though a generator has wrapped it."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if kind is RuntimeError and isinstance(error.__cause__, StopIteration) and "generator" in str(error):
            raise error.__cause__ from None
