"""The plant that a filter acts on: without its gain, and in discrete time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwse_refine.certify import verifying
from pwse_refine.certify.posing import posed_for
from pwse_refine.certify.verdict import NOT_PROVED, Verdict
from pwse_refine.check.lemmas.steps import contracted, euler
from pwse_refine.control.holding import longest_hold
from pwse_refine.errors import InputError, UnprovedError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.uncertainty import spread_of
from pwse_refine.sets.base import ConvexSet


@dataclass(frozen=True, eq=False)
class FilteredPlant:
    posed: Problem  # the form of the problem that the set is checked for, with its gain
    is_proved: bool  # otherwise the set may need the verifier's tolerance in each step, and its filter allows that
    discrete: Problem  # in continuous time: the set's Euler step, stretched by its contraction
    longest_hold: float | None = None  # in continuous time


def filtered_plant(problem: Problem, safe: ConvexSet, verify: bool, strict: bool) -> FilteredPlant:
    """In continuous time the set is always verified, since the proof gives the Euler step."""
    if isinstance(problem, Problem) and problem.open_loop.m == 0:
        raise InputError("problem: the system has no input to filter")
    verdict = require_proved(problem, safe, verify, strict)
    posed = posed_for(problem, safe)
    plant = posed.open_loop
    if verdict.step is None:
        return FilteredPlant(posed, verdict.proved, plant)
    (node_set,) = safe.nodes
    discrete = euler(plant, verdict.step)
    if verdict.rate:
        discrete = contracted(discrete.contracting_by(1 - verdict.rate * verdict.step), node_set.exact_center)
    return FilteredPlant(posed, verdict.proved, discrete, longest_hold(plant, node_set, verdict.step, verdict.rate))


def require_proved(problem: Problem, safe: ConvexSet, verify: bool = True, strict: bool = True) -> Verdict:
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem; it comes first, as in SafetyFilter(problem, safe)")
    if not isinstance(safe, ConvexSet):
        raise InputError("safe: expected a set, such as load_set returns or a result holds")
    fits = safe.n == problem.n and len(safe.nodes) == problem.graph.count
    is_doubted = safe.described.get("proved") is False
    if fits and not (verify or (strict and is_doubted) or problem.continuous):
        return Verdict(proved=not is_doubted)
    if not (verdict := verifying.verify(problem, safe, strict=strict)):
        error = UnprovedError if verdict.failed == NOT_PROVED else InputError
        raise error(f"safe: the set is not proved invariant for this problem: {verdict}")
    return verdict


def unseen_generators(plant: Problem) -> Array:
    """What each mode's disturbance adds beyond the known part."""
    return np.zeros((len(plant.modes), 1, 1, plant.n)) if plant.disturbance.measured else spread_of(plant.disturbance)
