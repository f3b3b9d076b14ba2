"""The keys of a set file. One that is not read could describe another set to the user's own code."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable

from pwse_refine.errors import InputError
from pwse_refine.problem.values import shown

DESCRIPTION = ("kind", "volume", "volume_error", "volume_is", "proved", "names", "problem_digest")
COMMON = ("format", "center", "certificate", *DESCRIPTION)
# What describes a set or its place in some form, ours or another tool's.
_GEOMETRY = {"pieces", "core", "plus", "H", "h", "lifted_H", "lifted_h", "factors", "ellipsoids_Q", "lines", "rays"}
_GEOMETRY |= {"Q", "b", "V", "Ae", "be", "He", "vertices", "ellipsoids", "nodes", "offset", "scale", "radius"}
_CENTRES = {"c", "x0", "xc", "origin", "middle"}


def require_known(keys: Iterable[object], known: Collection[str], prefix: str = "") -> None:
    """Other keys, such as a comment, are passed over. A near miss or a second form of the set is refused."""
    keys = [str(key) for key in keys]
    by_lower = {key.lower(): key for key in known}
    for key in (key for key in keys if key not in known and key != "name"):
        field = prefix + (key if key.isidentifier() and len(key) < 40 else shown(key))
        if key in _GEOMETRY or (prefix and key == "center"):
            raise InputError(f"{field}: it belongs to another form of set, and a file may hold only one")
        close = difflib.get_close_matches(key.strip().lower()[:40], by_lower, n=1, cutoff=0.75)
        if close or (key.lower() in _CENTRES and key != "C" and "center" in known and "center" not in keys):
            raise InputError(f"{field}: unknown key; did you mean {by_lower[close[0]] if close else 'center'}?")
