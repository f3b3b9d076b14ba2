"""The choices of the search for partitions. None of them bears on a proof.

Gains and losses are shares of the volume. Those marked "scaled" are multiplied by the fan's `mesh_size`. A `Range` is
one that a number is drawn from.
"""

from __future__ import annotations

from dataclasses import dataclass

Range = tuple[float, float]


@dataclass(frozen=True)
class ScheduleTuning:
    """Which candidates a plain problem's search begins, and when it proves them."""

    # When to stop.
    most_idle_rounds: int = 5  # in a row, with no new partition, ...
    most_idle_draws: int = 40  # ... and more of them where a round is narrow
    # Which rule to try.
    exploration: float = 0.15  # the share of draws that ignore what the rules have gained
    fading: float = 0.93  # of a rule's recent gains, from one round to the next
    prior_tries: int = 4  # a rule's prior reward counts as this many tries
    beaten_credit: float = 0.3  # the share of its gain that counts, for a move that beat its parent but not the best
    full_share: float = 0.85  # below this share of the pieces, half the draws go to rules that insert rays
    large_pieces: int = 1000  # above this, only ascents are tried for as long as they pay, ...
    tries_to_pay: int = 4  # ... which is while one in this many is kept
    remembered_keys: int = 256  # a rule does not repeat the partitions of this many latest candidates
    # Which set to start from.
    lead: float = 1.001  # relaxed scores run high, so one must lead the proved score by this factor to be a parent
    # How many jobs to have open. Few workers gain from fresh parents. Many need spare jobs, so that none waits.
    narrow_batch: int = 8  # a batch up to this size ...
    narrow_width: int = 4  # ... has this many open. Each further candidate adds two, until all are open.
    steep_gain: float = 0.0015  # while the leading ascent gains this much in a step, ... (scaled)
    steep_free_slots: int = 3  # ... this many slots stay free
    large_free_slots: int = 2  # and this many, while a large fan only ascends
    proof_lag: int = 2  # a proof lets this many jobs of each other candidate pass
    # When to prove an ascent that is still going.
    proof_gain_at_once: float = 0.01  # (scaled)
    proof_gain_at_last: float = 0.003  # the threshold falls towards this, ... (scaled)
    proof_fading: float = 0.8  # ... by this factor for each candidate that ends without a proof
    proof_steps: int = 8  # it rises by the gain of this many steps, since a steep ascent soon outdates its proof


@dataclass(frozen=True)
class SeedTuning:
    patience: int = 12  # facets in a row that may fail to fit before the fan counts as full
    directions: int = 4096  # that measure what a facet cuts off
    rough_solves: int = 3  # enough to compare seeds, and to ascend from
    costly_states: int = 4  # from this many states, ...
    costly_pieces: int = 120  # ... a fan with more pieces takes seconds to solve and prove
    small_pieces: int = 64  # of a seed that gives an early answer there
    most_growth: float = 1.5  # a seed that may grow by more is proved first, since growing would hold its proof up
    ascending_pieces: int = 1000  # a larger seed takes minutes to turn, so later ascents grow it instead
    ascending_pieces_in_many_states: int = 2000


@dataclass(frozen=True)
class RuleTuning:
    """How the rules draw their edits."""

    drafts: int = 8  # the tries to find a new partition
    costly_drafts: int = 4  # the same, for a rule that costs more than one solve
    boundary_points: int = 2048  # that the kernel's rules judge a set by
    inserted_share: Range = (0.2, 0.7)  # of the spare rays
    slide: Range = (0.3, 1.0)  # of the way to the target
    turned_share: float = 0.5  # of the rays, at most
    turn: Range = (0.01, 0.12)  # in radians
    flips: Range = (2, 4)  # the upper end rises by ...
    flips_per_ray: float = 0.25
    smooth_gap: float = 0.01  # a lone flip across a larger kink loses more than it can gain
    removals: Range = (1.5, 3.5)  # the most that are removed rises through this range, ...
    rays_per_removal: int = 12  # ... by one for so many rays
    # Rebuilding a fan.
    rebuild_noise: Range = (3e-4, 1e-2)  # on the facets' heights
    fresh_rays: int = 3  # fewer than this many are added, ...
    rays_per_fresh_ray: int = 30  # ... and one more for so many rays
    fresh_depth: float = 1.002  # a fresh facet cuts into the set by this factor, so that it stays a facet
    rebuild_tries: int = 12  # each without one more ray
    # Starting afresh from the kernel.
    steps_per_state: int = 3  # of an early iterate, at most
    iterate_facets: int = 150
    iterate_programs: int = 300
    kept_facets: Range = (0.3, 0.9)  # the share of the kernel's


@dataclass(frozen=True)
class AscentTuning:
    most_steps: int = 20
    patience: int = 7  # an ascent ends when this many steps in a row ...
    least_progress: float = 0.001  # ... gain less than this together (scaled)
    recent_steps: int = 3  # the steps that a settled ascent's gain is averaged over
    settled_gain: float = 0.02  # remeshing begins once a turn alone gains less than this
    tolerated_loss: float = 0.01  # a step that loses less is built on (scaled)
    most_tolerance: float = 4.0  # at a kink every step loses, so each refusal doubles that loss, up to this factor
    summed_losses: float = 1.5  # when small losses add up to this many tolerated ones, it goes back to its best
    flip_gaps: Range = (0.025, 0.1)  # for an ascent's `largest_gap`
    full_share: float = 0.7  # a fan with less than this share of the pieces is remeshed from the first step
    remeshes: bool = True
    # The size of the mesh.
    coarse_cells: int = 200  # on a finer fan a step gains and loses less, ...
    mesh_exponent: float = 0.6  # ... by this power of the cells
    # The trust region. A turn that is long beside the cells leaves a fan that holds only poor convex sets.
    widest_radius: float = 0.1
    widest_cells: int = 300  # on a finer fan it shrinks like the mesh
    widest_radius_in_many_states: float = 0.02
    usual_radius: float = 0.6  # as a share of the widest
    least_radius: float = 0.15  # the same
    first_radius: Range = (0.6, 1.2)  # of an ascent from a settled fan, as a share of the usual one
    shrinking: float = 0.6  # of the radius, after a step that lost
    recovery: float = 0.2  # any other step takes it this share of the way to the usual one, in logarithms


@dataclass(frozen=True)
class TurnTuning:
    """The linearised program that turns all rays."""

    damping: float = 3.0  # so that rays that do not matter stay put
    thin_cell: float = 0.01  # a thinner one may not lose volume
    most_thinning: float = 0.5  # the share that any other may lose
    trial_turns: int = 16  # that pick the cells which an image may move into
    tight_by_reach: float = 0.1  # a cut is tight if its slack is less than this share of its image's longest move, ...
    tight_by_displacement: float = 0.3  # ... or this share of the radius times `|A'y - y|`
    near_a_mode: float = 50.0  # y counts as near a mode if that estimate of the move is this many times the usual one
    shortest_image: float = 0.5  # a shorter one counts as this long, since its cut changes little with its direction


@dataclass(frozen=True)
class RemeshingTuning:
    """How many patches of each kind one trial has. A small fan needs the extra ones, or it would seldom get any."""

    strained_walls: float = 0.03  # the share of walls that flip because their convexity duals are large
    idle_walls: float = 0.03  # the share of walls that flip because that saves cells
    draws_per_idle_wall: int = 4  # since most flips save none
    extra_flips: int = 2
    removed_rays: float = 0.02
    extra_removals: float = 0.2
    inserted_rays: float = 0.03
    extra_insertions: float = 0.3
    most_growth: float = 0.25  # the further share of rays that is inserted while pieces are spare
    thinnest_cell: float = 2e-3
    least_strained_gap: float = 3e-3  # in the draw of strained walls, smaller gaps count much alike


@dataclass(frozen=True)
class SolvingTuning:
    """Solving and cutting on one partition."""

    least_gain: float = 1e-4  # smaller gains are not worth a proof
    cells_in_a_job: int = 200  # a job is one step of an ascent on a fan of this size, or more steps on a smaller one
    most_solves: int = 40
    solves_in_a_step: int = 3  # they cost about as much as a step of an ascent
    most_refits: int = 12  # of the volume's model
    moved: float = 2e-3  # a change of that model's value above which it is fitted again
    settles_to: float = 0.998  # of a relaxed score, once all cuts are in
    most_checks: int = 4  # further loose solves, for a score that would be a record
    confirmed: float = 0.997  # a check that leaves this share of the score is the last
    thickenings: tuple[float, ...] = (1e-4, 1e-3, 1e-2)  # the shares of the ball that a thin set is tried with
    # The cuts that the next solve starts from. Slacks are in margins.
    cuts_per_ray: int = 4
    extra_cuts: int = 50
    kept_slack: float = 10  # of a cut that is carried over
    starting_slack: float = 100  # of a new cut between two rays


@dataclass(frozen=True)
class GraphTuning:
    """The size of a program is its cells times the cube of the states."""

    # Rounds.
    first_size: int = 30_000  # of the first seeds, summed over the nodes
    fewest_pieces: int = 3  # of a seed, for each orthant of a half-space
    seeded_share: float = 0.75  # of the pieces. The rest are for rays that the duals ask for.
    seed_growth: int = 3
    filled_share: float = 0.7  # if no seed takes this share of its pieces, larger ones would be the same
    growth: float = 1.2  # of the pieces, in a round that inserts rays, ...
    extra_pieces: int = 4  # ... and this many more, so that a small fan grows too
    most_wanted: int = 200  # the directions that a node remembers for new rays, ...
    least_dual: float = 1e-4  # ... among those with this share of its highest dual
    sweep_gain: float = 0.01  # while a sweep gains this share, the next has the same partitions
    least_gain: float = 0.0005  # the search ends when a round of insertions gains less
    most_proofs: int = 4  # in a round. The verifier's counterexamples are cuts for the next try.
    # Windows.
    window: int = 40_000  # a larger graph is solved in parts of this size
    job: int = 200_000  # the size of the parts that one job solves
    largest_without_ellipsoids: int = 300_000  # with no sets to start from, it must be solved at once
    # Solving one window.
    kept_cuts: float = 0.003  # those that are this near to binding start the next solve
    rough_excess: float = 0.02  # above this, solves are loose
    settled_slack: float = 0.125  # of the margin, which every direction must have in the end
    most_refits: int = 6  # of the volume's model
    moved: float = 0.01  # a change of that model's value above which it is fitted again


@dataclass(frozen=True)
class PiecewiseTuning:
    """`PiecewiseMethod` takes one. Jobs find it in their `FanProblem`."""

    close_enough: float = 0.999  # the search ends at this share of the upper bound
    many_states: int = 5  # from here on, cells are too thin for wide turns
    schedule: ScheduleTuning = ScheduleTuning()
    seeds: SeedTuning = SeedTuning()
    rules: RuleTuning = RuleTuning()
    ascent: AscentTuning = AscentTuning()
    turn: TurnTuning = TurnTuning()
    remeshing: RemeshingTuning = RemeshingTuning()
    solving: SolvingTuning = SolvingTuning()
    graph: GraphTuning = GraphTuning()
