"""A problem in words, as it was understood."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import numpy as np

from pwse_refine.check.problem.limits import Limits
from pwse_refine.check.sampling.between import BETWEEN
from pwse_refine.check.sampling.gusts import WITHIN_SAMPLE
from pwse_refine.problem.claim import claim_text
from pwse_refine.problem.problem import Problem
from pwse_refine.sets.base import ConvexSet

_MOST_LISTED = 48
_MOST_OFFSETS = 4
_LINE_LENGTH = 110
_MARGIN = 1e-4  # for the solver's error. Without it, an MPC that runs along the boundary turns infeasible.
_WIDEST_MARGIN = 0.01


def problem_text(problem: Problem) -> str:
    plant = problem.open_loop
    modes = f"{len(plant.modes)}, {'seen' if plant.mode_known else 'not seen'} by the controller"
    if plant.real_modes is not None:
        modes += "; they cover every plant between the listed ones"
    required = _labels(plant.kept_bounded)
    limits = [label for group in (plant.state, plant.input, plant.joint) for label in _labels(group)]
    lines = {
        "states": _listed(problem.state.names),
        "inputs": _listed(plant.input.names),
        "modes": modes if len(plant.modes) > 1 else "1",
        "limits": _listed(label for label in limits if label not in required),
        "disturbances": _listed(label for label in _labels(plant.disturbance.limits) if WITHIN_SAMPLE not in label),
    }
    if plant is not problem:
        lines["inputs"] += ", set by the fixed gain"
    if plant.disturbance.measured:
        lines["disturbances"] += ", measured"
    if required:
        lines["added"] = f"{_listed(required)}: no limit sees an unstable line, so it must be kept bounded"
    if plant.stated_graph:
        lines["graph"] = f"{plant.graph.count} nodes, {len(plant.graph.edges)} edges"
    if at_nodes := [label for node in plant.node_limits for label in _labels(node.state) + _labels(node.input)]:
        lines["at nodes"] = _listed(at_nodes)
    if plant.continuous:
        lines["time"] = "continuous, since there is no sample_time"
    if problem.contraction:
        lines["contraction"] = f"{problem.contraction:g}"
    if plant.offsets.any():
        offsets = plant.offsets[:_MOST_OFFSETS]
        lines["offset"] = "; ".join(_listed(f"{entry:g}" for entry in offset) for offset in offsets)
    if claim := claim_text(problem.table):
        lines["claim"] = claim
    wrapped = (
        textwrap.fill(text, _LINE_LENGTH, initial_indent=f"  {key + ':':14}", subsequent_indent=" " * 16)
        for key, text in lines.items()
    )
    return "\n".join([f"Problem {problem.name}", *wrapped]).replace("\0", " ")


def _labels(limits: Limits) -> list[str]:
    """Of the user's own. A variable's two ends stand side by side. The rows of a norm share one label."""
    limits = limits.relaxed()
    limits = limits[np.array([not label.endswith(BETWEEN) for label in limits.labels], bool)]
    first = (limits.H != 0).argmax(axis=1) if limits.H.size else []
    ordered = sorted(zip(first, limits.labels, strict=True), key=lambda entry: entry[0])
    return list(dict.fromkeys(label for _, label in ordered))


def _listed(entries: Iterable[str]) -> str:
    listed = [entry.replace(" ", "\0") for entry in entries]  # so that no entry is broken across lines
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED} more"]
    return ", ".join(listed) or "none"


def usage_text(problem: Problem, store: str, safe: ConvexSet) -> str:
    """The way from a stored run to a controller. It runs as it stands."""
    plant = problem.open_loop
    share = 1 - _margin(safe.nodes[0])
    lines = [
        "import cvxpy, pwse_refine",
        f"run = pwse_refine.open_run({store!r})",
        f"safe = run.recommended{'' if plant.is_plain else '.nodes[0]'}",
        f"x = cvxpy.Variable({plant.n})  # the last state of your MPC",
        f"terminal = safe.constraints(safe.center + (x - safe.center) / {share:g})  # with room for its solver",
    ]
    if plant.m:
        strict = "" if safe.described["proved"] else ", strict=False"
        lines.append(f"guard = pwse_refine.SafetyFilter(run.problem, run.recommended{strict})")
        lines.append(f"u = guard(safe.center, {[0] * plant.m}{_seen(plant)})  # from the state and the wanted input")
    if plant.m and plant.continuous:
        lines.append("guard.longest_hold  # call it at least this often")
    return "\n  ".join(["To use a set in Python:", *lines])


def _margin(safe: ConvexSet) -> float:
    """A solver's error grows with the size of the numbers, so a set far from the origin needs more."""
    distance = np.abs(safe.center).max() / np.linalg.svd(safe.frame, compute_uv=False)[-1]
    return float(f"{min(_MARGIN * max(1, distance), _WIDEST_MARGIN):.1g}")


def _seen(plant: Problem) -> str:
    """The filter's arguments for all else that the controller sees."""
    node, end, mode = plant.graph.edges[plant.graph.leaving[0][0]]
    is_known = plant.mode_known and plant.graph.branches
    seen = ""
    if is_known:
        seen += f", mode={mode}"
    if not plant.is_plain:
        seen += f", node={node}"
        if is_known:
            seen += f", to={end}"
    if plant.disturbance.measured:
        seen += f", w={plant.disturbance.middle.tolist()}"
    return seen
