"""The names that a user has given, where there is little room for them."""

from __future__ import annotations


def shortened(name: str, room: int) -> str:
    """Both ends stay, since long names tend to differ at one of them."""
    return name if len(name) <= room else name[: room // 2] + "…" + name[len(name) + 1 - (room + 1) // 2 :]
