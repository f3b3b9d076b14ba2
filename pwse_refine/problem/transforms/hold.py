"""From continuous modes to discrete ones, by zero-order hold. The disturbance is held as the input is."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.exact.enclosures import Enclosure
from pwse_refine.numerics.exact.exponential import sampled
from pwse_refine.numerics.exact.rationals import rational
from pwse_refine.problem import values
from pwse_refine.problem.between.mixtures import covered
from pwse_refine.problem.limits import Limits
from pwse_refine.problem.modes import Mode
from pwse_refine.problem.sampling import GAP, Plant, with_more_disturbances
from pwse_refine.problem.transforms.draft import Draft


def at_samples(draft: Draft) -> Draft:
    statement = draft.statement
    if statement.hold_period is None:
        return draft
    if statement.is_mixed:
        plant = _held_between_modes(statement.plant, statement.hold_period, statement.state, statement.input)
    else:
        plant = _held(statement.plant, statement.hold_period)
    system = replace(draft.system, modes=plant.modes, continuous=plant.continuous)
    return replace(draft, sampled=plant, system=system, disturbance_range=plant.disturbance)


def _held(plant: Plant, period: float) -> Plant:
    """For a plant that switches among its modes at the samples."""
    with _explaining_overflow():
        return _with_steps(plant, [sampled(mode.step.mid * rational(period)) for mode in plant.modes])


def _held_between_modes(plant: Plant, period: float, state: Limits, inputs: Limits) -> Plant:
    """For a plant that may be any mixture of its modes, and another one in each sample."""
    reach = np.r_[_reach_of(state), _reach_of(inputs), 1.0, _reach_of(plant.disturbance)]
    if plant.measured:  # a controller cannot measure the gap between the modes
        reach[:] = np.inf
    with _explaining_overflow():
        cover = covered([mode.step.mid * rational(period) for mode in plant.modes], reach)
        if cover is None or np.count_nonzero(cover.gaps) + len(plant.disturbance.names) > values.MOST_DISTURBANCES:
            need = "fewer disturbances, and none measured" if cover or plant.measured else "lower and upper limits"
            raise InputError(
                f"system.between_modes: the mixtures of these {len(plant.modes)} modes need more than "
                f"{values.MOST_MODES} discrete ones; give a shorter sample_time, or {need}; or set it to false if "
                "only the listed modes occur"
            )
        gapped = cover.gaps > 0
        steps = [Enclosure.joined([step, np.eye(len(gapped))[:, gapped]], axis=1) for step in cover.steps]
        discrete = _with_steps(plant, steps)
    names = [f"{GAP}{name}"[: values.MOST_LETTERS] for name in np.array(state.names)[gapped]]
    is_listed = len(steps) == len(plant.modes) and not names
    disturbance = with_more_disturbances(plant.disturbance, names, cover.gaps[gapped])
    return replace(discrete, disturbance=disturbance, real_modes=None if is_listed else cover.plants)


def _with_steps(plant: Plant, steps: list[Enclosure]) -> Plant:
    if any((step.size >= values.LARGEST_ENTRY).any() for step in steps):
        raise OverflowError
    modes = tuple(Mode(step.shortened(), plant.modes[0].m) for step in steps)
    return replace(plant, modes=modes, continuous=tuple(mode.A for mode in plant.modes))


def _reach_of(limits: Limits) -> Array:
    """The largest size that each variable's own lower and upper limits allow."""
    ends = np.array([limits.table["lower"], limits.table["upper"]], float)  # an open side is NaN
    return np.where(np.isnan(ends).any(axis=0), np.inf, np.abs(ends).max(axis=0))


@contextmanager
def _explaining_overflow() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except OverflowError:
        raise InputError(
            "system.sample_time: the discretised system overflows; the sample time is too long for A"
        ) from None
