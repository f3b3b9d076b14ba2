"""Rows of numbers from text: a spreadsheet's file, or a matrix as MATLAB or NumPy print it.

Where the text has two readings, the error names both. Nothing here is ever evaluated.
"""

from __future__ import annotations

import csv
import re

from pwse_refine.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"\d,0\d")  # no program writes 005 or 00E-03 as a number
_MISSING = re.compile(r"#.*|n/?a|nan|null|none|-?inf(inity)?|-+|\?|true|false", re.IGNORECASE)


def table_rows(text: str, name: str) -> list[list[str]]:
    """The cells of a file, without a title, a header, or a column of labels."""
    lines = [line.strip(" ") for line in text.replace("\N{MINUS SIGN}", "-").split("\n")]
    # A comment needs its space: a spreadsheet's "#N/A" must not make a row vanish.
    lines = [line for line in lines if line.strip(",; \t") and not f"{line} ".lower().startswith(("# ", "%", "sep="))]
    body = [
        line for line in lines if re.search(r"(^|[\s,;\"])[+-]?\.?\d", line) and re.search(r"[\d.]\"?[\s,;]*$", line)
    ]
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in body or lines)), " ")
    if delimiter == "," and _is_a_column_of_decimals(body):
        delimiter = ";"
    try:
        cells = csv.reader(
            (line.rstrip(delimiter + " \t") for line in lines), delimiter=delimiter, skipinitialspace=True
        )
        rows = [[cell.strip() for cell in row] for row in cells]
    except csv.Error as error:
        raise InputError(f"{name}: not valid CSV: {error}") from None
    # A comma that is left inside a cell is a decimal mark, unless it groups thousands beside decimal points.
    if delimiter == ";" or not any(re.search(r"\d\.\d", line) for line in body):
        rows = [[cell.replace(",", ".") if re.fullmatch(r"[-+\d,eE]+", cell) else cell for cell in row] for row in rows]
    rows = _without_labels(rows, name)
    if not rows:
        raise InputError(f"{name}: the file holds no numbers")
    return rows


def _is_a_column_of_decimals(lines: list[str]) -> bool:
    lines = [line.strip() for line in lines]
    uneven = len({"," in line for line in lines}) > 1  # a whole number has no comma
    return all(map(_DECIMAL_COMMA.fullmatch, lines)) and (uneven or any(map(_LEADING_ZERO.search, lines)))


def _is_label(cell: str) -> bool:
    """Words. A broken number, or a mark for a missing one, must stay and be refused."""
    return (
        bool(re.match(r"[^\W\d]|[(\[]", cell))
        and not _MISSING.fullmatch(cell)
        and not re.fullmatch(r"[Ol][\d.]+", cell)
    )


def _without_labels(rows: list[list[str]], name: str) -> list[list[str]]:
    indexed = False  # pandas and R leave the first cell of the header empty, above the names of the rows
    while rows and any(rows[0]) and all(_is_label(cell) or not cell for cell in rows[0]):
        indexed = not rows[0][0]
        rows = rows[1:]
    counting = [str(k) for k in range(len(rows[0]))] if rows else []
    if len(rows) > 1 and rows[0] == ["", *counting[:-1]]:
        indexed = True
        rows = rows[1:]
    elif len(rows) > 1 and rows[0] == counting and _has_whole_floats(rows[1:]):
        raise InputError(
            f"{name}: the first line, {','.join(counting)[:40]}, is either the header that pandas writes or a row; "
            "save with header=False, or write that row with decimal points"
        )
    if indexed or (rows and all(len(row) > 1 and _is_label(row[0]) for row in rows)):
        rows = [row[1:] for row in rows]
    return rows


def _has_whole_floats(rows: list[list[str]]) -> bool:
    """Whether a program that writes 1 as 1.0 could have written these rows. It would not have written a bare 0."""
    return all(re.search(r"[.e]|inf", cell, re.IGNORECASE) for row in rows for cell in row)


def typed_rows(text: str, field: str) -> object:
    """The entries of a matrix that was typed or pasted. Anything else comes back as it is."""
    body = re.sub(r"[%#].*", "", text.replace("\N{MINUS SIGN}", "-").replace("\r", "\n"))
    body = (
        re.sub(r"^\s*[A-Za-z_][\w.]{0,60}\s*=", "", re.sub(r"\.\.\..*\n", " ", body), count=1)
        .strip()
        .removesuffix(";")
        .strip()
    )
    if call := re.fullmatch(
        r"(?:(?:np|numpy)\.)?(?:array|matrix)\((\[.*\])(?:,\s*dtype=[\w.]+)?\s*\)", body, re.DOTALL
    ):
        body = call[1]
    transposed = body.endswith(("]'", "].'"))
    body = body.removesuffix("'").removesuffix(".") if body.endswith("'") else body
    if not (body.startswith("[") and body.endswith("]")) and not re.search(r"[\d.]\s+[-+.\d]", body):
        return body if NUMBER.fullmatch(body) else text.strip()
    if re.search(r"\*\s*\n|Columns? \d", body):
        raise InputError(f"{field}: this display has a common factor or is cut into columns; paste mat2str's output")
    if re.match(r"\[\s*\[", body):  # NumPy breaks long rows across lines
        body = body.replace("\n", " ")
    body = re.sub(r"\]\s*,?\s*\[", ";", body.strip("[] \t\n"))
    rows = [row.strip(" ,\t") for row in re.split(r"[;\n]", body) if row.strip()]
    if _is_a_column_of_decimals(rows) and any(map(_LEADING_ZERO.search, rows)):
        rows = [row.replace(",", ".") for row in rows]
    # "0,5 1" is either three entries or a decimal comma.
    if any((re.search(r"\d,\d", row) and re.search(r"\d\s+[-+\d.]", row)) or _LEADING_ZERO.search(row) for row in rows):
        raise InputError(
            f"{field}: commas here either separate entries or are decimal marks; write decimals with a point"
        )
    entries = [re.split(r"\s*,\s*|\s+", row) for row in rows]
    if transposed and len({len(row) for row in entries}) == 1:
        entries = [list(column) for column in zip(*entries, strict=True)]
    return entries[0] if len(entries) == 1 else entries
