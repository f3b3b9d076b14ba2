"""Refinement rules, in the three groups that `--rules` names."""

from __future__ import annotations

from collections.abc import Iterable

from pwse_refine.errors import InputError
from pwse_refine.methods.piecewise.refinement.rules import dual, kernel, random
from pwse_refine.methods.piecewise.refinement.rules.base import SearchRule
from pwse_refine.methods.piecewise.refinement.rules.custom import CustomRule, Rule

GROUPS: dict[str, tuple[SearchRule, ...]] = {
    "kernel": (kernel.KernelInsert(), kernel.KernelSlide(), kernel.KernelIterate()),
    "dual": (
        dual.DualInsert(),
        dual.DualSlide(),
        dual.DualTurn(),
        dual.DualAscent(),
        dual.InsertAndAscend(),
        dual.FlipAndAscend(),
        dual.DualFlip(),
        dual.RemoveAndAscend(),
        dual.RebuildAndAscend(),
    ),
    "random": (
        random.RandomInsert(),
        random.RandomSlide(),
        random.RandomTurn(),
        random.RandomFlip(),
        random.RandomRemove(),
    ),
}


def listed_rules(wanted: str | Iterable[str | Rule]) -> dict[str, str | Rule]:
    """By the name that is stored. A string names a group, and a `Rule` is the caller's own."""
    if isinstance(wanted, str):
        wanted = [name.strip().lower() for name in wanted.split(",") if name.strip()]
    listed: dict[str, str | Rule] = {}
    for entry in wanted:
        if not isinstance(entry, Rule) and (not isinstance(entry, str) or entry not in GROUPS):
            raise InputError(f"rules: {entry!r:.40} is not a group of rules; choose from {', '.join(GROUPS)}")
        listed[entry.name if isinstance(entry, Rule) else entry] = entry
    return listed


def chosen_rules(listed: Iterable[str | Rule]) -> dict[str, SearchRule]:
    rules = (rule for entry in listed for rule in ((CustomRule(entry),) if isinstance(entry, Rule) else GROUPS[entry]))
    return {rule.name: rule for rule in sorted(rules, key=lambda rule: rule.name)}
