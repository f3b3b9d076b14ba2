"""Lines and rays that may be added to an invariant set."""

import numpy as np

from ..arithmetic import Array, Enclosure, Quotient, extremes, product, rational, solution
from ..claim import Goal, loop_goal
from ..errors import Rejection, require
from ..problem import AnyProblem, Mode, PosedProblem, System
from ..sets import Inequalities, WithLines
from ..tables import Entries


def across_lines(goal: Goal, witnesses: Entries) -> list[Goal]:
    """A curved set states its lines. Those of inequalities are witnesses."""
    stated = goal.only_set()
    n = goal.problem.n
    if not isinstance(stated, WithLines):
        (inequalities,) = goal.sets_of_kind(Inequalities)
        quotient = Quotient.along(witnesses.exact("lines", None, n))
        require(not product(inequalities.H[:, :n], quotient.exact_lines.T).any(), "the set's rows see its lines")
        stated = WithLines(stated.center, section_of(inequalities, quotient), quotient, np.zeros((0, n)))
    if not keeps_lines(goal.problem, stated.quotient):
        raise Rejection("invariance", "a limit sees the set's lines, or the dynamics turn them", final=True)
    reduced = across(goal.problem, stated.quotient)
    for ray, of_ray in zip(stated.rays, witnesses.parts("rays", len(stated.rays)), strict=True):
        require(ray_stays(reduced, ray, stated.rays, of_ray), "the states far along a ray are not kept inside")
    return [loop_goal(reduced, stated.section)]


def section_of(stated: Inequalities, quotient: Quotient) -> Inequalities:
    return Inequalities(quotient.mapped(stated.center), np.delete(stated.H, quotient.dropped, axis=1), stated.h)


def across(problem: AnyProblem, quotient: Quotient) -> AnyProblem:
    """The problem for `y = M x`. It says all there is to say about x only if it `keeps_lines`."""
    M = quotient.exact_M
    kept = quotient.kept
    n = problem.n
    columns = np.r_[kept, n : problem.system.modes[0].step.mid.shape[1]]
    modes = tuple(Mode(M @ mode.step[:, columns], mode.m) for mode in problem.system.modes)
    names = tuple(problem.state.names[k] for k in kept)
    pairs = np.eye(n + problem.m)[:, np.r_[kept, n : n + problem.m]]
    joint = problem.joint.through(pairs, names + problem.input.names)
    system = System(modes, problem.state.through(quotient.embedding, names), problem.input, joint)
    return problem.derived(system, center=None if problem.center is None else quotient.M @ problem.center)


def keeps_lines(problem: PosedProblem, quotient: Quotient) -> bool:
    """Whether no limit sees the lines and they stay lines, perhaps under a free input."""
    M, L = quotient.exact_M, quotient.exact_lines.T
    if product(problem.state.exact_H, L).any():
        return False
    if all(_input_holds_lines(problem, quotient, group) for group in problem.groups):
        return True
    unturned = [not product(product(M, A), L).any() for A in problem.system.continuous]
    return bool(unturned) and all(unturned) and not product(problem.joint.exact_H[:, : problem.n], L).any()


def _input_holds_lines(problem: PosedProblem, quotient: Quotient, group: list[int]) -> bool:
    """Whether an input `U t`, which no limit sees, keeps the states `L t` on the lines in every mode of the group.

    Adding it to the input for `M x` then changes nothing across the lines.
    """
    M, L, n = quotient.exact_M, quotient.exact_lines.T, problem.n
    modes = [problem.system.modes[k] for k in group]
    joint = problem.joint.exact_H
    on_input = Enclosure.joined([problem.input.exact_H, joint[:, n:], *(M @ mode.exact_B for mode in modes)])
    none = np.zeros((len(problem.input.h), L.shape[1]))
    on_lines = Enclosure.joined([none, product(joint[:, :n], L), *(M @ mode.exact_A @ L for mode in modes)])
    U = solution(on_input.mid, -on_lines.mid)
    return U is not None and (on_input @ U + on_lines).is_exact


def ray_stays(problem: PosedProblem, ray: Array, rays: Array, witnesses: Entries) -> bool:
    """Whether the ray nears no limit, and an input that nears none takes it into the cone of the rays.

    Any multiple of that input can then be added to an admissible one.
    """
    inputs = rational(witnesses.exact("inputs", len(problem.groups), problem.m))
    modes = witnesses.parts("modes", len(problem.system.modes))
    holds = [(product(problem.state.exact_H, ray) <= 0).all()]
    for group, u in zip(problem.groups, inputs, strict=True):
        pair = np.r_[ray, u]
        holds += [(product(problem.input.exact_H, u) <= 0).all(), (product(problem.joint.exact_H, pair) <= 0).all()]
        for k in group:
            image = problem.system.modes[k].step[:, : len(pair)] @ pair
            ends = extremes(image.mid, image.rad)
            weights = rational(modes[k].exact("weights", len(ends), len(rays)))
            holds += [(weights >= 0).all(), (product(weights, rays) == ends).all()]
    return all(holds)
