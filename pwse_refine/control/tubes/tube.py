"""`tube`, and what it returns."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pwse_refine.certify.proof_writing import proof_bytes
from pwse_refine.certify.routes import BREAKDOWNS
from pwse_refine.check.arithmetic.rationals import rounded
from pwse_refine.check.errors import Rejection
from pwse_refine.control.tubes.by_ellipsoid import ellipsoid_tube
from pwse_refine.control.tubes.by_polytope import polytope_tube
from pwse_refine.control.tubes.by_series import series_tube
from pwse_refine.control.tubes.error_loop import ErrorLoop
from pwse_refine.control.tubes.gains import chosen_gain
from pwse_refine.control.tubes.reachable import Reachable
from pwse_refine.control.tubes.tightening import AllLimits
from pwse_refine.errors import InputError, NoSetError, RunWarning
from pwse_refine.numerics.arrays import Array
from pwse_refine.numerics.geometry.sphere import directions
from pwse_refine.problem.problem import Problem
from pwse_refine.problem.values import number
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.kinds import known_kind_of
from pwse_refine.sets.plant_arrays import labels_of, plant_arrays

_MOST_NORMALS = 300  # along which the accuracy is measured
_MORE_DIRECTIONS = 64
_WIDER_ACCURACIES = 0.05, 0.25, 1.0  # for a polytope, where the one that was asked for fails
_ELLIPSOID_ACCURACY = 2.0  # an ellipsoid is hardly ever nearer
_MOST_POLYTOPE_STATES = 6


class Tube:
    """Under `u = v + gain (x - z)`, the error `x - z` stays in `set`. `tube` returns it.

    z and v are the state and the input of the nominal plant. While they keep its limits, x and u keep the true ones.

    Attributes:
        set: A robust invariant set of the errors.
        gain: The matrix K.
        tightened: The nominal problem. It has no disturbance, and the same rows of limits with lower bounds.
        accuracy: The most that the set can exceed the minimal one, along a limit or an axis, as a share of its reach.

    Examples:
        >>> box, gusts = {"lower": -1, "upper": 1}, {"lower": -0.1, "upper": 0.1}
        >>> plant = pwse_refine.Problem(1, 1, gain=-0.5, state=box, input=box, disturbance=gusts)
        >>> pwse_refine.tube(plant).tightened.state.h.round(2).tolist()
        [0.8, 0.8]
    """

    def __init__(self, limits: AllLimits, errors: ConvexSet, gain: Array, losses: Array, accuracy: float) -> None:
        self._limits = limits.on_pairs
        self._losses = losses
        limits.require_fit(errors, gain, self._losses)
        self.set = errors
        self.gain = gain
        self.tightened = limits.nominal(self._losses)
        self.accuracy = accuracy

    def report(self) -> str:
        """Describe the tube.

        Returns:
            What the command line prints: the gain, and what each limit loses.
        """
        labels = np.array(self._limits.labels, object)
        width = max(map(len, [*labels, "limit"]))
        kind = known_kind_of(self.set).name
        lines = [f"The tube is a proved {kind}, within {self.accuracy:.2%} of the minimal one."]
        if self.gain.size:
            lines.append(f"gain = {np.round(self.gain, 6).tolist()}")
        lines.append(f"{'limit':{width}}  {'loses':>10}")
        lines += [f"{label:{width}}  {self._losses[labels == label].max():>10.5g}" for label in dict.fromkeys(labels)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.report()


def tube(problem: Problem, accuracy: float = 0.01) -> Tube:
    """Find the tube of a tube MPC: a proved robust invariant set near the minimal one, and the tightened limits.

    Args:
        problem: A plant with a disturbance or noise. Without a `gain`, one is chosen that loses little of the limits.
        accuracy: The share by which the set may exceed the minimal one. With several modes that may be out of reach,
            and a warning then gives the share that was reached.

    Returns:
        The set, the gain and the nominal problem.

    Raises:
        InputError: An argument is wrong.
        NoSetError: The loop is unstable, or the tube does not fit. The message names the limit, and by how much.

    Examples:
        >>> box, gusts = {"lower": -1, "upper": 1}, {"lower": -0.1, "upper": 0.1}
        >>> plant = pwse_refine.Problem(1, 1, gain=-0.5, state=box, input=box, disturbance=gusts)
        >>> round(float(pwse_refine.tube(plant).set.support([1])), 2)
        0.2
    """
    if not isinstance(problem, Problem):
        raise InputError("problem: expected a Problem, such as load_problem returns")
    problem.require_one_node("a tube")
    problem.require_samples("a tube")
    accuracy = number(accuracy, "accuracy")
    if not 1e-5 <= accuracy <= 10:
        raise InputError(f"accuracy: expected a share from 1e-05 to 10, got {accuracy:g}")
    plant = problem.open_loop
    if not plant.disturbance.varies:
        raise InputError("disturbance: missing; a tube needs a disturbance or noise that can vary")
    limits = AllLimits(plant)
    gain = problem.gain
    if gain is None:
        gain = chosen_gain(limits) if plant.m else np.zeros((0, plant.n))
    loop = ErrorLoop(plant, gain)
    if not loop.rate < 1:
        raise NoSetError(f"there is no tube: the loop is not stable; it has an eigenvalue of size {loop.rate:.6g}")
    errors, losses, reached = _closest(loop, accuracy, limits)
    errors.certificate = {"gain": gain.tolist()} if plant.m else {}
    errors.described = {"kind": known_kind_of(errors).name, "proved": True, **labels_of(problem)}
    claim = {"gain": gain, "H": limits.on_pairs.H, "h": limits.on_pairs.h, "losses": losses}
    errors.proof_text = partial(proof_bytes, problem, tube=claim)
    errors.plant = plant_arrays(plant)
    result = Tube(limits, errors, gain, losses, reached)
    if reached > accuracy:
        warnings.warn(
            f"the tube was only shown to be within {reached:.1%} of the minimal one", RunWarning, stacklevel=2
        )
    return result


def _closest(loop: ErrorLoop, accuracy: float, limits: AllLimits) -> tuple[ConvexSet, Array, float]:
    """The first proved set that has the accuracy, or else the most accurate one; with its losses and its accuracy."""
    rows = rounded(limits.on_errors(loop.gain))
    axes = np.eye(loop.plant.n)
    normals = np.unique(np.vstack([rows[rows.any(axis=1)], axes, -axes]), axis=0)
    normals = normals[:: 1 + len(normals) // _MOST_NORMALS]
    Y = normals @ loop.frame
    # With several modes, further directions help to find the worst sequences.
    errors_seen = Reachable(loop).furthest(
        np.vstack([Y, directions(len(axes), _MORE_DIRECTIONS)]) if len(loop.steps) > 1 else Y
    )
    # Where the minimal set is flat, lengths count against the frame.
    least = np.maximum((Y @ errors_seen.T).max(axis=1), np.linalg.norm(Y, axis=1) / 2)
    proved: list[tuple[ConvexSet, Array, float]] = []
    cause = ""
    for promised, route in _routes(loop, accuracy, normals):
        if any(reached <= promised for *_, reached in proved):
            break
        try:
            errors = route()
            losses = limits.proved_losses(errors, loop.gain)
        except (*BREAKDOWNS, Rejection) as error:
            cause = cause or str(error)
            continue
        proved.append((errors, losses, max(0.0, ((errors.support(normals) - normals @ loop.center) / least).max() - 1)))
    if not proved:
        raise NoSetError(f"no tube could be proved: {cause}")
    return min(proved, key=lambda entry: entry[2])


def _routes(loop: ErrorLoop, accuracy: float, normals: Array) -> Iterator[tuple[float, Callable[[], ConvexSet]]]:
    """Each comes with the accuracy beyond which it is worth a try. A polytope keeps an MPC a QP, so it comes first."""
    has_modes = len(loop.steps) > 1
    may_be_polytope = loop.plant.n <= (_MOST_POLYTOPE_STATES if has_modes else 2)
    if may_be_polytope:
        yield accuracy, partial(polytope_tube, loop, accuracy, normals)
    yield accuracy, partial(series_tube, loop, accuracy)
    for wider in _WIDER_ACCURACIES if has_modes and may_be_polytope else ():
        if wider > accuracy:
            yield wider, partial(polytope_tube, loop, wider, normals)
    if has_modes:
        yield max(accuracy, _ELLIPSOID_ACCURACY), partial(ellipsoid_tube, loop)
