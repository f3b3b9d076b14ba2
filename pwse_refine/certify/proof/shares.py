"""A long proof in shares, which different workers can do at once.

Nearly all the work on a large fan lies in its doubtful cones, and each is settled on its own. So a share repeats the
rest of the proof, and takes every so many of those cones. The shares make a proof only if all of them met the same
claims, with the same doubtful cones. Each keeps a digest of what it met.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pwse_refine.numerics.arrays import Array


class Share:
    def __init__(self, index: int, count: int) -> None:
        self._index = index
        self._count = count
        self.digest = hashlib.sha256()

    def taken(self, doubtful: Array, claim: tuple[Array, ...]) -> Array:
        for array in (doubtful, *claim):
            self.digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return doubtful[self._index :: self._count]

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Within this block, and in this thread, a verdict holds for the share alone."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Share | None] = ContextVar("share", default=None)


def own_cones(doubtful: Array, *claim: Array) -> Array:
    """All of them, unless only a share is being proved. `claim` has the arrays that say what is to be shown."""
    share = _current.get()
    return doubtful if share is None else share.taken(doubtful, claim)
