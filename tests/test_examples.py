import cartpole_safety_filter
import casadi_cartpole
import custom_rule
import mine_and_resume
import mpc_terminal_set
import paper_figures
import pytest
import switched_system
from support import BOX, seeded

from pwse_refine import Problem


@pytest.mark.long
def test_cartpole_safety_filter():
    unfiltered, filtered = cartpole_safety_filter.main()
    assert unfiltered > 1 and -1e-3 < filtered <= 1e-6


@pytest.mark.long
def test_mpc_terminal_set():
    without, with_it = mpc_terminal_set.main()
    assert without < with_it == mpc_terminal_set.STEPS


@pytest.mark.long
def test_casadi_cartpole():
    start, end, used = casadi_cartpole.main()
    assert start == pytest.approx(0.95) and end < 0.3 and used <= 1 + 1e-6


@pytest.mark.long
def test_do_mpc_terminal_set():
    import do_mpc_terminal_set  # slow to import

    without, with_it = do_mpc_terminal_set.main()
    assert without > 1.1 and 0.98 < with_it <= 1 + 1e-6


@pytest.mark.long
def test_switched_system():
    assert switched_system.main() == pytest.approx((4, 5), rel=1e-4)


@pytest.mark.long
def test_custom_rule():
    history = custom_rule.main()
    assert len(history) == 5 and history[-1] > history[0]


@pytest.mark.long
def test_mine_and_resume(tmp_path):
    before, after = mine_and_resume.main(tmp_path)
    assert after > 1.01 * before


@pytest.mark.long
def test_paper_figures(tmp_path):
    areas = paper_figures.main(tmp_path / "figures.png")
    assert [areas[name] for name in ("largest volume", "quadrants", "first iterate")] == pytest.approx(
        [3.041834, 3.265574, 3.5], abs=1e-5
    )
    assert (tmp_path / "figures.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("ending", "start"),
    [
        ("png", b"\x89PNG"),
        pytest.param("pdf", b"%PDF", marks=pytest.mark.long),
        pytest.param("svg", b"<?xml", marks=pytest.mark.long),
    ],
)
def test_plot(reference, cli, tmp_path, ending, start):
    assert cli("plot", reference, "--out", tmp_path / f"run.{ending}", *["--slices"] * (ending == "pdf")).status == 0
    assert (tmp_path / f"run.{ending}").read_bytes().startswith(start)


@pytest.mark.long
@pytest.mark.parametrize("names", [[r"$\nonsense{$"], ["--><script>", "$x$ & [red]y"]])
def test_the_users_names_stay_text(tmp_path, names):
    n = len(names)
    system = Problem([[0.5, 0.6], [0, 0.5]] if n == 2 else 0.5, state={**BOX, "names": names}, name="$^$")
    figure = seeded(system).plot(tmp_path / "run.svg")
    assert names[0] in [axes.get_xlabel() for axes in figure.axes]
    assert "<script>" not in (tmp_path / "run.svg").read_text()
