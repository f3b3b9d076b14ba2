"""Text, JSON and TOML files as editors really save them."""

from __future__ import annotations

import json
import math
import re
import stat
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from charset_normalizer import CharsetMatch, from_bytes

from pwse_refine.check.tables import without_repeats
from pwse_refine.errors import InputError

# The lowest comes first, and the library decides between equals. Latin-1 reads any bytes, so there is always a reading.
_PREFERENCE = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "utf_32": 3, "utf_16": 4, "utf_16_le": 5, "utf_16_be": 5}

_MOST_PARTS = 16  # of a dotted key; the TOML parser needs time and memory in their square
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){{0,200}}+"|'[^'\n]{{0,200}}+')[ \t]*+){{{_MOST_PARTS}}}\."""
)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path}: is a folder, not a file")
        with path.open("rb") as file:
            yield file
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def read_bytes(path: Path, most_bytes: int) -> bytes:
    with opened(path) as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise InputError(f"{path}: the file is larger than the limit of {most_bytes // 2**20} MiB")
    return data


def read_text(path: Path, most_bytes: int) -> str:
    # There is no threshold, since a table of numbers looks like noise to a judge of prose.
    readings = from_bytes(
        read_bytes(path, most_bytes),
        cp_isolation=list(_PREFERENCE),
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    return _plain(str(min(readings, key=_rank)))


def _rank(reading: CharsetMatch) -> tuple[bool, int]:
    """The library's own order may put Windows-1252 before valid UTF-8.

    A typeset minus sign would then become letters, and its row would be passed over as a header.
    """
    return "\0" in str(reading), _PREFERENCE[reading.encoding]


def _plain(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path, most_bytes: int) -> Any:
    """The file's tables. The content tells JSON from TOML, since no TOML file starts with a brace."""
    text = read_text(path, most_bytes)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    if not is_json and _LONG_KEY.search(text):
        raise InputError(f"{path}: a key is past the limit of {_MOST_PARTS} dotted parts")
    try:
        return json.loads(text, object_pairs_hook=without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "brackets are nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {cause}") from None
