"""`export --proof`, `tube --proof` and `verify FILE`, as users call them."""

import hashlib
import json
import pickle
import tarfile

import pytest
from support import BOX, ROOT, config, problem, seeded

from pwse_refine import InputError, Problem, load_problem, load_set, open_run, verify
from pwse_refine.paper import Ellipsoid

ROTATION = {"system": {"A": [[0.6, -0.8], [0.8, 0.6]]}, "state": {"lower": -2, "upper": 2}}


@pytest.mark.parametrize("kind", ["ellipsoid", "polytope", "piecewise", "implicit"])
def test_a_run_exports_a_proof_of_the_set_that_it_exports(cli, reference, tmp_path, kind):
    assert cli("export", reference, "--set", kind, "--out", tmp_path / "set.json").status == 0
    assert cli("export", reference, "--set", kind, "--proof", "--out", tmp_path / "proof.json").status == 0
    assert cli("verify", tmp_path / "proof.json")[:2] == (0, "verified\n")
    safe, proof = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("set", "proof"))
    assert set(proof) == {"problem", "set"}
    assert proof["set"] | {"certificate": None} == safe | {"certificate": None}
    assert load_set(tmp_path / "proof.json").certificate == safe["certificate"]
    del proof["problem"]["name"]
    text = json.dumps(proof["problem"], sort_keys=True, separators=(",", ":"))
    assert safe["problem_digest"] == hashlib.sha256(text.encode()).hexdigest()


def test_a_stores_proof_is_about_the_continuous_plant(cli, tmp_path):
    keys = {"continuous": True, "sample_time": 0.2, "disturbance": {"E": [0, 1], "lower": -0.1, "upper": 0.1}}
    seeded(Problem([[0, 1], [0, 0]], [0, 1], state=BOX, input=BOX, **keys), sets="ellipsoid", out=tmp_path / "run.zarr")
    path = tmp_path / "proof.json"
    pickle.loads(pickle.dumps(open_run(tmp_path / "run.zarr").ellipsoid)).save(path, proof=True)
    proof = json.loads(path.read_text())
    assert proof["problem"]["system"]["A"] == [[0, 1], [0, 0]]
    assert "between the samples too, under a disturbance that may change" in cli("verify", path).err
    proof["problem"]["system"]["sample_time"] = 3
    path.write_text(json.dumps(proof))
    outcome = cli("verify", path)
    assert (outcome.status, outcome.out[:9]) == (1, "rejected:")


def test_an_old_store_says_that_its_proof_is_for_the_sampled_model(cli, tmp_path):
    with tarfile.open(ROOT / "tests/released/format-3/keys.zarr.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    outcome = cli("export", tmp_path / "keys.zarr", "--proof", "--out", tmp_path / "proof.json")
    assert (outcome.status, "only the sampled model" in outcome.err, "at all times" in outcome.out) == (0, True, False)
    outcome = cli("verify", tmp_path / "proof.json")
    assert (outcome.status, "at the samples only" in outcome.err) == (0, True)


def test_a_tubes_proof_covers_its_losses(cli, tmp_path):
    path = tmp_path / "proof.json"
    assert cli("tube", config("tube_2d"), "--proof", "--out", path).status == 0
    assert cli("verify", path).status == 0
    proof = json.loads(path.read_text())
    for row in range(len(proof["tube"]["losses"])):
        losses = [loss * (0.999 if k == row else 1) for k, loss in enumerate(proof["tube"]["losses"])]
        path.write_text(json.dumps(proof | {"tube": proof["tube"] | {"losses": losses}}))
        assert cli("verify", path).status == 1


def test_the_digest_names_the_numbers_and_not_their_spelling(tmp_path):
    (tmp_path / "a.toml").write_text('[System]\nA = "[1 1; 0 1]"\nB = [0, 1]\n[state]\nupper = 1\n')
    digests = [load_problem(tmp_path / "a.toml").source.digest]
    digests += [Problem([[1, 1], [0, 1]], [[0], [1]], state={"upper": [1, top]}).source.digest for top in (1, 2)]
    assert digests[0] == digests[1] != digests[2]


def test_a_set_within_tolerance_gets_no_proof_file(cli, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(ROTATION))
    Ellipsoid([[1, 0], [0, 1]]).save(tmp_path / "s.json")
    assert (
        cli("verify", tmp_path / "p.json", tmp_path / "s.json", "--no-strict", "--proof", tmp_path / "out.json").status
        == 1
    )
    assert not (tmp_path / "out.json").exists()


def test_a_proof_replaces_only_a_proof_or_a_set(cli, refused, reference, tmp_path):
    path = tmp_path / "file.json"
    path.write_text(json.dumps(ROTATION))
    assert "out" in refused("export", reference, "--proof", "--out", path)
    assert json.loads(path.read_text()) == ROTATION
    path.unlink()
    for options in ([], ["--proof"], ["--proof"]):
        assert cli("export", reference, *options, "--out", path).status == 0
    assert "out" in refused("export", reference, "--out", path)
    assert ".json" in refused("export", reference, "--proof", "--out", tmp_path / "proof.mat")


def test_a_file_that_is_no_proof_is_refused(refused, tmp_path):
    seeded(problem("paper"), sets="ellipsoid").ellipsoid.save(tmp_path / "set.json")
    assert "problem: missing" in refused("verify", tmp_path / "set.json")
    assert "a problem file and a set file" in refused("verify", config("paper"))
    proof = ROOT / "tests/released/proof-1/gust.polytope.json"
    assert "give it to verify alone" in refused("verify", proof, proof)
    with pytest.raises(InputError, match="does not know its problem"):
        load_set(tmp_path / "set.json").save(tmp_path / "proof.json", proof=True)
    with pytest.raises(InputError, match="safe"):
        verify(problem("paper"))
