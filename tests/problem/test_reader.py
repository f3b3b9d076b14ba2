import json
import re

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BOX, config

from pwse_refine import InputError, Problem, PwseError, load_problem
from pwse_refine.problem.problem import problem_from_table, stored_problem

CLEAN = """name = "p"
[system]
A = [[1.0, 0.5], [0.0, 1.0]]
B = [[0.0], [1.0]]
[state]
lower = [-1.0, -1.0]
upper = [1.0, inf]
[input]
lower = [-2.0]
upper = [2.0]
"""
A_LINE = "[[1.0, 0.5], [0.0, 1.0]]"


def read(folder, content, name="p.toml"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_problem(folder / name)


def assert_clean(found):
    ((A, B),) = found.modes
    assert (A.tolist(), B.tolist()) == ([[1, 0.5], [0, 1]], [[0], [1]])
    assert (found.state.H.tolist(), found.state.h.tolist()) == ([[1, 0], [-1, 0], [0, -1]], [1, 1, 1])
    assert found.input.h.tolist() == [2, 2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    assert_clean(read(tmp_path, CLEAN.replace("\n", ending).encode(encoding)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["Größe", "°C", "€"])
def test_a_name_keeps_its_letters(tmp_path, encoding, name):
    assert read(tmp_path, f'name = "{name}"\nsystem.A = 0.5\n'.encode(encoding)).name == name


@pytest.mark.parametrize("rows", [["-0", "1e-3", "-1", "-0.5"], ["-12.25", "2.5"], ["-1e-3", "1", "-12.25"]])
def test_a_typeset_minus_sign_makes_no_header(tmp_path, rows):
    (tmp_path / "H.csv").write_bytes("\n".join([*rows, ""]).replace("-", "\N{MINUS SIGN}").encode())
    problem = read(tmp_path, 'system.A = 0.5\nstate = {H = "H.csv", h = 1}')
    assert problem.table["state"]["H"] == [[float(row)] for row in rows]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (".0", ""),
        ("[[0.0], [1.0]]", "[0, 1]"),
        ("[[0.0], [1.0]]", '"[0; 1]"'),
        ("[-1.0, -1.0]", "-1"),
        ("[-1.0, -1.0]", "[[-1], [-1]]"),
        ("inf", '"Inf"'),
        ("inf", '"null"'),
        ("inf", "1e30"),
        ("[system]\nA", "[System]\na"),
        ("upper", "UPPER"),
        (A_LINE, '"[1 0.5; 0 1]"'),
        (A_LINE, '"[1, .5; 0, 1e0];"'),
        (A_LINE, '"[[1, 0.5], [0, 1]]"'),
    ],
)
def test_ways_of_typing(tmp_path, old, new):
    assert_clean(read(tmp_path, CLEAN.replace(old, new)))


def test_json_with_null(tmp_path):
    table = {"system": {"A": [[1, 0.5], [0, 1]], "B": [0, 1]}, "state": {"lower": -1, "upper": [1, None]}}
    assert_clean(read(tmp_path, json.dumps(table | {"input": {"lower": -2, "upper": 2}}), "p.json"))


@pytest.mark.parametrize("reference", ["m.mat", "m.mat:A", "m.npz", "m.npz:A", "comma.csv", "excel.csv"])
def test_matrix_files(tmp_path, reference):
    arrays = {"A": np.array([[1, 0.5], [0, 1]]), "other": np.eye(3)}
    scipy.io.savemat(tmp_path / "m.mat", arrays)
    np.savez(tmp_path / "m.npz", **arrays)
    (tmp_path / "comma.csv").write_text("1,0.5\n0,1\n\n")
    (tmp_path / "excel.csv").write_bytes("1;0,5\r\n0;1\r\n;\r\n".encode("utf-8-sig"))
    assert_clean(read(tmp_path, CLEAN.replace(A_LINE, f'"{reference}"')))


@pytest.mark.parametrize("reference", ["v4.mat:A", "v7.mat:sparse", "v7.mat:plant.A", "A.npy"])
def test_other_forms_of_matrix_files(tmp_path, reference):
    A = np.array([[1, 0.5], [0, 1]])
    scipy.io.savemat(tmp_path / "v4.mat", {"other": np.eye(9), "A": A}, format="4")
    scipy.io.savemat(tmp_path / "v7.mat", {"sparse": scipy.sparse.csc_array(A), "plant": {"A": A}}, do_compression=True)
    np.save(tmp_path / "A.npy", A)
    assert_clean(read(tmp_path, CLEAN.replace(A_LINE, f'"{reference}"')))


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("m.mat:absent", "has no variable absent; it holds 'plant', 'large'"),
        ("m.mat:plant", "name a field, as plant.A"),
        ("m.mat:plant.B", "has no field B; it has A"),
        ("m.mat:large", "past the limit of 40000 entries"),
        ("m.npz:large", "past the limit of 40000 entries"),
        ("octave.mat", "save with -v7"),
        ("hdf5.mat", "save with -v7"),
    ],
)
def test_a_matrix_that_cannot_be_read(tmp_path, reference, message):
    large = np.zeros((201, 200))
    scipy.io.savemat(tmp_path / "m.mat", {"plant": {"A": 1}, "large": large})
    np.savez(tmp_path / "m.npz", large=large)
    (tmp_path / "octave.mat").write_text("# Created by Octave\n# name: A\n# type: scalar\n1\n")
    (tmp_path / "hdf5.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(512))
    with pytest.raises(InputError, match=message):
        read(tmp_path, CLEAN.replace(A_LINE, f'"{reference}"'))


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def test_nothing_is_unpickled_or_evaluated(tmp_path):
    mark = tmp_path / "mark"
    np.savez(tmp_path / "m.npz", A=np.array([Bomb(str(mark))], object))
    for value in ('"m.npz"', f"\"[open('{mark}','w') 0; 0 1]\""):
        with pytest.raises(InputError, match=r"system\.A"):
            read(tmp_path, CLEAN.replace(A_LINE, value))
    assert not mark.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lower = [-2.0]", "lowr = [-2.0]", "input.lowr: unknown key; did you mean lower?"),
        ("[input]", "[disturbance]", "disturbance.lower: expected 2 entries"),
        (A_LINE, "[[1, 0.5], [0]]", "system.A: row 2 has 1 entries"),
        (A_LINE, "[[1, 0.5, 0], [0, 1, 0]]", "system.A: must be square"),
        (A_LINE, "[[1, nan], [0, 1]]", "system.A: NaN"),
        (A_LINE, "[[1, true], [0, 1]]", "system.A: expected a number"),
        (A_LINE, '"[1 0,5; 0 1]"', "system.A: commas here either separate"),
        (A_LINE, '"absent.mat"', "absent.mat: cannot be read"),
        ("[[0.0], [1.0]]", "[0, 1, 2]", "system.B: expected 2 rows"),
        ("[-1.0, -1.0]", "[-1.0]", "state.lower: expected 2 entries"),
        ("[-1.0, -1.0]", "[2, -1]", "no x1 is at least 2 and at most 1"),
        ("[state]", "[state]\nH = [[1, 1]]", "state.h: missing"),
        ("[state]", "[state]\nH = [[0, 0]]\nh = [-1]", "nothing satisfies row 1"),
        ("[state]", '[state]\nnames = ["a", "\\u001b[2J"]', "state.names: expected printable"),
        ("[state]", "continuous = true\nbetween_samples = true\n[state]", "system.between_samples: "),
        ("[state]", "sample_time = 0.1\n[state]", "system.continuous: missing"),
        ("[state]", "a = 1\n[state]", "A is given twice"),
        ("[state]", "[state", "not valid TOML"),
    ],
)
def test_a_malformed_problem_gets_one_line(tmp_path, refused, old, new, message):
    (tmp_path / "p.toml").write_text(CLEAN.replace(old, new))
    assert message in refused("run", tmp_path / "p.toml", "--out", tmp_path / "run.zarr")
    assert not (tmp_path / "run.zarr").exists()


def test_several_modes_need_mode_known():
    with pytest.raises(InputError, match="mode_known: missing"):
        Problem(modes=[([[1]], [[1]]), ([[2]], [[1]])], state=BOX)


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        ({"A": np.eye(21)}, "21 states, but the limit is 20"),
        ({"A": [[1]], "B": np.ones((1, 11))}, "11 inputs, but the limit is 10"),
        ({"modes": [{"A": 1}] * 65}, "65 modes, but the limit is 64"),
        ({"A": 1, "state": {"H": [[1]] * 2001, "h": 1}}, "the limit is 2000"),
    ],
)
def test_stated_limits(arguments, limit):
    with pytest.raises(InputError, match=limit):
        Problem(**arguments)


def test_file_size_limit(tmp_path):
    with pytest.raises(InputError, match="larger than the limit of 8 MiB"):
        read(tmp_path, CLEAN + "#" * 2**23)


def test_zero_order_hold_of_a_double_integrator():
    plant = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    for found in (load_problem(config("chain_2d")), Problem(plant, sample_time=0.1), Problem(control.c2d(plant, 0.1))):
        np.testing.assert_allclose(np.hstack(found.modes[0]), [[1, 0.1, 0.005], [0, 1, 0.1]], atol=1e-15)


@pytest.mark.parametrize("path", sorted(config("paper").parent.glob("*.toml")), ids=lambda path: path.stem)
def test_the_stored_form_is_exact(path):
    first = load_problem(path)
    again = stored_problem(json.loads(json.dumps(first.table)))
    assert again.fingerprint == first.fingerprint
    assert all(np.array_equal(np.hstack(a), np.hstack(b)) for a, b in zip(first.modes, again.modes, strict=True))
    assert (first.state.labels, first.input.labels, first.mode_known) == (
        again.state.labels,
        again.input.labels,
        again.mode_known,
    )


KEYS = st.sampled_from(
    [
        "A",
        "B",
        "E",
        "C",
        "H",
        "h",
        "lower",
        "upper",
        "names",
        "modes",
        "mode_known",
        "continuous",
        "sample_time",
        "center",
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("[]; ,.01e-inf", max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


def assert_result_or_clear_error(reading):
    try:
        found = reading()
    except PwseError as error:
        assert re.match(r".+: .+", str(error))
    else:
        assert all(np.isfinite(np.hstack(mode)).all() for mode in found.modes)


@settings(max_examples=400)
@given(st.sampled_from(["system", "state", "input"]), st.dictionaries(KEYS, VALUES, max_size=2))
def test_fuzzed_tables(section, change):
    table = {"system": {"A": [[1, 1], [0, 1]], "B": [0, 1]}, "state": dict(BOX), "input": dict(BOX)}
    table[section] |= change
    assert_result_or_clear_error(lambda: problem_from_table(table))


@settings(max_examples=300)
@given(
    st.sampled_from(["p.toml", "m.mat", "m.npz", "m.csv"]), st.floats(0, 1), st.binary(max_size=6), st.integers(0, 6)
)
def test_fuzzed_bytes(tmp_path_factory, name, where, inserted, deleted):
    folder = tmp_path_factory.getbasetemp()
    scipy.io.savemat(folder / "m.mat", {"A": np.eye(2)}, do_compression=True)
    np.savez(folder / "m.npz", A=np.eye(2))
    (folder / "m.csv").write_text("1,0\n0,1\n")
    (folder / "p.toml").write_text(CLEAN if name == "p.toml" else CLEAN.replace(A_LINE, f'"{name}"'))
    content = (folder / name).read_bytes()
    at = int(where * len(content))
    (folder / name).write_bytes(content[:at] + inserted + content[at + deleted :])
    assert_result_or_clear_error(lambda: load_problem(folder / "p.toml"))


def test_a_spreadsheets_error_cell_is_no_comment(tmp_path):
    (tmp_path / "p.toml").write_text('system.A = "[1 0; 0 1]"\nstate = {H = "H.csv", h = 1}')
    (tmp_path / "H.csv").write_text("# limits\n1,0\n0,1\n")
    assert load_problem(tmp_path / "p.toml").state.H.tolist() == [[1, 0], [0, 1]]
    (tmp_path / "H.csv").write_text("1,0\n#N/A,1\n")
    with pytest.raises(InputError, match="#N/A"):
        load_problem(tmp_path / "p.toml")
