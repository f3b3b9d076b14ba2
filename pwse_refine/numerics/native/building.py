"""Compile the kernels. The install calls this, so it imports only the standard library."""

from __future__ import annotations

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent
_FLAGS = ("-std=c99", "-O3", "-fno-math-errno", "-fvisibility=hidden", "-fPIC", "-shared")


def library_name() -> str:
    """It has a digest of the source, so that a library that is out of date is never loaded."""
    digest = hashlib.sha256()
    for path in sorted(FOLDER.glob("*.[ch]")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    ending = "dll" if sys.platform == "win32" else "so"
    return f"kernels-{sys.platform}-{platform.machine()}-{digest.hexdigest()[:12]}.{ending}"


def compiler() -> list[str] | None:
    """The system's, or else that of the package `ziglang`, which pip installs for the build."""
    command = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(command[0]):
        return command
    return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"] if importlib.util.find_spec("ziglang") else None


def built(folder: Path) -> Path:
    """The library in that folder. It raises an `OSError` if it is not there and cannot be made."""
    library = folder / library_name()
    if library.exists():
        return library
    command = compiler()
    if command is None:
        raise OSError("there is no C compiler")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        fresh = Path(scratch) / library.name
        sources = sorted(map(str, FOLDER.glob("*.c")))
        done = subprocess.run([*command, *_FLAGS, "-o", fresh, *sources, "-lm"], capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"{command[0]} failed: {done.stderr.strip()[-600:]}")
        fresh.replace(library)  # at once, since several processes may build it together
    return library
