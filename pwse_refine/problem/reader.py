"""Problem files."""

from __future__ import annotations

import os
from pathlib import Path

from pwse_refine.check.problem.statement import MOST_LETTERS, MOST_NODES
from pwse_refine.errors import InputError
from pwse_refine.problem import values
from pwse_refine.problem.documents import read_document
from pwse_refine.problem.matrix_files import REFERENCE, read_matrix
from pwse_refine.problem.problem import Problem, problem_from_table

_MATRIX_KEYS = {"A", "B", "C", "D", "E", "H", "h", "lower", "upper", "center", "offset", "gain"}
_MATRIX_KEYS |= {"change_lower", "change_upper", "M", "slope", "graph"}
_DEEPEST_TABLE = 4  # keys on the way to a matrix


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file.

    Args:
        path: A TOML or JSON file.

    Returns:
        The problem.

    Raises:
        InputError: The file is wrong. The message names the key.

    Examples:
        >>> pwse_refine.load_problem("configs/paper.toml").n
        2
    """
    path = Path(path)
    name = "".join(letter for letter in path.stem if letter.isprintable())[:MOST_LETTERS]
    return problem_from_table(_resolved(read_document(path, values.MOST_BYTES), path.parent, ()), name)


def _resolved(node: object, folder: Path, keys: tuple[str, ...]) -> object:
    """The same tables, with each reference to a matrix file replaced by its matrix."""
    key = keys[-1].strip() if keys else ""
    if isinstance(node, dict) and len(keys) < _DEEPEST_TABLE:
        return {name: _resolved(value, folder, (*keys, name)) for name, value in node.items()}
    if key.lower() in ("modes", "norms", "nodes") and isinstance(node, list) and len(node) <= MOST_NODES:
        return [_resolved(mode, folder, keys) if isinstance(mode, dict) else mode for mode in node]
    proper = next((form for form in (key, key.upper(), key.lower()) if form in _MATRIX_KEYS), None)
    if proper and isinstance(node, str) and (reference := REFERENCE.fullmatch(node.strip())):
        try:
            return read_matrix(reference, folder, proper)
        except InputError as error:
            raise InputError(f"{'.'.join(keys)}: {error}") from None
    return node
