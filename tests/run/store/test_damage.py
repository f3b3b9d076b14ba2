"""A damaged record loses only what it holds."""

import json
import shutil
import warnings

import pytest
from support import status_of, stored_sets

from pwse_refine import open_run, resume
from pwse_refine.errors import RunWarning
from pwse_refine.methods.piecewise.tuning import SolvingTuning


def records_of(store):
    marker = max((store / "commits").glob("0*")) / "zarr.json"
    return {role: entry["name"] for role, entry in json.loads(marker.read_text())["attributes"]["records"].items()}


def cut_short(store, role):
    """Returns every role that the record plays."""
    names = records_of(store)
    metadata = store / "records" / names[role] / "zarr.json"
    metadata.write_bytes(metadata.read_bytes()[:40])
    return {other for other, name in names.items() if name == names[role]}


def test_whichever_record_is_cut_short_the_other_sets_stay(reference, tmp_path):
    whole = stored_sets(reference)
    for number, role in enumerate(records_of(reference)):
        store = shutil.copytree(reference, tmp_path / str(number))
        lost = cut_short(store, role)
        with pytest.warns(RunWarning, match="damaged"):
            run = open_run(store)
        assert {role: table for role, table in whole.items() if role not in lost}.items() <= stored_sets(store).items()
        assert len(run.history) == 5 or any(own.startswith(("set/", "candidates/", "history/")) for own in lost), role


@pytest.mark.parametrize(
    "role", ["round/000000", "setting", "reduction", "first_bound", "set/polytope", "set/piecewise"]
)
def test_resume_finds_again_what_was_lost(store, reference, role):
    cut_short(store, role)
    with pytest.warns(RunWarning, match="damaged"):
        run = resume(store, rounds=5, workers=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mended = open_run(store)
    for kind in ("ellipsoid", "polytope", "piecewise", "implicit"):
        before = status_of(reference)["sets"][kind]
        assert getattr(mended, kind).volume >= before["volume"] * (1 - SolvingTuning.least_gain), (
            kind
        )  # a partition that is solved again ends as near as this
    assert len(run.history) == 6


def test_a_lost_page_of_the_log_leaves_blank_rows(store, reference):
    for marker in sorted((store / "commits").glob("0*"))[:-1]:
        shutil.rmtree(marker)
    cut_short(store, "candidates/000000")
    with pytest.warns(RunWarning, match="candidates/000000"):
        run = open_run(store)
    assert len(run.candidates) == len(open_run(reference).candidates) and (run.candidates["round"] == -1).all()
    assert run.history == open_run(reference).history
