"""What the labels in the time column mean: dates, weeks, months, years or plain numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from episim._cases import headers
from episim._cases.cells import Column, as_text, is_missing
from episim._cases.dates import (
    FRENCH_WEEK,
    QUARTER,
    UNDERSCORED_PERIOD,
    DateReader,
    holds_packed_periods,
    split_date,
    year_first,
)
from episim._cases.numbers import NumberReader, readings
from episim._cases.time_column import holds_seasons
from episim._cases.weeks import FIRST_WEEKDAY, check_week_sequence, count_past_new_year
from episim._errors import EpisimError, warn

SPREADSHEET_ORIGIN = datetime(1899, 12, 30)

_EPOCH = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)
_HOUR = np.timedelta64(1, "h")
_PACKED_DAY = re.compile(r"[12]\d{3}[01]\d[0-3]\d")
_PACKED_PERIOD = re.compile(r"[12]\d{3}(\d\d|\d{4}|\.\d\d?)")
_PACKED_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){0,2}")
_DOTTED_PERIOD = re.compile(r"[12]\d{3}\.\d\d?")


@dataclass(frozen=True)
class TimeReader:
    """Turns the time column into labels.

    `origin` is the date of day number zero. `names` are all the table's headers.
    """

    dates: DateReader
    numbers: NumberReader
    origin: datetime | None = None
    names: Sequence[str] = ()

    def read(self, column: Column, keep_hours: bool = False) -> xr.Variable:
        """Return one label for each row, with the `resolution` attribute."""
        column, positions = column.distinct()
        for index, cell in enumerate(column.cells):
            if is_missing(cell):
                raise column.error(index, "leaves the row without a time. Fill it in or remove it.")
        column, kind = _without_unit_word(column)
        if self.dates.date_format is None and QUARTER.fullmatch(year_first(column.cells[0])):
            return _read_quarters(column, line_list=keep_hours)[positions]
        if self.dates.date_format is None:
            column, kind = self._in_usual_spelling(column, kind)
        if self.dates.weeks and kind != "month" and _could_be_weeks(column):
            kind = "week"
        packed = _PACKED_PERIOD if kind in ("week", "month") else _PACKED_DAY
        is_dotted = self.dates.date_format is not None and _all_match(_DOTTED_PERIOD, column)
        if is_dotted or _all_match(packed, column):
            labels = self._read_dates(self._with_two_decimals(column, kind), kind)
        elif self.dates.date_format or not _mostly_numbers(column):
            labels = self._read_dates(column, kind)
        else:
            labels = self._read_numbers(column, kind)
        if labels.attrs["resolution"] == "day" and not keep_hours:
            days = _without_reporting_hour(column, labels.values)
            labels = labels.copy(data=days.astype("datetime64[s]"))
        if labels.attrs["resolution"] == "day" and headers.says_end(column.name):
            labels.attrs.update(closing_attrs(labels.values))
        return labels[positions]

    def calendar(self, column: Column) -> str | None:
        """Return the calendar of weeks that the header or the user names."""
        in_header, given = headers.week_calendar(column.name), self.dates.weeks
        if in_header and given and in_header != given:
            raise EpisimError(
                f"{column.source}: the header {column.name!r} says that these are "
                f"{in_header.upper()} weeks. Pass weeks={in_header!r}, or correct the header."
            )
        return in_header or given

    def _in_usual_spelling(self, column: Column, kind: str | None) -> tuple[Column, str | None]:
        """Respell labels such as 2020_52 and 2020-S52, if the column shows what they count."""
        said_weeks = kind == "week" or self.dates.weeks is not None
        if pairs := _years_and_periods(UNDERSCORED_PERIOD, column):
            if kind != "month" and not holds_seasons(column):
                if not said_weeks and max(period for _, period in pairs) <= 12:
                    raise _week_or_month(column, "%Y_%m")
                kind = "week"
            return replace(column, cells=[f"{year}-{n:02}" for year, n in pairs]), kind
        if pairs := _years_and_periods(FRENCH_WEEK, column):
            if not said_weeks and max(period for _, period in pairs) <= 2:
                raise column.error(
                    0,
                    "could be a week or a half-year. Pass weeks='iso' for weeks, or label each "
                    "half-year with its first day.",
                )
            return replace(column, cells=[f"{year}-W{n:02}" for year, n in pairs]), "week"
        return column, kind

    def _with_two_decimals(self, column: Column, kind: str | None) -> Column:
        """Restore the zero that a spreadsheet or pandas drops from week 2020.10."""
        texts = [as_text(cell) for cell in column.cells]
        short = [index for index, text in enumerate(texts) if re.fullmatch(r"\d{4}\.\d", text)]
        if not short:
            return column
        decimals = {text[5:] for text in texts}
        if any(len(digits) == 2 and digits.endswith("0") for digits in decimals):
            return column  # the zeros were kept, so 2020.1 is the first week
        tens = [10 * int(texts[index][-1]) for index in short]
        has_leading_zero = any(digits.startswith("0") for digits in decimals)
        among_neighbours = all({str(n - 1), str(n + 1)} & decimals - {"9"} for n in tens)
        if not (has_leading_zero or among_neighbours):
            if self.dates.date_format:
                return column
            spelling = "%G.%V" if kind == "week" else "%Y.%m"
            raise column.error(
                short[0],
                f"could be {kind} {tens[0] // 10} or {tens[0]}. Write two digits for each {kind}, "
                f"or pass date_format={spelling!r} to read {kind} {tens[0] // 10}.",
            )
        return replace(
            column, cells=[text.ljust(7, "0") if "." in text else text for text in texts]
        )

    def _read_dates(self, column: Column, kind: str | None) -> xr.Variable:
        could_be_one_period = kind != "year" and len(column.cells) == 1
        if holds_seasons(column) and not could_be_one_period:
            raise column.error(0, "seems to be a season of two years. Label it with one year.")
        reader = replace(self.dates, weeks=self.calendar(column))
        dates, resolution = reader.read(column, "week" if kind == "week" else "month")
        if resolution == "week":
            self._check_weeks(column, dates, reader.weeks)
        labels = _date_labels(dates, resolution)
        if reader.counts_weeks_as_strptime:
            labels.attrs["resolution"] = "week"
        elif resolution == "day" and not headers.says_end(column.name):
            labels.attrs.update(_period_of_days(labels.values, column.name, kind, reader.weeks))
        return labels

    def _check_weeks(self, column: Column, starts: list[datetime], calendar: str | None) -> None:
        check_week_sequence(column, starts, calendar or "iso")
        own_names = filter(headers.may_be_epi_week, column.name.split("-"))  # as in "ano-se"
        hint = next(filter(headers.suggests_mmwr, self.names), None) or next(own_names, None)
        if calendar is None and hint is not None:
            warn(
                column.describe(
                    0,
                    f"was read as the ISO week from Monday {starts[0].date()}, but tables with "
                    f"the header {hint!r} often have MMWR weeks, which start on Sunday. "
                    "Pass weeks='mmwr' or weeks='iso'.",
                )
            )

    def _read_numbers(self, column: Column, kind: str | None) -> xr.Variable:
        values = self.numbers.read(column)
        if holds_packed_periods(column.cells):
            raise _week_or_month(column, "%Y%m")
        _check_decimal_years(column)
        names_a_day = headers.says_end(column.name) or headers.says_start(column.name)
        if names_a_day and values.min() >= 10_000:
            kind = "date"
        if kind == "week":
            _refuse_years_as_weeks(column, values)
        if kind in ("week", "month"):
            values = count_past_new_year(column, values, kind)
        if self.origin is not None:
            if kind in ("month", "year"):
                raise EpisimError(
                    f"{column.name!r} counts neither days nor weeks. Leave out origin=."
                )
            return _count_from(self.origin, values * (7 if kind == "week" else 1), column)
        if kind == "date" and (per_second := _ticks_per_second(column, values)):
            return _read_unix_times(column, values / per_second)
        if kind == "date" and values.min() >= 10_000:
            return _read_serial_numbers(column, values)
        if _are_years(values, kind):
            return xr.Variable("time", values.astype(np.int64), {"resolution": "year"})
        units = {"units": kind} if kind in headers.UNITS else {}
        return xr.Variable("time", values, {"resolution": "number", **units})


def read_origin(origin: str | date | None) -> datetime | None:
    """Check the `origin` argument."""
    try:
        return None if origin is None else datetime.fromisoformat(str(origin)).replace(tzinfo=None)
    except ValueError:
        raise EpisimError(f"origin must be a date such as '2020-03-01', not {origin!r}.") from None


def closing_attrs(dates: NDArray[np.datetime64]) -> dict[str, str]:
    """Mark dates as the last days of their periods.

    xarray keeps attributes when it moves dates, so the weekday is noted to show whether it has.
    """
    weekdays = set(pd.DatetimeIndex(dates).day_name())
    return {"label": "end", **({"weekday": weekdays.pop()} if len(weekdays) == 1 else {})}


def _all_match(pattern: re.Pattern[str], column: Column) -> bool:
    return all(pattern.fullmatch(as_text(cell)) for cell in column.cells)


def _years_and_periods(pattern: re.Pattern[str], column: Column) -> list[tuple[int, int]]:
    """Split every label in two, or return nothing if one is spelled otherwise."""
    if not _all_match(pattern, column):
        return []
    matches = (pattern.fullmatch(as_text(cell)) for cell in column.cells)
    return [(int(match[1]), int(match[2])) for match in matches if match]


def _week_or_month(column: Column, month_format: str) -> EpisimError:
    return column.error(0, f"could be a week or a month. {_period_advice(month_format)}")


def _period_advice(month_format: str) -> str:
    return (
        f"Pass weeks='iso' or weeks='mmwr' for weeks, or date_format={month_format!r} for months."
    )


def _check_decimal_years(column: Column) -> None:
    """Catch 2020.52, 2020.53, 2021.01. Fractions of a year go on to .99, and seldom by .01."""
    if len(column.cells) < 2 or not _all_match(_DOTTED_PERIOD, column):
        return
    hundredths = np.sort([round(100 * float(as_text(cell))) for cell in column.cells])
    years, periods = np.divmod(hundredths, 100)
    if periods.min() < 1 or periods.max() > 53 or np.diff(hundredths).min() > 1:
        return
    if np.ptp(years) > 0:
        raise _week_or_month(column, "%Y.%m")
    problem = "was read as a plain number, but could be a week or a month."
    warn(column.describe(0, f"{problem} {_period_advice('%Y.%m')}"))


def _mostly_numbers(column: Column) -> bool:
    sample = column.cells[:1000]
    return 2 * sum(bool(readings(cell)) for cell in sample) > len(sample)


def _could_be_weeks(column: Column) -> bool:
    """Tell whether the labels are pairs such as 2020-05 or 202005."""
    spellings = map(split_date, column.cells)
    return all(spelling is not None and "period" in spelling.fields for spelling in spellings)


def _without_unit_word(column: Column) -> tuple[Column, str | None]:
    """Reduce labels such as "Week 3" to their numbers, and say what kind of time they are."""
    for unit in headers.UNITS:
        words = headers.WEEK_WORDS if unit == "week" else unit
        label = re.compile(rf"(?:{words})[ _]?(\d+)", re.IGNORECASE)
        if all(label.fullmatch(as_text(cell)) for cell in column.cells):
            return replace(column, cells=[label.sub(r"\1", as_text(c)) for c in column.cells]), unit
    return column, headers.kind_of_time_column(column.name)


def _period_of_days(
    labels: NDArray[np.datetime64], name: str, kind: str | None, calendar: str | None
) -> dict[str, str]:
    """Return the attributes of dates that stand for weeks or months."""
    days = pd.DatetimeIndex(labels)
    if kind == "month" and days.is_month_start.all():  # spreadsheets turn 2020-03 into 1 March
        return {"resolution": "month"}
    if kind != "week" or days.day_of_week.nunique() > 1:
        return {}
    first_weekday = FIRST_WEEKDAY[calendar or "iso"]
    if days.day_of_week[0] == first_weekday or headers.says_start(name):
        return {"resolution": "week"}
    if calendar is not None and days.day_of_week[0] == (first_weekday - 1) % 7:
        return closing_attrs(labels)
    return {}


def _refuse_years_as_weeks(column: Column, values: NDArray[np.float64]) -> None:
    if values.min() >= 10_000:
        raise column.error(
            0, "is too high for a week. If it is a year and a week, pass date_format='%G%V'."
        )
    if values.min() >= 1800 and np.any(values % 1):
        raise column.error(0, "is not a year and a week. Write weeks as in 2020-W05.")


def _read_quarters(column: Column, line_list: bool) -> xr.Variable:
    if line_list:  # counted by month, two months in three would seem to have no cases
        raise column.error(0, "gives only a case's quarter. Name a column of dates with time=.")
    starts = []
    for index, cell in enumerate(column.cells):
        match = QUARTER.fullmatch(year_first(cell))
        if match is None:
            raise column.error(index, "is not a quarter such as 2019-Q1. Correct it or remove it.")
        starts.append(datetime(int(match[1]), 3 * int(match[2]) - 2, 1))
    return _date_labels(starts, "month")


def _ticks_per_second(column: Column, values: NDArray[np.float64]) -> int | None:
    """Recognise Unix times of 1973 to 2099, in seconds or milliseconds, but not 2020030112."""
    if _all_match(_PACKED_HOUR, column):
        return None
    return next(
        (n for n in (1, 1000) if values.min() >= 1e8 * n and values.max() < 4.1e9 * n), None
    )


def _read_unix_times(column: Column, seconds: NDArray[np.float64]) -> xr.Variable:
    labels = _count_from(_EPOCH, seconds / 86_400, column)
    if np.any(seconds % 86_400):  # east of Greenwich, local midnight falls on the day before
        index = int(np.argmax(seconds % 86_400 > 0))
        warn(
            column.describe(
                index,
                f"was read as the Unix time {labels.values[index]} in UTC. If the local day "
                "differs, write the column as local dates.",
            )
        )
    return labels


def _read_serial_numbers(column: Column, values: NDArray[np.float64]) -> xr.Variable:
    if _could_be_weeks(column):
        raise _week_or_month(column, "%Y%m")
    if values.max() >= 100_000:
        raise column.error(
            int(values.argmax()),
            "is not a date. Describe its spelling, as in date_format='%d%m%Y'.",
        )
    labels = _count_from(SPREADSHEET_ORIGIN, values, column)
    warn(
        column.describe(
            0,
            "was read as a spreadsheet's serial number for "
            f"{labels.values[0].astype('datetime64[D]')}. Confirm that with "
            f"origin='{SPREADSHEET_ORIGIN.date()}', or give the date of day zero.",
        )
    )
    return labels


def _are_years(values: NDArray[np.float64], kind: str | None) -> bool:
    if kind in ("day", "week", "month") or np.any(values % 1):
        return False
    earliest, latest = (1000, 2999) if kind == "year" else (1800, 2100)
    return bool(earliest <= values.min() and values.max() <= latest)


def _count_from(origin: datetime, days: NDArray[np.float64], column: Column) -> xr.Variable:
    dates = []
    for index, count in enumerate(days):
        try:
            dates.append(origin + timedelta(seconds=round(count * 86_400)))
        except OverflowError:
            raise column.error(index, f"is too many days from {origin.date()}.") from None
    return _date_labels(dates, "day")


def _date_labels(dates: list[datetime], resolution: str) -> xr.Variable:
    # Seconds, unlike nanoseconds, reach back before 1678. NumPy is slow to count them itself.
    seconds = np.array([(date - _EPOCH) // _SECOND for date in dates])
    return xr.Variable("time", seconds.astype("datetime64[s]"), {"resolution": resolution})


def _without_reporting_hour(
    column: Column, moments: NDArray[np.datetime64]
) -> NDArray[np.datetime64]:
    """Drop the time of day where it only says when each day's report came out."""
    distinct = np.unique(moments)
    days = distinct.astype("datetime64[D]")
    hours = (distinct - days) / _HOUR
    if np.ptp(hours) == 0:
        return moments.astype("datetime64[D]")
    if np.all((hours <= 2) | (hours >= 22)) and np.ptp(hours) >= 20:
        return _nearest_midnights(column, moments)
    day_steps = np.diff(days).astype(int)
    evenly_spaced = len(distinct) > 2 and np.ptp(np.diff(distinct) / _HOUR) == 0  # as every 36 h
    occasional = np.median(day_steps) > 1 and np.ptp(hours) >= 12
    if day_steps.min() == 0 or evenly_spaced or occasional:
        return moments
    return moments.astype("datetime64[D]")


def _nearest_midnights(column: Column, moments: NDArray[np.datetime64]) -> NDArray[np.datetime64]:
    """Date reports on both sides of midnight, as local midnights are when written in UTC."""
    days = (moments + 12 * _HOUR).astype("datetime64[D]")
    if len(np.unique(days)) < len(np.unique(moments)):
        return moments
    index = int(np.argmax(days > moments))
    warn(
        column.describe(
            index,
            f"was dated {days[index]}, because the reports fall on both sides of midnight. "
            "If that is the wrong day, write the dates without a time.",
        )
    )
    return days
