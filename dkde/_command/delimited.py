"""Reading delimited text. The top of a file settles its layout. Arrow reads the bulk of a large one, where it can."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .._data.limits import require_memory
from . import bulk
from .cells import is_number, is_word
from .encodings import encoding_of
from .layout import LOOKED_AT, Layout, Rows, find_layout
from .notes import Notes
from .separators import SPACE, as_separator, commas_mark_decimals, guess_separator, split
from .sheet import BodyRows, Reading, Sheet, sheet_of

# Bytes of memory for each byte of text that Arrow reads.
_FOR_BULK = 3
# The same for text that Python reads.
_FOR_TEXT = 20
# A smaller file is read before Arrow would have been imported.
_LARGE = 2**18
# A comment, and not a name such as "#" or "# of rooms", nor a cell such as "#N/A" or "#ff0000".
_COMMENT = re.compile(r"\s*#(?![,;|]| of )")


class _Text(NamedTuple):
    """A file of text, from the line at which its table may start."""

    path: Path
    name: str
    encoding: str
    errors: str
    first_line: int = 0

    def lines(self) -> Iterator[str]:
        try:
            with self.path.open(encoding=self.encoding, errors=self.errors, newline="") as file:
                for line in itertools.islice(file, self.first_line, None):
                    if "\0" in line:
                        raise ValueError(f"{self.name} is not text; .npy, text, .xlsx and Parquet files are accepted")
                    yield line
        except UnicodeError:
            raise ValueError(f"{self.name} is not {self.encoding} text; give another --encoding") from None

    def rows(self, separator: str) -> Iterator[list[str]]:
        try:
            yield from split(self.lines(), separator)
        except csv.Error as error:
            raise ValueError(f"{self.name} has a quote that is misplaced or never closed: {error}") from None

    def top(self, separator: str) -> Rows:
        return list(itertools.islice((row for row in self.rows(separator) if "".join(row).strip()), LOOKED_AT))


def _is_comment(line: str) -> bool:
    if not _COMMENT.match(line):
        return False
    first, *others = re.split(r"[,;|\s]+", line.strip())
    return first.strip("#!%") == "" or not any(map(is_number, others))


def _names_in(comment: str, separator: str) -> list[str]:
    words = re.sub(r"^\s*#[#!%]*\s*((FIELDS|[Ff]ields:|[Cc]olumns?:)\s+)?", "", comment)
    for splitter in separator, ",", SPACE:
        try:
            names = [name.strip() for name in next(split([words], splitter), [])]
        except csv.Error:
            names = []
        if len(names) > 1:
            break
    return names


def _with_commented_names(layout: Layout, comments: list[str], separator: str, notes: Notes) -> Layout:
    """Name a table's columns from the last comment above it that has a word for each, unless one says it has them."""
    marked = [line for line in comments if re.match(r"\s*#[#!%]*\s*(FIELDS|[Ff]ields:|[Cc]olumns?:)\s", line)]
    for comment in reversed(marked or comments):
        names = _names_in(comment, separator)
        if len(names) == len(layout.names) and any(map(is_word, names)):
            notes.warn(f"the columns' names were taken from the comment {comment.strip()[:60]!r}; --header chooses")
            return layout._replace(names=names, has_header=True)
    return layout


def _find_table(text: _Text, reading: Reading, notes: Notes) -> tuple[_Text, str, Layout]:
    lines = list(itertools.islice(text.lines(), LOOKED_AT + (reading.header or 0)))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    first = reading.header - 1 if reading.header else int(bool(declared))
    comments = list(itertools.takewhile(lambda line: _is_comment(line) or not line.strip(), lines[first:]))
    text = text._replace(first_line=first + len(comments))
    body = lines[first + len(comments) :]
    comments = [line for line in comments if line.strip()][: 1 if reading.header else None]
    known = as_separator(reading.separator) if reading.separator else declared and declared[1]
    separator = known or guess_separator([line for line in body if not _is_comment(line)] or body, notes)
    rows = text.top(separator)
    if not rows:
        raise ValueError(
            f"{text.name} is empty" + f" from line {reading.header}, which --header gives" * bool(reading.header)
        )
    commented = [names for line in comments[-1:] if (names := _names_in(line, separator))]
    if (
        separator == ","
        and not known
        and reading.header != 0
        and commas_mark_decimals(commented + rows, text.name, notes)
    ):
        separator = ";"
        rows = text.top(separator)
    has_header = None if reading.header is None else bool(reading.header) and not comments
    if rows[0][0].startswith("#") or not any(_is_comment(row[0]) for row in rows):
        layout = find_layout(rows, has_header, notes)
    else:  # comments among the rows say nothing of the layout
        top = list(itertools.takewhile(lambda row: not _is_comment(row[0]), rows))
        layout = find_layout([row for row in rows if not _is_comment(row[0])], has_header, notes)
        layout = layout._replace(skipped=min(layout.skipped, len(top)))
    if not layout.has_header and reading.header != 0:
        layout = _with_commented_names(layout, comments, separator, notes)
    return text, separator, layout


def _lines_above(text: _Text, separator: str, layout: Layout) -> int:
    """Return how many lines of the file come before the table's data."""
    reader = split(text.lines(), separator)
    for _ in itertools.islice((row for row in reader if "".join(row).strip()), layout.skipped):
        pass
    return text.first_line + reader.line_num  # type: ignore[attr-defined]


def read_delimited(path: Path, name: str, reading: Reading, notes: Notes) -> Sheet:
    """Read a file of text."""
    size = path.stat().st_size
    advice = "save the columns of numbers as .npy, or take fewer rows"
    require_memory(size * _FOR_BULK, name, advice)
    encoding = encoding_of(path, reading.encoding, notes)
    text = _Text(path, name, encoding, "strict" if reading.encoding else "replace")
    text, separator, layout = _find_table(text, reading, notes)
    if not layout.has_header and reading.header is None:
        notes.warn("no header was found, so the columns are numbered from 0; if there is one, give --header")

    def rows() -> Iterator[list[str]]:
        return BodyRows(layout, name).of(text.rows(separator))

    if size > _LARGE:
        sample = list(itertools.islice(rows(), LOOKED_AT))
        top = sheet_of(layout.names, sample, separator, bool(reading.separator))
        source = bulk.Source(path, encoding, separator, _lines_above(text, separator, layout))
        if sheet := bulk.read(source, top, sample, notes):
            sheet.rows = rows
            return sheet
    require_memory(size * _FOR_TEXT, name, advice)
    body = BodyRows(layout, name)
    sheet = sheet_of(layout.names, list(body.of(text.rows(separator))), separator, bool(reading.separator))
    body.report(notes)
    return sheet
