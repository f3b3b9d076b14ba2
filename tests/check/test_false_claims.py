"""Change a proof file until its claim is just false. No witnesses may then prove it: its own, damaged or fresh."""

import copy
import zlib

import numpy as np
import pytest
from pinned import NAMES, damaged, pinned, refusal
from refuter import Refuter

from pwse_refine.certify.verifier import checked
from pwse_refine.check.errors import InputError, Rejection
from pwse_refine.check.tables import Entries
from pwse_refine.check.uses import error_problem
from pwse_refine.errors import PwseError
from pwse_refine.problem.problem import problem_from_table
from pwse_refine.problem.record import Source
from pwse_refine.sets.tables import set_from_table

BISECTIONS = 14


def numbers_in(entry, path=()):
    """The path to each float."""
    if isinstance(entry, float):
        yield path
    elif isinstance(entry, dict | list):
        for key in entry if isinstance(entry, dict) else range(len(entry)):
            yield from numbers_in(entry[key], (*path, key))


def changed(file, path, share):
    """With one number moved by this share of its size, and the digest computed again."""
    file = {key: entry if key == "set" else copy.deepcopy(entry) for key, entry in file.items()}
    holder = file
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] += share * (abs(holder[path[-1]]) or 0.1)
    return file | {"set": file["set"] | {"problem_digest": Source(file["problem"], {}).digest}}


def just_false(file, refuter, path):
    """The least change that the refuter can show to be false, or None if a large one is not."""
    reach = 2.0 if path[-1] == "sample_time" or "disturbance" in path or "noise" in path else 0.6
    for false in (reach, -0.6):
        if refuter.refutes(changed(file, path, false)):
            true = 0.0
            for _ in range(BISECTIONS):
                middle = (true + false) / 2
                true, false = (true, middle) if refuter.refutes(changed(file, path, middle)) else (middle, false)
            return changed(file, path, false)
    return None


def can_be_proved(file):
    try:
        problem = problem_from_table(file["problem"])
        if "tube" in file:
            problem = error_problem(problem.open_loop, Entries(file["tube"]))
        # In continuous time the refuter speaks of the certificate's own Euler step.
        return checked(problem, set_from_table(file["set"]), strict=True, search=not problem.continuous).proved
    except (Rejection, PwseError):
        return False


def one_of_each_key(file, rng):
    """For each key of the problem, such as a matrix or a limit, the path to one of its numbers."""
    by_key = {}
    for path in numbers_in({key: entry for key, entry in file.items() if key != "set"}):
        if "center" not in path and path[:2] not in (("tube", "H"), ("tube", "h")):
            by_key.setdefault(tuple(key for key in path if isinstance(key, str)), []).append(path)
    return [paths[rng.integers(len(paths))] for paths in by_key.values()]


def refuse_falsified(name, seed):
    file = pinned(name)
    refuter = Refuter(file)
    assert not refuter.refutes(file)
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    paths = one_of_each_key(file, rng)
    falsified = [(path, just_false(file, refuter, path)) for path in paths]
    assert any(false for _, false in falsified)
    for path, false in falsified:
        if false:
            assert isinstance(refusal(false), Rejection | InputError), path
            assert not can_be_proved(false), path
            for key in () if refuter.is_continuous else ("transforms", "proofs", "proofs"):
                with np.errstate(all="ignore"):
                    assert refusal(damaged(false, rng, "set", "certificate", key)), path


@pytest.mark.parametrize("name", NAMES)
def test_a_claim_that_is_just_false_is_refused(name):
    refuse_falsified(name, 0)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_more_claims_that_are_just_false_are_refused(name, seed):
    refuse_falsified(name, seed)
