"""The search for a player's best reply anywhere: sample its choices, and search locally from the best samples."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._inputs import Array

_NEAREST = 1e-2  # times each variable's size: the shortest move to a sample, within which a local search will do
_FURTHEST = 1e3  # and the longest
_RADII = 11  # lengths between those, about two for each power of ten
_GRID = 24  # points that are spread over the bounds
_THOROUGH = 2  # times as many samples, where the user has asked for the best reply
_RESTARTS = 3  # local searches from samples, each of which costs as much as a solve
_APART = 0.1  # of a variable's size: nearer samples would mostly lead back to the present choice


def samples(choice: Array, sizes: Array, lower: Array, upper: Array, density: int = 1) -> Iterator[Array]:
    """Yield choices near and far, towards the origin, and all over the bounds where those are finite."""
    rng = np.random.default_rng(0)
    for radius in np.geomspace(_NEAREST, _FURTHEST, density * _RADII):
        offset = radius * sizes * (rng.standard_normal(choice.size) if choice.size > 1 else 1.0)
        yield from (choice + offset, choice - offset, choice / (1 + radius))
    bounded = np.isfinite(upper - lower)
    low = np.where(bounded, lower, choice - 2 * sizes)
    high = np.where(bounded, upper, choice + 2 * sizes)
    for shares in rng.permuted(np.tile(np.linspace(0, 1, density * _GRID)[:, None], choice.size), axis=0):
        yield low + shares * (high - low)


def best_starts(
    tried: Callable[[Array], tuple[float, Array]], choice: Array, sizes: Array, lower: Array, upper: Array
) -> list[tuple[float, Array]]:
    """Return the best sample, and the best few that are apart from the present choice, each after its gain.

    ``tried`` makes a choice feasible, and returns its gain, or −∞ if it has none, and where it then lies.
    """
    found = [pair for pair in map(tried, samples(choice, sizes, lower, upper, _THOROUGH)) if pair[0] > -np.inf]
    found.sort(key=lambda pair: -pair[0])
    distinct = list({point.tobytes(): (gain, point) for gain, point in found}.values())
    apart = [pair for pair in distinct[1:] if (np.abs(pair[1] - choice) > _APART * sizes).any()]
    return distinct[:1] + apart[:_RESTARTS]
