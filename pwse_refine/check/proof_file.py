"""A proof file has a `problem`, and a `set` whose certificate has the witnesses for the transforms and the `proofs`."""

import json

from .claim import goals_of
from .errors import InputError, require
from .problem import PosedProblem, Statement
from .proof import Proof, rejecting
from .sets import StatedSet, read_sets
from .tables import Entries, without_repeats
from .transforms import closed_loop, in_discrete_time, open_loop, whole_gain
from .uses import error_problem

MOST_PROOF_BYTES = 128 * 2**20


def read_proof(path: str) -> Entries:
    try:
        with open(path, "rb") as file:
            text = file.read(MOST_PROOF_BYTES + 1)
        if len(text) > MOST_PROOF_BYTES:
            raise ValueError(f"it is larger than the limit of {MOST_PROOF_BYTES // 2**20} MiB")
        return Entries(json.loads(text, object_pairs_hook=without_repeats))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read as a proof: {error}") from None


def stated_claim(file: Entries) -> tuple[PosedProblem, list[StatedSet]]:
    """It raises an `InputError` if the file states no problem or no set, and a `Rejection` if a transform fails."""
    for key in ("problem", "set"):
        file.expect(key in file, key, "missing; a proof file has a problem and a set, as export --proof writes it")
    file.allow_only("problem", "set", "tube")
    transforms = file.part("set").part("certificate").part("transforms")

    def ask(question: str, _: object) -> Entries:
        return transforms.part(question)

    try:
        statement = Statement(file.part("problem"), ask)
        sets = read_sets(file.part("set"), statement.size)
    except (ArithmeticError, LookupError, ValueError) as error:
        raise InputError(str(error)) from None
    with rejecting():
        plant = open_loop(in_discrete_time(statement, ask), ask)
        if "tube" not in file:
            return closed_loop(plant, statement.gain), sets
        if statement.gain is not None:
            gain = file.part("tube").floats("gain", plant.m, plant.n)
            require((gain == whole_gain(statement.gain, plant.n)).all(), "the tube has another gain than the problem")
        return error_problem(plant, file.part("tube")), sets


def check_proof(file: Entries) -> None:
    """Returns if the file proves its claim."""
    proofs = list(map(Proof, goals_of(*stated_claim(file))))
    with rejecting():
        for proof, step in zip(proofs, file.part("set").part("certificate").parts("proofs", len(proofs)), strict=True):
            proof.follow(step)
