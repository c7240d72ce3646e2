"""Dates, times of day and durations as seconds, whether they come as arrays, as objects or as text.

A date counts from the start of 1970, and a time of day from midnight. A time with no zone is taken as UTC, so that the
result does not depend on the machine.
"""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_DAY = 86_400
_EPOCH = datetime.date(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)}
# A year of two digits is in this century up to here, as in POSIX.
_LAST_SHORT_YEAR = 68

_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
# A zone's name is taken for UTC, since names such as CST stand for several. C's own form ends with the year.
_CLOCK = re.compile(
    r"(?:^|t|,? \+?|(?<=/\d{4}):)(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>am|pm)? ?(?:z|utc|[a-z]{2,3}t)?(?:(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?(?P<year> \d{4})?$"
)
# With points, a date has a year of four digits or six digits in all, so that a version such as 1.2.10 is none.
_EITHER_ORDER = re.compile(
    r"(?=\d+[/-]|[\d.]+\d{4}|[\d.]{8})(?P<one>\d\d?)(?P<mark>[/.-])(?P<two>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)"
)
_CALENDAR_FORMS = [
    re.compile(r"(?P<year>[12]\d{3}|9999)[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"),
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"),
    re.compile(r"(?P<year>(?:19|20)\d\d)-(?P<month>\d\d)"),
    re.compile(r"(?P<year>\d{4})-?q(?P<quarter>[1-4])"),
    re.compile(r"(?P<day>\d\d?)[ /-]?(?P<month>[a-z]{3,9})\.?[ /-]?(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<month>[a-z]{3,9})\.?[ -]+(?:(?P<day>\d\d?),? )?(?P<year>\d{4})"),
    _EITHER_ORDER,
]
_DURATION = re.compile(r"(-?\d+) days?")


def array_seconds(values: np.ndarray) -> np.ndarray:
    """Return an array of ``datetime64`` or ``timedelta64`` as seconds, with NaN where a value is missing."""
    if np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):  # these have no fixed length
        values = values.astype(f"{values.dtype.kind}8[s]")
    return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")


def seconds_of(value: Any) -> float | None:
    """Return a date, a period's start, a time of day or a duration as seconds. Return None for anything else."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(array_seconds(np.asarray(value)))
    if type(value).__name__ == "Period":
        value = value.start_time
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not isinstance(value, datetime.date | datetime.time):
        return None
    if value != value:  # pandas' NaT
        return math.nan
    seconds = 0.0
    if isinstance(value, datetime.date):
        seconds += (value.toordinal() - _EPOCH.toordinal()) * _DAY
    if isinstance(value, datetime.datetime | datetime.time):
        seconds += value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6
        seconds -= (value.utcoffset() or datetime.timedelta()).total_seconds()
    return seconds


def _split_clock(text: str) -> tuple[str, float]:
    """Return a text without its weekday and its time of day, and that time in seconds."""
    text = _WEEKDAY.sub("", text.lower())
    clock = _CLOCK.search(text)
    if not clock:
        return text, 0.0
    hours = int(clock["hours"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"] == "pm" else 0)
    seconds = hours * 3600 + int(clock["minutes"]) * 60 + float((clock["seconds"] or "0").replace(",", "."))
    if zone := clock["zone"]:
        seconds -= int(zone) * 3600 + int(zone[0] + (clock["zone_minutes"] or "0")) * 60
    return text[: clock.start()] + (clock["year"] or ""), seconds


def _calendar_day(parts: dict[str, Any], is_day_first: bool) -> datetime.date:
    """Return the day that a match's groups name. Raise `ValueError` if there is no such day."""
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    if "quarter" in parts:
        return datetime.date(year, 3 * int(parts["quarter"]) - 2, 1)
    if "one" in parts:
        day, month = (parts["one"], parts["two"]) if is_day_first else (parts["two"], parts["one"])
    else:
        day, month = parts.get("day") or 1, _MONTH_NUMBERS.get(parts["month"], parts["month"])
    return datetime.date(year, int(month), int(day))


def read_date(text: str, is_day_first: bool) -> float | None:
    """Return the seconds that a text stands for, or None if it is no date, time of day or duration."""
    rest, seconds = _split_clock(text)
    if not rest:
        return seconds if ":" in text else None
    if duration := _DURATION.fullmatch(rest):
        return int(duration[1]) * _DAY + seconds
    for form in _CALENDAR_FORMS:
        if match := form.fullmatch(rest):
            try:
                return (_calendar_day(match.groupdict(), is_day_first) - _EPOCH).days * _DAY + seconds
            except ValueError:
                return None
    return None


def is_date(text: str) -> bool:
    """Tell whether a text is a date, a time of day or a duration, with its day and its month in either order."""
    return read_date(text, False) is not None or read_date(text, True) is not None


def day_order(texts: Iterable[str]) -> tuple[bool | None, str | None]:
    """Return whether dates such as 3/4/2024 have the day first, or None if no text shows that, and one such date."""
    day_first = month_first = 0
    example = None
    for text in texts:
        if match := _EITHER_ORDER.match(text):
            example = example or text
            month_first += int(match["two"]) > 12
            day_first += int(match["one"]) > 12 or (match["mark"] == "." and int(match["two"]) <= 12)
    return (day_first > month_first if day_first or month_first else None), example
