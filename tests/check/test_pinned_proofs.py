"""The checker, alone and as a part of the package, on proofs that were written once and are never regenerated."""

import json
import os
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import gmpy2
import numpy as np
import pytest
from pinned import FOLDER, NAMES, damaged, pinned, refusal, steps_of

from pwse_refine import check, load_set, verify
from pwse_refine.check import proof_file
from pwse_refine.check.__main__ import main
from pwse_refine.check.errors import InputError, Rejection
from pwse_refine.check.proof import LEMMAS, PROOFS
from pwse_refine.problem.problem import problem_from_table

CHECKER = Path(check.__file__).parent


@pytest.mark.parametrize("name", NAMES)
def test_each_proof_holds(name):
    assert refusal(pinned(name)) is None


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("tube")])
def test_its_problem_and_its_set_are_files_of_their_own(name, tmp_path):
    problem = problem_from_table(pinned(name)["problem"])
    assert problem.source.digest == pinned(name)["set"]["problem_digest"]
    assert verify(problem, load_set(FOLDER / f"{name}.json"), proof=tmp_path / "again.json").proved
    assert verify(tmp_path / "again.json").proved


def test_they_use_every_rule():
    assert {step["by"] for name in NAMES for step in steps_of(pinned(name))} == {*LEMMAS, *PROOFS}


def test_the_folder_works_alone(tmp_path):
    """Python gets no site-packages: only the copy, NumPy and gmpy2."""
    shutil.copytree(CHECKER, tmp_path / "check", ignore=shutil.ignore_patterns("__pycache__"))
    for module in (np, gmpy2):
        folder = Path(module.__file__).parent
        for path in folder.parent.glob(f"{folder.name}*"):
            (tmp_path / path.name).symlink_to(path)
    false = pinned("gusts.polytope")
    false["problem"]["state"]["upper"][0] /= 2
    (tmp_path / "false.json").write_text(json.dumps(false))
    for path, status in ((FOLDER / "gusts.polytope.json", 0), ("false.json", 1), ("missing.json", 2)):
        line = [sys.executable, "-S", "-E", "-m", "check", path]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, env={"PATH": os.defpath})
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr


def test_it_draws_nothing_at_random():
    assert not [path for path in CHECKER.rglob("*.py") if re.search(r"\.random\b|import random", path.read_text())]


@pytest.mark.parametrize("name", NAMES)
def test_damage_anywhere_ends_in_a_verdict_and_not_in_a_crash(name):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    with np.errstate(all="ignore"):
        refusals = [refusal(damaged(pinned(name), rng)) for _ in range(25)]
    assert any(refusals)


@pytest.mark.parametrize("name", ["gust.ellipsoid", "gust.polytope", "gust.piecewise", "gust.hull", "loop.series"])
def test_no_rule_takes_the_witnesses_of_another(name):
    for rule in {*LEMMAS, *PROOFS, "trust me"} - {steps_of(pinned(name))[0]["by"]}:
        file = pinned(name)
        steps_of(file)[0]["by"] = rule
        assert isinstance(refusal(file), Rejection), rule


@pytest.mark.parametrize(
    "name", ["continuous.polytope", "contraction.polytope", "line.hull", "blocks.product", "slow.ellipsoid"]
)
def test_a_lemma_alone_is_no_proof(name):
    file = pinned(name)
    steps_of(file)[0]["parts"].pop()
    assert isinstance(refusal(file), Rejection)


@pytest.mark.parametrize("name", ["continuous.polytope", "contraction.polytope"])
def test_no_step_passes_over_continuous_time_or_a_contraction(name):
    file = pinned(name)
    file["set"]["certificate"]["proofs"] = steps_of(file)[-1:]
    assert "this step" in str(refusal(file))


def test_each_node_needs_its_set_and_its_proof():
    for shorten in (lambda safe: safe["nodes"].pop(), lambda safe: safe["certificate"]["proofs"].pop()):
        file = pinned("dwell.polytope")
        shorten(file["set"])
        assert isinstance(refusal(file), Rejection)


def test_a_long_chain_of_steps_is_refused():
    file = pinned("gust.ellipsoid")
    for length in range(1, 12):
        file["set"]["certificate"]["proofs"] = [{"by": "pace", "pace": 1, "parts": steps_of(file)[:1]}]
        assert (refusal(file) is None) == (length < 10)


def test_the_digest_is_only_a_label():
    file = pinned("gust.polytope")
    file["problem"]["state"]["upper"][0] *= 2
    assert refusal(file) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "cannot be read"),
        (b"\xff\xfe\x00", "cannot be read"),
        (b"[" * 100_000, "cannot be read"),
        (b"[" + b"[]," * 4_000_000, "4000000 lists"),
        (b"[]", "table of keys"),
        (b"{}", "problem: missing"),
        (b'{"problem": {}}', "set: missing"),
        (b'{"problem": {}, "set": {}, "set": {}}', "twice"),
        (b'{"problem": {}, "set": {}, "other": {}}', "other: unknown key"),
        (b'{"problem": {"system": {"A": [[NaN]]}}, "set": {}}', "problem.system.A"),
        (b'{"problem": {"system": {"A": [[0.5]]}}, "set": {"center": [0]}}', "known forms"),
    ],
    ids=lambda entry: entry[:20] if isinstance(entry, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(text, cause, tmp_path, capsys):
    (tmp_path / "proof.json").write_bytes(text)
    assert main([str(tmp_path / "proof.json")]) == 2
    assert cause in capsys.readouterr().err


def test_the_exit_statuses(tmp_path, capsys):
    file = pinned("gust.polytope")
    file["problem"]["state"] |= {"upper": [0.1, 0.1], "names": ["a\x1b[2J", "b\nverified"]}
    (tmp_path / "false.json").write_text(json.dumps(file))
    assert main([str(tmp_path / "false.json")]) == 1
    assert re.fullmatch(r"rejected: state limits: [ -~]*\n", capsys.readouterr().out)
    assert main([str(FOLDER / "gust.polytope.json")]) == 0
    assert capsys.readouterr().out == "verified\n"
    assert main([]) == main([str(FOLDER / "gust.polytope.json")] * 2) == main([str(tmp_path)]) == 2


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(2**34)
    with pytest.raises(InputError, match="limit of 128 MiB"):
        proof_file.read_proof(str(tmp_path / "huge.json"))
