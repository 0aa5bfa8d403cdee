"""A time axis: its order, its frequency and its continuation, with no need for pandas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from pyroda.errors import DataError, warn

Frequency = tuple[str, float]

CF_UNITS = "microseconds since 1970-01-01"
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY = 86400
_ROUND_OFF = 1e-4  # of a gap
_WAYS_OUT = (
    "The model takes one step for each row, however long the gap. Add rows of NaN for the "
    "missing times (asfreq, resample or reindex), or pass the time steps as another argument and "
    "use them in the step (pyroda.data.pad_readings makes them), or pass .to_numpy() if the rows "
    "are meant as equal steps."
)


@dataclass(frozen=True, eq=False)
class Times:
    """The times of the rows. ``Labels.encode`` describes the fields.

    Attributes:
        first_step: The time step that the model was given for row 0, if known, in the unit of
            ``gaps``.
    """

    kind: str
    ticks: np.ndarray
    unit: str
    zone: str | None = None
    calendar: str | None = None
    frequency: Frequency | None = None
    stepped: bool = False
    first_step: float | None = None

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def values(self) -> np.ndarray:
        if self.calendar is not None:
            import cftime  # type: ignore[import-untyped]

            return np.asarray(cftime.num2date(self.ticks, CF_UNITS, self.calendar))
        if self.kind == "number":
            return self.ticks.astype(self.unit)
        return self.ticks.astype(f"{'M' if self.kind == 'date' else 'm'}8[{self.unit}]")

    @property
    def gaps(self) -> np.ndarray:
        """``(time - 1,)``, in seconds unless the times are plain numbers."""
        return np.diff(self.ticks) / self._rate

    @property
    def tzinfo(self) -> tzinfo | None:
        if self.zone is None:
            return None
        if self.zone[0] in "+-":
            return datetime.strptime(self.zone, "%z").tzinfo
        return UTC if self.zone == "UTC" else ZoneInfo(self.zone)

    def part(self, rows: slice) -> Times:
        return replace(self, ticks=self.ticks[rows])

    def text(self, row: int) -> str:
        """One time, for a message."""
        one = replace(self, ticks=self.ticks[[row]])
        if self.zone is not None:
            return f"{one._on_clock()[0]} ({self.zone})"
        if self.kind == "date" and self.calendar is None:
            return str(np.datetime_as_string(one.values[0], "auto")).replace("T", " ")
        return f"{one.ticks[0] / self._rate:g} s" if self.kind == "duration" else str(one.values[0])

    def require_order(self, name: str, is_text: bool = False) -> None:
        """Labels that ``is_text`` sort alphabetically unless they are parsed."""
        if len(wrong := np.flatnonzero(self.gaps <= 0)):
            row = int(wrong[0])
            if self.gaps[row] == 0:
                raise DataError(
                    f"The time {self.text(row)} is repeated in {name}. Give each time one row; "
                    "pyroda.data.pad_readings does that for a long table of observations, and "
                    "pivot() for several series."
                )
            sorting = (
                "sort_index(key=pyroda.data.parse_times)" if is_text else "sort_index() or sortby()"
            )
            raise DataError(
                f"The times of {name} are not sorted: {self.text(row + 1)} comes after "
                f"{self.text(row)}. If these labels are times, use {sorting}. If they are not, as "
                "with row numbers left over from sorting, pass .to_numpy()."
            )

    def difference(self, other: Times) -> str | None:
        """How two axes disagree, or None."""
        if self._sort != other._sort:
            return f"one has {self._sort} and the other {other._sort}"
        count = min(len(self), len(other))
        both = self._joined(other)
        own, others = both.ticks[:count], both.ticks[len(self) :][:count]
        slack = 0.0
        if count > 1:
            gap = float(np.abs(self.gaps).min())
            slack = max(self._slack(gap), other._slack(gap)) * both._rate
        if len(rows := np.flatnonzero(np.abs(own - others) > slack)):
            row = int(rows[0])
            return f"row {row} is {self.text(row)} in one and {other.text(row)} in the other"
        if len(self) != len(other):
            extra = max(self, other, key=len).text(count)
            return f"they have {len(self)} and {len(other)} rows, and only one has {extra}"
        return None

    def with_frequency(self, name: str) -> Times:
        """With the frequency that nearly all gaps keep. Warns of others, unless ``stepped``."""
        if len(self) < 2:
            return self
        frequency, odd = self._best_frequency()
        if odd.any() and not self.stepped:
            warn(f"The times of {name} are uneven: {self._odd_gap(odd, frequency)}. {_WAYS_OUT}")
        usual = not odd.any() or (odd.sum() <= max(1, len(odd) / 10) and not self.stepped)
        return replace(self, frequency=frequency if usual else None)

    def is_even(self) -> bool:
        return len(self) < 3 or not self._best_frequency()[1].any()

    def following(self, previous: Times) -> Times:
        """Checked as the continuation of ``previous``, whose frequency carries over."""
        if not (len(self) and len(previous)):
            return self
        if self._sort != previous._sort:
            raise DataError(
                f"The new data are labelled with {self._sort}, but the earlier data with "
                f"{previous._sort}. Label them alike."
            )
        joined = previous.part(slice(-1, None))._joined(self)
        gap = float(joined.gaps[0])
        repeated = previous.frequency is not None and gap <= _ROUND_OFF * previous.frequency[1]
        if gap <= 0 or repeated:
            raise DataError(
                f"The new data start at {self.text(0)}, but the earlier data already reach "
                f"{previous.text(-1)}. Pass only later rows, so that none is used twice."
            )
        if self.first_step is not None and abs(self.first_step - gap) > 0.01 * gap:
            warn(
                f"The first time step of the new data is {self._span(self.first_step)}, but "
                f"{self._span(gap)} pass from {previous.text(-1)} to {self.text(0)}. Measure it "
                "from the last earlier time, as pad_readings does with start=."
            )
        frequency = previous.frequency or self.frequency
        if self.stepped or previous.stepped:
            kept = previous.frequency is not None and not joined._odd(previous.frequency).any()
            return replace(self, frequency=frequency if kept else None, stepped=True)
        frequency = frequency or joined._best_frequency()[0]
        if (odd := joined._odd(frequency)).any():
            # A short history can fit several frequencies, of which the wrong one was chosen.
            other, misfits = previous.part(slice(-12, None))._joined(self)._best_frequency()
            if len(previous) > 1 and not misfits.any():
                return replace(self, frequency=other)
            if odd[0] or self.is_even():  # otherwise the new rows have had their own warning
                where = joined._odd_gap(odd, frequency)
                warn(f"The new times continue the earlier ones unevenly: {where}. {_WAYS_OUT}")
        return replace(self, frequency=frequency)

    def future(self, steps: int) -> Times | None:
        """The next times, or None without a frequency."""
        if self.frequency is None or not len(self):
            return None
        (rule, size), counts = self.frequency, range(1, steps + 1)
        if rule == "fixed":
            ahead = np.array(counts) * (size * self._rate)
            ticks = self.ticks[-1] + (ahead.round().astype(np.int64) if self._whole else ahead)
        else:
            recent = self.part(slice(-3, None))._on_clock()
            if rule == "business days":
                day = np.datetime64(recent[-1].date())
                ahead = np.busday_offset(day, np.array(counts), "backward") - day
                dates = [recent[-1] + timedelta(days=days) for days in ahead.astype(int).tolist()]
            elif rule == "days":
                dates = [recent[-1] + timedelta(days=size * count) for count in counts]
            else:
                day = recent[-1].day
                day = max(date.day for date in recent) if day >= 28 else day  # after a February
                dates = [_months_on(recent[-1], int(size) * count, rule, day) for count in counts]
            ticks = self._ticks_of(dates)
        return replace(self, ticks=ticks, first_step=None)

    def encode(self) -> dict[str, Any]:
        encoded: dict[str, Any] = {"kind": self.kind, "unit": self.unit}
        gaps = np.diff(self.ticks)
        if self._whole and len(gaps) and (gaps == gaps[0]).all():
            encoded["range"] = [int(self.ticks[0]), int(gaps[0]), len(self)]
        else:
            encoded["ticks"] = self.ticks.tolist()
        optional = {
            "zone": self.zone,
            "calendar": self.calendar,
            "frequency": list(self.frequency or ()),
            "stepped": self.stepped,
        }
        return encoded | {key: value for key, value in optional.items() if value}

    @classmethod
    def decode(cls, encoded: Mapping[str, Any]) -> Times:
        unit, frequency = encoded["unit"], encoded.get("frequency")
        if "range" in encoded:
            first, gap, count = encoded["range"]
            ticks = first + gap * np.arange(count, dtype=np.int64)
        else:
            ticks = np.array(encoded["ticks"], np.float64 if "float" in unit else np.int64)
        return cls(
            encoded["kind"],
            ticks,
            unit,
            encoded.get("zone"),
            encoded.get("calendar"),
            (frequency[0], frequency[1]) if frequency else None,
            encoded.get("stepped", False),
        )

    @property
    def _rate(self) -> int:
        return _TICKS_PER_SECOND.get(self.unit, 1)

    @property
    def _whole(self) -> bool:
        return self.ticks.dtype.kind == "i"

    @property
    def _sort(self) -> str:
        """Times of one sort can be compared."""
        if self.calendar is not None:
            return f"dates in the {self.calendar} calendar"
        return f"{self.kind}s" + " with a time zone" * (self.zone is not None)

    def _joined(self, later: Times) -> Times:
        if self.kind == "number":
            unit = "float32" if "float32" in (self.unit, later.unit) else "float64"
            unit = self.unit if self._whole and later._whole else unit
            return replace(later, ticks=np.concatenate([self.ticks, later.ticks]), unit=unit)
        finer = max(self, later, key=lambda times: times._rate)
        parts = [times.ticks * (finer._rate // times._rate) for times in (self, later)]
        return replace(later, ticks=np.concatenate(parts), unit=finer.unit)

    def _slack(self, gap: float) -> float:
        """The round-off to allow in a gap of this size."""
        stored = 0.0 if self._whole else 2 * np.finfo(self.unit).eps * np.abs(self.ticks).max()
        return min(max(_ROUND_OFF * gap, float(stored)), gap / 4)

    def _best_frequency(self) -> tuple[Frequency, np.ndarray]:
        """The frequency that the fewest gaps break, and those gaps. Ties go to the calendar."""
        gaps = self.gaps
        usual = _lower_median(gaps)
        alike = gaps[np.abs(gaps - usual) <= self._slack(usual)]
        options: list[Frequency] = [("fixed", usual if np.ptp(alike) == 0 else float(alike.mean()))]
        days = round(usual / _DAY)
        if self.zone is not None and days and abs(usual - days * _DAY) <= 3600:
            options.insert(0, ("days", days))
        daily = self.kind == "date" and self.calendar is None and days == 1 and self._fits_a_clock()
        if daily and self._odd(options[0]).any() and all(d.weekday() < 5 for d in self._on_clock()):
            options.append(("business days", 1))
        if self.kind == "date" and days >= 28 and self._fits_a_clock():
            dates = self._on_clock()
            months = int(_lower_median(np.diff([12 * date.year + date.month for date in dates])))
            exact = [
                rule
                for rule in ("month ends", "month middles", "months")
                if all(date == _months_on(date, 0, rule, dates[0].day) for date in dates)
            ]
            if months:
                options = [(r, months) for r in exact[:1]] + options + [("months", months)]
        return min(((option, self._odd(option)) for option in options), key=lambda o: o[1].sum())

    def _odd(self, frequency: Frequency) -> np.ndarray:
        """Which gaps break a frequency."""
        rule, size = frequency
        if rule == "fixed":
            return np.abs(self.gaps - size) > self._slack(size)
        dates = self._on_clock()
        if rule == "business days":
            stamps = np.array(dates, "M8[m]")
            days, clocks = stamps.astype("M8[D]"), stamps - stamps.astype("M8[D]")
            skips = np.busday_count(days[:-1], days[1:]) != 1
            return skips | ~np.is_busday(days[1:]) | (clocks[1:] != clocks[:-1])
        if rule == "days":
            on_clock = np.array([gap.total_seconds() for gap in np.diff(np.array(dates))])
            misses = np.minimum(np.abs(on_clock - size * _DAY), np.abs(self.gaps - size * _DAY))
            return misses > self._slack(size * _DAY)
        months = np.diff([12 * date.year + date.month for date in dates])
        days = np.array([min(date.day, 28) for date in dates])
        return (months != size) | (np.abs(np.diff(days)) > 2)  # mid-month stamps wander

    def _odd_gap(self, odd: np.ndarray, frequency: Frequency) -> str:
        row, (rule, size) = int(odd.argmax()), frequency
        unit = "business day" if rule == "business days" else rule.split()[0].rstrip("s")
        usual = self._span(size) if rule == "fixed" else _count(size, unit)
        return (
            f"the gap from {self.text(row)} to {self.text(row + 1)} is "
            f"{self._span(self.gaps[row])}, where {usual} is usual"
        )

    def _span(self, gap: float) -> str:
        if self.kind == "number":
            return f"{gap:g}"
        units = [(_DAY, "day"), (3600, "hour"), (60, "minute")]
        size, unit = next((pair for pair in units if gap >= pair[0]), (1, "second"))
        return _count(gap / size, unit)

    def _fits_a_clock(self) -> bool:
        """Whether the dates lie within the years 1 to 9999 that ``datetime`` can hold."""
        seconds = self.ticks[[0, -1]] / self._rate
        return self.calendar is not None or (seconds[0] > -6.2135e10 and seconds[1] < 2.53e11)

    def _on_clock(self) -> list[Any]:
        """Dates as the local clock shows them, with no zone."""
        if self.calendar is not None:
            return list(self.values)
        dates, zone = self.values.astype("M8[us]").tolist(), self.tzinfo
        if zone is None:
            return dates
        return [date.replace(tzinfo=UTC).astimezone(zone).replace(tzinfo=None) for date in dates]

    def _ticks_of(self, dates: list[Any]) -> np.ndarray:
        """The inverse of ``_on_clock``."""
        if self.calendar is not None:
            import cftime

            return np.asarray(cftime.date2num(dates, CF_UNITS, self.calendar), dtype=np.int64)
        if (zone := self.tzinfo) is not None:
            dates = [d.replace(tzinfo=zone).astimezone(UTC).replace(tzinfo=None) for d in dates]
        return np.array(dates, dtype=f"M8[{self.unit}]").astype(np.int64)


def _months_on(date: Any, count: int, rule: str, day: int) -> Any:
    """The stamp ``count`` months after a ``datetime`` or a cftime date."""

    def first_of(months: int) -> Any:
        year, month = divmod(12 * date.year + date.month - 1 + months, 12)
        return date.replace(year=year, month=month + 1, day=1)

    start = first_of(count)
    length = first_of(count + 1) - start
    if rule == "month middles":
        return start.replace(hour=0, minute=0, second=0, microsecond=0) + length / 2
    return start + timedelta((length.days if rule == "month ends" else min(day, length.days)) - 1)


def _lower_median(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])


def _count(size: float, unit: str) -> str:
    return f"{size:g} {unit}" + "s" * int(size != 1)
