"""Reading one column's entries as numbers and words.

A *word* is an entry that is neither a number, a date nor missing. It is held as a hash of its text, so no list of
labels has to be kept, and a label is forgotten with its last row.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data import columns, dates
from .._data.columns import Entry

# The share of a column's texts that must be dates for it to hold dates. The rest are taken for mistakes.
_DATE_SHARE = 0.8
# With no more distinct texts than this, such as "2 kg" and "5 kg", numbers that have a unit serve well as labels.
_FEW_QUANTITIES = 50
_TRUTHS = {"true": 1.0, "false": 0.0}


class Cells(NamedTuple):
    """A column's entries. One that is missing has NaN for its number and 0 for its word."""

    numbers: np.ndarray  # (n,), or (n, length) for vectors
    words: np.ndarray | None = None  # (n,) int64, 0 where an entry is no word; None if there is no word


def word_hash(text: str) -> int:
    """Return a number that stands for a word in every process. It is never 0."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True) | 1


def _label_cell(entry: Entry) -> tuple[float, int]:
    if not isinstance(entry, str):
        return entry, 0
    label = columns.as_label(entry)
    if label is None:
        return math.nan, 0
    if label.lower() in _TRUTHS:
        return _TRUTHS[label.lower()], 0
    number = columns.plain_number(label)
    return (math.nan, word_hash(label)) if number is None else (number, 0)


def read_labels(values: Iterable[Any]) -> Cells:
    """Read a column of labels. Those that are numbers stay numbers, so "1" and 1.0 are one label."""
    entries = [value if type(value) is str else columns.as_entry(value) for value in values]
    places: dict[Entry, int] = {}
    chosen = [places.setdefault(entry if entry == entry else "", len(places)) for entry in entries]
    numbers, words = zip(*map(_label_cell, places), strict=True)
    return Cells(np.array(numbers, np.float64)[chosen], np.array(words, np.int64)[chosen])


def read_numbers(entries: list[Entry], mark: str) -> tuple[Cells, Counter[str]]:
    """Read a column of numbers from its tidied entries, and count the texts that could not be read."""
    numbers, unreadable = columns.read_numbers(entries, mark)
    if not unreadable:
        return Cells(numbers), unreadable
    hashes: dict[Entry, int] = {text: word_hash(text) for text in unreadable}
    return Cells(numbers, np.array([hashes.get(entry, 0) for entry in entries], np.int64)), unreadable


def with_truths_read(entries: list[Entry]) -> list[Entry]:
    """Return tidied entries with "true" and "false" as 1 and 0, which is how a file holds a column of booleans."""
    return [_TRUTHS.get(entry.lower(), entry) if isinstance(entry, str) else entry for entry in entries]


def with_dates_read(entries: list[Entry], is_day_first: bool) -> list[Entry]:
    """Return tidied entries with each text that is a date as seconds."""
    read = {entry: dates.read_date(entry, is_day_first) for entry in set(entries) if isinstance(entry, str)}
    seconds: dict[Entry, float] = {text: value for text, value in read.items() if value is not None}
    return [seconds.get(entry, entry) for entry in entries]


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return not columns.is_number(value) and dates.is_date(columns.tidied(value))
    return dates.seconds_of(value) is not None


def are_dates(sample: list[Any]) -> bool:
    """Tell whether some entries of a column are mostly dates, times of day or durations."""
    filled = [value for value in sample if not columns.is_missing(str(value))]
    return sum(map(_is_date, filled)) > _DATE_SHARE * len(filled)


def are_codes(sample: list[Any]) -> bool:
    """Tell whether some entries of a column are digits with leading zeros, either often or to fill one length."""
    entries = columns.tidy_column(sample)
    lengths = Counter(len(entry) for entry in entries if isinstance(entry, str) and entry.isdigit())
    padded = sum(isinstance(entry, str) and len(entry) > 1 and entry[0] == "0" for entry in entries)
    return columns.is_code(entries) and (len(lengths) == 1 or padded > columns.RARE * lengths.total())


def shared_unit(sample: list[Any]) -> str | None:
    """Return one of a column's entries if they are many different numbers with one unit, such as "12 kg".

    Whole numbers with capitals, such as "27A" and "BIO 157", are taken for labels.
    """
    texts = list(dict.fromkeys(value for value in sample if isinstance(value, str) and not columns.is_missing(value)))
    quantities = [text for text in texts if columns.is_quantity(text) and not re.fullmatch(r"[A-Z\d ]+", text)]
    units = Counter(re.sub(r"[-+\d., ]", "", text) for text in quantities)
    is_shared = len(texts) > _FEW_QUANTITIES and 2 * max(units.values(), default=0) > len(texts)
    return quantities[0] if is_shared else None
