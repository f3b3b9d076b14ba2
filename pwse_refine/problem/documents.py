"""Text, JSON and TOML files as editors really save them."""

from __future__ import annotations

import codecs
import json
import re
import stat
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pwse_refine.errors import InputError
from pwse_refine.problem.values import shown

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    data = read_bytes(path, most_bytes)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:  # UTF-16 with no mark: the first character is ASCII
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and 0 not in data:  # Windows' own encoding; numbers and keys are the same in all of them
            return _plain(data.decode("cp1252", errors="replace"))
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
    return _plain(text)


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
        return json.loads(text, object_pairs_hook=_no_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "brackets are nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {cause}") from None


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the key {shown(key)} is given twice")
        entries[key] = value
    return entries
