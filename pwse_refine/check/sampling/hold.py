"""From continuous modes to discrete ones, by zero-order hold. The disturbance is held as the input is."""

from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from ..arithmetic import Array, Enclosure, sampled
from ..problem import MOST_LETTERS, MOST_MODES, Ask, Limits, Mode, Plant, Statement, limits_of
from ..tables import Entries
from .mixtures import by_grid, by_polynomials, corners_of

GAP = "gap between modes in "  # begins the name of a disturbance that stands for the plants between a grid's modes
LARGEST_ENTRY = 1e100


def stated_generators(statement: Statement) -> list[Array]:
    """Each mode's `[A, B, offset, E]`, with time counted in samples."""
    return [mode.step.mid * mpq(statement.hold_period) for mode in statement.plant.modes]


def sampled_plant(statement: Statement, ask: Ask) -> Plant:
    plant = statement.plant
    generators = stated_generators(statement)
    if not statement.is_mixed:
        return _with_steps(plant, [sampled(generator) for generator in generators])
    reach = np.r_[_reach_of(statement.state), _reach_of(statement.input), 1.0, _reach_of(plant.disturbance)]
    if plant.measured:  # a controller cannot measure the gap between the modes
        reach[:] = np.inf
    corners = corners_of(generators, ask("corners", generators))
    plan = ask("mixtures", (generators, corners, reach))
    order = plan.count("order", 1, MOST_MODES)
    if "degree" in plan:
        cover = by_polynomials(generators, corners, order, plan.count("degree", 2, 16))
    else:
        cover = by_grid(generators, corners, order, reach)
    gapped = cover.gaps > 0
    discrete = _with_steps(plant, [Enclosure.joined([step, np.eye(len(gapped))[:, gapped]], 1) for step in cover.steps])
    names = [f"{GAP}{name}"[:MOST_LETTERS] for name in np.array(statement.state.names)[gapped]]
    is_listed = len(cover.steps) == len(plant.modes) and not names
    disturbance = with_more_disturbances(plant.disturbance, names, cover.gaps[gapped])
    return replace(discrete, disturbance=disturbance, real_modes=None if is_listed else cover.plants)


def _with_steps(plant: Plant, steps: list[Enclosure]) -> Plant:
    if any((step.size >= LARGEST_ENTRY).any() for step in steps):
        raise OverflowError("the sampled plant overflows")
    modes = tuple(Mode(step.shortened(), plant.modes[0].m) for step in steps)
    return replace(plant, modes=modes, continuous=tuple(mode.A for mode in plant.modes))


def _reach_of(limits: Limits) -> Array:
    """The largest size that each variable's own lower and upper limits allow."""
    ends = np.array([limits.table["lower"], limits.table["upper"]], float)  # an open side is NaN
    return np.where(np.isnan(ends).any(axis=0), np.inf, np.abs(ends).max(axis=0))


def with_more_disturbances(disturbance: Limits, names: list[str], sizes: Array) -> Limits:
    """Each new one lies within its size, either way."""
    table = dict(disturbance.table)
    table["names"] = [*table["names"], *names]
    unbounded = [None] * len(disturbance.names)
    table["lower"] = [*table.get("lower", unbounded), *(-sizes).tolist()]
    table["upper"] = [*table.get("upper", unbounded), *sizes.tolist()]
    if "H" in table:
        table["H"] = np.pad(table["H"], ((0, 0), (0, len(names))))
    more = np.eye(len(disturbance.names), len(table["names"]))
    table["norms"] = [norm | {"M": norm["M"] @ more, "slope": norm["slope"] @ more} for norm in table.get("norms", [])]
    return limits_of(Entries(table), "disturbance", len(table["names"]))
