"""Dates as people write them. pandas does the parsing; this chooses among the readings."""

from __future__ import annotations

import re
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_MONTH_NAME = re.compile(rf"(?<![a-z]){_MONTH}(?![a-z])\.?", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b", re.I)
_CLOCK = re.compile(r"[T ,]+(\d\d?:\d\d.*)$")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?")
_YEAR = r"(?P<year>\d{4})"
# Parts of a year, with the months in each; weeks are ISO's.
_PERIODS = [
    (re.compile(pattern, re.I), months)
    for part, months in (
        (r"Q(?P<n>[1-4])", 3),
        (r"(?P<n>[1-4])Q", 3),
        (r"[HS](?P<n>[12])", 6),
        (r"M(?P<n>\d\d?)", 1),
        (r"W(?:eek|k)? ?(?P<n>\d\d?)", 0),
    )
    for pattern in (rf"{_YEAR}[-/_:. ]*{part}", rf"{part}[-/_:., ]*{_YEAR}")
]
_WITH_NAME = (
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
    "%b %Y",
    "%Y %b",
    "%d %b %y",
    "%b %d %y",
    "%b %y",
    "%y %b",
    "%b %d",
    "%d %b",
)
_IN_FIGURES = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%Y %m",
    "%m %Y",
    "%d %m %y",
    "%m %d %y",
    "%y %m %d",
)
_CODES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_SAMPLE = 50


class Reading(NamedTuple):
    """One way to take some labels for dates, with NaT where a label does not fit."""

    format: str
    dates: Any

    @property
    def has_years(self) -> bool:
        return "%" not in self.format or re.search("%[yYG]", self.format) is not None


def readings(index: Any) -> list[Reading]:
    """The readings that fit the most labels, if that is at least half of them."""
    pandas = sys.modules["pandas"]
    if index.nlevels > 1 or not len(index):
        return []
    if index.dtype.kind in "iuf":
        return _codes(index)
    sample = [item for item in index[:: len(index) // _SAMPLE + 1] if isinstance(item, str)]
    if not sample or not _best(pandas.Series(sample, dtype=object)):
        return []
    return _best(pandas.Series([str(item) for item in index], dtype=object))


def month_numbers(index: Any) -> np.ndarray | None:
    """For labels that are the bare names of months."""
    names = [str(item).strip() for item in index[:1000]]
    if not all(map(_MONTH_NAME.fullmatch, names)):
        return None
    return np.array([_MONTHS.index(name[:3].lower()) for name in names])


def _best(texts: Any) -> list[Reading]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of formats that were only being tried
        found = _candidates(texts.str.strip())
    counts = [int(reading.dates.notna().sum()) for reading in found]
    most = max(counts, default=0)
    best: list[Reading] = []
    for reading, count in zip(found, counts, strict=True):
        if count == most and 2 * count >= len(texts):
            best += [reading] * (not any(reading.dates.equals(own.dates) for own in best))
    return best


def _candidates(texts: Any) -> list[Reading]:
    pandas = sys.modules["pandas"]

    def mostly(pattern: re.Pattern[str]) -> bool:
        return 2 * sum(pattern.fullmatch(text) is not None for text in texts) >= len(texts)

    seasons = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in texts]
    if len(texts) > 1 and all(own and int(own[2]) == (int(own[1]) + 1) % 100 for own in seasons):
        return []  # 2005/06 is then no month
    if mostly(_ISO):
        # Offsets that change with the season have no one zone.
        aware = bool(texts.str.contains(r":\d\d.*(?:[Z+-]|UTC)").any())
        dates = pandas.to_datetime(list(texts), format="ISO8601", utc=aware, errors="coerce")
        return [Reading("ISO 8601", dates)]
    for pattern, months in _PERIODS:
        if mostly(pattern):
            return [Reading("parts of years", _periods(texts, pattern, months))]
    numbers = pandas.to_numeric(texts, errors="coerce")
    if 2 * numbers.notna().sum() >= len(texts):
        if mostly(re.compile(r"(0[1-9]|1[0-2])(19|20)\d\d")):
            return [
                Reading("%m%Y", pandas.to_datetime(list(texts), format="%m%Y", errors="coerce"))
            ]
        return _codes(pandas.Index(numbers))
    clocks = texts.str.extract(_CLOCK, expand=False)
    days = texts.str.replace(_CLOCK, "", regex=True).str.replace(_WEEKDAY, "", regex=True)
    named = 2 * days.str.contains(_MONTH_NAME).sum() >= len(texts)
    days = days.str.replace(_ORDINAL, "", regex=True)
    days = days.str.replace(_MONTH_NAME, lambda name: f" {name[0][:3]} ", regex=True)
    days = days.str.replace(r"[-/.,'_ ]+", " ", regex=True).str.strip()
    found = []
    for form in _WITH_NAME if named else _IN_FIGURES:
        leap = "" if "%y" in form.lower() else " 2000"  # so that 29 February exists
        dates = pandas.to_datetime(
            list(days + leap), format=form + " %Y" * bool(leap), errors="coerce"
        )
        if clocks.notna().any() and dates.notna().any():
            stamps = dates.strftime("%Y-%m-%d ") + clocks.fillna("00:00").to_numpy()
            aware = bool(clocks.str.contains(r"[Z+-]|UTC|GMT").any())
            dates = pandas.to_datetime(list(stamps), format="mixed", utc=aware, errors="coerce")
        found.append(Reading(form, _with_centuries(dates) if "%y" in form else dates))
    return found


def _with_centuries(dates: Any) -> Any:
    """Two-digit years as the shortest stretch that ends between 1950 and 2049."""
    years = np.unique(dates.dropna().year % 100)
    if not len(years):
        return dates
    last = int(years[np.diff(years, append=years[0] + 100).argmax()])
    last += 1900 if last >= 50 else 2000
    pandas = sys.modules["pandas"]

    def moved(date: Any) -> Any:
        if date is pandas.NaT:
            return date
        return date + pandas.DateOffset(years=last - (last - date.year) % 100 - date.year)

    return pandas.DatetimeIndex(list(map(moved, dates)))


def _periods(texts: Any, pattern: re.Pattern[str], months: int) -> Any:
    def stamp(text: str) -> str | None:
        if (match := pattern.fullmatch(text)) is None:
            return None
        number = int(match["n"])
        return f"{match['year']} {(number - 1) * months + 1 if months else number} 1"

    form = "%Y %m %d" if months else "%G %V %u"
    return sys.modules["pandas"].to_datetime(list(map(stamp, texts)), format=form, errors="coerce")


def _codes(index: Any) -> list[Reading]:
    """Whole numbers such as 202006 and 20200630."""
    pandas, numbers = sys.modules["pandas"], index.dropna()
    is_count = isinstance(index, pandas.RangeIndex) and index.name is None
    if is_count or not len(numbers) or not 18e4 < numbers.min() < 1e12:
        return []
    digits = len(str(int(numbers.min())))
    years = numbers // 10 ** (digits - 4)
    if (
        digits not in _CODES
        or (numbers % 1).any()
        or not 1800 <= years.min() <= years.max() <= 2200
    ):
        return []
    texts = [None if pandas.isna(number) else str(int(number)) for number in index]
    form = _CODES[digits]
    if digits == 6 and re.search("week|wk", str(index.name), re.I):
        form, texts = "%G %V %u", [text and f"{text[:4]} {text[4:]} 1" for text in texts]
    dates = pandas.to_datetime(texts, format=form, errors="coerce")
    return [Reading(form, dates)] if dates.notna().sum() == len(numbers) else []
