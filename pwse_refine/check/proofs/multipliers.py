"""Proofs by Farkas multipliers, for polytopes with too many vertices. A sum of a set's rows implies each needed row."""

from collections.abc import Sequence

import numpy as np

from ..arithmetic import ROUNDED_UP, Array, Ball, chunks
from ..claim import Goal
from ..errors import NumericalError, Rejection, check_time, require
from ..sets import Inequalities
from ..tables import Entries
from .frame import ProofFrame, WitnessLaw, frame_of, seen
from .vertices import polytopes_of, unit_rows

FAR_INPUT = 1e4  # bounds each free input, in units that move the state by about the set's size
MOST_PAIRS = 400_000  # of rows, in one elimination


def reach_of(F: Ball, witnesses: Entries) -> Array:
    """A bound on each `|z_j|` over `Fz <= 1`, from positive weights with `weights F` near zero.

    The slacks `s = 1 - Fz` are not negative, so their weighted sum bounds each; and a left inverse gives z from s.
    """
    weights = witnesses.floats("centring", len(F))
    X = np.linalg.solve((F.mid.T * weights**2) @ F.mid, F.mid.T * weights**2)
    ratio = (Ball(np.abs(X)) / Ball(weights)).hi.max(axis=1)
    constant = (Ball(X).sum().size + Ball(weights).sum().hi * ratio) * ROUNDED_UP
    # `|z| <= constant + loop |z|`. If `loop constant <= constant / 4`, then `|z| <= 4/3 constant`, and 1.5 is more.
    loop = (X @ F - np.eye(len(X))).size + np.outer(ratio, (weights[None] @ F).size[0])
    if not ((Ball(loop) @ constant).hi <= constant / 4).all():
        raise NumericalError("the polytope could not be bounded")
    return np.asarray(1.5 * constant)


def heights(H: Ball, h: Ball, reach: Array, claims: Ball, multipliers: Entries) -> Array:
    """A bound on each claimed row, over the points with `Hz <= h` and `|z| <= reach`.

    The multipliers give each claim in turn its `counts` of `rows` and `weights`.
    """
    counts = multipliers.indices("counts", len(H) + 1, len(claims))
    rows = multipliers.indices("rows", len(H), counts.sum())
    weights = multipliers.floats("weights", len(rows)).clip(0)  # a negative one would turn its row round
    firsts = counts.cumsum() - counts
    tops = np.zeros(len(claims))
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for part in (alike[part] for part in chunks(len(alike), count * len(reach))):
            check_time()
            places = firsts[part, None] + np.arange(count)
            residual = claims[part] - (weights[places][:, None] @ H[rows[places]])[:, 0]
            tops[part] = ((h[rows[places]] * weights[places]).sum() + Ball(residual.size) @ reach).hi
    return tops


def by_elimination(goal: Goal, witnesses: Entries) -> None:
    """Each group of modes has a law with some free inputs. These are eliminated one by one, and the rest is implied.

    Before each elimination, a `stage` may replace the rows by others that imply them, so that they stay few.
    """
    problem = goal.problem
    polytope = polytopes_of(goal)[0]
    proof_frame = frame_of(goal, witnesses)
    F, ends = seen(goal, witnesses, unit_rows)
    inside = F, Ball(np.ones(len(F))), reach_of(F, witnesses)
    proof_frame.check_limits(heights(*inside, proof_frame.F, witnesses.part("limits")), polytope)
    for group, of_group in zip(problem.groups, witnesses.parts("groups", len(problem.groups)), strict=True):
        law = WitnessLaw.read(of_group, problem, is_free=True)
        H, h = needed_rows(proof_frame, group, ends, law)
        for stage in of_group.parts("stages", law.directions.shape[1]):
            kept = stage.floats("H", None, H.mid.shape[1])
            offsets = stage.floats("h", len(kept))
            reach = np.r_[inside[2], np.full(kept.shape[1] - problem.n, FAR_INPUT)]
            tops = heights(Ball(kept), Ball(offsets), reach, H, stage)
            require((tops <= h.lo).all(), "a stage does not imply its rows")
            H, h = without_last(kept, offsets)
        if not (heights(*inside, H, of_group) <= h.lo).all():
            raise Rejection("invariance", "no input was found that keeps each state inside", modes=group)


def needed_rows(proof_frame: ProofFrame, group: list[int], ends: Sequence[Ball], law: WitnessLaw) -> tuple[Ball, Ball]:
    """On (z, v): the law's input is admissible, and leads into each end `Fz <= 1`."""
    rows = [proof_frame.law_rows(law)]
    for mode in group:
        step, constant = proof_frame.closed(mode, law)
        rows.append((ends[mode] @ step, -(ends[mode] @ constant) - proof_frame.load(mode, ends[mode]) + 1))
    return Ball.joined([H for H, _ in rows]), Ball.joined([h for _, h in rows])


def without_last(H: Array, h: Array) -> tuple[Ball, Ball]:
    """Fourier-Motzkin: a last coordinate within `FAR_INPUT` exists where each lower bound is below each upper one."""
    last = np.r_[H[:, -1], 1, -1]
    rest = Ball(np.vstack([np.c_[H[:, :-1], h], *[FAR_INPUT * np.eye(H.shape[1])[-1]] * 2]))
    up = np.flatnonzero(last > 0)
    down = np.flatnonzero(last < 0)
    if len(up) * len(down) > MOST_PAIRS:
        raise NumericalError("the projection has too many candidate facets")
    up, down = np.repeat(up, len(down)), np.tile(down, len(up))
    pairs = Ball.joined([rest[last == 0], rest[up] * -last[down, None] + rest[down] * last[up, None]])
    return pairs[:, :-1], pairs[:, -1]


def by_shifted_moves(goal: Goal, witnesses: Entries) -> None:
    """An implicit set has rows on z, and then on the planned moves in order. That polytope is invariant if the law
    uses the first move, the others shift by one, and a zero one joins at the end."""
    problem = goal.problem
    n = problem.n
    goal.only_set()
    goal.sets_of_kind(Inequalities)
    proof_frame = frame_of(goal, witnesses)
    F = seen(goal, witnesses, unit_rows)[0]
    width = F.mid.shape[1]
    law = WitnessLaw.read(witnesses, problem, is_free=True)
    size = law.directions.shape[1]
    require(n + size <= width, "the law has more free inputs than the set has moves")
    inside = F, Ball(np.ones(len(F))), reach_of(F, witnesses)
    proof_frame.check_limits(heights(*inside, padded(proof_frame.F, width), witnesses.part("limits")))
    H, room = proof_frame.law_rows(law)
    if not (heights(*inside, padded(H, width), witnesses.part("input_limits")) <= room.lo).all():
        raise Rejection("input limits", "the planned moves leave the input limits")
    for mode in range(len(goal.ends)):
        step, constant = proof_frame.closed(mode, law)
        ahead = Ball.joined([F[:, :n] @ step, F[:, n : width - size]], axis=1)
        left = -(F[:, :n] @ constant) - proof_frame.load(mode, F[:, :n]) + 1
        for row in np.flatnonzero(~(heights(*inside, ahead, witnesses.part("successors")) <= left.lo))[:1]:
            reason = f"the shifted moves were not shown to keep row {row}"
            raise Rejection("invariance", reason, F.mid[row, :n] @ proof_frame.start.inverse.mid, modes=[mode])


def padded(rows: Ball, width: int) -> Ball:
    return Ball.joined([rows, Ball(np.zeros((len(rows), width - rows.mid.shape[1])))], axis=1)
