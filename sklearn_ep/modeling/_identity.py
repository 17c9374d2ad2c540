"""Recognising the user's cvxpy objects, though a model may hold copies of them after it was pickled."""

import os
import weakref
from typing import Any

import numpy as np

from ..linalg._basics import dense

# The objects of the models that have been pickled here, for any copy that comes back.
_ORIGINALS: "weakref.WeakValueDictionary[tuple[bytes, int], Any]" = weakref.WeakValueDictionary()


def _key(thing: Any) -> tuple[Any, ...]:
    """Return what a pickled copy shares with its original. cvxpy's id alone may be another process's too."""
    return type(thing), thing.id, thing.shape, thing.name() if hasattr(thing, "attributes") else None


def _may_be_a_copy(thing: Any, own: Any) -> bool:
    """Tell a copy from a parameter that has merely got the same automatic name, as far as its value can."""
    import cvxpy as cp

    if not isinstance(own, cp.Parameter) or own.name() != f"{cp.settings.PARAM_PREFIX}{own.id}":
        return True
    return thing.sign == own.sign and np.array_equal(dense(thing.value), dense(own.value))


class Identities:
    """Finds a model's own variable, parameter or constraint, given it, its original or a copy."""

    def __init__(self, objects: list[Any], family: bytes | None = None, below: "Identities | None" = None) -> None:
        """``below`` has the objects of a model under this one."""
        self._objects = objects
        self._below = below
        self._family = family or os.urandom(16)
        self._originals = {id(own): _ORIGINALS.get((self._family, place)) for place, own in enumerate(self._objects)}
        self._by_identity = {id(twin): own for own in self._objects for twin in self.twins(own)}
        self._by_key: dict[tuple[Any, ...], Any] = {}
        for own in self._objects:
            key = _key(own)
            self._by_key[key] = own if self._by_key.get(key, own) is own else None  # a shared key tells nothing

    def own(self, thing: Any) -> Any:
        """Return the model's object that this one stands for, or ``None``."""
        if id(thing) in self._by_identity:
            return self._by_identity[id(thing)]
        if self._below is not None and (own := self._below.own(thing)) is not None:
            return own
        own = self._by_key.get(_key(thing)) if hasattr(thing, "id") and hasattr(thing, "shape") else None
        return own if own is not None and _may_be_a_copy(thing, own) else None

    def twins(self, own: Any) -> list[Any]:
        """Return an object of the model, and its original if that is another object in this process."""
        original = self._originals[id(own)]
        return [own] if original is None or original is own else [own, original]

    def leave(self) -> bytes:
        """Note the objects for a copy that is being made, and return the name by which it will find them."""
        for place, own in enumerate(self._objects):
            _ORIGINALS.setdefault((self._family, place), own)
        return self._family
