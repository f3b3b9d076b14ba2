import shutil

import pytest

from pwse_refine.numerics.native import building


def test_a_changed_source_gets_another_library_and_a_broken_one_a_message(tmp_path, monkeypatch):
    before = building.library_name()
    monkeypatch.setattr(building, "FOLDER", shutil.copytree(building.FOLDER, tmp_path / "native"))
    assert building.library_name() == before
    for path in building.FOLDER.glob("*.c"):
        path.write_text("#error it is broken\n")
    with pytest.raises(OSError, match=r"it is broken|no C compiler"):
        building.built(building.FOLDER)
    assert not (building.FOLDER / building.library_name()).exists()
