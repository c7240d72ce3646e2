"""Delimited text as rows of cells: its encoding, its separator and its numbers."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._options.extras import needing_extra

# A number with a decimal point or a decimal comma, either of which may group its thousands with the other.
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
WITH_POINT, WITH_COMMA = (re.compile(_NUMBER.format(mark=mark, group=group), re.ASCII) for mark, group in (".,", ",."))
# What spreadsheets and programs write for no value.
MISSING = {"", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "+inf"}
# Lines from which the separator is told.
_SNIFFED = 300


def tidied(cell: str) -> str:
    """Return a cell without spaces around it, with plain digits, and with any minus sign plain and in front."""
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")).strip()
    if cell.endswith((")", "-")) and len(cell) > 1:  # as accountants write negative numbers
        return "-" + cell[cell.startswith("(") : -1] if cell.startswith("(") == cell.endswith(")") else cell
    return cell


def is_number(cell: str) -> bool:
    return bool(WITH_POINT.fullmatch(cell := tidied(cell)) or WITH_COMMA.fullmatch(cell))


def decode(path: Path, notes: list[str]) -> str:
    """Return a file's text. If its encoding had to be guessed, say so in `notes`."""
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV or Parquet")
    start = content[:4096]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    elif start.count(0) > len(start) / 4:
        text = content.decode("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            encoding = _code_page(content)
            notes.append(
                f"the file is not UTF-8, and was read as {encoding}; if its text looks wrong, save it as UTF-8"
            )
            text = content.decode(encoding, "replace")
    if "\0" in text:
        raise ValueError(f"{path} is not text; .npy, delimited text and Parquet files are accepted")
    return text


def _code_page(content: bytes) -> str:
    """Tell Windows' code pages apart. Lone accents among ASCII letters say too little, and are taken as Western."""
    with needing_extra("tables", "reading a table"):
        import charset_normalizer
    lines = b"\n".join(re.findall(rb"[^\r\n]*[\x80-\xff][^\r\n]*", content[: 2**20]))
    if not re.search(rb"[\x80-\xff]{3}", lines):
        return "cp1252"
    best = charset_normalizer.from_bytes(
        lines, cp_isolation=[f"cp{page}" for page in (*range(1250, 1259), 874, 932)]
    ).best()
    return best.encoding if best else "cp1252"


def _split(text: str, separator: str) -> Iterator[list[str]]:
    rows = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator == " ", strict=True
    )
    return (row for row in rows if any(cell.strip() for cell in row))


def _fitness(text: str, separator: str) -> float:
    """Return the share of cells that are numbers under a separator, if it gives rows of one width."""
    rows: list[list[str]] = []
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(_split(text, separator), _SNIFFED))
    widths = Counter(map(len, rows[::-1])).most_common(1)
    if not widths or widths[0][0] < 2 or widths[0][1] < len(rows) / 2:
        return 0.0
    cells = [cell for row in rows for cell in row if cell.strip().lower() not in MISSING]
    return sum(map(is_number, cells)) / max(len(cells), 1)


def rows_of(text: str, name: str, notes: list[str]) -> list[list[str]]:
    """Return the rows that are not empty."""
    csv.field_size_limit(2**30)
    declared = re.match(r"sep=(.)[\r\n]+", text)
    text, start = text[declared.end() if declared else 0 :], text[: 2**22]
    fits = {separator: _fitness(start, separator) for separator in "\t;|,"}
    # Decimal commas split into whole numbers, so another separator that fits at all is the better reading.
    separator = next(
        (own for own in "\t;|" if fits[own]), "," if fits[","] else " " if _fitness(start, " ") > 0.8 else "\t"
    )
    try:
        rows = list(_split(text, declared[1] if declared else separator))
    except csv.Error as error:
        raise ValueError(f"{name} has a quote that is misplaced or never closed: {error}") from None
    body = [row for row in rows[:_SNIFFED] if all(map(is_number, row))]
    halves = all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", ",".join(row)) for row in body)
    above = rows[: rows.index(body[0])] if body else []
    mostly = len(body) + len(above) >= min(len(rows), _SNIFFED) / 2
    if separator == "," and not declared and body and halves and mostly and max(map(len, rows)) == 2:
        if not above:
            raise ValueError(
                f"{name} is ambiguous: one column with decimal commas, or two of whole numbers; add a header line"
            )
        if len(above[-1]) == 1:
            notes.append("the header has one name, so commas were read as decimal marks")
            return [[",".join(row)] for row in rows]
    return rows


def decimal_marks(cells: list[str]) -> set[str]:
    """Return the marks that some of a column's tidied cells can only have, and "?" if some could have either."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = WITH_POINT.fullmatch(cell), WITH_COMMA.fullmatch(cell)
            marks.add("?" if point and comma else "." if point else "," if comma else "")
    return marks - {""}


def to_numbers(cells: list[str], mark: str) -> np.ndarray:
    """Return a column's tidied cells as floats, with NaN for those that are no number."""
    pattern = WITH_POINT if mark == "." else WITH_COMMA
    plain = str.maketrans({" ": "", ",": "", ".": ""} | {mark: "."})
    return np.array([float(cell.translate(plain)) if pattern.fullmatch(cell) else math.nan for cell in cells])
