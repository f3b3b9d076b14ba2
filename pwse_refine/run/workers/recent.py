"""Which contexts a receiver still has."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

_Held = TypeVar("_Held")
_MOST_CONTEXTS = 4


class Recent(Generic[_Held]):
    """The contexts that were used last. A sender and a receiver that use the same keys in turn hold the same ones."""

    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, _Held] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._held

    def use(self, key: Hashable, made: Callable[[], _Held]) -> _Held:
        """What is held for the key. It is made if it is missing."""
        if key not in self._held:
            self._held[key] = made()
        self._held.move_to_end(key)
        if len(self._held) > _MOST_CONTEXTS:
            self._held.popitem(last=False)
        return self._held[key]
