"""This version beside an earlier commit: the piecewise set after 40 s, and the old one's after 120 s.

python benchmarks/versus.py [COMMIT]
"""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import COMMAND, CONFIGS, MAXIMAL

CASES = ("chain_4d", 200), ("cartpole_4d", 200), ("chain_4d_fast", 500)


def share(source: Path, store: Path, name: str, pieces: int, seconds: int) -> float:
    """`python -m` takes the package from the folder that it runs in."""
    first = ["run", CONFIGS / f"{name}.toml", "--out", store, "--pieces", pieces]
    for arguments in ([*first, "--time-limit", seconds], ["status", store, "--json"]):
        done = subprocess.run([*COMMAND, *map(str, arguments)], cwd=source, capture_output=True, check=True)
    return json.loads(done.stdout)["sets"]["piecewise"]["volume"] / MAXIMAL[name]


def main(commit: str, scratch: Path) -> None:
    archive = subprocess.run(["git", "archive", commit], cwd=CONFIGS.parent, capture_output=True, check=True).stdout
    subprocess.run(["tar", "x", "-C", scratch], input=archive, check=True)
    print("| Problem | Pieces | This version, 40 s | Old, 120 s |")
    for name, pieces in CASES:
        runs = (CONFIGS.parent, 40), (scratch, 120)
        shares = [
            share(source, scratch / f"{name}-{k}.zarr", name, pieces, seconds)
            for k, (source, seconds) in enumerate(runs)
        ]
        print(f"| {name} | {pieces} | " + " | ".join(f"{own:.3f}" for own in shares) + " |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1] if sys.argv[1:] else "2919874", Path(folder))
