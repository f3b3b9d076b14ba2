"""The filter in C, against the one in Python and against the true plant."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from compiled import STRICT, CompiledFilter, hostile_loop
from hostile import near_boundary
from plants import EXPLICIT, GUSTS, PLAIN, PLANTS, next_states, run_of
from support import BOX, config, seeded

from pwse_refine import InputError, Problem, SafetyFilter, write_c
from pwse_refine.sets.hull import Hull

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
SANITIZERS = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
QUICK = {("gusts", kind) for kind in EXPLICIT} | {("two inputs", "piecewise"), ("known modes", "polytope")}
CASES = [
    pytest.param(name, kind, marks=[pytest.mark.long] * ((name, kind) not in QUICK))
    for name in PLANTS
    for kind in EXPLICIT
]


def is_flawless(loop):
    return loop["broken"] == loop["unsure"] == loop["faults"] == 0


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_it_agrees_with_python(name, kind, tmp_path):
    plant, safe, rng = run_of(name).problem, getattr(run_of(name), kind), np.random.default_rng(0)
    compiled, guard = CompiledFilter(plant, safe, tmp_path, "-O0"), SafetyFilter(plant, safe, verify=False)
    # On a hull, Python starts from the cuts of earlier steps. Two inputs then end elsewhere on a nearly level line.
    tolerance = 1e-3 if (name, kind) == ("two inputs", "hull") else 1e-6
    for step in range(20):
        x, wanted = near_boundary(safe, rng, rng.choice([0.9, 1 - 1e-7])), 3 * rng.standard_normal(plant.m)
        seen = {"mode": step % 2 if name == "known modes" else None, "w": [0.02, 0] if "measured" in name else None}
        assert compiled(x, wanted, **seen) == pytest.approx(guard(x, wanted, **seen), abs=tolerance)
        gauge, gradient = compiled.gauge(x)
        assert compiled.status == 0
        assert gauge == pytest.approx(safe.gauge(x), abs=1e-8)
        assert gradient @ (x - safe.center) == pytest.approx(gauge)


@pytest.mark.long
@pytest.mark.parametrize("kind", EXPLICIT)
@pytest.mark.parametrize(
    ("name", "single"), [("gusts", False), ("joint limits", False), ("two inputs", True), ("unknown modes", True)]
)
def test_hostile_steps_and_bad_arguments_under_the_sanitizers(name, single, kind, tmp_path):
    run = run_of(name, 0.99 if single else None)
    write_c(run.problem, getattr(run, kind), tmp_path, float=single)
    assert is_flawless(hostile_loop(run.problem, getattr(run, kind), tmp_path, 2000, *SANITIZERS))


def test_the_hostile_loop_sees_a_filter_for_another_plant(tmp_path):
    run = run_of("plain")
    write_c(run.problem, run.polytope, tmp_path)
    assert is_flawless(hostile_loop(run.problem, run.polytope, tmp_path, 1000))
    assert hostile_loop(Problem(**PLAIN | {"B": 0.5 * PLAIN["B"]}), run.polytope, tmp_path, 1000)["broken"] > 0


def test_a_stored_run_keeps_its_sample_time(cli, tmp_path):
    seeded(Problem(1, 1, continuous=True, sample_time=0.25, state=BOX, input=BOX), out=tmp_path / "run")
    assert cli("codegen", tmp_path / "run", "--out", tmp_path).status == 0
    assert "PWSE_SAMPLE_TIME 0.25" in (tmp_path / "pwse.h").read_text()


def test_a_state_outside_is_reported_and_steered_back(tmp_path):
    plant = Problem(2, 1, state={"lower": -5, "upper": 5}, input=BOX)  # its maximal set is [-1, 1]
    compiled = CompiledFilter(plant, seeded(plant).polytope, tmp_path)
    assert compiled(0.75, 1) == pytest.approx([-0.5], abs=1e-5)
    assert compiled.status == 0
    assert compiled(1.5, 1) == pytest.approx([-1], abs=1e-8)
    assert compiled.status == 1
    assert abs(compiled(np.nan, 1)) <= 1
    assert compiled.status == -1


@pytest.mark.parametrize("language", ["python", "c"])
@pytest.mark.parametrize("kind", EXPLICIT)
def test_decay_leaves_its_share_of_the_room(kind, language, tmp_path):
    plant, safe, rng = run_of("gusts").problem, getattr(run_of("gusts"), kind), np.random.default_rng(1)
    guard = (
        SafetyFilter(plant, safe, decay=0.2)
        if language == "python"
        else CompiledFilter(plant, safe, tmp_path, "-O0", decay=0.2)
    )
    bound = 0
    for _ in range(6):
        x = near_boundary(safe, rng, 0.5)
        highest = min(safe.gauge(next_states(plant, x, [u])).max() for u in np.linspace(-1, 1, 9))
        reached = safe.gauge(next_states(plant, x, guard(x, rng.choice([-9, 9])))).max()
        assert reached <= max(0.6, highest) + 1e-6
        bound += reached == pytest.approx(0.6, abs=1e-6)
    assert bound


def test_single_precision_is_refused_until_the_advice_is_followed(tmp_path):
    with pytest.raises(InputError, match=r"float: .* contraction = 0\.99") as refusal:
        write_c(run_of("plain").problem, run_of("plain").piecewise, tmp_path, float=True)
    advised = run_of("plain", float(str(refusal.value).rpartition("= ")[2]))
    assert write_c(advised.problem, advised.polytope, tmp_path, float=True)


@pytest.mark.parametrize("kind", ["polytope", "piecewise"])
def test_under_a_disturbance_a_larger_one_makes_the_room(kind, tmp_path):
    plant = run_of("gusts").problem
    with pytest.raises(InputError, match="further disturbance"):
        write_c(plant, getattr(run_of("gusts"), kind), tmp_path, float=True)
    wider = Problem(**PLAIN, disturbance={"lower": GUSTS["lower"] - 0.01, "upper": GUSTS["upper"] + 0.01})
    safe = getattr(seeded(wider, pieces=12, facets=60), kind)
    write_c(plant, safe, tmp_path, float=True)
    assert is_flawless(hostile_loop(plant, safe, tmp_path, 3000))


def test_the_users_names_stay_text(tmp_path):
    names = ['*/ "; system("x"); /* ??/', "pwse_θ \\ $DEFINITIONS %s"]
    plant = Problem(**PLAIN | {"state": BOX | {"names": names}}, name="a */ b \\")
    header, source = write_c(plant, seeded(plant, sets="ellipsoid").ellipsoid, tmp_path, name="cart")
    main = '#include <stdio.h>\n#include "cart.h"\nint main(void) { const char *s[] = CART_STATE_NAMES;\n'
    (tmp_path / "main.c").write_text(main + 'printf("%s|%s|%s", s[0], s[1], CART_PROBLEM); return 0; }\n')
    subprocess.run(["cc", *STRICT, tmp_path / "main.c", source, "-lm", "-o", tmp_path / "main"], check=True)
    assert subprocess.check_output([tmp_path / "main"]).decode().split("|") == [*names, plant.name]
    assert "cart_filter" in header.read_text()
    assert re.findall("#include (.*)", source.read_text()) == [
        "<math.h>",
        '"cart.h"',
    ]


@pytest.mark.long
@pytest.mark.parametrize(("name", "kind"), [("blocks", "hull"), ("gusts", "piecewise")])
def test_the_stated_stack_covers_all_frames_together(name, kind, tmp_path):
    header, source = write_c(run_of(name).problem, getattr(run_of(name), kind), tmp_path)
    subprocess.run(["cc", "-O2", "-fstack-usage", "-c", source], cwd=tmp_path, check=True)
    frames = [int(line.split("\t")[1]) for line in (tmp_path / "pwse.su").read_text().splitlines()]
    assert 0 < sum(frames) <= int(re.search(r"STACK_BYTES (\d+)", header.read_text())[1])


def test_the_command(cli, refused, reference, tmp_path):
    assert (
        cli("codegen", reference, "--out", tmp_path / "c", "--decay", 0.1, "--problem", config("chain_3d")).status == 0
    )
    assert "int pwse_filter(" in (tmp_path / "c/pwse.h").read_text()
    (tmp_path / "pwse.c").write_text("int mine;")
    for options, message in (
        (["--set", "implicit"], "take the piecewise set or the polytope"),
        (["--name", "a b"], "name: expected a C identifier"),
        (["--decay", 0], "decay: expected"),
        (["--problem", config("paper")], "not proved invariant"),
        ([], "is not overwritten"),
    ):
        assert message in refused("codegen", reference, "--out", tmp_path, *options)
    assert (tmp_path / "pwse.c").read_text() == "int mine;"
    assert not (tmp_path / "pwse.h").exists()


def test_the_gauge_of_a_hull_with_flat_members(tmp_path):
    """A ball, and needles through it. Newton's method stalls on their kinks."""
    rng = np.random.default_rng(0)
    needles = 2 * rng.standard_normal((30, 4, 1))
    shapes = np.r_[np.eye(4)[None], needles @ needles.mT + 1e-12 * np.eye(4)]
    plant = Problem(np.zeros((4, 4)), np.ones(4), state={"lower": -99, "upper": 99}, input=BOX)
    hull = Hull(shapes, np.zeros((31, 4)), np.zeros(4))
    compiled, points = CompiledFilter(plant, hull, tmp_path, "-O1"), rng.standard_normal((600, 4))
    assert [compiled.gauge(x)[0] for x in points] == pytest.approx(hull.gauge(points), rel=1e-6)


@pytest.mark.long
def test_noise_a_norm_and_the_time_between_samples(tmp_path):
    sampled = {"continuous": True, "sample_time": 0.5, "between_samples": True}
    limits = {"state": BOX, "input": {"norms": [{"M": 0.3, "bound": 0.25}]} | BOX}
    plant = Problem([[0, 1], [0, 0]], [0, 1], **sampled, **limits, noise={"lower": -0.01, "upper": 0.01})
    run, rng = seeded(plant, pieces=8, ellipsoids=7, sets=EXPLICIT), np.random.default_rng(0)
    run.plot(tmp_path / "run.png")
    for kind in EXPLICIT:
        safe = getattr(run, kind)
        compiled, guard = CompiledFilter(plant, safe, tmp_path / kind, "-O2"), SafetyFilter(plant, safe, verify=False)
        for x, wanted in ((near_boundary(safe, rng, 0.999), 3 * rng.standard_normal(1)) for _ in range(10)):
            assert compiled(x, wanted) == pytest.approx(guard(x, wanted), abs=1e-6)
            assert compiled.status == 0
        assert is_flawless(hostile_loop(plant, safe, tmp_path / kind, 500, "-O1"))
