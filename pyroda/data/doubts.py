"""What is wrong or unclear about the labels of rows that are not read as times."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Any

import numpy as np

from pyroda.data import dates
from pyroda.errors import DataError, warn

_FOOTER = re.compile(
    r"(grand |sub)?(totals?|sum|mean|average|all|overall|source|notes?)\b.*", re.I | re.S
)
_YEAR = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)")
_REVERSE = "If the newest row comes first, reverse the rows with .iloc[::-1]"
_AS_THEY_ARE = "pass .to_numpy() to take the rows as they come"


def question_rows(index: Any, name: str) -> None:
    """Raise or warn about the labels of an argument that has a row for each step."""
    if index.nlevels > 1:
        _question_levels(index, name)
    elif index.dtype.kind in "iu":
        if is_shuffled_count(index) and sorted(index) != list(range(len(index))):
            warn(
                f"The index of {name} is not sorted, and is taken for row numbers that sorting "
                "left over, so the rows run as they come. Say so with reset_index(drop=True), or, "
                "if the numbers are times, use sort_index()."
            )
    elif len(index) > 1 and all(isinstance(label, str) for label in index[[0, -1]]):
        _question_text(index, name)
    elif len(index) > 2 and index.is_unique and index.is_monotonic_decreasing:
        raise DataError(_backwards(index, name))


def is_shuffled_count(index: Any) -> bool:
    """Whether an index looks like pandas' row numbers after sorting, rather than like years."""
    if index.name is not None or index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return False
    return index.is_unique and index.min() >= 0 and index.max() < max(len(index), 1000)


def _question_levels(index: Any, name: str) -> None:
    for level in range(index.nlevels - 1):
        if len(groups := index.get_level_values(level).unique()) > 1:
            raise DataError(
                f"The rows of {name} are stacked: level {index.names[level] or level!r} of their "
                f"index has {groups[0]!r} and {groups[1]!r}. Give each time one row, with "
                f"unstack({level}). If the levels together are one time, make one index of them, "
                f"or {_AS_THEY_ARE}."
            )
    if not index.is_monotonic_increasing:
        raise DataError(f"The rows of {name} are not sorted. Use sort_index(), or {_AS_THEY_ARE}.")


def _question_text(index: Any, name: str) -> None:
    labels = [str(label).strip() for label in index]
    if footers := [label for label in labels[-5:] if _FOOTER.fullmatch(label)]:
        raise DataError(f"The row {footers[0]!r} of {name} is no step in time. Drop it.")
    if readings := dates.readings(index):
        return _question_readings(readings, labels, name)
    months = dates.month_numbers(index)
    backwards = months is not None and len(months) > 2 and (np.diff(months) % 12 > 6).all()
    if backwards or _count_down(labels):
        raise DataError(_backwards(labels, name))
    if all(map(_YEAR.search, labels)):
        warn(
            f"The index of {name} is text that looks like dates, such as {labels[0]!r}, so its "
            "order and gaps are not checked. Convert it with pandas.to_datetime(..., format=...)."
        )


def _question_readings(readings: list[dates.Reading], labels: list[str], name: str) -> None:
    """Dates that can be read in several ways, or that have no year."""
    if (unread := readings[0].dates.isna()).any():
        raise DataError(unread_row(labels, int(unread.argmax()), name))
    forms = " or ".join(repr(own.format) for own in readings)
    doubt = f"The dates of {name}, such as {labels[0]!r}, could be {forms}"
    advice = "Convert them with pandas.to_datetime(..., format=...)"
    # Sorted as text, figures can rise under the wrong reading. Names of months cannot.
    if not (any if "%b" in readings[0].format else all)(map(_is_rising, readings)):
        raise DataError(f"{doubt}, and may not be in order. {advice}, and then use sort_index().")
    warn(f"{doubt}, so their gaps are not checked. {advice}.")


def _backwards(labels: Any, name: str) -> str:
    return (
        f"The rows of {name} seem to run backwards, from {labels[0]!r} to {labels[-1]!r}. "
        f"{_REVERSE}; otherwise {_AS_THEY_ARE}."
    )


def _is_rising(reading: dates.Reading) -> bool:
    days = np.asarray((reading.dates[1:] - reading.dates[:-1]).total_seconds()) / 86400
    return bool(((days > 0) if reading.has_years else (days % 366 > 0) & (days % 366 < 183)).all())


def _count_down(labels: list[str]) -> bool:
    """Whether the labels differ only in numbers that fall, as in "week 3", "week 2", "week 1"."""
    if len({re.sub(r"\d+", "", label) for label in labels}) > 1:
        years = [int(found[0]) for label in labels if (found := _YEAR.search(label))]
        return len(years) == len(labels) and years[0] > years[-1]
    numbers = [list(map(int, re.findall(r"\d+", label))) for label in labels]
    return len(labels) > 2 and all(a > b for a, b in pairwise(numbers))


def unread_row(labels: Any, row: int, name: str) -> str:
    return (
        f"The label {labels[row]!r} of row {row} of {name} cannot be read as a time like the "
        "others. Drop that row if it is a heading or a total, or else mend the label."
    )
