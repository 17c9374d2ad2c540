"""The unknowns and the constraints of a model, entry by entry, with the words for each."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..._inputs import Array
from ..graph._builder import ZERO, Graph, Nodes
from ..graph._tape import VARIABLE

Words: TypeAlias = Callable[[int], str]  # from a place in a block to what a message calls it


class _Table:
    """Columns that grow by blocks."""

    def __init__(self, **columns: Any) -> None:
        self.size = 0
        self._blocks = {name: [np.empty(0, kind)] for name, kind in columns.items()}
        self._words: list[tuple[int, Words]] = []

    def _append(self, shape: tuple[int, ...], words: Words, **columns: Any) -> Array:
        first = self.size
        self.size = self.size + int(np.prod(shape))
        self._words.append((first, words))
        for name, blocks in self._blocks.items():
            blocks.append(np.full(shape, columns[name], blocks[0].dtype).ravel())
        return np.arange(first, self.size).reshape(shape)

    def __getitem__(self, name: str) -> Array:
        """Return a column. It may be written to."""
        if len(self._blocks[name]) > 1:
            self._blocks[name] = [np.concatenate(self._blocks[name])]
        return self._blocks[name][0]

    def words(self, place: int) -> str:
        """Return what a message calls an entry."""
        first, words = self._words[bisect_right(self._words, place, key=lambda pair: pair[0]) - 1]
        return words(place - first)


class Unknowns(_Table):
    """The entries of x: the user's variables, then the auxiliary ones.

    A party is an agent, the shared constraints, or the conditions. Only its ``owner`` differentiates in an
    unknown. A best reply by the party that it ``serves`` solves for it. ``start`` is the node of its first value.
    """

    def __init__(self) -> None:
        super().__init__(owner=np.int64, serves=np.int64, lower=float, upper=float, start=np.int64, node=np.int64)

    def add(
        self,
        graph: Graph,
        shape: tuple[int, ...],
        words: Words,
        owner: Any,
        serves: Any,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        start: Any = ZERO,
    ) -> tuple[Array, Nodes]:
        """Add an array of unknowns, and return their places in x and their nodes."""
        nodes = graph.leaves(VARIABLE, self.size + np.arange(int(np.prod(shape))).reshape(shape))
        columns = dict(owner=owner, serves=serves, lower=bounds[0], upper=bounds[1], start=start, node=nodes.ids)
        return self._append(shape, words, **columns), nodes


class Rules(_Table):
    """The entries of all constraints. Each ``node`` is at most zero, or zero if ``equal``, and binds its ``party``."""

    def __init__(self) -> None:
        super().__init__(node=np.int64, equal=bool, party=np.int64)

    def add(self, nodes: Array, words: Words, party: Any, equal: bool = False) -> Array:
        """Add an array of constraints, and return their places."""
        return self._append(nodes.shape, words, node=nodes, equal=equal, party=party)
