"""The command line's grammar. It imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse
from typing import NoReturn

from pwse_refine.errors import InputError
from pwse_refine.methods import method_names
from pwse_refine.search.options import DEFAULT_SECONDS, OBJECTIVES, RULE_GROUPS, Options
from pwse_refine.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="pwse-refine", description="Find large control invariant sets, and prove them.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"pwse-refine {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *positionals: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False)
        meanings = {
            "problem": "a TOML or JSON problem file",
            "run": "a run store: a path or a URL",
        }
        for positional in positionals:
            added.add_argument(positional, metavar=positional.upper(), help=meanings[positional])
        return added

    run = command("run", "search for a large invariant set", "problem")
    run.add_argument("--out", required=True, metavar="RUN.zarr", help="the new run store: a path or an fsspec URL")
    run.add_argument("--resume", action="store_true", help="if the store exists, go on with these options")
    _search(run)
    run.add_argument(
        "--rules",
        default=",".join(Options.rules),
        metavar="NAME,...",
        help=f"any of {', '.join(RULE_GROUPS)} (%(default)s)",
    )
    run.add_argument("--start-from", metavar="SOURCE", help="one more seed: a run store or a partition file")
    _program(run)
    run.set_defaults(objective=None, solver=None)  # so that --resume can tell whether they were given

    resume = command("resume", "continue a run from its last checkpoint", "run")
    resume.add_argument(
        "--pieces", type=int, metavar="N", help="a new cap on the cones; a larger one grows the stored set"
    )
    resume.add_argument("--ellipsoids", type=int, metavar="N", help="a new cap on the ellipsoids in the hull")
    _budget(resume)
    resume.add_argument("--batch", type=int, metavar="N", help="candidates in a round, from here on")
    resume.add_argument("--rules", metavar="NAME,...", help="the groups of rules, from here on")

    sweep = command("sweep", "search for each of several values of a key; the same call resumes it", "problem")
    sweep.add_argument("--out", required=True, metavar="SWEEP.zarr", help="its store: a path or an fsspec URL")
    sweep.add_argument("--key", required=True, help="such as 'state.upper[1]', or input.upper,-input.lower")
    sweep.add_argument("--values", required=True, metavar="V,...", help="the limits are for the first; others get 45%%")
    _search(sweep)

    status = command("status", "show what a run has found", "run")
    status.add_argument("--json", action="store_true", help="print JSON")

    export = command("export", "write a run's verified set to a file", "run")
    export.add_argument("--out", required=True, metavar="FILE", help="ending in .json, .npz or .mat")
    choices = ("best", "recommended", *method_names())
    export.add_argument("--set", default="recommended", choices=choices, help="(%(default)s)")

    codegen = command("codegen", "write the safety filter on a run's set as C", "run")
    codegen.add_argument("--out", required=True, metavar="FOLDER", help="for the source and its header")
    codegen.add_argument("--set", choices=choices, help="(the one to recommend among those that have C code)")
    codegen.add_argument("--name", default="pwse", help="of the two files, and the prefix in them (%(default)s)")
    codegen.add_argument(
        "--decay", type=float, metavar="SHARE", help="of the room 1 - gauge that a step may use up (1)"
    )
    codegen.add_argument("--float", action="store_true", help="single precision, if the set has room for its rounding")
    codegen.add_argument("--problem", metavar="FILE", help="the true problem, where the run's has more disturbance")

    verify = command("verify", "prove that a set is invariant for a problem, or check a proof file")
    verify.add_argument("problem", metavar="PROBLEM", help="a TOML or JSON problem file; or, alone, a proof file")
    verify.add_argument("set", metavar="SET", nargs="?", help="a set file")
    verify.add_argument("--proof", metavar="PROOF.json", help="also write the proof")

    mine = command("mine", "rank what holds the piecewise set back, from its stored duals", "run")
    mine.add_argument("--json", action="store_true", help="print JSON")
    mine.add_argument(
        "--out", metavar="FILE", help="also write the duals as arrays (.zarr), or a better partition (.json)"
    )

    solve = command("solve", "find the set for one given partition", "problem")
    solve.add_argument("--partition", required=True, metavar="PARTITION.json", help="a partition file or a set file")
    solve.add_argument("--out", required=True, metavar="SET.json", help="ending in .json, .npz or .mat")
    solve.add_argument("--literal", action="store_true", help="use the paper's program in cvxpy, which is slower")
    _program(solve)

    for proving in (export, codegen, verify, solve):
        proving.add_argument(
            "--strict",
            action=argparse.BooleanOptionalAction,
            default=True,
            help="take only a proved set, and not one that is within tolerance (the default)",
        )

    tube = command("tube", "find the tube of a tube MPC, and what it takes from each limit", "problem")
    tube.add_argument("--out", required=True, metavar="TUBE.json", help="its set: ending in .json, .npz or .mat")
    for writing in (export, tube):
        writing.add_argument(
            "--proof",
            action="store_true",
            help="write a proof file: the problem, and the set with its whole certificate",
        )
    tube.add_argument("--nominal", metavar="PROBLEM.json", help="also write the problem with the tightened limits")
    tube.add_argument(
        "--accuracy", type=float, default=0.01, metavar="SHARE", help="over the minimal set (%(default)s)"
    )

    plot = command("plot", "draw a run's sets, partition and progress", "run")
    plot.add_argument("--out", required=True, metavar="FILE", help="ending in .png, .svg or .pdf")
    plot.add_argument("--slices", action="store_true", help="draw slices through the centre instead of projections")
    return top


def _search(command: argparse.ArgumentParser) -> None:
    command.add_argument("--pieces", type=int, metavar="N", help=f"most cones in the piecewise set ({Options.pieces})")
    command.add_argument("--facets", type=int, metavar="N", help=f"most facets of the polytope ({Options.facets})")
    command.add_argument(
        "--ellipsoids",
        type=int,
        metavar="N",
        help=f"most ellipsoids in the hull ({Options.ellipsoids})",
    )
    kinds = ", ".join(method_names())
    command.add_argument(
        "--sets", metavar="KIND,...", help=f"seek only these: any of {kinds} (all that suit the problem)"
    )
    _budget(command)
    command.add_argument("--batch", type=int, metavar="N", help="candidates in a round (twice the workers, at least 8)")
    command.add_argument(
        "--seed", type=int, default=Options.seed, metavar="N", help="of the search's random choices (%(default)s)"
    )
    command.add_argument(
        "--steps", type=int, metavar="N", help=f"most free moves of the implicit set ({Options.steps})"
    )


def _budget(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help=f"for this call ({DEFAULT_SECONDS:.0f}; none if --rounds is given)",
    )
    command.add_argument("--rounds", type=int, metavar="N", help="the run's total; 0 stops after the seeds")
    command.add_argument(
        "--workers", type=int, metavar="N", help="Ray actors (the cores at hand); 0 solves in this process"
    )
    command.add_argument("--address", metavar="HOST:PORT", help="join this Ray cluster instead of starting a local Ray")
    command.add_argument("--plot", metavar="FILE", help="draw the result, as the command plot does")


def _program(command: argparse.ArgumentParser) -> None:
    command.add_argument("--objective", default=Options.objective, choices=OBJECTIVES, help=f"({Options.objective})")
    command.add_argument(
        "--solver",
        default=Options.solver,
        metavar="NAME",
        help=f"clarabel, mosek, or another SDP solver of cvxpy ({Options.solver})",
    )
