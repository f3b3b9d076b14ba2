"""Compile the kernels into the wheel. Where the machine has no C compiler, pip fetches one for the build."""

import runpy
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

BUILDING = runpy.run_path(str(Path(__file__).parent / "pwse_refine/numerics/native/building.py"))


class KernelsHook(BuildHookInterface):
    def dependencies(self):
        return [] if BUILDING["compiler"]() else ["ziglang>=0.13"]

    def initialize(self, version, build_data):
        library = BUILDING["built"](BUILDING["FOLDER"])
        build_data["artifacts"].append(f"/pwse_refine/numerics/native/{library.name}")
        build_data["pure_python"] = False
        build_data["infer_tag"] = True
