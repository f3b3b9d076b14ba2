"""The C filter, compiled and called from Python; and a hostile closed loop around it, in C."""

from __future__ import annotations

import ctypes
import subprocess
from pathlib import Path

import numpy as np
from referee import disturbance_corners

from pwse_refine import ConvexSet, Problem, write_c

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wvla", "-Wdouble-promotion"]
LOOP = Path(__file__).with_name("hostile_loop.c")


class CompiledFilter:
    """Called as a `SafetyFilter` is. `status` is that of the last call."""

    def __init__(
        self,
        problem: Problem,
        safe: ConvexSet,
        folder: Path,
        optimise: str = "-O1",
        compiler: tuple[str, ...] = ("cc",),
        **options: object,
    ):
        _, source = write_c(problem, safe, folder, **options)
        command = [*compiler, *STRICT, optimise, "-shared", "-fPIC", "-o", folder / "pwse.so", source, "-lm"]
        subprocess.run(command, check=True)
        self._type = np.float32 if options.get("float") else np.float64
        self._library = ctypes.CDLL(str(folder / "pwse.so"))
        self._library.pwse_gauge.restype = np.ctypeslib.as_ctypes_type(self._type)
        self.status = 0

    def __call__(self, x, wanted, mode=None, w=None) -> np.ndarray:
        x, wanted, w = (np.array(0.0 if own is None else own, self._type, ndmin=1) for own in (x, wanted, w))
        u = np.zeros_like(wanted)
        self.status = self._library.pwse_filter(x.ctypes, wanted.ctypes, mode or 0, w.ctypes, u.ctypes)
        return u.astype(float)

    def gauge(self, x, *node: int) -> tuple[float, np.ndarray]:
        x = np.array(x, self._type)
        gradient = np.zeros_like(x)
        return self._library.pwse_gauge(*node, x.ctypes, gradient.ctypes), gradient


def write_plant(problem: Problem, safe: ConvexSet, folder: Path) -> None:
    """plant.h: the true plant in doubles, for `hostile_loop.c`."""
    plant = problem.open_loop
    corners = disturbance_corners(plant)
    pushes = [offset + corners @ E.T for offset, E in zip(plant.offsets, plant.disturbance.E, strict=True)]
    axes = np.eye(plant.n + plant.m)
    H = np.vstack([plant.state.H @ axes[: plant.n], plant.input.H @ axes[plant.n :], plant.joint.H])
    arrays = {
        "steps": [np.c_[A, B] for A, B in plant.modes],
        "pushes": pushes,
        "corners": np.c_[corners, np.zeros(len(corners))],
        "limits": np.c_[H, np.r_[plant.state.h, plant.input.h, plant.joint.h]],
        "frame": np.c_[safe.frame, safe.center],
    }
    lines = [f"#define CORNERS {len(corners)}", f"#define LIMITS {len(H)}"]
    for name, array in arrays.items():
        shape = "".join(f"[{size}]" for size in np.shape(array))
        entries = str(np.array(array).tolist()).replace("[", "{").replace("]", "}")
        lines.append(f"static const double {name}{shape} = {entries};")
    (folder / "plant.h").write_text("\n".join(lines) + "\n")


def hostile_loop(problem: Problem, safe: ConvexSet, folder: Path, steps: int, *flags: str) -> dict[str, float]:
    """On the filter that is in the folder. It counts broken limits, and steps that the filter did not call safe."""
    write_plant(problem, safe, folder)
    command = ["cc", *STRICT[:-1], *flags, f"-DSTEPS={steps}", "-I", folder, "-o", folder / "loop"]
    subprocess.run([*command, LOOP, folder / "pwse.c", "-lm"], check=True)
    return figures(subprocess.run([folder / "loop"], check=True, stdout=subprocess.PIPE, text=True).stdout)


def figures(printed: str) -> dict[str, float]:
    return {name: float(value) for name, value in (pair.split("=") for pair in printed.split())}


def on_cortex_m4(problem: Problem, safe: ConvexSet, folder: Path, steps: int) -> dict[str, float]:
    """The same loop under QEMU, where it counts instructions; and the filter's bytes of flash."""
    write_plant(problem, safe, folder)
    gcc = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    subprocess.run([*gcc, *STRICT, "-fno-math-errno", "-c", folder / "pwse.c", "-o", folder / "pwse.o"], check=True)
    sizes = subprocess.run(["arm-none-eabi-size", folder / "pwse.o"], check=True, capture_output=True, text=True)
    sources = [LOOP, LOOP.with_name("cortex_m4.c"), folder / "pwse.o"]
    link = ["-specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-lm", "-o", folder / "loop.elf"]
    subprocess.run([*gcc, f"-DSTEPS={steps}", "-I", folder, *sources, *link], check=True)
    qemu = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-nic", "none", "-semihosting", "-icount", "shift=0"]
    done = subprocess.run(
        [*qemu, "-kernel", folder / "loop.elf"], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
    )
    return figures(done.stdout) | {"flash": sum(map(int, sizes.stdout.split()[6:8]))}
