"""The choices of the search for a hull. None of them bears on a proof. Jobs find them in their `HullProblem`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeHullTuning:
    """On a graph."""

    rays_for_a_member: float = 2.0  # in a survey, for each state
    least_aim: float = 0.03  # each member is also drawn out evenly, by this share of the mean aim
    patches: float = 0.25  # the share of new members that aim at a patch. The others improve on an old one.
    stiffness: float = 0.2
    exchanges: int = 2  # solves for a member. Each chooses better targets for the next.
    idle: float = 0.5  # a member may leave if it holds up less than this share of the mean
    nodes_in_a_round: int = 40  # a smaller graph is swept several times
    first_added: int = 8  # members, at each node in each sweep. They double every second round, ...
    most_added: float = 0.08  # ... up to this share of the budget
    patience: int = 3  # the search ends when so many rounds ...
    least_gain: float = 0.005  # ... gain less than this share together


@dataclass(frozen=True)
class HullTuning:
    # Where to seek a hull, and for how much of the time.
    fewest_states: int = 4  # below this a fan is better, so a hull is sought only if `--sets` names it
    share_beside_fans: float = 0.15  # of the fans' time, in four states
    share_when_behind: float = 0.2  # a further factor, if it would not be the largest set ...
    outlook: float = 5.0  # ... after this many times its recent gain
    # Sizes.
    length_for_a_root: float = 1.1  # a chain has this many links for the square root of the budget, ...
    longest_chain: int = 34  # ... up to this
    # A link must hold the images of the one before it in every mode. Only a last link may spread them over the hull.
    # So with several modes, chains are halved while their ends have less than this share of the duals.
    cheap_end: float = 0.1
    slow_gain: float = 0.05  # they are halved only once `patience` rounds gain less than this
    shortest_chain: int = 4
    first_chains: int = 4  # at least, ...
    first_share: float = 0.125  # ... and this share of all
    growth: float = 2.0  # of the number of chains in a round, until the budget is full
    rays_for_a_member: float = 2.0  # in a survey, for each state
    fewest_rays: int = 1024
    bundles_in_a_job: int = 12
    rays_for_the_volume: int = 4096  # of a proved hull
    survey_tolerance: float = 5e-3  # on the gauge. The normals only steer.
    # Aims.
    patch_power: int = 8  # the higher, the narrower the patch that a new chain aims at
    least_aim: float = 0.01  # each link is also drawn out evenly, by this share of the mean aim
    least_aim_when_new: float = 0.05  # the same for a new chain, as a share of the aim of its first link
    idle_chain: float = 0.15  # one that holds up less than this share of the mean gets a new patch
    stiffness: float = 0.2
    padding: float = 0.3  # of the hull's own shape. It is added to a link's, so that a flat link may still thicken.
    gap: float = 5e-3  # of a chain's solve. The aims are rough, so a closer one gains nothing.
    link_step: float = 0.25  # the least that a link moves from the one before it, relative to its size
    # A chain ends in the old hull times `1 - shrinking`. The less that is, the larger the hull can get, and the
    # likelier that the chain does not end in the new hull. So each chain's shrinking follows its own record.
    first_shrinking: float = 0.05
    shrinkings: tuple[float, float] = (0.003, 0.9)  # the least and the most
    after_ending_inside: float = 0.85
    after_ending_outside: float = 3.0
    # Proofs.
    proof_gain: float = 0.05  # a hull is proved if it has gained this much since the last proof, ...
    proof_rounds: int = 4  # ... or after this many rounds
    least_inside: float = 0.7  # the share of its chains that must end inside it
    most_repairs: int = 5  # passes of solving the other chains again
    repair_stiffness: float = 20.0  # so that a chain changes little more than it must
    most_drops: int = 4  # passes of leaving chains out, after those
    # When the gain is lost in the noise of the surveys, the next level has twice the rays and twice the stiffness.
    patience: int = 4  # the rounds whose mean volume is compared with that of as many before them
    least_gain: float = 0.003
    levels: int = 4  # and then the search ends
    graph: NodeHullTuning = NodeHullTuning()
