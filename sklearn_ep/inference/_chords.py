"""Finite differences in θ, where a parameter on the edge of its range can move to one side only."""

from collections.abc import Callable, Iterator

from .._inputs import Array
from ._solving import FAILURES


def chords(sample: Callable[[Array], Array], theta: Array, move: Array, here: Array) -> Iterator[tuple[int, Array]]:
    """Yield k and (sample(θ + k·move) − here)/k, for those of k = 1, −1, 2, −2 at which there is a sample.

    The first is a difference of first order, and Richardson's extrapolation of two is of second order.
    If there is none, the last failure is raised.
    """
    failures = []
    multiples = 1, -1, 2, -2
    for k in multiples:
        try:
            change = sample(theta + k * move) - here
        except FAILURES as failure:
            failures.append(failure)
        else:
            yield k, change / k
    if len(failures) == len(multiples):
        raise failures[-1]
