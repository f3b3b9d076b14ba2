import numpy as np
import pytest
import zarr
from plants import PLAIN, A, B
from support import BOX, config, problem, stored_sets

from pwse_refine import InputError, Problem, open_run, sweep, verify
from pwse_refine.run.sweeps import running
from pwse_refine.run.sweeps.keys import with_value

QUICK = {"rounds": 0, "workers": 0, "sets": "polytope"}


def test_the_volumes_of_example_2_have_their_closed_form(cli, refused, tmp_path):
    """With |x1| <= 1 and |x2| <= b, the area is 4b - b^2 / 2."""
    options = ["--key", "state.upper[1],-state.lower[1]", "--values", "0.5,1,1.5", "--rounds", 0, "--workers", 0]
    done = cli("sweep", config("paper"), "--out", tmp_path / "s", *options, "--plot", tmp_path / "s.png")
    volumes = [float(line.split()[1]) for line in done.out.splitlines()[1:4]]
    assert done.status == 0 and volumes == pytest.approx([4 * b - b * b / 2 for b in (0.5, 1, 1.5)], rel=1e-4)
    assert open_run(tmp_path / "s/runs/002").upper_bound == pytest.approx(volumes[2], rel=1e-4)
    assert list(zarr.open_group(tmp_path / "s", mode="r").attrs["state"]["values"]) == [0.5, 1, 1.5]
    assert (tmp_path / "s.png").exists() and "this is a sweep" in refused("status", tmp_path / "s")


@pytest.mark.parametrize("values", [[1, 1.001, 1.002], [1.002, 1.001, 1]])
def test_volumes_never_fall_as_a_limit_widens(values):
    study = sweep(Problem(**PLAIN), "input.upper", values, rounds=1, workers=0, sets="hull", ellipsoids=9)
    assert np.diff(np.array(study.volumes)[np.argsort(values)]).min() >= 0
    assert all(verify(result.problem, result.hull).proved for result in study.results)


def test_a_value_starts_from_its_neighbours_partition():
    options = {"rounds": 2, "workers": 0, "sets": "piecewise", "pieces": 8, "batch": 1}
    first, second = sweep(Problem(**PLAIN), "input.upper", [1, 0.8], **options).results
    assert "seed-given" not in first.candidates.rule
    assert "seed-given" in second.candidates.rule
    assert verify(second.problem, second.piecewise).proved


def test_an_interrupted_sweep_resumes_where_a_whole_one_ends(tmp_path, monkeypatch):
    arguments = problem("paper"), "state.upper[1]", [0.5, 1, 1.5]
    whole = sweep(*arguments, out=tmp_path / "whole", **QUICK)
    searched, calls = running.searched, []

    def interrupted(state, rules, writer, pool, deadline, *rest):
        calls.append(state)
        if len(calls) == 2:
            deadline.cancel()
        return searched(state, rules, writer, pool, deadline, *rest)

    monkeypatch.setattr(running, "searched", interrupted)
    assert sweep(*arguments, out=tmp_path / "parts", **QUICK).report().endswith("interrupted.")
    assert sweep(*arguments, out=tmp_path / "parts", **QUICK).volumes == whole.volumes and len(calls) == 4
    assert stored_sets(tmp_path / "parts/runs/002") == stored_sets(tmp_path / "whole/runs/002")
    with pytest.raises(InputError, match="a sweep of another problem, key or values"):
        sweep(*arguments[:2], [0.5, 1], out=tmp_path / "parts", **QUICK)


def test_a_value_with_no_set_does_not_end_the_sweep():
    study = sweep(Problem(0.5, state=BOX), "system.A", [2, 0.5], **QUICK)
    assert (
        study.volumes == pytest.approx([0, 2], rel=1e-5) and study.results[0] is None and "unstable" in study.report()
    )


def test_keys_reach_into_matrices_and_modes_and_leave_the_problem_alone():
    plant = Problem(modes=[(A, B), {"A": "[1 2; 3 4]", "B": B}], mode_known=True, state=BOX)
    assert with_value(plant, "system.modes[0].A[0][1]", 7).modes[0][0].tolist() == [[1.1, 7], [0, 1.1]]
    assert with_value(plant, "system.modes[1].A[1][0]", 7).modes[1][0].tolist() == [[1, 2], [7, 4]]
    assert with_value(plant, "state.upper", 1).fingerprint == plant.fingerprint
    sampled = Problem(0, 1, continuous=True, sample_time=1)
    assert with_value(sampled, "system.sample_time", 0.25).modes[0][1] == 0.25


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("state.upper[2]", "1", "none has the index 2"),
        ("state.uper", "1", "did you mean upper"),
        ("input.upper", "1", "no table there"),
        ("state upper", "1", "key: expected a path"),
        ("state.upper", "1,x", "values: expected a number"),
        ("state.upper", "1,-3", "with -3, state.lower"),
    ],
)
def test_bad_input_leaves_no_store(refused, tmp_path, key, values, message):
    assert message in refused("sweep", config("paper"), "--out", tmp_path / "s", "--key", key, "--values", values)
    assert not list(tmp_path.iterdir())
