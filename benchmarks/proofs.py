"""The size of each set's proof file, and the time in which the checker alone accepts it.

    python benchmarks/proofs.py [--seconds 60] [--python PYTHON] [PROBLEM ...]

Each problem gets a run at the default sizes, in this process. The checker is copied to a folder of its own. Give
`--python` an interpreter that has only NumPy and gmpy2. The time includes its start.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import CONFIGS, problem

import pwse_refine
from pwse_refine import check
from pwse_refine.errors import NoSetError, UnprovedError
from pwse_refine.methods import method_names


def sets_of(name, seconds):
    system = problem(name)
    result = pwse_refine.refine(system, time_limit=seconds, workers=0)
    sets = {kind: getattr(result, kind) for kind in method_names()}
    if system.disturbance.varies and system.is_plain and not system.continuous:
        try:
            sets["tube"] = pwse_refine.tube(system).set
        except NoSetError as error:
            print(f"{name}: {error}", file=sys.stderr)
    return {kind: safe for kind, safe in sets.items() if safe is not None}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=sorted(path.stem for path in CONFIGS.glob("*.toml")))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--python", default=sys.executable)
    given = parser.parse_args()
    print("| Problem | Set | MB | Seconds | Verdict |")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(Path(check.__file__).parent, Path(folder) / "check")
        proof = Path(folder) / "proof.json"
        for name in given.names:
            for kind, safe in sets_of(name, given.seconds).items():
                proof.unlink(missing_ok=True)
                try:
                    safe.save(proof, proof=True)
                except UnprovedError:
                    print(f"| {name} | {kind} | | | no proof; the run has proved = {safe.described['proved']} |")
                    continue
                began = time.monotonic()
                done = subprocess.run([given.python, "-m", "check", proof], cwd=folder, capture_output=True, text=True)
                figures = f"{proof.stat().st_size / 1e6:.2f} | {time.monotonic() - began:.2f}"
                print(f"| {name} | {kind} | {figures} | {(done.stdout + done.stderr).strip()} |", flush=True)


if __name__ == "__main__":
    main()
