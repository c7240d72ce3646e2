"""What a column of a user's table is, and what its entries mean.

The file readers and the outlier detector both follow these rules. `kind_of` decides a column's kind from a sample of
its entries. A column of numbers then goes through `tidy_column`, `choose_marks` and `read_numbers`, and one of vectors
through `read_vectors`. A date or a time is a number of seconds.
"""

from __future__ import annotations

import enum
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .dates import array_seconds, seconds_of

# How many entries are sampled to decide a column's kind. A share is then right to a few per cent.
_SAMPLED = 1000
# A column with at most this many distinct numbers may hold labels, such as a rating or a car's number of doors.
FEW_VALUES = 10
# If a column has one word and fewer distinct numbers than this, all are labels, as in "2", "4" and "more".
_FEWEST_BESIDE_A_WORD = 3
# Words or numbers that make up at most this share of a column are taken for mistakes, and do not decide its kind.
RARE = 0.1

# A number with a decimal point or a decimal comma, either of which may group its thousands with the other.
_NUMBER = r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
_WITH_POINT, _WITH_COMMA = (
    re.compile(_NUMBER.format(mark=mark, group=group), re.ASCII) for mark, group in (".,", ",.")
)
# What spreadsheets and programs write for no value, in any column.
_NO_VALUE = frozenset(
    ["", "?", "--", "NA", "N/A", "n/a", "#N/A", "<NA>", "nan", "NaN", "NaT", "None", "null", "NULL"]
)  # fmt: skip
# What means no value among numbers, in lower case. Among labels, "none", "Na" and "-" are answers like any other.
MISSING = frozenset(word.lower() for word in _NO_VALUE) | {"-"}
_INFINITE = frozenset(sign + word for sign in ("", "+", "-") for word in ("inf", "infinity"))
# What stands for a value that could not be had: a limit, a spreadsheet's error, or a laboratory's word.
_UNMEASURED = re.compile(r"[<>≤≥~]=?\s*[-+.,\d]+|#[A-Z/0]+[!?]|n\.?d\.?|[<>]?(bdl|lod|loq|dl)|\.+|-+", re.IGNORECASE)
# A number with a sign of currency before it, or a unit after it.
_QUANTITY = re.compile(r"[-+]?(?:[$€£¥₹]|[A-Z]{3} ) ?[-+]?[\d., ]+|[-+]?[\d.][\d., ]*[^\d.,\s:/-][^\d\s]{0,7}[23]?")
# Usual names for a column of row numbers.
_ID_NAME = re.compile(
    r"(?i:row[ _.]?(names?|n[or]|num(ber)?|id)?|id|idx|index|no\.?|nr\.?|#|obs|serial|key|unnamed: \d+|level_0|\.{3}1"
    r"|.*[ _.-](id|no|nr)|id[ _.-].*)|.*[a-z]I[Dd]"
)

# An entry of a column of numbers: tidied text, or a value that its source stored as a number.
Entry = str | float


class Kind(enum.Enum):
    """What a column holds."""

    EMPTY = enum.auto()
    NUMBERS = enum.auto()  # any text among them counts as missing
    LABELS = enum.auto()
    NUMBERED_LABELS = enum.auto()  # labels such as "1", "2" and "3+"; a density, which has no labels, takes the numbers
    VECTORS = enum.auto()  # lists of numbers, all of one length

    @property
    def has_numbers(self) -> bool:
        return self in (Kind.NUMBERS, Kind.NUMBERED_LABELS)


def tidied(entry: str) -> str:
    """Return text without surrounding spaces, with ASCII digits, and with a negative number's sign as a leading "-"."""
    if not entry.isascii():
        entry = unicodedata.normalize("NFKC", entry).replace("\u2212", "-")
        entry = re.sub(r"\d", lambda digit: str(int(digit[0])), entry)
    entry = entry.strip()
    if entry.endswith((")", "-")) and len(entry) > 1:  # as accountants write negative numbers
        digits = entry[entry.startswith("(") : -1]
        if entry.startswith("(") == entry.endswith(")") and digits[-1:].isdigit():
            return "-" + digits
    return entry


def is_number(entry: str) -> bool:
    """Tell whether text is a finite number, with a decimal point or a decimal comma."""
    entry = tidied(entry)
    return bool(_WITH_POINT.fullmatch(entry) or _WITH_COMMA.fullmatch(entry))


def is_missing(entry: str) -> bool:
    """Tell whether text is a usual way to say that there is no finite number."""
    word = entry.strip().lower()
    return word in MISSING or word in _INFINITE


def is_word(entry: str) -> bool:
    """Tell whether an entry could be a name, and could not stand in a column of numbers."""
    return not (is_missing(entry) or is_number(entry) or _UNMEASURED.fullmatch(entry.strip()))


def is_quantity(entry: str) -> bool:
    """Tell whether text is a number with a unit or a currency, such as "12 kg" or "$9"."""
    return bool(_QUANTITY.fullmatch(tidied(entry))) and not is_number(entry)


def are_mostly_numbers(entries: Iterable[str]) -> bool:
    """Tell whether most of the entries that are not missing are numbers."""
    given = [entry for entry in entries if not is_missing(entry)]
    return 2 * sum(map(is_number, given)) > len(given)


def plain_number(text: str) -> float | None:
    """Return the finite number that a text is, if it has at most a decimal point, and otherwise None."""
    if not _WITH_POINT.fullmatch(text) or "," in text or " " in text:
        return None
    return number if math.isfinite(number := float(text)) else None


def _as_float(value: Any) -> float | None:
    if type(value) is not float and (seconds := seconds_of(value)) is not None:
        return seconds
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def as_entry(value: Any) -> Entry:
    """Return a number or a date as a float, and anything else as tidied text."""
    number = None if isinstance(value, str) or _is_list(value) else _as_float(value)
    return tidied(str(value)) if number is None else number


def tidy_column(values: Iterable[Any]) -> list[Entry]:
    """Return a column's numbers and dates as floats, and everything else as tidied text."""
    return [tidied(value) if type(value) is str else as_entry(value) for value in values]


def sampling_step(count: int) -> int:
    """Return the step between the rows that are sampled, out of `count`, to decide a column's kind."""
    return max(math.ceil(count / _SAMPLED), 1)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _are_vectors(values: Sequence[Any]) -> bool:
    lists = [value for value in values if _is_list(value)]
    if not lists or len(set(map(len, lists))) > 1 or not len(lists[0]):
        return False
    is_rest_missing = all(_is_list(value) or is_missing(str(value)) for value in values)
    return is_rest_missing and all(isinstance(item, float | int | np.number | None) for item in lists[0])


def vector_length(values: Sequence[Any] | np.ndarray) -> int | None:
    """Return the length of a column's lists, or None if they differ."""
    lengths = {len(value) for value in values if _is_list(value)}
    return lengths.pop() if len(lengths) == 1 else None


def _kind_of_mixture(numbers: list[Entry], words: Counter[str]) -> Kind:
    """Return the kind of a column that has both numbers and other text."""
    filled = len(numbers) + words.total()
    if words.total() <= RARE * filled:
        return Kind.NUMBERS
    distinct = len(set(numbers))
    are_measured = distinct > min(FEW_VALUES, len(numbers) / 2)  # they do not merely repeat a few values
    word, repeats = words.most_common(1)[0]
    if distinct >= _FEWEST_BESIDE_A_WORD and repeats > 1:  # the word may be this table's own for a missing value
        if are_measured and len(numbers) > words.total() - repeats:
            return Kind.NUMBERS
        if len(words) == 1 and not re.search(r"\d", word) and len(numbers) > RARE * filled:
            return Kind.NUMBERS
    if len(numbers) <= words.total():
        return Kind.LABELS
    return Kind.NUMBERS if are_measured else Kind.NUMBERED_LABELS


def kind_of(values: Sequence[Any] | np.ndarray) -> Kind:
    """Decide what a column holds, from entries throughout it."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufmM":
        return Kind.NUMBERS
    sample = list(values[:: sampling_step(len(values))])
    if _are_vectors(sample):
        return Kind.VECTORS if vector_length(values) else Kind.LABELS
    numbers: list[Entry] = []
    words: Counter[str] = Counter()
    for entry in tidy_column(sample):
        if isinstance(entry, str) and not is_number(entry):
            if not is_missing(entry):
                words[entry] += 1
        elif entry == entry:  # NaN is missing
            numbers.append(entry)
    if numbers:
        return _kind_of_mixture(numbers, words)
    return Kind.EMPTY if all(as_label(str(value)) is None for value in sample) else Kind.LABELS


def is_code(entries: Sequence[Entry]) -> bool:
    """Tell whether a column's tidied entries are whole numbers, some with leading zeros."""
    texts = [entry for entry in entries if isinstance(entry, str)]
    has_zeros = any(len(entry) > 1 and entry[0] == "0" and entry.isdigit() for entry in texts)
    return has_zeros and all(entry.isdigit() or not is_number(entry) for entry in texts)


class Marks(NamedTuple):
    """The evidence in a column for whether its decimal mark is a point or a comma."""

    points: int  # entries that are numbers only if it is a point
    commas: int
    ambiguous: str | None  # the first entry, such as "1,234", whose value depends on the mark


def count_marks(entries: Iterable[Entry]) -> Marks:
    """Look for the decimal mark in a column's tidied entries."""
    points = commas = 0
    ambiguous = None
    for entry in entries:
        if isinstance(entry, str) and ("," in entry or "." in entry):
            point = _WITH_POINT.fullmatch(entry)
            comma = _WITH_COMMA.fullmatch(entry)
            if point and comma:
                ambiguous = ambiguous or entry
            elif point:
                points += 1
            elif comma:
                commas += 1
    return Marks(points, commas, ambiguous)


def choose_marks(columns: dict[int, Marks]) -> dict[int, str | None]:
    """Return each column's decimal mark: its commoner one, or else the one that the others share, or else None."""
    commoner = {j: "," if one.commas > one.points else "." for j, one in columns.items() if one.points or one.commas}
    has_points = any(one.points for one in columns.values())
    has_commas = any(one.commas for one in columns.values())
    shared = None if has_points == has_commas else "." if has_points else ","
    return {j: commoner.get(j, shared if one.ambiguous else None) for j, one in columns.items()}


class Numbers(NamedTuple):
    """A column of numbers."""

    values: np.ndarray  # NaN where an entry is missing or unreadable
    unreadable: Counter[str]  # the texts that are neither numbers nor usual words for a missing one, in their order


def read_numbers(entries: Iterable[Entry], mark: str) -> Numbers:
    """Read a column's tidied entries, whose decimal mark is "." or ","."""
    pattern = _WITH_POINT if mark == "." else _WITH_COMMA
    to_python = str.maketrans({" ": "", ",": "", ".": ""} | {mark: "."})
    unreadable: Counter[str] = Counter()

    def read(entry: Entry) -> float:
        if not isinstance(entry, str):
            return entry
        if pattern.fullmatch(entry):
            return float(entry if mark == "." and "," not in entry and " " not in entry else entry.translate(to_python))
        if entry.lower() in _INFINITE:
            return float(entry)
        if entry.lower() not in MISSING:
            unreadable[entry] += 1
        return math.nan

    return Numbers(np.array([read(entry) for entry in entries], np.float64), unreadable)


def stored_numbers(values: np.ndarray) -> np.ndarray | None:
    """Return an array of numbers as it is, one of times as seconds, and None for one whose entries must be read."""
    if values.dtype.kind in "mM":
        return array_seconds(values)
    return values if values.dtype.kind in "biuf" else None


def examples(texts: Iterable[str]) -> str:
    """Quote the first three of some texts, for a message."""
    return ", ".join(repr(text[:30]) for text in list(texts)[:3])


def read_vectors(values: Sequence[Any] | np.ndarray, width: int | None, name: str) -> np.ndarray:
    """Return a column of lists as (n, width) floats, with NaN where one is missing. Errors call it by `name`."""
    width = width or next(len(value) for value in values if _is_list(value))
    vectors = np.full((len(values), width), np.nan)
    for row, value in enumerate(values):
        if _is_list(value) or not is_missing(str(value)):
            try:
                vectors[row] = np.array(value, np.float64).reshape(width)
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} has {str(value)[:30]} in row {row}; lists of {width} numbers are accepted"
                ) from None
    return vectors


def as_label(text: str) -> str | None:
    """Return a label in its standard form, or None if it stands for no value."""
    label = unicodedata.normalize("NFC", text.strip()).replace("\xa0", " ")
    return None if label in _NO_VALUE else label


def why_row_numbers(name: str, values: np.ndarray) -> str | None:
    """Return why a column of numbers is taken to count the rows, or None if it is taken for a measurement."""
    is_unnamed = name in ("", "__index_level_0__")
    if not (is_unnamed or _ID_NAME.fullmatch(name)) or (values[np.isfinite(values)] % 1).any():
        return None
    if is_unnamed:
        return "it has no name and looks like row numbers"
    return "it counts or names the rows" if len(np.unique(values)) >= len(values) - 1 else None


def why_not_numbers(quantity: str) -> str:
    """Return why a column with entries such as "12 kg" is not read."""
    return f"its cells have a unit, as {quantity!r} does; to use it, write the numbers alone"


def labels_spelled_alike(labels: Iterable[str]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, in width or by a final period, if there are such."""
    seen: dict[str, str] = {}
    for label in labels:
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            return first, label
    return None
