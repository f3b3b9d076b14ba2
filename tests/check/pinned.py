"""The proof files in tests/released, which between them use every rule and every transform."""

import copy
import json
from pathlib import Path

from pwse_refine.check.errors import InputError, Rejection
from pwse_refine.check.proof_file import check_proof
from pwse_refine.check.tables import Entries

FOLDER = Path(__file__).parents[1] / "released/proof-1"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))


def pinned(name):
    """A fresh copy, to change."""
    return json.loads((FOLDER / f"{name}.json").read_text())


def refusal(file):
    """Why the checker does not accept the file, or None if it does."""
    try:
        check_proof(Entries(file))
    except (Rejection, InputError) as error:
        return error
    return None


def steps_of(file):
    """Every step of its proofs, from the roots down."""
    steps = list(file["set"]["certificate"]["proofs"])
    for step in steps:
        steps += step.get("parts", [])
    return steps


JUNK = [None, True, "1/0", "1e999999999", "text", [], {}, [[]], [None], -1, 0, 0.5, 1e149, 1e300, 10**400, 2**31]


def places_in(entry):
    """Each (holder, key), with only the two ends of a list."""
    for key in entry if isinstance(entry, dict) else {0, len(entry) - 1} if entry else ():
        yield entry, key
        if isinstance(entry[key], dict | list):
            yield from places_in(entry[key])


def damage(holder, key, rng):
    way = rng.integers(4)
    if way == 0:
        del holder[key]
    elif way == 1 and isinstance(holder[key], float | int):
        holder[key] *= rng.choice([-1, 0, 1.5, 1000])
    elif way == 2 and isinstance(holder[key], list):
        holder[key] = holder[key][::-1] + holder[key][: rng.integers(2)]
    else:
        holder[key] = copy.deepcopy(JUNK[rng.integers(len(JUNK))])


def damaged(file, rng, *keys):
    """A copy with one fault, somewhere under these keys."""
    file = part = json.loads(json.dumps(file))
    for key in keys:
        part = part[key]
    places = list(places_in(part))
    damage(*places[rng.integers(len(places))], rng)
    return file
