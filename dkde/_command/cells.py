"""Cells of text as numbers."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

# A number with a decimal point or a decimal comma, either of which may group its thousands with the other.
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
WITH_POINT, WITH_COMMA = (re.compile(_NUMBER.format(mark=mark, group=group), re.ASCII) for mark, group in (".,", ",."))
# What spreadsheets and programs write for no value.
MISSING = {"", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "+inf", "<na>"}
# What stands for a value that could not be had: a limit, a spreadsheet's error, or a laboratory's word.
_UNMEASURED = re.compile(r"[<>≤≥~]=?\s*[-+.,\d]+|#[A-Z/0]+[!?]|n\.?d\.?|[<>]?(bdl|lod|loq|dl)|\.+|-+", re.IGNORECASE)


def tidied(cell: str) -> str:
    """Return a cell without spaces around it, with plain digits, and with any minus sign plain and in front."""
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")).strip()
    if cell.endswith((")", "-")) and len(cell) > 1:  # as accountants write negative numbers
        return "-" + cell[cell.startswith("(") : -1] if cell.startswith("(") == cell.endswith(")") else cell
    return cell


def is_number(cell: str) -> bool:
    cell = tidied(cell)
    return bool(WITH_POINT.fullmatch(cell) or WITH_COMMA.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_word(cell: str) -> bool:
    """Tell whether a cell could be a name, and could not stand in a column of numbers."""
    return not (is_missing(cell) or is_number(cell) or _UNMEASURED.fullmatch(cell.strip()))


def is_numeric(cells: Iterable[str]) -> bool:
    """Tell whether most of the cells that are not missing are numbers."""
    given = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, given)) > len(given)


def is_code(cells: list[str]) -> bool:
    """Tell whether a column's tidied cells are whole numbers, some with leading zeros."""
    has_zeros = any(len(cell) > 1 and cell[0] == "0" and cell.isdigit() for cell in cells)
    return has_zeros and all(cell.isdigit() or not is_number(cell) for cell in cells)


def decimal_marks(cells: list[str]) -> set[str]:
    """Return the marks that some of a column's tidied cells can only have, and "?" if some could have either."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            point = WITH_POINT.fullmatch(cell)
            comma = WITH_COMMA.fullmatch(cell)
            if point and comma:
                marks.add("?")
            elif point or comma:
                marks.add("." if point else ",")
    return marks


def to_numbers(cells: list[str], mark: str) -> np.ndarray:
    """Return a column's tidied cells as floats, with NaN for those that are no number."""
    pattern = WITH_POINT if mark == "." else WITH_COMMA
    plain = str.maketrans({" ": "", ",": "", ".": ""} | {mark: "."})
    return np.array([float(cell.translate(plain)) if pattern.fullmatch(cell) else math.nan for cell in cells])
