"""A proof file has a `problem`, and a `set` whose certificate has the witnesses for the transforms and the `proofs`."""

import json

import numpy as np

from .arithmetic import rigorously
from .claim import goals_of
from .errors import InputError, require
from .problem import PosedProblem, Statement
from .proof import Proof, rejecting
from .sets import StatedSet, read_sets
from .tables import Entries, without_repeats
from .transforms import closed_loop, in_discrete_time, open_loop, whole_gain
from .uses import error_problem, limits_on_pairs

_MOST_BYTES = 128 * 2**20
_MOST_LISTS = 4_000_000
_SKEW = 1e-13  # of a form's diagonal, which is only rounding


def read_proof(path: str) -> Entries:
    try:
        with open(path, "rb") as file:
            return parsed(file.read(_MOST_BYTES + 1))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read as a proof: {error}") from None


def parsed(text: bytes) -> Entries:
    if len(text) > _MOST_BYTES or text.count(b"[") + text.count(b"{") > _MOST_LISTS:
        raise InputError(f"it is past the limit of {_MOST_BYTES // 2**20} MiB, or of {_MOST_LISTS} lists")
    return Entries(json.loads(text, object_pairs_hook=without_repeats))


def stated_claim(file: Entries) -> tuple[PosedProblem, list[StatedSet]]:
    """It raises an `InputError` if the file states no problem or no set, and a `Rejection` if a transform fails."""
    for key in ("problem", "set"):
        file.expect(key in file, key, "missing, so this is no proof file, such as export --proof writes")
    file.allow_only("problem", "set", "tube")
    transforms = file.part("set").part("certificate").part("transforms")

    def ask(question: str, _: object) -> Entries:
        return transforms.part(question)

    try:
        statement = Statement(file.part("problem"), ask)
        sets = read_sets(file.part("set"), statement.size)
        _require_symmetric(file.part("set"))
    except (ArithmeticError, LookupError, ValueError) as error:
        raise InputError(str(error)) from None
    with rejecting(), rigorously():
        plant = open_loop(in_discrete_time(statement, ask), ask)
        if "tube" not in file:
            return closed_loop(plant, statement.gain), sets
        tube = file.part("tube")
        gain = tube.floats("gain", plant.m, plant.n)
        is_stated = statement.gain is None or (gain == whole_gain(statement.gain, plant.n)).all()
        require(is_stated, "the tube has another gain than the problem")
        limits = limits_on_pairs(plant.system)
        are_listed = (tube.floats("H", *limits.H.shape) == limits.H).all() and (
            tube.floats("h", len(limits.h)) == limits.h
        ).all()
        require(are_listed, "the tube lists other limits than the problem has")
        return error_problem(plant, tube), sets


def _require_symmetric(safe: Entries) -> None:
    """A proof speaks of `y'Qy`, which a skew part does not change. But a file's reader may take the inverse of Q."""
    if "Q" in safe:
        Q = safe.floats("Q", None, None)
        sizes = np.sqrt(np.abs(Q.diagonal()))
        safe.expect((np.abs(Q - Q.T) <= _SKEW * np.outer(sizes, sizes)).all(), "Q", "it must be symmetric")
    for key in ("nodes", "factors", "pieces", "gauge_pieces", "core", "ellipsoids"):
        for part in safe.parts(key, len(safe.table.get(key, ()))):
            _require_symmetric(part.part("set") if key == "factors" else part)


def check_proof(file: Entries) -> None:
    """Returns if the file proves its claim."""
    proofs = list(map(Proof, goals_of(*stated_claim(file))))
    with rejecting():
        for proof, step in zip(proofs, file.part("set").part("certificate").parts("proofs", len(proofs)), strict=True):
            proof.follow(step)
