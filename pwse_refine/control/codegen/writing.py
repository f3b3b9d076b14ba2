"""`write_c`: the data of one problem and one set, between the algorithms in `c/`."""

from __future__ import annotations

import builtins
import math
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pwse_refine.control.arguments import checked_decay
from pwse_refine.control.codegen import literals, tables
from pwse_refine.control.codegen.cores import is_summed
from pwse_refine.control.codegen.parts import Part
from pwse_refine.control.codegen.precision import DOUBLE, SINGLE, Precision
from pwse_refine.control.codegen.room import Room, in_double, in_single
from pwse_refine.control.node_filter import OUTSIDE
from pwse_refine.control.plants import FilteredPlant, filtered_plant
from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.claim import claim_text
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import TOLERANCE, ConvexSet
from pwse_refine.version import __version__
from pwse_refine.writing import write_together

_TEMPLATES = Path(__file__).parent / "c"
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
# These would hide a standard header, or name a function that the file has already.
_TAKEN = {"math", "float", "part", "set", "worst", "next", "hull", "newton", "simplex", "piecewise"}
_BYTES_OF_A_PART = 200  # at most, of the struct
_BYTES_OF_FRAMES = 2048  # an allowance for the deepest chain of calls


def write_c(
    problem: Problem,
    safe: ConvexSet,
    folder: str | os.PathLike[str],
    name: str = "pwse",
    *,
    decay: builtins.float | None = None,
    float: bool = False,
    strict: bool = True,
) -> list[Path]:
    """Write the safety filter and the gauge as one C99 file and its header. The set is verified first.

    Args:
        problem: The plant and its limits.
        safe: An invariant set for it, of any kind but the implicit one. On a graph, the sets of all nodes.
        folder: Where to write. It is made if it is missing.
        name: The name of the two files, and the prefix of what they declare.
        decay: As for `SafetyFilter`.
        float: Whether to compute in single precision. The set must then have room for the rounding.
        strict: As for `SafetyFilter`.

    Returns:
        The paths of the header and of the source.

    Raises:
        InputError: An argument is wrong, or the set has no room for single precision.

    Examples:
        >>> [path.name for path in pwse_refine.write_c(problem, safe, "filter")]
        ['pwse.h', 'pwse.c']
    """
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name.lower() in _TAKEN:
        raise InputError(f"name: expected a C identifier of up to 40 characters that is not taken, got {name!r:.50}")
    decay = checked_decay(decay)
    plant = filtered_plant(problem, safe, verify=True, strict=strict)
    parts = tables.parts_of_nodes(plant.discrete, safe)
    precision = SINGLE if float else DOUBLE
    room = (in_single if float else in_double)(plant.posed, safe, parts)
    claim = claim_text(problem.table) if plant.is_proved else _NOT_PROVED
    code = _Code(plant, safe, precision, room, decay, name)
    files = {
        Path(folder) / f"{name}.h": code.header(claim),
        Path(folder) / f"{name}.c": code.source(),
    }
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: the folder {folder} cannot be made: {error.strerror}") from None
    for path in files:
        if path.is_file() and not path.read_bytes().startswith(_BANNER.encode()):
            raise InputError(f"out: {path} was not written by pwse-refine, and is not overwritten; choose another name")
    write_together({path: text.encode("ascii") for path, text in files.items()})
    return list(files)


_NOT_PROVED = "The set is only within tolerance, and not proved. The state may creep out of it."
_BANNER = "/* A safety filter, written by pwse-refine"


class _Code:
    def __init__(
        self, filtered: FilteredPlant, safe: ConvexSet, precision: Precision, room: Room, decay: float, name: str
    ) -> None:
        self._plant = plant = filtered.discrete
        self._longest_hold = filtered.longest_hold
        self._is_proved = filtered.is_proved
        self._safe = safe
        self._parts = [_adapted(part, precision) for part in room.parts]
        self._precision = precision
        self._room = room
        self._decay = decay
        self._name = name
        self._arrays = tables.graph_arrays(plant) | tables.plant_arrays(plant, safe, self._parts, precision)
        self._arrays |= tables.limit_arrays(plant, safe, precision) | tables.range_arrays(plant)
        for k, part in enumerate(self._parts):
            fields = {"map": part.map, **part.fields}
            self._arrays |= {f"{field}_{k}": entry for field, entry in fields.items() if isinstance(entry, np.ndarray)}
        self._index_bytes = 2 if all(array.max(initial=0) < 2**16 for array in self._index_arrays()) else 4

    def header(self, claim: str) -> str:
        plant = self._plant
        measured = plant.disturbance.size if plant.disturbance.measured else 0
        lines = [
            *_type_check(self._precision),
            f"typedef {self._precision.name} pwse_real;",
            "",
            f"#define PWSE_STATES {plant.n}",
            f"#define PWSE_INPUTS {plant.m}",
            f"#define PWSE_MODES {len(plant.modes)}",
            f"#define PWSE_HAS_GRAPH {int(plant.stated_graph is not None)}",
            f"#define PWSE_NODES {plant.graph.count}",
            f"#define PWSE_EDGES {len(plant.edges)}",
            f"#define PWSE_EDGE_IS_KNOWN {int(self._is_edge_known())}",
            f"#define PWSE_DISTURBANCES {measured} /* that are measured */",
            f"#define PWSE_SAMPLE_TIME {plant.sample_time or 0.0!r} /* 0 if the problem states none */",
            f"#define PWSE_DATA_BYTES {self._data_bytes()} /* constant, so they can stay in flash */",
            f"#define PWSE_STACK_BYTES {self._stack_bytes()} /* at most. There is no other memory. */",
        ]
        if self._longest_hold is not None:
            lines.append(f"#define PWSE_LONGEST_HOLD {self._longest_hold!r} /* the most time between two calls */")
        # The user's words are added last, so that nothing is substituted in them.
        prefix = self._name.upper()
        named = [f"#define {prefix}_PROBLEM {literals.string(plant.name)}"]
        for what, names in (("STATE", plant.state.names), ("INPUT", plant.input.names)):
            listed = ", \\\n    ".join(map(literals.string, names))
            named.append(f"#define {prefix}_{what}_NAMES {{ \\\n    {listed} }}")
        definitions = "\n".join([self._renamed("\n".join(lines)), *named])
        promise = f"\n   While x is in the set and each call gives 0:\n   {claim}" if claim else ""
        body = self._renamed(_template("header.h")).replace("$DEFINITIONS", definitions)
        return f"{_BANNER} {__version__}.{promise} */\n{body}"

    def source(self) -> str:
        has = self._kinds()
        algorithms = ["vectors", "arguments", *(kind for kind in ("piecewise", "summed", "hull") if has[kind])]
        if has["summed"] or has["hull"]:
            algorithms.append("simplex")
        algorithms += ["gauge", "nearest", "limits"]
        sections = [
            f"{_BANNER} {__version__}. The header says how to call it. */",
            '#include <math.h>\n\n#include "$HEADER"',
            self._constants(),
            _template("compiler.c"),
            _template("types.c"),
            "/* Data. On edge e in mode k, the next offset is A[k] offset + B[k] u + drifts[e] + E[k] w. */",
            *(literals.array(name, values, self._precision) for name, values in self._arrays.items()),
            "static const Part parts[PWSE_NODES * PARTS] = {\n"
            + "".join(map(self._part, range(len(self._parts))))
            + "};",
            *(_template(f"{name}.c") for name in (*algorithms, "filter")),
        ]
        return (
            self._renamed("\n\n".join(section.strip() for section in sections)).replace("$HEADER", f"{self._name}.h")
            + "\n"
        )

    def _renamed(self, text: str) -> str:
        return re.sub(
            r"\b(pwse|PWSE)_", lambda match: (self._name if match[1] == "pwse" else self._name.upper()) + "_", text
        )

    def _is_edge_known(self) -> bool:
        plant = self._plant
        return plant.declares_edge_known if plant.stated_graph else plant.mode_known and len(plant.modes) > 1

    def _kinds(self) -> dict[str, bool]:
        has = {
            kind: any(part.kind == kind.upper() for part in self._parts) for kind in ("polytope", "piecewise", "hull")
        }
        return has | {"summed": any(map(is_summed, self._parts))}

    def _sizes(self) -> dict[str, int]:
        plant = self._plant
        dimension = max(part.dimension for part in self._parts)
        parts = len(self._parts) // plant.graph.count
        served = parts * (1 if plant.mode_known else max(map(len, plant.graph.leaving)))
        rounds = 60 * plant.m
        return {
            "PARTS": parts,
            "MOST_DIMENSION": dimension,
            "MOST_WORKING": max(part.fields.get("working_size", 1) for part in self._parts),
            "LIMITS": tables.limit_count(plant),
            "RANGE_LIMITS": len(plant.disturbance.limits.h),
            "MOST_CUTS": 2 * served + 16 * plant.m**2 // 2,
            "MOST_ROUNDS": rounds,
            "MOST_PROJECTION_STEPS": 40 * plant.m,
            "MOST_WALK_STEPS": 100 + 8 * math.isqrt(max(part.fields["count"] for part in self._parts)),
            "MOST_PIVOTS": 60 * dimension,
            "MOST_EXCHANGES": 40,
            "MOST_NEWTON_STEPS": 60,
        }

    def _constants(self) -> str:
        plant = self._plant
        precision = self._precision
        share = min(map(_share_of_tolerances, plant.at_nodes, self._safe.nodes))
        is_double = precision is DOUBLE
        accepted = 1 + 1.5 * TOLERANCE * share if is_double and not self._is_proved else 1.0
        inside = 1 + max(OUTSIDE * share, self._room.share / 3)
        reals = {
            "EPSILON": (precision.epsilon, "twice the largest relative error of one operation"),
            "STEP_ROUNDING": (precision.step_rounding(plant), "of a sum, relative to the sizes of its terms"),
            "CURVED_ROUNDING": (precision.curved_rounding(self._parts), "of a curved part's gauge"),
            "GAUGE_TOLERANCE": (precision.gauge_tolerance, "where a gauge is found by iteration"),
            "LEAST_AIM": (max(precision.least_aim * share, precision.epsilon), "how far below the level a cut aims"),
            "HIGHEST_LEVEL": (1 - self._room.for_limits, "the highest next gauge that a wish may take"),
            "ACCEPTED": (accepted, "the highest next gauge that is a success"),
            "INSIDE": (inside, "the highest gauge of a state that counts as inside"),
            "DECAY": (self._decay, "the share of the room 1 - gauge that one step may use up"),
            "LARGEST": (precision.largest, "of a state or a disturbance"),
            "FAR": (precision.far * tables.input_size(plant, self._safe), "a wish that is further off is drawn in"),
        }
        lines = ["/* Every loop ends at the size of an array, or at one of these bounds. */"]
        lines += [f"#define {name} {size}" for name, size in self._sizes().items()]
        lines += ["", *(f"#define HAS_{kind.upper()} {int(has)}" for kind, has in self._kinds().items())]
        lines += [f"#define TAKES_BOUNDARY {int(is_double)} /* whether a gauge of 1, up to rounding, is safe */", ""]
        lines += [
            f"#define {name} {literals.number(value, precision)} /* {why} */" for name, (value, why) in reals.items()
        ]
        lines += ["", "#define INFINITE ((pwse_real)INFINITY)"]
        lines += [f"#define {name.upper()} {name}{precision.suffix}" for name in ("sqrt", "fabs")]
        return "\n".join([*lines, "", f"typedef {'unsigned short' if self._index_bytes == 2 else 'int'} index_type;"])

    def _part(self, k: int) -> str:
        part = self._parts[k]
        entries = {"kind": part.kind, "dimension": part.dimension, "map": part.map, "slope": part.slope, **part.fields}
        lines = []
        for field, entry in entries.items():
            if isinstance(entry, np.ndarray):
                entry = f"{field}_{k}"
            elif isinstance(entry, float):
                entry = literals.number(entry, self._precision)
            lines.append(f"        .{field} = {entry},\n")
        return "    {\n" + "".join(lines) + "    },\n"

    def _index_arrays(self) -> list[Array]:
        return [array for array in self._arrays.values() if array.dtype.kind in "iu"]

    def _real_bytes(self) -> int:
        return 4 if self._precision is SINGLE else 8

    def _data_bytes(self) -> int:
        indices = sum(array.size for array in self._index_arrays())
        reals = sum(array.size for array in self._arrays.values()) - indices
        return reals * self._real_bytes() + indices * self._index_bytes + _BYTES_OF_A_PART * len(self._parts)

    def _stack_bytes(self) -> int:
        """The arrays of the deepest chain of calls, and an allowance for its frames."""
        sizes = self._sizes()
        d = sizes["MOST_DIMENSION"]
        m = self._plant.m
        rows = (sizes["LIMITS"] + sizes["MOST_CUTS"] + 4 * m + 16) * (m + 1) + 3 * sizes["LIMITS"]
        gauges = sizes["MOST_WORKING"] * (2 * d + 12) + 5 * d * d + (30 + 2 * sizes["PARTS"]) * d
        return (rows + gauges + 6 * self._plant.n) * self._real_bytes() + _BYTES_OF_FRAMES


def _template(name: str) -> str:
    return (_TEMPLATES / name).read_text()


def _type_check(precision: Precision) -> list[str]:
    prefix = precision.macros
    too_little = [
        "FLT_RADIX != 2",
        f"{prefix}_MANT_DIG < {precision.digits}",
        f"{prefix}_MAX_EXP < {precision.exponent}",
        f"{prefix}_MIN_EXP > {3 - precision.exponent}",
    ]
    advice = " Write it with --float." if precision is DOUBLE else ""
    message = f"This compiler's {precision.name} has fewer digits or less range than the filter needs.{advice}"
    return [f"#if {' || '.join(too_little)}", f'#error "{message}"', "#endif"]


def _adapted(part: Part, precision: Precision) -> Part:
    """Rounding can make a flat cell's form indefinite."""
    if "ridge" not in part.fields:
        return part
    return replace(part, fields=part.fields | {"ridge": part.fields["ridge"] + 4 * precision.epsilon})


def _share_of_tolerances(plant: Problem, safe: ConvexSet) -> float:
    """They are cut down as in Python, for the limit at which that is most."""
    H = plant.state.H
    feet = safe.center + H * ((plant.state.h - H @ safe.center) / (H * H).sum(axis=1))[:, None]
    return float(safe.tolerance_at(feet, 1.0).min(initial=1.0))
