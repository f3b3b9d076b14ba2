"""The keys of a problem, read and checked against each other."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.problem import limits, values
from pwse_refine.problem.limits import Limits, NodeLimits, label, read_limits
from pwse_refine.problem.reading import dynamics, state_space
from pwse_refine.problem.reading.statement import Output, Statement, past_inputs
from pwse_refine.problem.reading.switching import read_graph, read_node_limits, stated_rule
from pwse_refine.problem.sampling import Plant

KEYS = ("name", "system", "state", "input", "output", "disturbance", "noise", "contraction", "center")
_DISTURBANCE_KEYS = ("E", *limits.KEYS, "measured", "held")
_CHANGE_KEYS = ("change_lower", "change_upper")
_LEAST_CONTRACTION = 0.01


def read_statement(given: Mapping[str, Any]) -> Statement:
    """`given` has the tables of a problem file. Its own keys, and those of `system`, have their proper spelling."""
    keys: dict[str, Any] = {key: given.get(key) for key in KEYS}
    keys["system"] = system = {key: entry for key, entry in given["system"].items() if entry is not None}
    state_space.unpack(system, keys)
    name = label(keys["name"], "name")

    plant = _read_plant(system, keys["disturbance"])
    n, m = plant.modes[0].B.shape
    if keys["input"] and ("E" in system or m == 0):
        raise InputError("input: there are limits on the input, but the system has no B")
    is_continuous, sample_time = dynamics.read_time_base(system)
    period = sample_time if is_continuous else None
    stays_continuous = is_continuous and sample_time is None

    graph = read_graph(system, len(plant.modes))
    branches = graph.branches if graph else len(plant.modes) > 1
    mode_known = _read_mode_known(system.get("mode_known"), branches and m > 0, "gain" in system)

    state = read_limits(keys["state"], "state", n)
    inputs, delay, change = _read_input(keys["input"], m)
    if stays_continuous:
        _require_no_samples(keys, delay, change)
    is_mixed = _read_is_mixed(system, mode_known) and len(plant.modes) > 1
    output = _read_output(keys["output"], n, m)
    node_limits: tuple[NodeLimits, ...] = ()
    if graph and "nodes" in system:
        node_limits = read_node_limits(system["nodes"], graph.count, state, inputs)

    between_samples = _read_between_samples(system, period)
    is_held = _read_held(keys["disturbance"], period, between_samples, plant.measured)
    noise = _read_noise(keys["noise"], plant)
    contraction = _read_contraction(keys["contraction"])
    full_size = n + m * past_inputs(delay, change)
    center = 0 if keys["center"] is None and contraction else keys["center"]
    return Statement(
        keys=copy.deepcopy(keys),
        name=name,
        plant=plant,
        sample_time=sample_time,
        hold_period=period,
        stays_continuous=stays_continuous,
        graph=graph,
        mode_known=mode_known,
        declares_edge_known=mode_known and values.flag(system.get("mode_known", True), "system.mode_known"),
        is_mixed=is_mixed,
        state=state,
        input=inputs,
        delay=delay,
        change=change,
        output=output,
        node_limits=node_limits,
        between_samples=between_samples,
        is_held=is_held,
        noise=noise,
        contraction=contraction,
        center=_read_centre(center, n, full_size),
        gain=_read_gain(system.get("gain"), n, m, full_size),
    )


def _read_plant(system: Mapping[str, Any], disturbance: object) -> Plant:
    entries = None if disturbance is None else values.table(disturbance, "disturbance", _DISTURBANCE_KEYS)
    modes = dynamics.read_modes(system, entries)
    entries = entries or {}
    range_keys = {key: entries[key] for key in limits.KEYS if key in entries}
    bounds = read_limits(range_keys, "disturbance", modes[0].E.shape[1])
    return Plant(modes, bounds, values.flag(entries.get("measured", False), "disturbance.measured"))


def _read_is_mixed(system: Mapping[str, Any], mode_known: bool) -> bool:
    """Whether the continuous plant may be any mixture of its modes. With no input, `mode_known` may be left out."""
    if rule := stated_rule(system):
        if values.flag(system.get("between_modes", False), "system.between_modes"):
            raise InputError(f"system.between_modes: with {rule}, each edge has one of the listed modes; leave it out")
        return False
    is_unknown = not values.flag(system.get("mode_known", mode_known), "system.mode_known")
    is_mixed = values.flag(system.get("between_modes", is_unknown), "system.between_modes")
    if is_mixed and not is_unknown and "mode_known" in system:
        raise InputError("system.between_modes: it needs mode_known = false; a known mode is one of those listed")
    return is_mixed


def _read_between_samples(system: Mapping[str, Any], period: float | None) -> bool:
    """Whether the limits hold at all times. That is the default for a plant that is sampled here."""
    between_samples = values.flag(system.get("between_samples", bool(period)), "system.between_samples")
    if between_samples and not period:
        raise InputError("system.between_samples: it needs continuous = true, and a sample_time")
    return between_samples


def _read_held(disturbance: object, period: float | None, between_samples: bool, measured: bool) -> bool:
    """Whether w is constant over a sample."""
    entries = values.table(disturbance or {}, "disturbance", _DISTURBANCE_KEYS)
    must_be_held = measured or not between_samples or not disturbance
    is_held = values.flag(entries.get("held", must_be_held), "disturbance.held")
    if "held" in entries and not period:
        raise InputError("disturbance.held: it needs continuous = true, and a sample_time")
    if measured and not is_held:
        raise InputError("disturbance.held: a measured disturbance is measured once in each sample, so it must be held")
    if must_be_held and not is_held:
        raise InputError("disturbance.held: with between_samples = false the model is the sampled one, which holds w")
    return is_held


def _require_no_samples(keys: Mapping[str, Any], delay: int, change: Limits) -> None:
    """For a problem in continuous time."""
    rule = stated_rule(keys["system"])
    counted = {
        f"system.{rule}": rule,
        "input.delay": delay,
        "input.change_lower, input.change_upper": len(change.h),
        "noise": keys["noise"] is not None,
        "contraction": keys["contraction"] is not None,
    }
    for field, is_given in counted.items():
        if is_given:
            raise InputError(f"{field}: it is about samples, so a continuous plant needs system.sample_time")


def _read_mode_known(given: object, matters: bool, closed: bool) -> bool:
    if given is None and matters and not closed:
        raise InputError(
            "system.mode_known: missing; say whether the controller sees the mode before it chooses u "
            "(true) or not (false)"
        )
    is_declared = given is not None and values.flag(given, "system.mode_known")
    return is_declared or not matters


def _read_input(given: object, m: int) -> tuple[Limits, int, Limits]:
    """The limits on the input, its delay, and the limits on its change."""
    entries = values.table(given or {}, "input", (*limits.KEYS, *_CHANGE_KEYS, "delay"))
    delay = values.sample_count(entries.pop("delay", 0), "input.delay", least=0)
    ends = {key.removeprefix("change_"): entries.pop(key) for key in _CHANGE_KEYS if key in entries}
    inputs = read_limits(entries, "input", m)
    return inputs, delay, _read_change(ends, inputs.names)


def _read_change(ends: Mapping[str, Any], names: tuple[str, ...]) -> Limits:
    """Limits on `u(k) - u(k-1)`."""
    change_names = [f"change of {name}"[: values.MOST_LETTERS] for name in names]
    try:
        change = read_limits({**ends, "names": change_names}, "input", len(names))
    except InputError as error:
        raise InputError(str(error).replace("input.", "input.change_")) from None
    if (change.h < 0).any():
        raise InputError(
            f"input.change_lower, input.change_upper: with {change[change.h < 0].labels[0]}, u can never rest"
        )
    return change


def _read_output(given: object, n: int, m: int) -> Output | None:
    if given is None:
        return None
    entries = values.table(given, "output", ("C", "D", *limits.KEYS))
    if "C" not in entries:
        raise InputError("output.C: missing; the limits are on Cx + Du")
    C = values.matrix(entries.pop("C"), "output.C", column=n == 1)
    if C.shape[1] != n:
        raise InputError(f"output.C: expected {n} columns, one for each state, got {C.shape[1]}")
    values.check_count(len(C), values.MOST_OUTPUTS, "output.C", "outputs")
    D = values.matrix(entries.pop("D", 0), "output.D", column=m == 1)
    D = D if D.any() else np.zeros((len(C), m))
    if D.shape != (len(C), m):
        raise InputError(f"output.D: expected {len(C)} by {m}, outputs by inputs, got {len(D)} by {D.shape[1]}")
    return Output(C, D, read_limits(entries, "output", len(C)))


def _read_noise(given: object, plant: Plant) -> Limits | None:
    if given is None:
        return None
    if plant.measured:
        raise InputError("noise: a controller cannot measure it, so it needs disturbance.measured = false")
    return read_limits(given, "noise", plant.modes[0].n)


def _read_contraction(given: object) -> float | None:
    if given is None:
        return None
    factor = values.number(given, "contraction")
    if not _LEAST_CONTRACTION <= factor < 1:
        raise InputError(f"contraction: expected a factor from {_LEAST_CONTRACTION} up to just below 1, got {factor:g}")
    return factor


def _read_centre(given: object, n: int, full_size: int) -> Array | None:
    """`full_size` counts the past inputs too."""
    if given is None:
        return None
    has_past_inputs = full_size > n and values.numbers_in(given, "center").size == full_size
    return values.finite_vector(given, "center", full_size if has_past_inputs else n)


def _read_gain(given: object, n: int, m: int, full_size: int) -> Array | None:
    if given is None:
        return None
    K = values.matrix(given, "system.gain", column=m > 1 and full_size == 1)
    if m == 0 or len(K) != m or K.shape[1] not in (n, full_size):
        raise InputError(f"system.gain: expected {m} by {n}, inputs by states, got {len(K)} by {K.shape[1]}")
    return K
